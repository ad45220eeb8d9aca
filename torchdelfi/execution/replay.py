"""Running stored calls again, to see whether the simulator still gives their output."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from torchdelfi.core.errors import InputError
from torchdelfi.data.dataset import Data
from torchdelfi.data.matching import conformed, is_blank, widened
from torchdelfi.execution.executors import Runner
from torchdelfi.simulation.calls import Call, Outcome
from torchdelfi.simulation.shards import Plan, Shard, is_lost
from torchdelfi.simulation.store import Store

# Two outputs agree if they differ by less than this share of a value's range over the simulations. That is below the
# noise even where the prior is a thousand times wider than the posterior, and above a sixth printed digit.
_SHARE_OF_RANGE = 1e-4
_ROUNDING_STEPS = 8  # in the last binary digit, which another processor may change
_RANGE_ROWS = 32  # simulations from which a range is taken


@dataclass(frozen=True, eq=False)
class StoredCall:
    """A call that a store holds, with its output, which is None if the call failed."""

    call: Call
    output: Data | None
    tolerances: tuple[np.ndarray, ...] = ()  # for each part

    def agree(self, first: Data | None, second: Data | None) -> bool:
        """Return whether two outputs of this call are equal but for rounding."""
        first, second = (None if data is None or is_blank(data) else data for data in (first, second))
        if first is None or second is None:  # a program's failure may be stored as a table without rows
            return all(data is None or not data.value_count for data in (first, second))
        layout = widened((self.output or first).layout, second.layout)
        try:
            parts = [conformed(data, layout, "the output").parts for data in (first, second)]
        except InputError:
            return False
        tolerances = self.tolerances or (np.zeros(()),) * len(layout.parts)
        return all(
            _close(np.asarray(ours), np.asarray(theirs), tolerance)
            for our_part, their_part, tolerance in zip(*parts, tolerances, strict=True)
            for ours, theirs in zip(our_part, their_part, strict=True)
        )


def _close(first: np.ndarray, second: np.ndarray, tolerance: np.ndarray) -> bool:
    if first.shape != second.shape:
        return False
    if tolerance.shape not in (first.shape, first.shape[1:]):  # the output has changed its shape
        tolerance = np.zeros(())
    rounding = _ROUNDING_STEPS * max(np.finfo(values.dtype).eps for values in (first, second))
    return bool(np.isclose(first, second, rounding, tolerance, equal_nan=True).all())


def stored_calls(store: Store, count: int, batched: bool, with_failures: bool) -> list[StoredCall]:
    """Return up to `count` calls that succeeded, spread evenly over the store, and perhaps as many that failed.

    Lost calls are left out, and so are those of a suite, and those of which only the summaries were kept.
    """
    plans = [plan for plan in store.files.outlines() if plan.purpose != "suite"]
    places = [(plan, path) for plan in plans for path in store.files.paths(plan.start) if not is_lost(path)]
    succeeded, failed = list[StoredCall](), list[StoredCall]()
    for plan, path in places if with_failures else _spread(places, count):  # a failure may be in any shard
        shard = store.files.read(path)
        if (shard.data is None and shard.summary is not None) or not plan.has_made(shard):
            continue
        calls = _calls_in(shard, plan, batched)
        has_failed = [shard.data is None or _holds_nothing(shard, rows) for rows in calls]
        for kind, found in ((False, succeeded), (True, failed)):
            chosen = _spread([rows for rows, own in zip(calls, has_failed, strict=True) if own == kind], count)
            tolerances = _tolerances(shard.data) if shard.data is not None and chosen and not kind else ()
            for rows in chosen:
                call = Call(shard.index[rows], shard.theta[rows], int(shard.seed[rows[0]]))
                found.append(
                    StoredCall(call, None if kind or shard.data is None else shard.data[rows].copy(), tolerances)
                )
            found[:] = _spread(found, 2 * count)  # which bounds the memory
    return _spread(succeeded, count) + _spread(failed, count if with_failures else 0)


def _holds_nothing(shard: Shard, rows: np.ndarray) -> bool:
    assert shard.data is not None
    return str(shard.index[rows[0]]) in shard.errors or is_blank(shard.data[rows[0] : rows[-1] + 1])


def _calls_in(shard: Shard, plan: Plan, batched: bool) -> list[np.ndarray]:
    """Return the rows of each call. Every row of a batch is stored with the seed that the plan gave the first."""
    is_first = shard.seed == np.asarray(plan.seeds)[shard.index - plan.start]
    if not batched:
        return list(np.flatnonzero(is_first)[:, None])
    numbers = is_first.cumsum()
    return [np.array(list(rows)) for number, rows in groupby(range(len(numbers)), numbers.__getitem__) if number]


def _tolerances(data: Data) -> tuple[np.ndarray, ...]:
    """Return for each part a small share of the range of each value, or in a catalogue of each column."""
    ranges = []
    for values in data[:_RANGE_ROWS].parts:
        rows = np.ma.masked_invalid((np.concatenate(values) if isinstance(values, list) else values).real)
        ranges.append(np.ma.filled(np.ma.ptp(rows, axis=0), 0.0) if len(rows) else np.zeros(()))
    return tuple(_SHARE_OF_RANGE * np.asarray(each) for each in ranges)


def _spread(items: list, count: int) -> list:
    """Return at most `count` items at even steps, with the first and the last."""
    return [items[place] for place in np.unique(np.linspace(0, len(items) - 1, min(count, len(items))).astype(int))]


def run_again(calls: Sequence[StoredCall], runner: Runner) -> list[Outcome]:
    """Return the outcome of each call, in their order. They run where the run's own calls do."""
    with closing(runner.outcomes([stored.call for stored in calls], lambda: b"")) as stream:
        by_index = {int(outcome.call.index[0]): outcome for outcomes in stream for outcome in outcomes}
    return [by_index[int(stored.call.index[0])] for stored in calls]
