"""Linear extrapolation of a likelihood beyond the region of the simulations that it was fitted to."""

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
    """A density that is extrapolated beyond a region: it keeps its shape at the edge, and its location moves linearly.

    Polynomials and networks would turn back outside the region, and so create false modes.

    Attributes:
        inner: the density within the region.
        region: where `inner` is used as it is.
        slope: the slope of the summaries across the region, of shape (parameters, summaries).
    """

    inner: Density
    region: Ellipsoid
    slope: Tensor

    @classmethod
    def of(cls, inner: Density, region: Ellipsoid, theta: Tensor, summary: Tensor) -> "Continued":
        """Extrapolate `inner` with the least-squares slope of `summary` on `theta`, over the rows in the region."""
        return cls(inner, region, region.slope(theta, summary))

    def _at_the_edge(self, summary: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the summaries and the parameters, both moved to the edge of the region if theta is outside it."""
        nearest = self.region.nearest(theta)
        return summary - (theta - nearest) @ self.slope, nearest

    def log_prob(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the extrapolated log density, of shape (rows,)."""
        return self.inner.log_prob(*self._at_the_edge(summary, theta), context)

    def members(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the extrapolated log densities of the members, of shape (members, rows)."""
        return self.inner.members(*self._at_the_edge(summary, theta), context)

    def sample(self, theta: Tensor, random: Random, context: Context | None = None) -> Tensor:
        """Draw one vector of summaries for each row of `theta`."""
        nearest = self.region.nearest(theta)
        return self.inner.sample(nearest, random, context) + (theta - nearest) @ self.slope


def within_region(density: Density) -> Density:
    """Return the density without its extrapolation, if it has one."""
    return density.inner if isinstance(density, Continued) else density


def cycled(members: Tensor, count: int) -> Tensor:
    """Repeat or truncate the first axis of `members` cyclically, to a length of `count`."""
    return members[torch.arange(count, device=members.device) % len(members)]
