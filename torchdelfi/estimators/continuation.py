"""Linear extrapolation of a likelihood beyond the region of the simulations that it was fitted to."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Context
from torchdelfi.core.state import storable
from torchdelfi.estimators.protocol import Density
from torchdelfi.stats.region import Focus, Islands


class Extrapolation(ABC):
    """A density that keeps, beyond a region, the shape that it has at the edge, and only moves.

    Polynomials and networks would turn back outside the region, and so create false modes.

    Attributes:
        inner: the density within the region.
        region: where `inner` is used as it is.
    """

    inner: Density
    region: Focus | Islands

    @abstractmethod
    def from_the_edge(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the parameters moved to the edge if they lie beyond, and the move of the summaries from there."""

    def log_prob(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the extrapolated log density, of shape (rows,)."""
        nearest, move = self.from_the_edge(theta)
        return self.inner.log_prob(summary - move, nearest, context)

    def members(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the extrapolated log densities of the members, of shape (members, rows)."""
        nearest, move = self.from_the_edge(theta)
        return self.inner.members(summary - move, nearest, context)

    def sample(self, theta: Tensor, random: Random, context: Context | None = None) -> Tensor:
        """Draw one vector of summaries for each row of `theta`."""
        nearest, move = self.from_the_edge(theta)
        return self.inner.sample(nearest, random, context) + move


@storable("continued_density")
@dataclass(frozen=True, eq=False)
class Continued(Extrapolation):
    """An extrapolation along the `slope` (parameters, summaries) that the summaries have across the region."""

    inner: Density
    region: Focus
    slope: Tensor

    @classmethod
    def of(cls, inner: Density, region: Focus, theta: Tensor, summary: Tensor) -> "Continued":
        """Extrapolate `inner` with the least-squares slope of `summary` on `theta`, over the rows in the region."""
        return cls(inner, region, region.slope(theta, summary))

    def from_the_edge(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the nearest points of the region, and the move along the slope from there."""
        nearest = self.region.nearest(theta)
        return nearest, (theta - nearest) @ self.slope


def within_region(density: Density) -> Density:
    """Return the density without its extrapolation, if it has one."""
    return density.inner if isinstance(density, Extrapolation) else density


def cycled(members: Tensor, count: int) -> Tensor:
    """Repeat or truncate the first axis of `members` cyclically, to a length of `count`."""
    return members[torch.arange(count, device=members.device) % len(members)]
