"""Ellipsoids that describe the region of parameter space that was simulated, or on which the last round focused."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchdelfi.core.groups import sums
from torchdelfi.core.state import storable
from torchdelfi.stats.linalg import whitening
from torchdelfi.stats.moments import covariance, quantile
from torchdelfi.stats.partition import Partition
from torchdelfi.stats.regression import regress, with_constant


class Region(Protocol):
    """A part of parameter space."""

    def radii(self, theta: Tensor) -> Tensor:
        """Return the distance of each point (rows, parameters) from the middle, which is one at the edge."""


@storable("ellipsoid")
@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """An ellipsoid in parameter space.

    Attributes:
        centre: of shape (parameters,).
        whiten: the matrix (parameters, parameters) that maps the centred ellipsoid to the unit ball.
    """

    centre: Tensor
    whiten: Tensor

    @classmethod
    def holding(cls, theta: Tensor, share: float, shaped_by: Tensor | None = None) -> "Ellipsoid":
        """Return the ellipsoid that contains a fraction `share` of the points `theta` (rows, parameters).

        Its centre and shape are the mean and covariance of the points `shaped_by`, or by default of `theta`.
        """
        shaped_by = theta if shaped_by is None else shaped_by
        unit = cls(shaped_by.mean(0), whitening(covariance(shaped_by)))
        return unit.scaled(float(quantile(unit.radii(theta), share)))

    @property
    def centres(self) -> Tensor:
        """The centre as a row, as for `Islands`."""
        return self.centre[None]

    def index(self, theta: Tensor) -> Tensor:
        """Return the place of each point's centre among the `centres`."""
        return torch.zeros_like(theta[:, 0], dtype=torch.long)

    def radii(self, theta: Tensor) -> Tensor:
        """Return each point's Mahalanobis distance from the centre, scaled to be one on the surface."""
        return torch.linalg.vector_norm((theta - self.centre) @ self.whiten.T, dim=1)

    def contains(self, theta: Tensor) -> Tensor:
        """Return a mask of the points that lie inside the ellipsoid or on its surface."""
        return self.radii(theta) <= 1

    def scaled(self, factor: float) -> "Ellipsoid":
        """Return the ellipsoid with its axes multiplied by `factor`."""
        return Ellipsoid(self.centre, self.whiten / factor)

    def nearest(self, theta: Tensor) -> Tensor:
        """Project the points that lie outside radially onto the surface, and leave the others unchanged."""
        return self.centre + (theta - self.centre) / self.radii(theta).clamp_min(1.0)[:, None]

    def slope(self, theta: Tensor, values: Tensor) -> Tensor:
        """Return the slopes (parameters, columns) of a linear regression of `values` on the points that lie inside."""
        inside = self.contains(theta)
        white = (theta[inside] - self.centre) @ self.whiten.T
        return self.whiten.T @ regress(with_constant(white), values[inside])[0][1:]


@storable("islands")
@dataclass(frozen=True, eq=False)
class Islands:
    """A region of several modes, with one ellipsoid in each cell of a partition of parameter space."""

    cells: Partition
    parts: tuple[Ellipsoid, ...]

    @property
    def centres(self) -> Tensor:
        """The centres, of shape (islands, parameters)."""
        return torch.stack([part.centre for part in self.parts])

    def index(self, theta: Tensor) -> Tensor:
        """Return the island of each point."""
        return self.cells.index(theta)

    def radii(self, theta: Tensor) -> Tensor:
        """Return each point's distance from the centre of its island, scaled to be one on the surface."""
        return torch.stack([part.radii(theta) for part in self.parts]).gather(0, self.index(theta)[None])[0]

    def contains(self, theta: Tensor) -> Tensor:
        """Return a mask of the points that lie on an island."""
        return self.radii(theta) <= 1


@storable("strata")
@dataclass(frozen=True, eq=False)
class Strata:
    """A region that holds every value of the discrete parameters, with an ellipsoid in the continuous ones for each.

    Attributes:
        is_discrete: a mask of shape (parameters,).
        keys: the combinations of values that have an ellipsoid of their own, of shape (keys, discrete parameters).
        parts: the ellipsoid of each key, and last the one for all other combinations.
    """

    is_discrete: Tensor
    keys: Tensor
    parts: tuple[Ellipsoid, ...]

    @classmethod
    def of(cls, theta: Tensor, is_discrete: Tensor, around: Callable[[Tensor], Ellipsoid], fewest: int) -> "Strata":
        """Fit an ellipsoid `around` all rows of `theta`, and one around each combination that has `fewest` rows."""
        keys, places, counts = theta[:, is_discrete].unique(dim=0, return_inverse=True, return_counts=True)
        common, points = (counts >= fewest).nonzero()[:, 0], theta[:, ~is_discrete]
        return cls(is_discrete, keys[common], (*(around(points[places == key]) for key in common), around(points)))

    @property
    def centres(self) -> Tensor:
        """The centres in the continuous parameters, of shape (parts, any)."""
        return torch.stack([part.centre for part in self.parts])

    def _index(self, theta: Tensor) -> Tensor:
        matches = (theta[:, None, self.is_discrete] == self.keys).all(2)
        return with_constant(matches.double()).roll(-1, 1).argmax(1)

    def radii(self, theta: Tensor) -> Tensor:
        """Return each point's distance from the centre of its ellipsoid, scaled to be one on the surface."""
        radii = torch.stack([part.radii(theta[:, ~self.is_discrete]) for part in self.parts])
        return radii.gather(0, self._index(theta)[None])[0]

    def contains(self, theta: Tensor) -> Tensor:
        """Return a mask of the points that lie inside their ellipsoid."""
        return self.radii(theta) <= 1

    def scaled(self, factor: float) -> "Strata":
        """Return the region with the axes of each ellipsoid multiplied by `factor`."""
        return Strata(self.is_discrete, self.keys, tuple(part.scaled(factor) for part in self.parts))

    def nearest(self, theta: Tensor) -> Tensor:
        """Project the points that lie outside radially onto their ellipsoid. The discrete parameters stay."""
        centres = theta.masked_scatter(~self.is_discrete, self.centres[self._index(theta)])
        return centres + (theta - centres) / self.radii(theta).clamp_min(1.0)[:, None]

    def slope(self, theta: Tensor, values: Tensor) -> Tensor:
        """Return the slopes (parameters, columns) of `values` within the strata; zero for a discrete parameter."""
        inside, whiten = self.contains(theta), self.parts[-1].whiten
        strata = theta[inside][:, self.is_discrete].unique(dim=0, return_inverse=True)[1]
        both = torch.cat([theta[inside][:, ~self.is_discrete] @ whiten.T, values[inside]], 1)
        both = both - (sums(both, strata) / strata.bincount()[:, None])[strata]
        slopes = values.new_zeros(theta.shape[1], values.shape[1])
        slopes[~self.is_discrete] = whiten.T @ regress(*both.tensor_split([len(whiten)], 1))[0]
        return slopes


Focus = Ellipsoid | Strata  # a region on whose surface a density can be continued


def region_around(
    theta: Tensor, is_discrete: Tensor, around: Callable[[Tensor], Ellipsoid], fewest: int
) -> Focus | None:
    """Return the ellipsoid `around` some points, or their `Strata`. If all parameters are discrete, there is none."""
    if not is_discrete.any():
        return around(theta)
    return None if is_discrete.all() else Strata.of(theta, is_discrete.to(theta.device), around, fewest)
