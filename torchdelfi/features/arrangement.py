"""The positions of a part's elements among the feature columns of a simulation.

An element is one number: a measurement, a pixel, or one column of one object. It lies at a site, in a channel. A series
and a map have their sites on a grid. A catalogue has a site for each object, and a channel for each column.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchdelfi.core.state import storable

MOST_ELEMENTS = 4096  # for one part of one simulation, which bounds time and memory
_FEWEST_RISES = 20  # increases with no decrease among them, which has a probability below 1e-6 by chance


@storable("arrangement")
@dataclass(frozen=True, eq=False)
class Arrangement:
    """The feature columns that hold the elements of one part, by channel and site.

    Attributes:
        columns: the index of each element among the features, of shape (channels, *sides).
        is_whole: whether the elements are the whole part, rather than a subsample or averages of it.
        count: for a catalogue, the feature column that holds the number of filled sites.
        time: for events, the channel by which they are sorted.
        known: the number of leading channels that are only the context of the others, which are their residuals.
    """

    columns: Tensor
    is_whole: bool
    count: int | None = None
    time: int | None = None
    known: int = 0

    @property
    def is_grid(self) -> bool:
        """Test whether the sites form a fixed grid, rather than a catalogue."""
        return self.count is None

    def moved(self, start: int) -> "Arrangement":
        """Return the arrangement with its column indices shifted by `start`."""
        return replace(self, columns=self.columns + start, count=None if self.count is None else self.count + start)

    def values(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Extract the elements from feature rows (simulations, features).

        Returns:
            The values (simulations, channels, sites), and a mask (simulations, sites) of the filled sites. Event times
                are replaced by inter-arrival times, so the first event is masked.
        """
        values = rows[:, self.columns.flatten(1)]
        sites = torch.arange(values.shape[2], device=rows.device).expand(len(rows), -1)
        filled = sites < (values.shape[2] if self.count is None else rows[:, self.count, None])
        if self.time is None:
            return values, filled
        values[:, self.time] = values[:, self.time].diff(prepend=values[:, self.time, :1])
        return values, filled & (sites > 0)


def as_channels(arrangements: Iterable[Arrangement]) -> tuple[Arrangement, ...]:
    """Merge grids of equal shape into the channels of one grid, as suits fluxes and their error bars."""
    merged: dict[object, Arrangement] = {}
    for each in arrangements:
        key = each.columns.shape[1:] if each.is_grid else each
        if first := merged.get(key):
            time = first.time if first.time is not None or each.time is None else len(first.columns) + each.time
            merged[key] = Arrangement(
                torch.cat([first.columns, each.columns]), first.is_whole & each.is_whole, None, time
            )
        else:
            merged[key] = each
    return tuple(merged.values())


def time_column(tables: Iterable[np.ndarray]) -> int | None:
    """Return the first column by which all tables (rows, columns) are sorted, or None.

    It must never decrease within a table, and must increase too often for that to be chance or a class label.
    """
    steps = np.concatenate([np.diff(table, axis=0) for table in tables])
    is_sorted = (steps >= 0).all(0) & ((steps > 0).sum(0) > max(_FEWEST_RISES, len(steps) / 2))
    return int(is_sorted.argmax()) if is_sorted.any() else None
