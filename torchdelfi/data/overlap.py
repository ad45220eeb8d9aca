"""Finding whether two observations share data, from their values.

Equal values are the only sign that survives files, checkpoints and other simulators. So each test here asks how
likely it is that different measurements would agree as well as these do.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from torchdelfi.core.arrays import as_numpy
from torchdelfi.core.state import storable
from torchdelfi.data.dataset import Data
from torchdelfi.data.layout import Part

_UNLIKELY = 1e-4  # the chance of a coincidence below which the user is asked; three counts near ten stay above it
_IMPOSSIBLE = 1e-8  # and that below which the data are the same, whatever the user says
_SAME_READING = 0.009  # the chance that two real numbers agree, however round: so one may, and two are unlikely to
_SAME_NOISE = 0.2  # relative; two fits of one experiment differ by less
_TEXT_ROUNDING = 5e-6  # relative; the most that a file with six digits changes a value
_MOST_DIGITS = 12  # a value that needs more has not been rounded
_SPARSE = 0.01  # the chance of meeting another's value, above which a single match tells nothing
_FINE = 1e-4  # relative step of a value's last digit; two coarser readings of one signal often agree
_NEIGHBOURS, _NEAR_STEPS = 4, 5  # on each side of a value, from which the rate of chance matches is estimated


@storable("observation")
@dataclass(frozen=True, eq=False)
class ObservationRecord:
    """The values that one experiment observed, and which of them a result has used.

    Attributes:
        values: a flat row for each trial, with NaN where a value was cut or is missing.
        measured: a mask of the columns that are neither known quantities nor the same in every simulation.
        layout: the names and shapes of the parts.
        model: a digest that tells one trained model from another; empty if there is none yet.
        may_be_counts: whether whole numbers may be counts, which different experiments often share.
        noise: the scatter of a single real number, by which its experiment is known again; None for other data.
        kept: with a cut, the mask of `kept_places`.
        linked: likewise, the places that were cut and whose noise is correlated with that of the kept ones; None if
            the simulations did not show.
        is_distinct: whether the user has said that it is independent of any other that it only resembles.
        discrete: a mask of the columns whose simulated values repeat, as fractions or logarithms of counts do.
    """

    values: np.ndarray
    measured: np.ndarray
    layout: str
    model: str = ""
    may_be_counts: bool = True
    noise: float | None = None
    kept: np.ndarray | None = None
    linked: np.ndarray | None = None
    is_distinct: bool = False
    discrete: np.ndarray | None = None

    @classmethod
    def restore(cls, **fields: Any) -> "ObservationRecord":
        arrays = [name for name in ("values", "measured", "kept", "linked", "discrete") if fields.get(name) is not None]
        fields.update({name: as_numpy(fields[name]) for name in arrays})
        return cls(**fields)

    @classmethod
    def of(
        cls, data: Data, known: Sequence[np.ndarray | bool] = (), constants: np.ndarray | None = None, **fields: Any
    ) -> list["ObservationRecord"]:
        """One for all trials, or one for each if their lengths vary.

        Args:
            data: the trials, in the model's layout.
            known: for each part, a mask over its last axis of the known quantities.
            constants: single-precision values that every simulation has, such as the centres of bins.
            fields: the attributes that the data do not show.
        """
        parts = data.layout.parts
        if data.layout.varies and len(data) > 1:
            return [each for trial in data.chunks(1) for each in cls.of(trial, known, constants, **fields)]
        pieces = [
            _flat_part(part, np.asarray(values), is_known)
            for part, values, is_known in zip(parts, data.parts, known or [False] * len(parts), strict=True)
        ]
        values, measured = (np.concatenate(each, -1) for each in zip(*pieces, strict=True))
        if constants is not None:
            with np.errstate(over="ignore"):
                is_constant = np.isin(values.astype(np.float32), constants) & (values != np.rint(values))
            measured &= ~is_constant.all(0)
        layout = "; ".join(f"{part.name} {part.shape_text()}" for part in parts)
        kept = kept_places(parts) if any(part.omitted.is_cut for part in parts) else None
        return [cls(values, measured, layout, kept=kept, **fields)]

    def as_readings(self, values: np.ndarray) -> np.ndarray:
        """Return some rows with a count of one for each discrete value, since its digits are no sign of identity."""
        return values if self.discrete is None else np.where(self.discrete & np.isfinite(values), 1.0, values)


def kept_places(parts: Sequence[Part]) -> np.ndarray:
    """A mask of the values that are not omitted, in which a part of varying length has a single place."""
    return np.concatenate([[not part.omitted] if part.varies else ~_omitted(part) for part in parts])


def _omitted(part: Part) -> np.ndarray:
    return part.omitted.mask(part.size // (1 + part.complex)).repeat(1 + part.complex)


def _flat_part(part: Part, values: np.ndarray, is_known: np.ndarray | bool) -> tuple[np.ndarray, np.ndarray]:
    """The rows of real values with NaN for what is not used, and a mask of the columns that are not known."""
    measured = ~np.broadcast_to(is_known, values.shape[1:]).ravel().repeat(1 + part.complex)
    values = np.where(part.gap_codes(values) > 0, np.nan, values).astype(complex if part.complex else float)
    rows = np.ascontiguousarray(values.reshape(len(values), -1)).view(float)
    return np.where(bool(part.omitted) if part.varies else _omitted(part), np.nan, rows), measured


@dataclass(frozen=True)
class Overlap:
    """Why two observations cannot be multiplied. The `reason` is a clause that follows the names of the two."""

    reason: str
    is_certain: bool = False


def overlap(first: ObservationRecord, second: ObservationRecord, is_update: bool = False) -> Overlap | None:
    """Return what two observations share, or None if nothing shows that they depend on each other.

    If one `is_update` of a prior that came from the other, they are likelier to be one, and a single number is enough.
    """
    tests = (_same_rows, _same_values, _linked_cuts, *([_same_number] if is_update else []))
    found = [each for test in tests if (each := test(first, second))]
    is_waived = first.is_distinct or second.is_distinct
    return next((each for each in found if each.is_certain), None if is_waived or not found else found[0])


def is_same(first: ObservationRecord, second: ObservationRecord) -> bool:
    """Whether two have exactly the same values, and no cut."""
    return first.kept is None and second.kept is None and np.array_equal(first.values, second.values, equal_nan=True)


def repeated_trial(observations: Sequence[ObservationRecord]) -> tuple[int, int] | None:
    """Return the numbers of two trials that agree in too many digits to be different measurements."""
    rows = [row for each in observations for row in each.values[:, each.measured]]
    readings = [row for each in observations for row in each.as_readings(each.values)[:, each.measured]]
    spread = np.std(rows, 0) if len({len(row) for row in rows}) == 1 else 0.0
    seen: dict[bytes, int] = {}
    for number, row in enumerate(rows):
        earlier = seen.setdefault(row.tobytes(), number)
        if earlier < number and _chance_of_digits(readings[number], spread) * len(rows) ** 2 < _IMPOSSIBLE:
            return earlier, number
    return None


def _same_rows(first: ObservationRecord, second: ObservationRecord) -> Overlap | None:
    """Test for a trial that both have, place by place, wherever neither has cut it."""
    if first.values.shape[1] != second.values.shape[1]:
        return None
    few, many = sorted((first, second), key=lambda each: len(each.values))
    measured, pairs, matches = few.measured & many.measured, len(few.values) * len(many.values), []
    tolerances = _tolerances(many.values)
    for row in few.values:
        both = np.isfinite(row) & np.isfinite(many.values)
        is_close = abs(many.values - row) <= np.maximum(tolerances, _tolerances(row))
        agrees = (is_close | ~both).all(1) & (both & measured).any(1)
        if agrees.any():
            twin = many.values[agrees.argmax()]
            coarser = few.as_readings(many.as_readings(np.where(_steps(row) > _steps(twin), row, twin)))
            matches.append(coarser[both[agrees.argmax()] & measured])
    if not matches:
        return None
    is_cut = few.layout == many.layout and (few.kept is not None or many.kept is not None)
    what = "cuts of one observation" if is_cut else "the same observation" if pairs == 1 else "a trial in common"
    if min(map(_chance_of_digits, matches)) * pairs < _IMPOSSIBLE:
        return Overlap(f"have {what}", is_certain=True)
    is_one_experiment = is_cut or (bool(few.model) and few.model == many.model)
    may_be_counts = few.may_be_counts and many.may_be_counts
    chance = min(_chance_of_readings(values, may_be_counts) for values in matches) * pairs
    is_suspect = chance < _UNLIKELY or (is_one_experiment and len(matches) == len(few.values))
    return Overlap(f"seem to have {what}") if is_suspect else None


def _same_number(first: ObservationRecord, second: ObservationRecord) -> Overlap | None:
    """Test for one real number, however round, from experiments that have the same noise."""
    if first.noise is None or second.noise is None or not np.array_equal(first.values, second.values):
        return None
    return Overlap("seem to have the same observation") if abs(first.noise / second.noise - 1) < _SAME_NOISE else None


def _same_values(first: ObservationRecord, second: ObservationRecord) -> Overlap | None:
    """Test for values that both have in any place, as after a slice, a sort or a cut of a catalogue."""
    few, many = sorted((_fractional_values(first), _fractional_values(second)), key=len)
    if not len(few):
        return None
    place, steps = np.searchsorted(many, few), _steps(few)
    below, above = (many[np.clip(place + shift, 0, len(many) - 1)] for shift in (-1, 0))
    nearest = np.where(few - below < above - few, below, above)
    is_found = abs(nearest - few) <= np.maximum(_tolerances(few), _tolerances(nearest))
    steps = np.where(is_found, np.maximum(steps, _steps(nearest)), np.maximum(steps, np.median(_steps(many))))
    low, high = (np.clip(place + shift, 0, len(many) - 1) for shift in (-_NEIGHBOURS, _NEIGHBOURS))
    span = np.where(high > low, many[high] - many[low], abs(few))
    chances = np.minimum(1.0, steps * (high - low + 1) / span)
    reason = f"have {int(is_found.sum()):,} observed value(s) in common"
    if is_found.all() and (chance := chances.prod()) < _UNLIKELY:
        return Overlap(reason, is_certain=bool(chance < _IMPOSSIBLE))
    # Near misses show how often two readings of one signal agree. The factors of 3 allow for the error of the rates.
    telling = (chances < _SPARSE) & (steps <= _FINE * abs(few))
    near_misses = (telling & ~is_found & (abs(nearest - few) <= _NEAR_STEPS * steps)).sum()
    expected = 3 * chances[telling].sum() + near_misses / 3
    count = int((is_found & telling).sum())
    return Overlap(reason) if count and stats.poisson.sf(count - 1, expected) < _UNLIKELY**1.5 else None


def _linked_cuts(first: ObservationRecord, second: ObservationRecord) -> Overlap | None:
    """Test whether disjoint cuts of one layout may have correlated noise."""
    if first.kept is None or second.kept is None or first.layout != second.layout or (first.kept & second.kept).any():
        return None
    pairs = ((first.linked, second.kept), (second.linked, first.kept))
    shown = [bool((linked & kept).any()) for linked, kept in pairs if linked is not None]
    if not shown:
        return Overlap("seem to be cuts of one observation, and their noise is not known to be independent")
    return Overlap("seem to be cuts of one observation, whose noise the simulations correlate") if any(shown) else None


def _fractional_values(observation: ObservationRecord) -> np.ndarray:
    """The measured values that are no whole numbers and occur once, in ascending order."""
    values = observation.as_readings(observation.values)[:, observation.measured]
    values, counts = np.unique(values[np.isfinite(values) & (values != np.rint(values))], return_counts=True)
    return values[counts == 1]


def is_unrounded(values: np.ndarray) -> np.ndarray:
    """Return a mask of the values that have so many digits that two measurements would not share them."""
    return _steps(values) < _TEXT_ROUNDING * abs(values)


def _steps(values: np.ndarray) -> np.ndarray:
    """The unit of each value's last decimal digit, or its floating-point spacing if it was never rounded."""
    size = np.clip(np.nan_to_num(abs(values), nan=1.0), 1e-280, 1e280)
    with np.errstate(over="ignore", invalid="ignore"):
        single = size.astype(np.float32)
        spacing = np.where(single == size, np.spacing(single), 16 * np.spacing(size))
    steps, decade = spacing, 10.0 ** np.floor(np.log10(size))
    for digits in reversed(range(_MOST_DIGITS)):
        unit = decade / 10.0**digits
        steps = np.where(abs(size - np.rint(size / unit) * unit) <= spacing / 2, np.maximum(unit, spacing), steps)
    return steps


def _tolerances(values: np.ndarray) -> np.ndarray:
    """How far rounding may have moved each value. A whole number is exact."""
    return np.minimum(0.51 * _steps(values), _TEXT_ROUNDING * abs(values)) * (values != np.rint(values))


def _chance_of_digits(values: np.ndarray, spread: np.ndarray | float = 0.0) -> float:
    """The chance that another measurement has all these digits, if it scatters by its size or by a smaller `spread`."""
    scale = np.where(spread > _steps(values), np.minimum(spread, abs(values)), abs(values))
    values, first = np.unique(values, return_index=True)
    telling = np.isfinite(values) & (values != np.rint(values))
    # The first two digits are those of the signal, which another measurement shares.
    return float(np.minimum(1.0, 100 * _steps(values[telling]) / scale[first][telling]).prod())


def _chance_of_readings(values: np.ndarray, may_be_counts: bool) -> float:
    """The chance that another experiment reads the same. Two Poisson counts near n agree once in sqrt(4 pi n) times."""
    is_count = (values == np.rint(values)) & may_be_counts
    readings = np.minimum(_SAME_READING, _steps(values) / np.maximum(abs(values), _steps(values)))
    return float(np.where(is_count, (1 + 4 * np.pi * abs(values)) ** -0.5, readings).prod())
