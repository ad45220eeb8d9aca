"""Assembling the batches of a run into one training set."""

import torch
from torch import Tensor

from torchdelfi.checks.check_data import RawSample
from torchdelfi.checks.cuts import LeftOut
from torchdelfi.checks.losses import Losses
from torchdelfi.compression.seeded.shared import SharedSeeds
from torchdelfi.core.seeding import common_seeds
from torchdelfi.core.simulations import Simulations
from torchdelfi.execution.collector import Collector
from torchdelfi.execution.reduction import joined_rows
from torchdelfi.execution.request import RAW_SAMPLE, Batch
from torchdelfi.inference.lost_calls import Fates
from torchdelfi.inference.training_set import TrainingSet
from torchdelfi.priors.parameters import Parameters
from torchdelfi.simulation.ledger import Ledger


def fates_of(batches: list[Batch], parameters: Parameters, on_lost: str) -> Fates:
    """Decide which of the lost calls in some batches are left out, and which count as failed."""
    whole, lost = torch.cat([batch.plan.theta for batch in batches]), torch.cat([batch.lost for batch in batches])
    return Fates.of(whole, joined_rows([batch.reduced for batch in batches]), lost, parameters, on_lost)


def independent(batches: list[Batch], ledger: Ledger) -> list[Batch]:
    """Return the batches without the simulations that have a common seed."""
    return [batch[:count] for batch in batches if (count := ledger.independent(batch.plan))]


def shared_seeds(batches: list[Batch], collector: Collector) -> SharedSeeds:
    """Return the simulations that have a common seed."""
    seeds, spec = torch.cat([batch.plan.seeds for batch in batches]), collector.spec
    first, second = (seeds == seed for seed in common_seeds(collector.ledger.seed).tolist())
    theta = spec.parameters.inferred_part(torch.cat([batch.plan.theta for batch in batches]))
    rounds = torch.cat([torch.full_like(batch.plan.seeds, batch.plan.round) for batch in batches])
    rows = collector.summaries(joined_rows([batch.reduced for batch in batches]).to(spec.device))
    table = Simulations.of(theta.to(spec.device), rows, round=rounds.to(spec.device))
    return SharedSeeds(table[first.to(spec.device)], table[second.to(spec.device)])


def training_set(
    batches: list[Batch], collector: Collector, fates: Fates | None = None, parameters: Parameters | None = None
) -> TrainingSet:
    """Return the simulations of some batches, on the device on which they are learned from.

    Args:
        batches: in the order of their plans.
        collector: which has gathered them.
        fates: which lost calls are left out and which count as failed; by default inferred from the data.
        parameters: whose inferred ones become `theta`; by default those of the run.
    """
    own, device, reduction = collector.spec.parameters, collector.spec.device, collector.reduction
    fates = fates or fates_of(batches, own, "auto")
    whole, left_out = torch.cat([batch.plan.theta for batch in batches]), fates.left_out
    rounds = torch.cat([torch.full_like(batch.plan.seeds, batch.plan.round) for batch in batches])
    rows, losses = joined_rows([batch.reduced for batch in batches]), None
    tensors = [(parameters or own).inferred_part(whole), rows, rounds, _first_overview(batches)]
    if left_out.any():
        tensors = [tensor[~left_out[: len(tensor)]] for tensor in tensors]
        theta, lost, rounds = (each[~fates.failed].to(device) for each in (own.inferred_part(whole), left_out, rounds))
        losses = Losses.of(theta, lost, rounds, own.inferred)
    theta, rows, rounds, overview = (tensor.to(device) for tensor in tensors)
    simulations = Simulations.of(theta, collector.summaries(rows), round=rounds, is_complete=losses is None)

    last = batches[-1]
    is_kept = ~left_out[-len(last.lost) :]
    latest = last.overview[is_kept[: len(last.overview)]].to(device)
    places = len(theta) - int(is_kept.sum()) + torch.arange(len(latest), device=device)
    assert reduction.reader is not None
    of_the_last = (places, latest) if last.plan.round > 0 else None
    raw = RawSample(overview, reduction.reader, of_the_last, LeftOut.joined(reduction.left_out))
    return TrainingSet(simulations, reduction.schema, raw, losses)


def _first_overview(batches: list[Batch]) -> Tensor:
    """Return the overview of the first draws from the prior, which may be in several batches."""
    taken = batches[:1]
    for batch in batches[1:]:
        if batch.plan.purpose != "prior" or len(taken[-1].overview) < len(taken[-1].lost):
            break
        taken.append(batch)
    return joined_rows([batch.overview for batch in taken])[:RAW_SAMPLE]
