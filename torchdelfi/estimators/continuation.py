"""The likelihood beyond the simulations that it was fitted to."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Context
from torchdelfi.core.state import storable
from torchdelfi.estimators.protocol import Density
from torchdelfi.stats.region import Ellipsoid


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

    def log_prob(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        return self.inner.log_prob(*self._at_the_edge(summary, theta), context)

    def members(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        return self.inner.members(*self._at_the_edge(summary, theta), context)

    def sample(self, theta: Tensor, random: Random, context: Context | None = None) -> Tensor:
        nearest = self.region.nearest(theta)
        return self.inner.sample(nearest, random, context) + (theta - nearest) @ self.slope


def within_region(density: Density) -> Density:
    return density.inner if isinstance(density, Continued) else density


def cycled(members: Tensor, count: int) -> Tensor:
    return members[torch.arange(count, device=members.device) % len(members)]
