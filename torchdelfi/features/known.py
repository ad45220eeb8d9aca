"""The variables on which the likelihood is conditional: known quantities, and the gaps (missing values) of short data.

They bypass compression. A few known values are used directly, and a long array or a column of a catalogue is replaced
by some statistics. The compressor still sees a long one, as the context of the values to which it belongs.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import torch

from torchdelfi.core.errors import InputError, unknown
from torchdelfi.core.simulations import Context
from torchdelfi.core.state import storable
from torchdelfi.data.dataset import Data, Values
from torchdelfi.data.error_bars import without_unweighed
from torchdelfi.data.gaps import filled
from torchdelfi.data.labels import Label, Labels, as_label, spelling
from torchdelfi.data.layout import Layout, Part

GAP = 1e200  # the sentinel for a missing known value, as NaN would mark its simulation as failed
_FEW = 10  # the most known values that compression can take as further parameters
# The most measured and known values of data that stay uncompressed. Each value's mean and scale must then be learned.
_MOST_VALUES, _MOST_KNOWN = 32, 64


@storable("known_part")
@dataclass(frozen=True)
class KnownPart:
    """The known values within one part of a simulation.

    Attributes:
        place: the index of the part in the layout.
        columns: the known indices along its last axis, or None for the whole part.
        is_short: whether the values are used directly, rather than through statistics.
        stretches: the number of segments of a long array, whose means show where it is large. A catalogue has none.
    """

    place: int
    columns: tuple[int, ...] | None
    is_short: bool = False
    stretches: int = 4

    def mask(self, part: Part) -> np.ndarray:
        """Return a mask of the known entries along the part's last axis."""
        chosen = np.zeros(part.shape[-1:], bool)
        chosen[... if self.columns is None else list(self.columns)] = True
        return chosen

    def label(self, part: Part) -> str:
        """Return the name of the known part or columns, for display."""
        return _name(part) if self.columns is None else ", ".join(_name(part, column) for column in self.columns)

    def size(self, part: Part) -> float:
        """Return the number of known values, which is infinite if the part's length varies."""
        return math.inf if part.varies else int(np.broadcast_to(self.mask(part), part.shape).sum())

    def _series(self, part: Part) -> dict[str, Any]:
        """Return the index of each array that gets its own statistics, by the array's name."""
        is_table = len(part.shape) > 1 and (part.varies or part.has_names or self.columns is not None)
        if not is_table:
            return {_name(part): np.s_[...] if self.columns is None else np.s_[..., list(self.columns)]}
        return {_name(part, int(column)): np.s_[..., column] for column in np.flatnonzero(self.mask(part))}

    def names(self, part: Part) -> list[str]:
        """Return the name of each context column that this part contributes."""
        if self.is_short:
            at = np.argwhere(np.broadcast_to(self.mask(part), part.shape)).tolist()
            return [_name(part, *each) for each in at]
        own = ["count"] if part.varies else [f"mean in stretch {number + 1}" for number in range(self.stretches)]
        words = ["median", "5% quantile", "95% quantile", "mean", "scatter", "harmonic rms", *own]
        return [f"the {each} of {name}" for name in self._series(part) for each in words]

    def __call__(self, values: Values, part: Part) -> np.ndarray:
        """Return the known values or their statistics, of shape (simulations, columns)."""
        if self.is_short:
            chosen = np.asarray(values, float)[:, np.broadcast_to(self.mask(part), part.shape)]
            return np.where(part.gap_codes(chosen) > 0, GAP, chosen)
        series = self._series(part).values()
        return np.array([np.concatenate([self._statistics(one[at].ravel(), part) for at in series]) for one in values])

    def _statistics(self, values: np.ndarray, part: Part) -> np.ndarray:
        """Return the statistics of the non-missing values of one array, in the order of `names`.

        They include the harmonic rms, which for error bars determines the standard error of the weighted mean.
        """
        x = values[part.gap_codes(values) == 0].astype(float)
        if not len(x):
            return np.array([GAP] * 6 + ([0.0] if part.varies else [GAP] * self.stretches))
        stretches = np.array_split(x, self.stretches) if self.stretches else []
        own = [len(x)] if part.varies else [each.mean() if len(each) else GAP for each in stretches]
        x = x if self.stretches else np.sort(x)  # so that not even the rounding depends on the order
        least = abs(x).min()
        harmonic = least and least / np.sqrt(np.square(least / x).mean())
        return np.array([*np.quantile(x, [0.5, 0.05, 0.95]), x.mean(), x.std(), harmonic, *own])


def _name(part: Part, *at: int) -> str:
    """Return the name of a part, or of its column or entry at an index."""
    if part.has_names and len(at) == 1:
        column = str((part.columns or ())[at[0]])
        return column if part.name is None else f"{part.name}[{column}]"
    return str("data" if part.name is None else part.name) + "".join(f"[{each}]" for each in at)


@storable("known")
@dataclass(frozen=True)
class Known:
    """The split of simulations into the compressor's input and the likelihood's context.

    The context follows the features in a row. It has each measured value's missingness code, if those are `coded`, and
    then the known values.

    Attributes:
        layout: of a whole simulation.
        parts: the known parts, smallest first.
        coded: whether the likelihood handles the missing values. Otherwise they are imputed.
        view: the compressor's input. "raw" is the simulation, and "whole" is that with missing values imputed.
            "measured" is one row of the values that are not known. "parts" has the short known values set to zero, and
            missingness codes added for each part with gaps.
    """

    layout: Layout
    parts: tuple[KnownPart, ...]
    coded: bool
    view: str = "measured"

    @classmethod
    def of(cls, layout: Layout, given: Labels, may_stay: bool) -> "Known | None":
        """Return the split for a layout, or None if nothing is known and no value can be missing.

        Args:
            layout: of a whole simulation.
            given: the names of the known parts or columns, or the numbers of the columns.
            may_stay: whether short data may be left uncompressed.
        """
        if not given and not layout.has_gaps:
            return None
        parts = _resolve_labels(layout, given)
        sizes = [each.size(layout.parts[each.place]) for each in parts]
        measured = (layout.size or math.inf) - sum(size for size in sizes if size < math.inf)
        if len(parts) == len(layout.parts) and all(each.mask(layout.parts[each.place]).all() for each in parts):
            raise InputError("given names all of the data, so nothing is left that could tell of the parameters")
        is_short = may_stay and measured <= _MOST_VALUES and sum(sizes) <= _MOST_KNOWN
        is_short &= layout.has_gaps or measured <= 2 * sum(sizes) or measured <= _FEW
        few = np.cumsum(sorted(sizes)) <= (_MOST_KNOWN if is_short else _FEW)
        by_size = [part for _, part in sorted(zip(sizes, parts, strict=True), key=lambda pair: pair[0])]
        chosen = tuple(replace(part, is_short=bool(is_few)) for part, is_few in zip(by_size, few, strict=True))
        return cls(layout, chosen, is_short and layout.has_gaps)

    def unordered(self, places: Collection[int]) -> "Known":
        """Return the split with statistics that do not depend on the order of the rows, for the parts at `places`."""
        parts = (replace(each, stretches=0) if each.place in places else each for each in self.parts)
        return replace(self, parts=tuple(parts))

    @property
    def names(self) -> list[str]:
        """Return the names of the known columns of the context."""
        return [name for each in self.parts for name in each.names(self.layout.parts[each.place])]

    @property
    def are_counts(self) -> list[bool]:
        """Return whether each known column is the object count of a catalogue that also has measured columns."""
        return [
            each.columns is not None and name.startswith("the count of ")
            for each in self.parts
            for name in each.names(self.layout.parts[each.place])
        ]

    @property
    def short(self) -> int:
        """Return the number of leading known columns that hold values rather than statistics."""
        return sum(int(each.size(self.layout.parts[each.place])) for each in self.parts if each.is_short)

    @property
    def measured(self) -> np.ndarray:
        """Return a mask of the flattened values that are not known, for data of fixed size."""
        masks = [np.ones(part.size, bool) for part in self.layout.parts]
        for each in self.parts:
            part = self.layout.parts[each.place]
            masks[each.place] = ~np.broadcast_to(each.mask(part), part.shape).ravel()
        return np.concatenate(masks)

    @property
    def coded_names(self) -> list[str]:
        """Return the names of the values that have missingness codes."""
        if not self.coded:
            return []
        names = [
            _name(part, *at)
            for part in self.layout.parts
            for at in np.ndindex(part.shape)
            for _ in range(1 + part.complex)
        ]
        return [name for name, is_measured in zip(names, self.measured, strict=True) if is_measured]

    @property
    def codes(self) -> int:
        """Return the number of columns of missingness codes."""
        return int(self.measured.sum()) if self.coded else 0

    @property
    def width(self) -> int:
        """Return the number of columns of the context."""
        return self.codes + len(self.names)

    def describe(self) -> list[tuple[str, str]]:
        """Return (label, text) pairs that list the known quantities and the missing-value markers."""
        given = [each.label(self.layout.parts[each.place]) for each in self.parts]
        markers = dict.fromkeys(marker for part in self.layout.parts for marker in part.gaps)
        gaps = ["NaN" if marker is None else f"{marker:g}" for marker in markers]
        return [(key, ", ".join(words)) for key, words in (("given", given), ("gaps", gaps)) if words]

    def seen(self, data: Data) -> Data:
        """Return the compressor's input for some simulations, according to `view`."""
        data = without_unweighed(data, {each.place: each.columns for each in self.parts})
        if self.view == "raw":
            return data
        if self.view == "measured":
            rows = (data.rows() if self.coded else filled(data).rows())[:, self.measured]
            if self.coded:
                rows = np.where((self._gap_codes(data) > 0) & data.successful()[:, None], 0.0, rows)
            return Data.of_rows(rows, Layout.plain(rows.shape[1]))
        return filled(data) if self.view == "whole" else self._by_part(data)

    def _by_part(self, data: Data) -> Data:
        """Return the view "parts" of some simulations."""
        whole = filled(data)
        parts, values = list(whole.layout.parts), list(whole.parts)
        for each in self.parts:
            if each.is_short:  # 0 times NaN is NaN, so a failed simulation stays failed
                values[each.place] = np.asarray(values[each.place]) * ~each.mask(parts[each.place])
        for place, part in enumerate(data.layout.parts):
            if not part.gaps or any(each.place == place and each.columns is None for each in self.parts):
                continue
            codes = [part.gap_codes(one).astype(np.float32) for one in data.parts[place]]
            if part.varies and len(part.shape) == 2:  # an object's gaps are further columns of its own
                values[place] = [np.hstack(pair) for pair in zip(values[place], codes, strict=True)]
                columns = part.columns and (*part.columns, *(f"gaps of {name}" for name in part.columns))
                parts[place] = replace(parts[place], shape=(part.shape[0], 2 * part.shape[1]), columns=columns)
            else:
                parts[place] = replace(parts[place], name="the data" if part.name is None else part.name)
                parts.append(replace(parts[place], name=f"the gaps of {parts[place].name}", complex=False))
                values.append(codes if part.varies else np.stack(codes))
        return Data(Layout(tuple(parts)), tuple(values))

    def _gap_codes(self, data: Data) -> np.ndarray:
        """Return the missingness code of each measured value, of shape (simulations, measured values)."""
        data = without_unweighed(data, {each.place: each.columns for each in self.parts})
        pairs = zip(data.layout.parts, data.parts, strict=True)
        codes = [
            part.gap_codes(np.asarray(values)).reshape(len(data), -1).repeat(1 + part.complex, 1)
            for part, values in pairs
        ]
        return np.concatenate(codes, 1)[:, self.measured]

    def context(self, data: Data) -> Context:
        """Return the gap codes and the known values of some simulations, on the CPU."""
        none = np.empty((len(data), 0))
        known = [each(data.parts[each.place], data.layout.parts[each.place]) for each in self.parts]
        gaps = self._gap_codes(data).astype(float) if self.coded else none
        return Context(torch.from_numpy(gaps), torch.from_numpy(np.concatenate([none, *known], 1)))


def as_given(given: Any) -> Labels:
    """Validate the user's argument `given`, and return it as a tuple of distinct labels."""
    names = () if given is None else given if isinstance(given, list | tuple | range | np.ndarray) else [given]
    if not all(isinstance(name, str | Integral) and not isinstance(name, bool) for name in names):
        raise InputError(f"given must list the names of parts or columns, or the numbers of columns; got {given!r}")
    return tuple(dict.fromkeys(map(as_label, names)))


def _resolve_labels(layout: Layout, given: Sequence[Label]) -> list[KnownPart]:
    """Resolve the labels in `given` to parts and columns.

    A name refers to a part, or else to a column in any part. A number refers to a column of a single array.
    """
    chosen: dict[int, set[int] | None] = {}
    for name in given:
        wholes = [place for place, part in enumerate(layout.names or ()) if spelling(part) == spelling(name)]
        columns = [
            (place, column)
            for place, part in enumerate(layout.parts)
            for column, label in enumerate(part.columns or ())
            if spelling(label) == spelling(name)
        ]
        shape = layout.parts[0].shape[layout.parts[0].varies :]
        if not columns and isinstance(name, int) and layout.names is None and shape and -shape[-1] <= name < shape[-1]:
            columns = [(0, name % shape[-1])]
        if not wholes and not columns:
            names = [
                *(layout.names or ()),
                *(each for part in layout.parts if part.has_names for each in part.columns or ()),
            ]
            if not names:
                raise InputError(
                    f"given has {name!r}, but the data ({layout}) have no such column; return a dict or a table, or "
                    "give the numbers of the columns"
                )
            raise unknown("part or column in given", str(name), list(map(str, names)))
        chosen |= dict.fromkeys(wholes)
        for place, column in () if wholes else columns:
            if (own := chosen.setdefault(place, set())) is not None:
                own.add(column)
    if any(layout.parts[place].complex for place in chosen):
        raise InputError("what is given must be real; return its real and imaginary values as two parts")
    return [KnownPart(place, None if own is None else tuple(sorted(own))) for place, own in sorted(chosen.items())]
