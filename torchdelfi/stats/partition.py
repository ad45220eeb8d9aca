"""A partition of space into boxes, each of which holds one well-separated cluster of some points."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.core.state import storable

# Densities are measured over windows of this share of the points, so a cluster is found if it holds about a twelfth.
# A window also needs three more points than there are dimensions, and so many that chance does not make it narrow.
_WINDOW, _FEWEST = 0.04, 9
# The density on each side of a cut must rise this many times above that at the cut. Two equal Gaussians do so from
# about six standard deviations apart, and chance hardly ever does.
_DEPTH = 8.0
_MOST_CUTS = 3  # within one another, which allows eight cells


@storable("partition")
@dataclass(frozen=True, eq=False)
class Partition:
    """Boxes that tile space, with corners `low` and `high` (cells, dimensions). A point may have further columns."""

    low: Tensor
    high: Tensor

    @classmethod
    def of(cls, points: Tensor) -> "Partition":
        """Cut space again and again at the deepest valley in the marginal densities of points (rows, dimensions)."""
        points = points.unique(dim=0)  # a repeated point would pass for a peak
        window = max(_FEWEST, points.shape[1] + 3, round(_WINDOW * len(points)))

        def boxes(points: Tensor, low: Tensor, high: Tensor, cuts: int) -> list[tuple[Tensor, Tensor]]:
            if not cuts or (valley := _deepest_valley(points, window)) is None:
                return [(low, high)]
            (axis, cut), top, bottom = valley, high.clone(), low.clone()
            top[axis] = bottom[axis] = cut
            is_below = points[:, axis] < cut
            return boxes(points[is_below], low, top, cuts - 1) + boxes(points[~is_below], bottom, high, cuts - 1)

        far = torch.full_like(points[0], math.inf)
        return cls(*map(torch.stack, zip(*boxes(points, -far, far, _MOST_CUTS), strict=True)))

    def __len__(self) -> int:
        return len(self.low)

    def masks(self, points: Tensor) -> Tensor:
        """Return for each cell a mask of the points within it, of shape (cells, rows)."""
        points = points[:, : self.low.shape[1]]
        return ((points >= self.low[:, None]) & (points < self.high[:, None])).all(2)

    def index(self, points: Tensor) -> Tensor:
        """Return the cell of each point, of shape (rows,)."""
        return self.masks(points).int().argmax(0)


def _deepest_valley(points: Tensor, window: int) -> tuple[int, float] | None:
    """Return the axis and the place of the best cut, or None if no valley is deep enough.

    The density is estimated by the width that holds `window` neighbouring values.
    """
    if len(points) <= 3 * window:
        return None
    ordered = points.sort(0).values
    widths = ordered[window:] - ordered[:-window]
    before, after = widths.cummin(0).values[: -2 * window], widths.flip(0).cummin(0).values.flip(0)[2 * window :]
    depths = (widths[window:-window] / before.maximum(after)).nan_to_num(0.0, 0.0)
    if depths.max() < _DEPTH:
        return None
    start, axis = divmod(int(depths.argmax()), points.shape[1])
    within = ordered[start + window : start + 2 * window + 1, axis]
    return axis, float(within[(widest := int(within.diff().argmax())) : widest + 2].mean())
