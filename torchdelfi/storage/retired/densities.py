"""Densities that are no longer fitted."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Context
from torchdelfi.core.state import storable
from torchdelfi.estimators.continuation import cycled
from torchdelfi.estimators.protocol import Density
from torchdelfi.stats.region import Ellipsoid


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

    def log_prob(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        inside, values = self._contains(theta), theta.new_empty(len(theta))
        for rows, density in ((inside, self.inner), (~inside, self.outer)):
            if rows.any():
                values[rows] = density.log_prob(summary[rows], theta[rows])
        return values

    def members(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        inner, outer = self.inner.members(summary, theta), self.outer.members(summary, theta)
        return torch.where(self._contains(theta), inner, cycled(outer, len(inner)))

    def sample(self, theta: Tensor, random: Random, context: Context | None = None) -> Tensor:
        draws = self.inner.sample(theta, random), self.outer.sample(theta, random)
        return torch.where(self._contains(theta)[:, None], *draws)
