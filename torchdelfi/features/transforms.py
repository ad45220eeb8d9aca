"""Ways to bring a vector's noise closer to a fixed Gaussian, or to read its size: small objects behind one protocol."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

import torch
from torch import Tensor

from torchdelfi.core.state import storable
from torchdelfi.core.tensors import quantile, soft_logarithm, spread, thinned, with_constant, z_scores

_LEAST_NOISE = 1e-4  # of a column's spread, so that a noiseless column does not swamp the others
_WIDE = 3.0  # a positive column is worth a logarithm if its 95th percentile is so many times its 5th


class Transform(Protocol):
    words: ClassVar[str]  # for the compressor's description, with {} for what it transforms

    def __call__(self, rows: Tensor, fitted: bool = False) -> Tensor:
        """`fitted` says that these are the rows that it was fitted to."""


@storable("standardised")
@dataclass(frozen=True, eq=False)
class Standardised:
    """In units of each column's scatter about its linear trend in theta."""

    centre: Tensor
    scale: Tensor
    words: ClassVar[str] = "{}"

    @classmethod
    def of(cls, data: Tensor, theta: Tensor) -> "Standardised":
        basis = torch.linalg.qr(with_constant(z_scores(theta))).Q
        noise = torch.addmm(data, basis, basis.T @ data, alpha=-1).square_().sum(0).div_(len(data) - 1).sqrt_()
        return cls(data.mean(0), torch.maximum(noise, _LEAST_NOISE * spread(data)))

    def __call__(self, rows: Tensor, fitted: bool = False) -> Tensor:
        return (rows - self.centre).div_(self.scale)


@storable("logarithms")
@dataclass(frozen=True, eq=False)
class Logarithms:
    """Soft ones, in the columns whose knee is positive."""

    knee: Tensor
    words: ClassVar[str] = "the logarithms of {}"

    @classmethod
    def of(cls, data: Tensor) -> "Logarithms | None":
        """None unless some column is positive and wide. The knee lies well below its usual values."""
        low, high = (quantile(thinned(data, 2000), level) for level in (0.05, 0.95))
        is_wide = (data.amin(0) >= 0) & (high > _WIDE * low)
        return cls(is_wide * torch.where(low > 0, low / 10, high / 100)) if is_wide.any() else None

    def __call__(self, rows: Tensor, fitted: bool = False) -> Tensor:
        return soft_logarithm(rows, self.knee)


@storable("squares")
@dataclass(frozen=True, eq=False)
class Squares:
    """For parameters that set the noise of some values and not of others."""

    words: ClassVar[str] = "the squares of {}"

    def __call__(self, rows: Tensor, fitted: bool = False) -> Tensor:
        return rows.square()


@storable("picked")
@dataclass(frozen=True, eq=False)
class Picked:
    kept: Tensor  # a mask of the columns
    words: ClassVar[str] = "some of {}"

    def __call__(self, rows: Tensor, fitted: bool = False) -> Tensor:
        return rows[:, self.kept]
