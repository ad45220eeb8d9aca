"""Ways to show a linear regression what it would miss in a vector: small objects behind one protocol."""

from dataclasses import dataclass, replace
from typing import ClassVar, Protocol

import torch
from torch import Tensor

from torchdelfi.core.state import storable
from torchdelfi.core.tensors import principal_axes, quantile, spread, thinned, with_constant, z_scores

EMPHASIS = 30.0  # a column that is scaled up so much all but escapes the regression's penalty
_LEAST_NOISE = 1e-4  # of a column's spread, so that a noiseless column does not swamp the others
_WIDE = 3.0  # a positive column is worth a logarithm if its 95th percentile is so many times its 5th
_LEAST_MOVE = 0.05  # in units of the noise: a direction in which the prior moves the data less is rounding


class Transform(Protocol):
    words: ClassVar[str]  # for the compressor's description

    def __call__(self, rows: Tensor, fitted: bool = False) -> Tensor:
        """`fitted` says that these are the rows that it was fitted to."""


def noise_of(values: Tensor, theta: Tensor) -> Tensor:
    """Each column's scatter about its linear trend in theta."""
    basis = torch.linalg.qr(with_constant(z_scores(theta))).Q
    noise = torch.addmm(values, basis, basis.T @ values, alpha=-1).std(0)
    return torch.maximum(noise, _LEAST_NOISE * spread(values))


@storable("regressors")
@dataclass(frozen=True, eq=False)
class Regressors:
    """The data, perhaps prepared, in units of their noise, and the columns that each extra makes of those."""

    centre: Tensor
    scale: Tensor
    preparation: Transform | None = None
    extras: tuple[Transform, ...] = ()

    @classmethod
    def of(cls, data: Tensor, theta: Tensor, preparation: Transform | None = None) -> "Regressors":
        values = preparation(data) if preparation else data
        return cls(values.mean(0), noise_of(values, theta), preparation)

    @property
    def words(self) -> str:
        first = self.preparation.words if self.preparation else "a learned linear map"
        return ", ".join([first, *(extra.words for extra in self.extras)])

    def adding(self, extra: Transform) -> "Regressors":
        return replace(self, extras=(*self.extras, extra))

    def standard(self, rows: Tensor) -> Tensor:
        values = self.preparation(rows) if self.preparation else rows
        return (values - self.centre).div_(self.scale)

    def __call__(self, rows: Tensor, fitted: bool = False) -> Tensor:
        z = self.standard(rows)
        return torch.cat([z, *(extra(z, fitted) for extra in self.extras)], 1) if self.extras else z


@storable("logarithms")
@dataclass(frozen=True, eq=False)
class Logarithms:
    """asinh(value / knee) in the columns whose knee is positive: a logarithm that allows zero."""

    knee: Tensor
    words: ClassVar[str] = "a learned linear map of logarithms"

    @classmethod
    def of(cls, data: Tensor) -> "Logarithms | None":
        """None unless some column is positive and wide. The knee lies well below its usual values."""
        low, high = (quantile(thinned(data, 2000), level) for level in (0.05, 0.95))
        is_wide = (data.amin(0) >= 0) & (high > _WIDE * low)
        return cls(is_wide * torch.where(low > 0, low / 10, high / 100)) if is_wide.any() else None

    def __call__(self, rows: Tensor, fitted: bool = False) -> Tensor:
        return torch.where(self.knee > 0, torch.asinh(rows / self.knee), rows)


@storable("directions")
@dataclass(frozen=True, eq=False)
class Directions:
    """The directions in which the parameters move the data, which the regression then need not find in the noise."""

    matrix: Tensor
    words: ClassVar[str] = "guided by matched seeds"

    @classmethod
    def of(cls, groups: list[Tensor]) -> "Directions | None":
        """Each group has data from across the prior under one seed, in units of their noise."""
        moves = torch.cat([z - z.mean(0) for z in groups]) if groups else None
        if moves is None or not moves.any():
            return None
        values, axes = principal_axes(moves)
        return cls(EMPHASIS * axes[:, values > len(moves) * _LEAST_MOVE**2])

    def __call__(self, rows: Tensor, fitted: bool = False) -> Tensor:
        return rows @ self.matrix


@storable("squares")
@dataclass(frozen=True, eq=False)
class Squares:
    """For parameters that set the noise of some values and not of others."""

    scale: Tensor
    words: ClassVar[str] = "with squares"

    @classmethod
    def of(cls, z: Tensor, theta: Tensor) -> "Squares":
        return cls(noise_of(z.square(), theta))

    def __call__(self, rows: Tensor, fitted: bool = False) -> Tensor:
        return rows.square().div_(self.scale)
