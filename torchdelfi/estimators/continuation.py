"""The likelihood beyond the simulations that it was fitted to."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.core.region import Ellipsoid
from torchdelfi.core.seeding import Random
from torchdelfi.core.state import storable
from torchdelfi.estimators.protocol import Density


@storable("continued_density")
@dataclass(frozen=True, eq=False)
class Continued:
    """A density within a region. Outside, it keeps the shape that it has at the edge, and moves on in a straight line.

    Polynomials and networks would turn back out there, and so invent modes.
    """

    inner: Density
    region: Ellipsoid
    slope: Tensor  # of the summaries, across the region: (parameters, summaries)

    @classmethod
    def of(cls, inner: Density, region: Ellipsoid, theta: Tensor, summary: Tensor) -> "Continued":
        return cls(inner, region, region.slope(theta, summary))

    def _at_the_edge(self, summary: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        nearest = self.region.nearest(theta)
        return summary - (theta - nearest) @ self.slope, nearest

    def log_prob(self, summary: Tensor, theta: Tensor) -> Tensor:
        return self.inner.log_prob(*self._at_the_edge(summary, theta))

    def members(self, summary: Tensor, theta: Tensor) -> Tensor:
        return self.inner.members(*self._at_the_edge(summary, theta))

    def sample(self, theta: Tensor, random: Random) -> Tensor:
        nearest = self.region.nearest(theta)
        return self.inner.sample(nearest, random) + (theta - nearest) @ self.slope


@storable("focused_density")
@dataclass(frozen=True, eq=False)
class FocusedDensity:
    """One density within an ellipsoid of parameters, and another outside it. Only checkpoints of format 1 have it."""

    centre: Tensor
    whiten: Tensor  # maps the ellipsoid to the unit ball
    inner: Density
    outer: Density

    def _contains(self, theta: Tensor) -> Tensor:
        return Ellipsoid(self.centre, self.whiten).radii(theta) <= 1

    def log_prob(self, summary: Tensor, theta: Tensor) -> Tensor:
        inside, values = self._contains(theta), theta.new_empty(len(theta))
        for rows, density in ((inside, self.inner), (~inside, self.outer)):
            if rows.any():
                values[rows] = density.log_prob(summary[rows], theta[rows])
        return values

    def members(self, summary: Tensor, theta: Tensor) -> Tensor:
        inner, outer = self.inner.members(summary, theta), self.outer.members(summary, theta)
        return torch.where(self._contains(theta), inner, cycled(outer, len(inner)))

    def sample(self, theta: Tensor, random: Random) -> Tensor:
        draws = self.inner.sample(theta, random), self.outer.sample(theta, random)
        return torch.where(self._contains(theta)[:, None], *draws)


def cycled(members: Tensor, count: int) -> Tensor:
    return members[torch.arange(count, device=members.device) % len(members)]
