"""The covariance of many features from few simulations, as maps that make their noise white.

A sample covariance wastes a share of the information that is about the number of features over that of simulations.
Real covariances have structure, which costs far less: each feature follows a few others, and all share a few modes.
The work grows in proportion to the number of features.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.stats.linalg import identity, leading_axes
from torchdelfi.stats.stepwise import DETERMINED, stepwise

_BLOCK = 128  # a feature may follow those before it in its block of so many, and those of the block before
_MOST_NEIGHBOURS = 32  # of one feature, which bounds the time
_ROWS_A_NEIGHBOUR = 8  # fewer simulations for each coefficient would add more noise than they remove
# The chi-square that a neighbour must gain, over the logarithm of the candidates; the best of noise gains about 2.
# Most features of long data have no neighbour at all, while one that has a first is likely to have more.
_FIRST_GAIN, _FURTHER_GAIN = 3.5, 1.7
_MOST_MODES = 24  # further ones only cost a little information
_EDGE_MARGIN = 1.05  # the largest eigenvalue of pure noise passes its limit by about this factor


@dataclass(frozen=True, eq=False)
class SparseWhitening:
    """Whitening by a sparse inverse Cholesky factor (Vecchia 1988): each feature is regressed on a few before it."""

    scale: Tensor
    blocks: tuple[tuple[int, Tensor], ...]  # the first feature that a block reads, and its matrix from those on

    @classmethod
    def of(cls, residuals: Tensor, noise: Tensor, freedom: float) -> "SparseWhitening":
        """`residuals` have `freedom` degrees of freedom. `noise` is at least their standard deviation, or zero."""
        scale = torch.where(noise > 0, 1 / noise, 0.0)
        z, blocks, before = residuals * scale, [], residuals.new_zeros(0, 0)
        for start in range(0, z.shape[1], _BLOCK):
            first = max(0, start - _BLOCK)
            own = z[:, start : start + _BLOCK].T @ z[:, first : start + _BLOCK] / len(z)
            covariance = torch.cat([torch.cat([before, own[:, : start - first].T], 1), own])
            before = own[:, start - first :]
            covariance.diagonal().copy_(scale[first : start + _BLOCK] > 0)  # the rest of the noise is independent
            blocks.append((first, _sparse_factor(covariance, start - first, freedom)))
        return cls(scale, tuple(blocks))

    def __call__(self, rows: Tensor) -> Tensor:
        z = rows * self.scale
        return torch.cat([z[:, first : first + len(matrix)] @ matrix for first, matrix in self.blocks], 1)

    def weights(self, directions: Tensor) -> Tensor:
        """The weights on the features that give their white components along some directions (features, any)."""
        weights = torch.zeros_like(directions)
        for (first, matrix), block in zip(self.blocks, directions.split(_BLOCK), strict=True):
            weights[first : first + len(matrix)] += matrix @ block
        return weights * self.scale[:, None]


@dataclass(frozen=True, eq=False)
class SpikedCovariance:
    """A spiked covariance (Johnstone 2001): the directions with more variance than sampling noise explains.

    A sample eigenvalue overstates its mode, and its eigenvector is partly noise. Both have closed forms for a few modes
    above white noise (Paul 2007), which give the variance that new rows have along it.
    """

    axes: Tensor  # (features, modes), orthonormal
    widths: Tensor

    @classmethod
    def of(cls, white: Tensor, freedom: float, most: int = _MOST_MODES) -> "SpikedCovariance":
        values, axes = leading_axes(white.float(), most)  # of noise with a size near one, which needs no more precision
        values, ratio = values.to(white) / len(white), float(white.any(0).sum()) / freedom
        real = values > _EDGE_MARGIN * (1 + math.sqrt(ratio)) ** 2
        middle = (values[real] + 1 - ratio) / 2
        true = middle + (middle.square() - values[real]).sqrt()
        alignment = (1 - ratio / (true - 1) ** 2) / (1 + ratio / (true - 1))
        return cls(torch.linalg.qr(axes[:, real].to(white)).Q, (1 + (true - 1) * alignment).sqrt())

    def damped(self, rows: Tensor) -> Tensor:
        return torch.addmm(rows, rows @ self.axes * (1 / self.widths - 1), self.axes.T)

    def restored(self, rows: Tensor) -> Tensor:
        return torch.addmm(rows, rows @ self.axes * (self.widths - 1), self.axes.T)


def _sparse_factor(covariance: Tensor, first: int, freedom: float) -> Tensor:
    """Columns that give the standardised innovation of each feature from `first` on. Each variance is one, or zero."""
    neighbours, unexplained = _neighbours(covariance, first, freedom)
    used, neighbours = neighbours >= 0, neighbours.clamp_min(0)
    gram = covariance[neighbours[:, :, None], neighbours[:, None]]
    gram = gram.where(used[:, :, None] & used[:, None], identity(used.shape[1], gram))
    coefficients = torch.linalg.solve(gram, (covariance[first:].gather(1, neighbours) * used)[..., None])[..., 0]
    factor = identity(len(covariance), covariance)[first:].scatter_add(1, neighbours, -coefficients)
    of_new_rows = unexplained * (freedom + used.sum(1)) / (freedom - used.sum(1))
    return factor.T * torch.where(unexplained > DETERMINED, of_new_rows.rsqrt(), 0.0)


def _neighbours(covariance: Tensor, first: int, freedom: float) -> tuple[Tensor, Tensor]:
    """Returns each feature's choices, padded with -1, and its variance left."""
    place = torch.arange(len(covariance), device=covariance.device)
    earlier = place < place[first:, None]
    chance = (earlier.sum(1) + 1.0).log().clamp_min(1.0) / freedom
    most = min(_MOST_NEIGHBOURS, round(freedom) // _ROWS_A_NEIGHBOUR)  # it is often whole, but for rounding errors

    def needed(step: int, active: Tensor, left: Tensor, gain: Tensor) -> Tensor:
        share = -torch.expm1(-(_FURTHER_GAIN if step else _FIRST_GAIN) * chance[active])
        return torch.where(left > DETERMINED, share * left, math.inf)

    price = torch.ones_like(covariance[first:]).where(earlier, math.inf)
    return stepwise(covariance, covariance[first:], covariance.diagonal()[first:], price, most, needed)
