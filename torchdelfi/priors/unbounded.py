"""Coordinates in which the prior has no bounds and a scale near one."""

import math
from dataclasses import dataclass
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

    def _kinds(self) -> tuple[Tensor, Tensor]:
        below, above = self.low.isfinite(), self.high.isfinite()
        return below & above, below ^ above

    def forward(self, theta: Tensor) -> Tensor:
        two, one = self._kinds()
        z = (theta - self.origin) / self.scale
        z[..., two] = torch.special.ndtri(z[..., two].clamp(1e-300, 1 - 1e-16))
        z[..., one] = z[..., one].clamp_min(1e-300).log()
        return z

    def backward(self, z: Tensor) -> Tensor:
        two, one = self._kinds()
        unit = torch.where(two, 0.5 * torch.special.erfc(-z / math.sqrt(2)), z) if two.any() else z
        unit = torch.where(one, z.where(one, 0.0).exp(), unit) if one.any() else unit
        return (self.origin + self.scale * unit).clamp(self.low, self.high)

    def log_jacobian(self, z: Tensor) -> Tensor:
        """ln |d theta / d z|."""
        two, one = self._kinds()
        return -0.5 * (z.square() + LOG_2PI) @ two.to(z) + z @ one.to(z) + self.scale.abs().log().sum()
