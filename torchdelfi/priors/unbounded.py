"""Coordinates in which the prior has no bounds and a scale near one."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchdelfi.core.state import storable
from torchdelfi.stats.densities import LOG_2PI

if TYPE_CHECKING:
    from torchdelfi.priors.prior import Prior


@storable("unbounded")
@dataclass(frozen=True, eq=False)
class Unbounded:
    """A probit for each parameter with two bounds, a logarithm for one bound, and a rescaling for none."""

    low: Tensor
    high: Tensor
    origin: Tensor
    scale: Tensor  # negative for a parameter bounded above only

    @classmethod
    def of(cls, prior: "Prior", device: torch.device) -> "Unbounded":
        return cls.between(prior.low, prior.high, prior.moments[0], prior.moments[1].diagonal().sqrt(), device)

    @classmethod
    def between(cls, low: Tensor, high: Tensor, mean: Tensor, std: Tensor, device: torch.device) -> "Unbounded":
        below, above = low.isfinite(), high.isfinite()
        origin = torch.where(below, low, torch.where(above, high, mean))
        scale = torch.where(below & above, high - low, torch.where(above, -std, std))
        return cls(*(tensor.to(device) for tensor in (low, high, origin, scale)))

    def __getitem__(self, columns: list[int]) -> "Unbounded":
        return Unbounded(self.low[columns], self.high[columns], self.origin[columns], self.scale[columns])

    @cached_property
    def _kinds(self) -> tuple[Tensor | None, Tensor | None]:
        """Masks of the parameters with two bounds and of those with one, or None where there are none."""
        below, above = self.low.isfinite(), self.high.isfinite()
        two, one = below & above, below ^ above
        return two if two.any() else None, one if one.any() else None

    def forward(self, theta: Tensor) -> Tensor:
        two, one = self._kinds
        z = (theta - self.origin) / self.scale
        z = z if two is None else torch.special.ndtri(z.clamp(1e-300, 1 - 1e-16)).where(two, z)
        return z if one is None else z.clamp_min(1e-300).log().where(one, z)

    def backward(self, z: Tensor) -> Tensor:
        two, one = self._kinds
        unit = z if two is None else torch.where(two, 0.5 * torch.special.erfc(-z / math.sqrt(2)), z)
        unit = unit if one is None else torch.where(one, z.where(one, 0.0).exp(), unit)
        return (self.origin + self.scale * unit).clamp(self.low, self.high)

    def log_jacobian(self, z: Tensor) -> Tensor:
        """ln |d theta / d z|."""
        two, one = self._kinds
        total = self.scale.abs().log().sum().expand(z.shape[:-1])
        total = total if two is None else total - 0.5 * (z.square() + LOG_2PI) @ two.to(z)
        return total if one is None else total + z @ one.to(z)
