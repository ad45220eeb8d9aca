"""Coordinates in which the prior has no bounds and a scale near one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchdelfi.core.seeding import Random
from torchdelfi.core.state import storable
from torchdelfi.priors.cells import LatentCells
from torchdelfi.stats.densities import LOG_2PI, log_mean_exp

if TYPE_CHECKING:
    from torchdelfi.priors.prior import Prior

_NODES = 16  # within a cell, across which a proposal is smooth; they give its mass to about a percent


@storable("unbounded")
@dataclass(frozen=True, eq=False)
class Unbounded:
    """A probit for each parameter with two bounds, a logarithm for one bound, and a rescaling for none.

    A discrete parameter has `cells`. Its other fields are those of an unbounded one, which lies in them.
    """

    low: Tensor
    high: Tensor
    origin: Tensor
    scale: Tensor  # negative for a parameter bounded above only
    cells: tuple[LatentCells, ...] = ()

    @classmethod
    def of(cls, prior: "Prior", device: torch.device) -> "Unbounded":
        given = prior.low, prior.high, prior.moments[0], prior.moments[1].diagonal().sqrt()
        of_cells = -math.inf, math.inf, 0.0, 1.0
        low, high, mean, std = (own.masked_fill(prior.is_discrete, by) for own, by in zip(given, of_cells, strict=True))
        cells = (LatentCells.of(prior.names.index(name), block, device) for name, block in prior.discrete.items())
        return replace(cls.between(low, high, mean, std, device), cells=tuple(cells))

    @classmethod
    def between(cls, low: Tensor, high: Tensor, mean: Tensor, std: Tensor, device: torch.device) -> "Unbounded":
        below, above = low.isfinite(), high.isfinite()
        origin = torch.where(below, low, torch.where(above, high, mean))
        scale = torch.where(below & above, high - low, torch.where(above, -std, std))
        return cls(low.to(device), high.to(device), origin.to(device), scale.to(device))

    def __getitem__(self, columns: list[int]) -> "Unbounded":
        return Unbounded(self.low[columns], self.high[columns], self.origin[columns], self.scale[columns])

    @cached_property
    def _kinds(self) -> tuple[Tensor | None, Tensor | None]:
        """Masks of the parameters with two bounds and of those with one, or None where there are none."""
        below, above = self.low.isfinite(), self.high.isfinite()
        two, one = below & above, below ^ above
        return two if two.any() else None, one if one.any() else None

    @cached_property
    def continuous(self) -> "Unbounded":
        """The coordinates of parameters that have been `relaxed`."""
        return replace(self, cells=())

    def relaxed(self, theta: Tensor, random: Random | None = None) -> Tensor:
        """Return `theta` with each discrete value replaced by the middle of its cell, or by a `random` point of it."""
        return self._at(theta, [random.uniform(*theta.shape[:-1]) if random else 0.5 for _ in self.cells])

    def _at(self, theta: Tensor, levels: Sequence[Tensor | float]) -> Tensor:
        theta = theta.clone() if self.cells else theta
        for cells, level in zip(self.cells, levels, strict=True):
            theta[..., cells.place] = cells.point(theta[..., cells.place], level)
        return theta

    def log_prob(self, of_z: Callable[[Tensor], Tensor], theta: Tensor) -> Tensor:
        """Turn a log-density of z (rows, parameters) into that of `theta` (..., parameters), over any cells."""
        rows, nodes, values = theta.reshape(-1, theta.shape[-1]), _NODES if self.cells else 1, []
        for node in range(nodes):  # a rank-1 lattice
            levels = [(node * (1 + 6 * axis) % nodes + 0.5) / nodes for axis in range(len(self.cells))]
            z = self.continuous.forward(self._at(rows, levels))
            values.append(of_z(z) - self.log_jacobian(z))
        return (log_mean_exp(torch.stack(values)) if self.cells else values[0]).reshape(theta.shape[:-1])

    def forward(self, theta: Tensor, random: Random | None = None) -> Tensor:
        two, one = self._kinds
        z = (self.relaxed(theta, random) - self.origin) / self.scale
        z = z if two is None else torch.special.ndtri(z.clamp(1e-300, 1 - 1e-16)).where(two, z)
        return z if one is None else z.clamp_min(1e-300).log().where(one, z)

    def backward(self, z: Tensor) -> Tensor:
        two, one = self._kinds
        unit = z if two is None else torch.where(two, 0.5 * torch.special.erfc(-z / math.sqrt(2)), z)
        unit = unit if one is None else torch.where(one, z.where(one, 0.0).exp(), unit)
        theta = (self.origin + self.scale * unit).clamp(self.low, self.high)
        for cells in self.cells:
            theta[..., cells.place] = cells.value(z[..., cells.place])
        return theta

    def log_jacobian(self, z: Tensor) -> Tensor:
        """ln |d theta / d z|, plus the log-density of z within any cells."""
        two, one = self._kinds
        total = self.scale.abs().log().sum().expand(z.shape[:-1])
        total = sum((cells.log_density(z[..., cells.place]) for cells in self.cells), total)
        total = total if two is None else total - 0.5 * (z.square() + LOG_2PI) @ two.to(z)
        return total if one is None else total + z @ one.to(z)
