"""Telling the user what went wrong in a run, and keeping it in the model's record."""

import warnings
from dataclasses import replace

import torch
from scipy import stats

from torchdelfi.core.errors import DelfiWarning
from torchdelfi.diagnostics.simulations import failure_warnings
from torchdelfi.model import Model
from torchdelfi.run.collection import Collection

_MOST_NAMED = 30  # lost calls in a message; `torchdelfi status` lists them all
_CHANCE = 1e-3  # that losses which ignore a nuisance seem to depend on it


def announced(
    model: Model,
    simulations: int,
    doubts: list[str],
    notes: list[str],
    seconds: dict[str, float],
    collection: Collection | None = None,
) -> Model:
    """Warn at the user's line. The `notes`, and lost calls, are no doubt in themselves, and are recorded apart."""
    record, first_error = model.record, collection.first_error if collection else None
    lost = sum(int(batch.lost.sum()) for batch in collection.lost) if collection else 0
    count_as_failed = collection is not None and collection.on_lost == "fail"
    record = replace(record, failures=max(0, record.failures - lost * count_as_failed))
    doubts = [*doubts, *record.warnings, *failure_warnings(record.failures, record.simulations, first_error)]
    doubts += collection.intake.doubts() if collection else []
    if collection is not None and lost:
        fate = "count as failed" if count_as_failed else "are left out"
        notes = [*notes, f"{lost:,} of {simulations:,} simulations were lost, and {fate}. {_named(collection)}"]
        doubts += [] if count_as_failed else _tilted_nuisances(collection)
    for text in (*doubts, *notes, *model.layout.omissions(unasked=True)):
        warnings.warn(text, DelfiWarning, stacklevel=3)
    record = replace(record, simulations=simulations, lost=lost, seconds=seconds)
    return replace(model, record=replace(record, warnings=tuple(doubts), notes=(*record.notes, *notes)))


def _named(collection: Collection) -> str:
    causes = sorted(item for batch in collection.lost for item in batch.causes.items())
    (first, cause), plan = causes[0], collection.lost[0].plan
    point = zip(collection.ledger.parameters.whole.names, plan.theta[first - plan.start].tolist(), strict=True)
    place = ", ".join(f"{name} = {value:.6g}" for name, value in point)
    others = ", ".join(str(index) for index, _ in causes[1:_MOST_NAMED]) + ", ..." * (len(causes) > _MOST_NAMED)
    text = f"Call {first}, at {place} with seed {int(plan.seeds[first - plan.start])}, {cause.rstrip('.')}."
    return text + f" The others: {others}." * bool(others)


def _tilted_nuisances(collection: Collection) -> list[str]:
    """A nuisance is averaged over the values that the remaining simulations have."""
    parameters = collection.ledger.parameters
    theta = torch.cat([batch.plan.theta[batch.lost] for batch in collection.lost])
    if parameters.nuisances is None:
        return []
    names, draws = parameters.nuisances.names, parameters.nuisances.sample((10_000,), seed=0)
    p_values = stats.ks_2samp(theta[:, parameters.whole.index(names)].numpy(), draws.numpy()).pvalue
    return [
        f"Which calls were lost depends on the nuisance {name}, so its prior has in effect changed. Infer it instead."
        for name, p in zip(names, p_values, strict=True)
        if p < _CHANCE
    ]
