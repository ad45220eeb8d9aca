"""Results that come from outside: checked against the run, and only then added to its store.

Each task of a job array may tell its own, so nothing here imports torch or reads the whole store.
"""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np

from torchdelfi.core.errors import DelfiWarning, InputError
from torchdelfi.data.ambiguity import ambiguous_parts
from torchdelfi.data.conventions import UnknownOrder
from torchdelfi.data.dataset import Data
from torchdelfi.data.gaps import Gaps, marked
from torchdelfi.data.labels import Labels, shown
from torchdelfi.data.layout import Layout, is_among
from torchdelfi.data.lengths import full_length
from torchdelfi.data.matching import common_layout, conformed, fits, is_blank, widened
from torchdelfi.data.reading import many_simulations, observation, one_simulation, stacks
from torchdelfi.simulation.shards import Plan, Shards, for_storing, is_lost

PATIENCE_SECONDS = 900.0  # for the store, as the jobs of an array may all tell at once, or while a round is fitted
_FEWEST_LENGTHS = 3  # that show a catalogue; with two, one may be a file that was cut short
_SAME_OUTPUT = 1e-5  # relative, as one copy may have been through a text file
_SINGLE_PRECISION = 2e-7
_CLOCK_SLACK = 5.0  # seconds by which two machines, or a coarse file system, may disagree

_Told = list[tuple[np.ndarray, Data | None]]  # places among the ids, and their outputs; None for failures


@dataclass(frozen=True, eq=False)
class Telling:
    """The caller holds the store."""

    shards: Shards
    observed: Any
    flexible: bool | Labels  # whether every part may change its length, or the names of those that may
    gaps: Gaps = ()

    def tell(self, ids: Any, outputs: Any) -> bool:
        """Returns whether a simulation that had been given up on has now come in."""
        outputs, (ids, plans) = [outputs] if np.ndim(ids) == 0 else outputs, self._planned(ids)
        told = _read(outputs, len(ids)) if len(ids) else []
        layout = self.require_fit([(ids[places], data) for places, data in told if data is not None])
        each = {
            place: data and data[row : row + 1] for places, data in told for row, place in enumerate(places.tolist())
        }
        revived, differing = False, []
        for plan in plans:
            places = np.flatnonzero(plan.holds(ids)).tolist()
            earlier, given_up = self._earlier(plan, ids[places])
            fresh: dict[int, Data | None] = {}
            for place, number in zip(places, ids[places].tolist(), strict=True):
                first = earlier[number] if number in earlier else fresh.setdefault(number, each[place])
                differing += [number] * (first is not each[place] and not agree(first, each[place], layout))
            revived |= bool(given_up & fresh.keys())
            self._add(plan, fresh, layout)
        if differing:
            text = f"The ids {shown(differing)} were told before with other outputs, which were kept."
            warnings.warn(text, DelfiWarning, stacklevel=3)
        return revived

    def _earlier(self, plan: Plan, ids: np.ndarray) -> tuple[dict[int, Data | None], set[int]]:
        """The stored outputs of some ids, and those of them that were given up on."""
        outputs, given_up = dict[int, Data | None](), set[int]()
        for path, held in self.shards.ids(plan.start).items():
            rows = np.flatnonzero(np.isin(held, ids)).tolist()
            if is_lost(path):
                given_up.update(held[rows].tolist())
            elif rows:
                data = self.shards.read(path).data
                outputs = {int(held[row]): data and data[row : row + 1] for row in rows} | outputs
        return outputs, given_up

    def _add(self, plan: Plan, outputs: dict[int, Data | None], layout: Layout | None) -> None:
        kinds: dict[object, list[int]] = {}
        for number in sorted(outputs):
            kinds.setdefault((outputs[number] is None, ambiguous_parts(outputs[number])), []).append(number)
        for numbers in kinds.values():
            data = for_storing([outputs[number] for number in numbers], [1] * len(numbers), layout)
            self.shards.add(plan, plan.shard(np.array(numbers), data))

    def give_up(self, ids: Any) -> None:
        chosen, plans = (None, self.shards.outlines()) if ids is None else self._planned(ids)
        for plan in plans:
            missing = self.shards.missing(plan)
            missing = missing if chosen is None else np.intersect1d(missing, chosen)
            if len(missing) == len(plan.theta) and not self.shards.paths():
                raise InputError("no simulation has been told yet, so giving up on them all would leave nothing")
            if len(missing):
                causes = dict.fromkeys(map(str, missing), "was given up on")
                self.shards.add(plan, replace(plan.shard(missing, None, causes), lost=True))

    def require_ours(self, ids: Any, inputs: Mapping[str, np.ndarray], times: np.ndarray, names: Sequence[str]) -> None:
        """Every run counts its ids from zero, so the results of another would pass for this one's.

        They are known by any seed and parameters that came with them, and otherwise by the `times` of their files.
        """
        ids, plans = self._planned(ids)
        for plan in plans:
            held = np.flatnonzero(plan.holds(ids))
            own = plan.shard(ids[held])
            asked = dict(zip(names, own.theta.T, strict=True)) | {"seed": own.seed}
            is_known = np.zeros(len(held), bool)
            for name, values in inputs.items():
                for number, ours, theirs in zip(own.index, asked[name], values[held].tolist(), strict=True):
                    if not _may_be_rounded(theirs, ours):
                        raise InputError(
                            f"the result of id {number} has {name} = {theirs:.10g}, but this run asked for "
                            f"{ours:.10g}, so it is another run's; nothing was kept"
                        )
                is_known |= np.isfinite(values[held]) & (name == "seed") & {"seed", *names}.issubset(inputs)
            made_at = plan.made_at or self.shards.plan_path(plan.start).stat().st_mtime
            if (stale := ~is_known & (times[held] < made_at - _CLOCK_SLACK)).any():
                raise InputError(
                    f"the results of the ids {shown(own.index[stale].tolist())} were written before this run asked "
                    "for them, so they seem to be another run's; nothing was kept. Remove them, or if they are right, "
                    "`touch` them"
                )

    def require_fit(self, told: list[tuple[np.ndarray, Data]]) -> Layout | None:
        """The layout of the run, once the outputs of some ids are seen to fit it.

        The stored simulations show that layout, or at first the observation.
        """
        stored, groups = self.shards.evidence() if told else [], [data for _, data in told]
        before, layout = (common_layout(some, self._is_flexible) for some in (stored, [*stored, *groups]))
        if layout is None:
            return None
        is_first = self.observed is not None and before is None
        observed_layout = self._observation(None).layout if is_first else None
        for place, part in enumerate(layout.parts):
            if self._is_flexible(layout, place) and part.could_vary:
                layout = layout if observed_layout is None else widened(layout, observed_layout)
            elif part.varies and not (before and before.parts[place].varies):
                _require_a_catalogue(stored, told, marked(layout, self.gaps), place)
        for ids, data in told:
            conformed(data, layout, f"the output of id {ids[0]}")
        if is_first and layout.parts[0].shape != (0,):
            self._require_observation(groups, layout)
        return layout

    def _observation(self, layout: Layout | None) -> Data:
        return observation(self.observed, layout, may_lack=True, gaps=self.gaps)

    def _require_observation(self, groups: list[Data], layout: Layout) -> None:
        try:
            self._observation(layout)
        except UnknownOrder:  # the shapes fit, and the order is found from the first simulations together
            return
        except InputError as error:
            # The observation may show another way to read these outputs, which later ones will then confirm.
            own = self._observation(None)
            other = common_layout([*groups, own]) if any(map(ambiguous_parts, groups)) else None
            if not (
                other
                and fits([*groups, own], other)
                and all(len(part.shape) == 2 for part in other.parts if part.varies)
            ):
                raise InputError(f"the outputs ({layout}) do not fit the observation: {error}{_hint(layout)}") from None

    def _is_flexible(self, layout: Layout, place: int) -> bool:
        return is_among(layout.parts[place], self.flexible)

    def _planned(self, ids: Any) -> tuple[np.ndarray, list[Plan]]:
        """The ids as integers, and the plans that they belong to."""
        given = np.atleast_1d(np.asarray(ids))
        if given.ndim > 1 or given.dtype.kind not in "iuf" or (given % 1 != 0).any():
            raise InputError(f"ids must be the whole numbers that ask gave, got {shown(given.tolist())}")
        plans = [plan for plan in self.shards.outlines() if plan.purpose != "suite"]
        asked = np.any([plan.holds(given) for plan in plans] or [np.zeros(len(given), bool)], 0)
        if not asked.all():
            raise InputError(f"the ids {shown(given[~asked].tolist())} were never asked for; nothing was kept")
        return given.astype(np.int64), [plan for plan in plans if plan.holds(given).any()]


def _may_be_rounded(told: float, value: float) -> bool:
    """Whether a number is a value to the digits that it has, or says nothing."""
    if not np.isfinite(told):
        return True
    shortest = str(np.float32(told)) if abs(told) < 1e38 and np.float32(told) == told else repr(told)
    last_digit = 10.0 ** int(Decimal(shortest).normalize().as_tuple().exponent)
    return abs(told - value) <= max(last_digit, _SINGLE_PRECISION * abs(value))


def _read(outputs: Any, count: int) -> _Told:
    """The items of a list are kept apart, as the run has yet to say how they are read."""
    if isinstance(outputs, list | tuple) and not stacks(outputs):
        groups = [item if item is None else one_simulation(item, f"output {i}") for i, item in enumerate(outputs)]
    else:
        groups = [many_simulations(outputs, "the outputs")]
    ends = np.cumsum([0, *(1 if data is None else len(data) for data in groups)])
    if ends[-1] != count:
        raise InputError(f"there are {count} ids, but {ends[-1]} outputs; nothing was kept")
    return [
        (np.arange(start, end), None if data is None or is_blank(data) else data)
        for data, start, end in zip(groups, ends, ends[1:], strict=False)
    ]


def agree(first: Data | None, second: Data | None, layout: Layout | None) -> bool:
    """Whether two sets of simulations have the same failures, and otherwise the same values."""
    if first is None or second is None or layout is None:
        return not any(data is not None and data.successful().any() for data in (first, second))
    try:
        first, second = (conformed(data, layout, "an output") for data in (first, second))
    except InputError:
        return False
    (ours, our_lengths), (theirs, their_lengths) = first.arrays(), second.arrays()
    is_alike = ours.shape == theirs.shape and np.array_equal(our_lengths, their_lengths)
    return is_alike and np.allclose(ours, theirs, _SAME_OUTPUT, 0.0, equal_nan=True)


def _require_a_catalogue(stored: list[Data], told: list[tuple[np.ndarray, Data]], layout: Layout, place: int) -> None:
    """Refuse lengths that look like one length and some mistakes."""

    def lengths(data: Data) -> list[int | None]:
        matched = conformed(data, layout, "an output")
        return [len(rows) if ok else None for rows, ok in zip(matched.parts[place], matched.successful(), strict=True)]

    new = [(number, n) for ids, data in told for number, n in zip(ids, lengths(data), strict=True) if n is not None]
    counts = Counter([*(n for data in stored for n in lengths(data) if n is not None), *(n for _, n in new)])
    if len(counts) < 2:
        return
    usual, count = counts.most_common(1)[0]
    if len(counts) < _FEWEST_LENGTHS or 2 * count > counts.total() or full_length(counts.elements()):
        number, length = next(((number, n) for number, n in new if n != usual), new[0])
        others = usual if length != usual else next(n for n in counts if n != usual)
        raise InputError(
            f"the output of id {number} has the length {length}, but others have {others}; nothing was kept. If its "
            "job was cut short, leave it out" + _hint(layout)
        )


def _hint(layout: Layout) -> str:
    return ". If it is a catalogue, say so in the compressor" * any(part.could_vary for part in layout.parts)
