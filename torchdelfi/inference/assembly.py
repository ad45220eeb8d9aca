"""Assembling the batches of a run into one training set."""

import torch

from torchdelfi.checks.check_data import RawSample
from torchdelfi.checks.cuts import LeftOut
from torchdelfi.checks.losses import Losses
from torchdelfi.core.simulations import Simulations
from torchdelfi.execution.collector import Collector
from torchdelfi.execution.reduction import joined_rows
from torchdelfi.execution.request import Batch
from torchdelfi.inference.lost_calls import Fates
from torchdelfi.inference.training_set import TrainingSet
from torchdelfi.priors.parameters import Parameters


def fates_of(batches: list[Batch], parameters: Parameters, on_lost: str) -> Fates:
    """Decide which of the lost calls in some batches are left out, and which count as failed."""
    whole, lost = torch.cat([batch.plan.theta for batch in batches]), torch.cat([batch.lost for batch in batches])
    return Fates.of(whole, joined_rows([batch.reduced for batch in batches]), lost, parameters, on_lost)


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
    tensors = [(parameters or own).inferred_part(whole), rows, rounds, batches[0].overview]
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
    return TrainingSet(simulations, reduction.schema, raw, collector.matched, losses)
