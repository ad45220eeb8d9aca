"""What one simulation consists of: named parts, each with a shape and perhaps with column names."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchdelfi.core.state import storable
from torchdelfi.data import bands, healpix, units
from torchdelfi.data.angles import SkyRange
from torchdelfi.data.footprint import Footprint
from torchdelfi.data.form import Form
from torchdelfi.data.labels import Label, Labels, are_positions, same_set, shown
from torchdelfi.data.omitted import Omitted
from torchdelfi.data.row_keys import RowKeys

Markers = tuple[float | None, ...]  # the values that mark a gap, with None for NaN
_SIDE_OF_A_MAP = 8


@storable("part")
@dataclass(frozen=True)
class Part:
    """One array or table of a simulation."""

    name: Label | None  # None where the simulation is this alone, and no dict
    shape: tuple[int, ...]  # where the length varies, that of one example
    columns: Labels | None = None  # the names of the last axis, which other data must have too
    index: Labels | None = None  # labels of the first axis, which put data in order that have the same ones
    complex: bool = False
    varies: bool = False  # whether the first axis has another length in each simulation, as a catalogue's has
    form: Form = Form()
    omitted: Omitted = Omitted()
    gaps: Markers = ()
    footprint: Footprint | None = None  # of a map
    sky_range: SkyRange | None = None  # of a catalogue on the sky, in each part that has one of its angles
    row_keys: RowKeys | None = None  # of a table of fixed length

    def stored(self) -> dict[str, Any]:
        """Return the fields for a file. Every shard has a layout, so an empty mask and absent keys are left out."""
        return {name: value for name, value in vars(self).items() if name not in ("omitted", "row_keys") or value}

    def column(self, place: int) -> "Part":
        """Return the part that is one of the named columns alone."""
        form = self.form.of_columns((self.columns or ())[place : place + 1])
        return replace(self, shape=self.shape[:-1], columns=None, form=form)

    def column_of(self, values: np.ndarray, place: int | None) -> np.ndarray:
        """Return a column of one simulation, or with None the whole list, with NaN in its gaps."""
        column = values if place is None else values[:, place]
        return np.where(self.gap_codes(column) > 0, np.nan, column) if self.gaps else column

    def unit_of(self, place: int | None) -> str | None:
        """Return the stated unit of a column, or with None that of the whole part."""
        form = self.column(place).form if place is not None and self.has_names else self.form
        return form.units[0][1] if form.units else None

    def degrees_in(self, place: int | None) -> float | None:
        """Return the degrees in the stated unit of a column, if it is an angle."""
        return units.factor(unit, units.DEGREE) if (unit := self.unit_of(place)) else None

    @property
    def is_map(self) -> bool:
        """Whether it has the shape of a map, on the sphere or flat."""
        is_flat = not self.varies and sum(side >= _SIDE_OF_A_MAP for side in self.shape) > 1
        return is_flat or self.may_be_sphere or bool(self.form.ordering)

    @property
    def may_be_sphere(self) -> bool:
        """By its length, from nside 8 on."""
        return not self.varies and healpix.pixel_axis(self.shape) is not None and max(self.shape) >= 12 * 8**2

    @property
    def size(self) -> int:
        """The number of real values, for a part of fixed length."""
        return math.prod(self.shape) * (1 + self.complex)

    @property
    def has_names(self) -> bool:
        return self.columns is not None and not are_positions(self.columns)

    @property
    def could_vary(self) -> bool:
        """Whether it may be a catalogue: a list of values, or a table with a row for each object."""
        return len(self.shape) == 2 or (len(self.shape) == 1 and not self.has_names)

    def gap_codes(self, values: np.ndarray) -> np.ndarray:
        """Zero for a value that is present, and otherwise the number of its marker."""
        codes = np.zeros(np.shape(values), np.int8)
        for code, marker in enumerate(self.gaps, 1):
            # A marker may have been through single precision.
            codes[np.isnan(values) if marker is None else np.isclose(values, marker, rtol=1e-7, atol=0)] = code
        return codes

    def is_sound(self, values: np.ndarray) -> np.ndarray:
        """Which values are finite, or gaps."""
        return np.isfinite(values) | (self.gap_codes(values) > 0) if self.gaps else np.isfinite(values)

    def varying(self) -> "Part":
        columns = self.columns if len(self.shape) == 2 else None
        return replace(self, varies=True, columns=columns, index=None, row_keys=None)

    def omission(self) -> str:
        count, of = len(self.omitted), f" of {self.name}" * (self.name is not None)
        where = f"{count:,} value(s){of}, at the flat index {shown(self.omitted.places[:100].tolist())}"
        if self.omitted.is_cut:
            what = f"all{of}" if self.varies or count == math.prod(self.shape) else where
            return f"The cut leaves out {what.removesuffix('.')}."
        if self.may_be_sphere:
            return f"A mask hides {count:,} value(s){of}."
        return f"The observation lacks {where}. They are left out of every simulation too."

    @property
    def title(self) -> str:
        return "the data" if self.name is None else f"the part {self.name!r}"

    def column_name(self, place: int) -> str:
        return f"column {(self.columns or ())[place]!r}" if self.has_names else f"column {place}"

    def location(self, first: int, last: int) -> str:
        """Return the rows and the column of some consecutive values, from the flat places of the two ends."""
        if not self.shape or self.size == 1:
            return self.title
        start, end = ([int(each) for each in np.unravel_index(at, self.shape)] for at in (first, last))
        if len(self.shape) == 1 and self.has_names:
            words = " to ".join(dict.fromkeys(map(self.column_name, (first, last))))
        elif len(self.shape) > 2:
            words = "index " + " to ".join(dict.fromkeys(str(tuple(each)) for each in (start, end)))
        else:
            words = f"row {start[0]}" if start[0] == end[0] else f"rows {start[0]} to {end[0]}"
            words += f", {self.column_name(start[1])}" if len(self.shape) == 2 and first == last else ""
        return f"{words} of {self.title}"

    def shape_text(self) -> str:
        return str(("any", *self.shape[1:]) if self.varies else self.shape).replace("'", "")

    def __str__(self) -> str:
        if self.varies:
            text = "a list of any length" if len(self.shape) == 1 else f"any number of rows of {self.shape[1]:,} values"
        else:
            text = f"{' × '.join(f'{side:,}' for side in self.shape) or 1} {'complex ' * self.complex}value(s)"
        text += f" named {shown(self.columns or ())}" * self.has_names
        return text if self.name is None else f"{self.name}: {text}"


def is_among(part: Part, chosen: bool | Labels) -> bool:
    """`chosen` stands for all parts or none, or names some."""
    return chosen if isinstance(chosen, bool) else any(same_set([str(part.name)], [str(name)]) for name in chosen)


@storable("layout")
@dataclass(frozen=True)
class Layout:
    """The parts of a simulation, in the order in which their values are laid side by side."""

    parts: tuple[Part, ...]

    @classmethod
    def plain(cls, *shape: int) -> "Layout":
        """One array without names."""
        return cls((Part(None, shape),))

    @property
    def names(self) -> Labels | None:
        """The keys of a simulation that is a dict."""
        return None if self.parts[0].name is None else tuple(part.name for part in self.parts if part.name is not None)

    @property
    def varies(self) -> bool:
        return any(part.varies for part in self.parts)

    @property
    def has_gaps(self) -> bool:
        return any(part.gaps for part in self.parts)

    @property
    def size(self) -> int | None:
        """The number of real values in a simulation, unless it varies."""
        return None if self.varies else sum(part.size for part in self.parts)

    def counterpart(self, part: Part) -> Part | None:
        """The part here that stands for a part of another layout."""
        if len(self.parts) == 1 and None in (part.name, self.parts[0].name):
            return self.parts[0]
        return next((candidate for candidate in self.parts if same_set([str(candidate.name)], [str(part.name)])), None)

    def named_after(self, other: "Layout") -> "Layout":
        """With the column names that this layout lacks and another of the same shapes has, such as an observation's."""

        def named(part: Part) -> Part:
            twin = other.counterpart(part)
            if twin is None or part.columns is not None or not twin.has_names or part.form.container == "pandas":
                return part
            width = len(twin.columns or ())
            fits = part.shape[-1:] == (width,) and width > 1 and (len(part.shape) == 2 or not part.varies)
            order = bands.observed_order(twin.columns or ()) if fits else None
            return part if order is None else replace(part, columns=tuple((twin.columns or ())[at] for at in order))

        return Layout(tuple(map(named, self.parts)))

    def unmasked(self) -> "Layout":
        """Without what only the observation and the first simulations have shown."""
        plain: dict[str, Any] = {"omitted": Omitted(), "footprint": None, "sky_range": None, "row_keys": None}
        return Layout(tuple(replace(part, form=part.form.without_conventions(), **plain) for part in self.parts))

    def omissions(self, unasked: bool = False) -> list[str]:
        """A note for each part in which values are left out; or for those `unasked`, which are no cut and no mask."""
        parts = [part for part in self.parts if part.omitted]
        return [part.omission() for part in parts if not (unasked and (part.omitted.is_cut or part.may_be_sphere))]

    def __str__(self) -> str:
        return "; ".join(map(str, self.parts))
