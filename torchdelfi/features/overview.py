"""A short vector for each raw simulation, used to test an observation for misfit that compression would hide."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchdelfi.core.state import storable
from torchdelfi.data.dataset import Data
from torchdelfi.data.gaps import filled
from torchdelfi.data.healpix import without_unseen
from torchdelfi.data.layout import Layout, Part


@storable("overview")
@dataclass(frozen=True, eq=False)
class Overview:
    """A feature extractor that keeps the values of a part of fixed size, and a catalogue's count and quantiles.

    Attributes:
        layout: of a simulation.
        most_columns: longer vectors are averaged in bins, which bounds the memory of the test.
        levels: the probability levels of each column's quantiles, which show its centre, width and tails.
    """

    layout: Layout
    most_columns: int = 2000
    levels: tuple[float, ...] = (0.05, 0.25, 0.5, 0.75, 0.95)
    description = "an overview of the raw data"

    def __call__(self, data: Data) -> Tensor:
        data = filled(data)
        rows = torch.cat(
            [_summarise_part(data.part(place), part, self.levels) for place, part in enumerate(self.layout.parts)], 1
        )
        return avg_pool1d(rows, math.ceil(rows.shape[1] / self.most_columns), ceil_mode=True)

    def by_part(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Locate each part among the columns of the overview.

        Returns:
            Three arrays for each part: the columns that depend on that part alone, the flat position of each column's
                centre within the part, and a mask of the columns that include no omitted value.
        """
        sizes = self._sizes
        step, start, found = math.ceil(sum(sizes) / self.most_columns), 0, []
        for part, size in zip(self.layout.parts, sizes, strict=True):
            columns = np.arange(math.ceil(start / step), (start + size) // step)
            first = columns * step - start
            omitted = (
                part.omitted.mask(size // (1 + part.complex)).repeat(1 + part.complex)
                if not part.varies
                else np.full(size, bool(part.omitted))
            )
            found.append((columns, first + (step - 1) / 2, ~omitted[first[:, None] + np.arange(step)].any(1)))
            start += size
        return found

    def locate(self, first: int, last: int) -> str:
        """Return the part, the rows and the column that some consecutive columns of the overview stand for."""
        sizes = self._sizes
        step, starts = math.ceil(sum(sizes) / self.most_columns), np.cumsum([0, *sizes])
        place = int(np.searchsorted(starts, min((first + last) * step // 2, starts[-1] - 1), "right")) - 1
        part, (low, high) = (
            self.layout.parts[place],
            np.clip([first * step, (last + 1) * step - 1] - starts[place], 0, sizes[place] - 1),
        )
        if not part.varies:
            return part.location(*(int(end) // (1 + part.complex) for end in (low, high)))
        columns = {(int(end) - 1) // len(self.levels) for end in (low, high)}
        what = "number of objects" if columns == {-1} else "distribution"
        column = (
            part.column_name(columns.pop())
            if len(columns) == 1 and what == "distribution" and len(part.shape) > 1
            else ""
        )
        return f"the {what} of {f'{column} of ' * bool(column)}{part.title}"

    @property
    def _sizes(self) -> list[int]:
        """The number of values of each part, before binning."""
        return [
            1 + len(self.levels) * math.prod(part.shape[1:]) if part.varies else part.size for part in self.layout.parts
        ]


def _summarise_part(data: Data, part: Part, levels: tuple[float, ...]) -> Tensor:
    """Return the overview of one part before binning, of shape (simulations, any)."""
    (values,) = data.parts
    if part.varies:
        return torch.from_numpy(
            np.stack(
                [_summarise_catalogue(np.abs(catalogue) if part.complex else catalogue, levels) for catalogue in values]
            )
        )
    if not data.layout.varies:
        return Data(data.layout, (without_unseen(np.asarray(values)),)).flat() if part.may_be_sphere else data.flat()
    # The length began to vary after the first simulations. Those of another length are left out of the check.
    blank = Data.failures(Layout((part,)), 1).parts[0][0]
    return Data(
        Layout((part,)), (np.stack([array if array.shape == part.shape else blank for array in values]),)
    ).flat()


def _summarise_catalogue(objects: np.ndarray, levels: tuple[float, ...]) -> np.ndarray:
    """Return log(1 + count), followed by the quantiles of each column."""
    quantiles = np.quantile(objects, levels, axis=0) if len(objects) else np.zeros((len(levels), *objects.shape[1:]))
    return np.append(math.log1p(len(objects)), quantiles.T)
