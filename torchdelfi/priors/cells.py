"""A discrete parameter as cells of the real line, so that samplers of continuous variables can move it."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchdelfi.core.state import storable
from torchdelfi.priors.discrete import DiscreteBlock
from torchdelfi.stats.coordinates import nearest_places
from torchdelfi.stats.densities import standard_normal_log_prob

_LEAST_SHARE = 1e-9  # of a cell, which keeps its edges apart in double precision


@storable("cells")
@dataclass(frozen=True, eq=False)
class LatentCells:
    """The cells of one parameter: the probit data augmentation of Albert and Chib (1993).

    A value stands for all z in its cell, within which z is standard normal.

    Attributes:
        place: of the parameter.
        values: in increasing order, of shape (values,).
        shares: each cell's mass under a standard normal, of the same shape.
        is_categorical: as the prior has it.
    """

    place: int
    values: Tensor
    shares: Tensor
    is_categorical: bool

    @classmethod
    def of(cls, place: int, block: DiscreteBlock, device: torch.device) -> "LatentCells":
        """Give categories equal cells. Other values get their prior's shares, which makes the prior of z smooth."""
        shares = torch.ones_like(block.values) if block.is_categorical else block.log_probs.exp() + _LEAST_SHARE
        return cls(place, block.values.to(device), (shares / shares.sum()).to(device), block.is_categorical)

    @cached_property
    def _tops(self) -> Tensor:
        return self.shares.cumsum(0)

    def _cell(self, z: Tensor) -> Tensor:
        return torch.bucketize(torch.special.ndtr(z).contiguous(), self._tops[:-1])

    def value(self, z: Tensor) -> Tensor:
        """Return the value in whose cell each z lies."""
        return self.values[self._cell(z)]

    def point(self, values: Tensor, levels: Tensor | float) -> Tensor:
        """Return the z at the quantiles `levels` of the cells of some values."""
        cell = nearest_places(self.values, values)
        return torch.special.ndtri((self._tops[cell] - (1 - levels) * self.shares[cell]).clamp(1e-300, 1 - 1e-16))

    def log_density(self, z: Tensor) -> Tensor:
        """Return the log-density of each z, given its value."""
        return standard_normal_log_prob(z[..., None]) - self.shares[self._cell(z)].log()
