"""Local Gaussian processes, one for each mode of a region (a treed process; Gramacy and Lee 2008).

One kernel and one polynomial for all modes would serve the mode with the most points, at the cost of the others.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdelfi.core.state import storable
from torchdelfi.stats.gaussian_process import GaussianProcess, Interpolator
from torchdelfi.stats.partition import Partition


@storable("experts")
@dataclass(frozen=True, eq=False)
class Experts:
    """A function from points (rows, inputs) to values (rows, outputs), with a Gaussian process in each cell."""

    cells: Partition
    processes: tuple[GaussianProcess, ...]

    def __call__(self, points: Tensor) -> Tensor:
        if len(self.cells) == 1:
            return self.processes[0](points)
        values = points.new_full((len(points), self.processes[0].on_knots.shape[1]), torch.nan)
        for process, rows in zip(self.processes, self.cells.masks(points), strict=True):
            values[rows] = process(points[rows])
        return values

    def mixed(self, matrix: Tensor, centre: Tensor | float = 0.0) -> "Experts":
        """Return the function (values − centre) @ matrix, for a matrix of shape (outputs, any)."""
        return replace(self, processes=tuple(each.mixed(matrix, centre) for each in self.processes))


class LocalInterpolators:
    """An `Interpolator` for the points in each of the `cells`. The other arguments are those of that class."""

    def __init__(self, cells: Partition, points: Tensor, radii: Tensor, judged: Tensor, tolerance: float) -> None:
        self._cells, self._masks = cells, cells.masks(points)
        self._parts = [Interpolator(points[rows], radii[rows], judged[rows], tolerance) for rows in self._masks]

    def fit(self, values: Tensor) -> tuple[Experts, Tensor]:
        """Return the experts of some values (rows, outputs), and the error of each from a fit without it."""
        processes, errors = [], torch.empty_like(values)
        for part, rows in zip(self._parts, self._masks, strict=True):
            process, errors[rows] = part.fit(values[rows])
            processes.append(process)
        return Experts(self._cells, tuple(processes)), errors
