"""The warnings at the end of a run, which are issued to the user and kept in the model's record."""

import warnings
from dataclasses import replace

from torchdelfi.checks.simulations import failure_warnings
from torchdelfi.core.errors import DelfiWarning
from torchdelfi.execution.collector import Collector
from torchdelfi.inference.loop import Loop
from torchdelfi.model.model import Model

_MOST_NAMED = 30  # lost calls in a message; `torchdelfi status` lists them all


def announce(
    model: Model,
    simulations: int,
    doubts: list[str],
    notes: list[str],
    seconds: dict[str, float],
    loop: Loop | None = None,
) -> Model:
    """Issue a run's warnings and notes at the user's line, and return the model with its record completed.

    Args:
        model: the result of the run.
        simulations: the number that the run spent, lost ones included.
        doubts: reasons not to trust the model, besides those that it has recorded.
        notes: remarks that are no such reason in themselves. They are recorded apart, as is the note on lost calls.
        seconds: the time that each phase took, by name.
        loop: which ran the simulations, if one did.
    """
    collector = loop.collector if loop else None
    record, first_error = model.record, collector.first_error if collector else None
    lost = sum(int(batch.lost.sum()) for batch in collector.lost) if collector else 0
    as_failed = loop.lost_as_failed if loop else 0
    record = replace(record, failures=max(0, record.failures - as_failed))
    doubts = [*doubts, *record.warnings, *failure_warnings(record.failures, record.simulations, first_error)]
    doubts += collector.intake.doubts() if collector else []
    if loop is not None and lost:
        notes = [
            *notes,
            f"{lost:,} of {simulations:,} simulations were lost{_fate(lost, loop)} {_named(loop.collector)}",
        ]
    for text in (*doubts, *notes, *model.layout.omissions(unasked=True)):
        warnings.warn(text, DelfiWarning, stacklevel=3)
    failures = record.failures + (loop.progress.shared_failures if loop else 0)
    record = replace(record, simulations=simulations, failures=failures, lost=lost, seconds=seconds)
    return replace(model, record=replace(record, warnings=tuple(doubts), notes=(*record.notes, *notes)))


def _named(collector: Collector) -> str:
    """Return sentences that list the lost calls, with the parameters, seed and cause of the first."""
    causes = sorted(item for batch in collector.lost for item in batch.causes.items())
    (first, cause), plan = causes[0], collector.lost[0].plan
    point = zip(collector.ledger.parameters.whole.names, plan.theta[first - plan.start].tolist(), strict=True)
    place = ", ".join(f"{name} = {value:.6g}" for name, value in point)
    calls = ", ".join(str(index) for index, _ in causes[:_MOST_NAMED]) + ", ..." * (len(causes) > _MOST_NAMED)
    text = f"Call {first}, at {place} with seed {int(plan.seeds[first - plan.start])}, {cause.rstrip('.')}."
    return f"They are the calls {calls}. {text}" if len(causes) > 1 else text


def _fate(lost: int, loop: Loop) -> str:
    """Return the end of a sentence that says whether the lost calls are left out or count as failed."""
    if loop.spec.on_lost == "fail":
        return ", and count as failed."
    if not (failed := loop.lost_as_failed):
        return ", and are left out."
    which = "they" if failed == lost else f"{failed:,} of them"
    return f". The surviving data show that the losses depend on the data, so {which} count as failed."
