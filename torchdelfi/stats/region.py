"""The part of parameter space that was simulated, or on which the last round concentrated."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.core.state import storable
from torchdelfi.stats.linalg import whitening
from torchdelfi.stats.moments import covariance, quantile
from torchdelfi.stats.regression import regress, with_constant


@storable("ellipsoid")
@dataclass(frozen=True, eq=False)
class Ellipsoid:
    centre: Tensor
    whiten: Tensor  # maps it to the unit ball

    @classmethod
    def holding(cls, theta: Tensor, share: float, shaped_by: Tensor | None = None) -> "Ellipsoid":
        """A share of some points. It has their mean and the shape of their covariance, or those of other points."""
        shaped_by = theta if shaped_by is None else shaped_by
        unit = cls(shaped_by.mean(0), whitening(covariance(shaped_by)))
        return unit.scaled(float(quantile(unit.radii(theta), share)))

    def radii(self, theta: Tensor) -> Tensor:
        """One on its surface."""
        return torch.linalg.vector_norm((theta - self.centre) @ self.whiten.T, dim=1)

    def contains(self, theta: Tensor) -> Tensor:
        return self.radii(theta) <= 1

    def scaled(self, factor: float) -> "Ellipsoid":
        return Ellipsoid(self.centre, self.whiten / factor)

    def nearest(self, theta: Tensor) -> Tensor:
        """Points outside it move towards the centre until they reach it."""
        return self.centre + (theta - self.centre) / self.radii(theta).clamp_min(1.0)[:, None]

    def slope(self, theta: Tensor, values: Tensor) -> Tensor:
        """Of the plane that fits some values within it, with shape (parameters, columns)."""
        inside = self.contains(theta)
        white = (theta[inside] - self.centre) @ self.whiten.T
        return self.whiten.T @ regress(with_constant(white), values[inside])[0][1:]
