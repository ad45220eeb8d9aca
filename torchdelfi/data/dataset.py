"""Raw simulations, held part by part in their own shapes."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from torchdelfi.core.arrays import as_numpy
from torchdelfi.core.state import storable
from torchdelfi.data.labelled import Labelled, restored
from torchdelfi.data.layout import Layout, Part

if TYPE_CHECKING:
    from torch import Tensor

# One part of several simulations: an array with one more axis, or a list where the part's length varies.
Values = np.ndarray | list[np.ndarray]


@storable("data")
@dataclass(frozen=True, eq=False)
class Data:
    """Simulations of one layout, on the CPU. One with NaN or infinity has failed, unless those are gaps."""

    layout: Layout
    parts: tuple[Values, ...]

    @classmethod
    def of_rows(cls, rows: "Tensor | np.ndarray", layout: Layout) -> "Data":
        """The inverse of `flat`."""
        columns = np.split(as_numpy(rows), np.cumsum([part.size for part in layout.parts])[:-1], 1)
        pairs = zip(layout.parts, columns, strict=True)
        return cls(layout, tuple(_from_reals(reals, part).reshape(len(rows), *part.shape) for part, reals in pairs))

    @classmethod
    def failures(cls, layout: Layout, count: int) -> "Data":
        def blank(part: Part) -> Values:
            dtype = complex if part.complex else np.float32  # single precision, so that joining promotes nothing
            if part.varies:
                return [np.full((1, *part.shape[1:]), np.nan, dtype)] * count
            return np.full((count, *part.shape), np.nan, dtype)

        return cls(layout, tuple(map(blank, layout.parts)))

    @classmethod
    def joined(cls, groups: Sequence["Data"]) -> "Data":
        """Groups of one layout, one after another."""
        if len(groups) == 1:
            return groups[0]
        parts: list[Values] = []
        for place, part in enumerate(groups[0].layout.parts):
            pieces = [group.parts[place] for group in groups]
            parts.append([values for piece in pieces for values in piece] if part.varies else np.concatenate(pieces))
        return cls(groups[0].layout, tuple(parts))

    def __len__(self) -> int:
        return len(self.parts[0])

    def __getitem__(self, rows: slice | np.ndarray) -> "Data":
        def chosen(values: Values) -> Values:
            if isinstance(values, list) and not isinstance(rows, slice):
                return [values[row] for row in np.arange(len(values))[rows]]
            return values[rows]

        return Data(self.layout, tuple(map(chosen, self.parts)))

    def copy(self) -> "Data":
        parts = (
            [catalogue.copy() for catalogue in part] if isinstance(part, list) else part.copy() for part in self.parts
        )
        return Data(self.layout, tuple(parts))

    def part(self, place: int) -> "Data":
        """One part, as if the simulations were that alone."""
        return Data(Layout((replace(self.layout.parts[place], name=None),)), (self.parts[place],))

    def chunks(self, rows: int) -> Iterator["Data"]:
        return (self[start : start + rows] for start in range(0, len(self), rows))

    @property
    def value_count(self) -> int:
        return sum(
            sum(catalogue.size for catalogue in part) if isinstance(part, list) else part.size for part in self.parts
        )

    def successful(self) -> np.ndarray:
        """Which simulations are finite throughout, but for their gaps. One that is nothing but NaN has failed."""

        def throughout(test: Callable[[Part, np.ndarray], np.ndarray]) -> np.ndarray:
            passed = np.ones(len(self), bool)
            for part, values in zip(self.layout.parts, self.parts, strict=True):
                if isinstance(values, list):
                    passed &= np.array([test(part, catalogue).all() for catalogue in values], bool)
                else:
                    passed &= test(part, values).all(tuple(range(1, values.ndim)))
            return passed

        if not self.layout.has_gaps:
            return throughout(Part.is_sound)
        is_empty = throughout(lambda part, values: np.zeros(values.shape, bool))
        return throughout(Part.is_sound) & (is_empty | ~throughout(lambda part, values: np.isnan(values)))

    def flat(self) -> "Tensor":
        import torch

        return torch.from_numpy(self.rows())

    def rows(self) -> np.ndarray:
        """Float64 rows with the parts side by side, which may share this memory. No length may vary."""
        pairs = zip(self.layout.parts, self.parts, strict=True)
        columns = [_as_reals(np.asarray(values)).reshape(len(self), part.size) for part, values in pairs]
        rows = columns[0] if len(columns) == 1 else np.concatenate(columns, 1)
        return np.require(rows, float, ["C", "W"])

    def simulation(self, row: int) -> Any:
        """A copy of one simulation, in the form in which the simulator returned it."""
        values = {
            part.name: restored(Labelled(np.asarray(values[row]), part.columns, part.index, part.form))
            for part, values in zip(self.layout.parts, self.parts, strict=True)
        }
        return values.get(None, values)

    def packed(self) -> tuple["Tensor", "Tensor"]:
        import torch

        values, lengths = self.arrays()
        return torch.from_numpy(values), torch.from_numpy(lengths)

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """All values, part after part, and the lengths of the parts that vary, of shape (those parts, simulations)."""
        pieces = [piece for values in self.parts for piece in (values if isinstance(values, list) else [values])]
        lengths = [[len(catalogue) for catalogue in values] for values in self.parts if isinstance(values, list)]
        values = np.concatenate([_as_reals(piece).reshape(-1) for piece in pieces])
        return values, np.array(lengths, np.int64).reshape(-1, len(self))

    @classmethod
    def restore(cls, layout: Layout, values: "Tensor | np.ndarray", lengths: "Tensor | np.ndarray") -> "Data":
        """The inverse of `packed`, and of `stored`."""
        remaining, varying, count = as_numpy(values), iter(as_numpy(lengths)), lengths.shape[1]
        parts: list[Values] = []
        for part in layout.parts:
            part_lengths = next(varying) if part.varies else None
            shape = (count, *part.shape) if part_lengths is None else (int(part_lengths.sum()), *part.shape[1:])
            piece, remaining = np.split(remaining, [math.prod(shape) * (1 + part.complex)])
            array = _from_reals(piece, part).reshape(shape)
            parts.append(array if part_lengths is None else np.split(array, part_lengths.cumsum()[:-1]))
        return cls(layout, tuple(parts))

    def stored(self) -> dict[str, Any]:
        values, lengths = self.arrays()
        return {"layout": self.layout, "values": values, "lengths": lengths}


def _as_reals(values: np.ndarray) -> np.ndarray:
    """The real and imaginary part of each complex value stand side by side."""
    return np.stack([values.real, values.imag], -1) if values.dtype.kind == "c" else values


def _from_reals(values: np.ndarray, part: Part) -> np.ndarray:
    return np.ascontiguousarray(values, float).view(complex) if part.complex else values
