"""What the likelihood is conditional on: the quantities that are known, and the gaps of a short vector.

They bypass compression. A few known values stand as they are, and a long array or a column of a catalogue by some
statistics. The compressor still sees a long one, as the context of the values that it belongs to.
"""

import math
from collections.abc import Sequence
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

GAP = 1e200  # in the place of a known value that is missing, as NaN would make its simulation a failure
_FEW = 10  # known values, which compression can take as further parameters
# Data of so many values, with so many known ones, need no compression: each has a mean and a scale of its own to learn.
_MOST_VALUES, _MOST_KNOWN = 32, 64


@storable("known_part")
@dataclass(frozen=True)
class KnownPart:
    place: int  # in the layout
    columns: tuple[int, ...] | None  # of its last axis; None for the whole part
    is_short: bool = False  # so that its values stand as they are
    stretches: int = 4  # of a long array, whose means show where it is large

    def mask(self, part: Part) -> np.ndarray:
        """Over its last axis."""
        chosen = np.zeros(part.shape[-1:], bool)
        chosen[... if self.columns is None else list(self.columns)] = True
        return chosen

    def label(self, part: Part) -> str:
        return _name(part) if self.columns is None else ", ".join(_name(part, column) for column in self.columns)

    def size(self, part: Part) -> float:
        return math.inf if part.varies else int(np.broadcast_to(self.mask(part), part.shape).sum())

    def _series(self, part: Part) -> dict[str, Any]:
        """The index of each array that gets statistics of its own, by its name."""
        is_table = len(part.shape) > 1 and (part.varies or part.has_names or self.columns is not None)
        if not is_table:
            return {_name(part): np.s_[...] if self.columns is None else np.s_[..., list(self.columns)]}
        return {_name(part, int(column)): np.s_[..., column] for column in np.flatnonzero(self.mask(part))}

    def names(self, part: Part) -> list[str]:
        if self.is_short:
            at = np.argwhere(np.broadcast_to(self.mask(part), part.shape)).tolist()
            return [_name(part, *each) for each in at]
        own = ["count"] if part.varies else [f"mean in stretch {number + 1}" for number in range(self.stretches)]
        words = ["median", "5% quantile", "95% quantile", "mean", "scatter", "harmonic rms", *own]
        return [f"the {each} of {name}" for name in self._series(part) for each in words]

    def __call__(self, values: Values, part: Part) -> np.ndarray:
        if self.is_short:
            chosen = np.asarray(values, float)[:, np.broadcast_to(self.mask(part), part.shape)]
            return np.where(part.gap_codes(chosen) > 0, GAP, chosen)
        series = self._series(part).values()
        return np.array([np.concatenate([self._statistics(one[at].ravel(), part) for at in series]) for one in values])

    def _statistics(self, values: np.ndarray, part: Part) -> np.ndarray:
        """The harmonic rms of error bars sets the error of their weighted mean."""
        x = values[part.gap_codes(values) == 0].astype(float)
        if not len(x):
            return np.array([GAP] * 6 + ([0.0] if part.varies else [GAP] * self.stretches))
        own = (
            [len(x)]
            if part.varies
            else [each.mean() if len(each) else GAP for each in np.array_split(x, self.stretches)]
        )
        least = abs(x).min()
        harmonic = least and least / np.sqrt(np.square(least / x).mean())
        return np.array([*np.quantile(x, [0.5, 0.05, 0.95]), x.mean(), x.std(), harmonic, *own])


def _name(part: Part, *at: int) -> str:
    if part.has_names and len(at) == 1:
        column = str((part.columns or ())[at[0]])
        return column if part.name is None else f"{part.name}[{column}]"
    return str("data" if part.name is None else part.name) + "".join(f"[{each}]" for each in at)


@storable("known")
@dataclass(frozen=True)
class Known:
    """Splits simulations into what the features are made of, and the columns that follow those in a row.

    The columns are the code of each measured value's gap, if those are `coded`, and then the known values.
    """

    layout: Layout
    parts: tuple[KnownPart, ...]
    coded: bool  # whether the gaps are left to the likelihood; otherwise they are filled
    # What the compressor reads: "raw" is the simulation, and "whole" that with its gaps filled. "measured" is one row
    # of the values that are not known. "parts" has the short known values blanked, and a mask for each part with gaps.
    view: str = "measured"

    @classmethod
    def of(cls, layout: Layout, given: Labels, may_stay: bool) -> "Known | None":
        """None if nothing is known and there are no gaps. `may_stay` says that short data are left uncompressed."""
        if not given and not layout.has_gaps:
            return None
        parts = _named(layout, given)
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

    @property
    def names(self) -> list[str]:
        """Of the known columns."""
        return [name for each in self.parts for name in each.names(self.layout.parts[each.place])]

    @property
    def are_counts(self) -> list[bool]:
        """Which known columns count the objects of a catalogue that has measured columns too."""
        return [
            each.columns is not None and name.startswith("the count of ")
            for each in self.parts
            for name in each.names(self.layout.parts[each.place])
        ]

    @property
    def short(self) -> int:
        """How many of the first known columns are the values themselves."""
        return sum(int(each.size(self.layout.parts[each.place])) for each in self.parts if each.is_short)

    @property
    def measured(self) -> np.ndarray:
        """A mask of the flat values that are not known, for data of fixed size."""
        masks = [np.ones(part.size, bool) for part in self.layout.parts]
        for each in self.parts:
            part = self.layout.parts[each.place]
            masks[each.place] = ~np.broadcast_to(each.mask(part), part.shape).ravel()
        return np.concatenate(masks)

    @property
    def coded_names(self) -> list[str]:
        """Of the values whose gaps have codes."""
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
        return int(self.measured.sum()) if self.coded else 0

    @property
    def width(self) -> int:
        return self.codes + len(self.names)

    def describe(self) -> list[tuple[str, str]]:
        given = [each.label(self.layout.parts[each.place]) for each in self.parts]
        markers = dict.fromkeys(marker for part in self.layout.parts for marker in part.gaps)
        gaps = ["NaN" if marker is None else f"{marker:g}" for marker in markers]
        return [(key, ", ".join(words)) for key, words in (("given", given), ("gaps", gaps)) if words]

    def seen(self, data: Data) -> Data:
        """What the compressor reads."""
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
        whole = filled(data)
        parts, values = list(whole.layout.parts), list(whole.parts)
        for each in self.parts:
            if each.is_short:  # 0 times NaN keeps a failure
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
    """From the user's argument."""
    names = () if given is None else given if isinstance(given, list | tuple | range | np.ndarray) else [given]
    if not all(isinstance(name, str | Integral) and not isinstance(name, bool) for name in names):
        raise InputError(f"given must list the names of parts or columns, or the numbers of columns; got {given!r}")
    return tuple(dict.fromkeys(map(as_label, names)))


def _named(layout: Layout, given: Sequence[Label]) -> list[KnownPart]:
    """A name is that of a part, or else of a column in any part. A number counts the columns of a single array."""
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
