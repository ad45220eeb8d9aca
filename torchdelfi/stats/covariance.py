"""Structured estimators of the covariance of many features from few simulations, as whitening transforms.

Using the sample covariance loses a fraction of the information of about (features / simulations). Real covariances have
structure that is far cheaper to estimate: each feature depends on a few others, and all share a few modes. The time is
linear in the number of features.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.stats.linalg import identity, leading_axes
from torchdelfi.stats.stepwise import DETERMINED, stepwise

_BLOCK = 128  # features in a block. Each may be regressed on earlier ones in its own block and in the previous block
_MOST_NEIGHBOURS = 32  # regressors for one feature, which bounds the time
_ROWS_A_NEIGHBOUR = 8  # fewer simulations for each coefficient would add more noise than they remove
# The gain in chi-square that the first and each further neighbour must bring, in units of ln(candidates). The best of
# pure noise gains about 2. Most features of long data have no neighbour, while one that has any is likely to have more.
_FIRST_GAIN, _FURTHER_GAIN = 3.5, 1.7
_MOST_MODES = 24  # spikes that are fitted; ignoring further ones loses only a little information
_EDGE_MARGIN = 1.05  # the largest eigenvalue of pure noise exceeds the Marchenko-Pastur edge by about this factor


@dataclass(frozen=True, eq=False)
class SparseWhitening:
    """Whitening by a sparse inverse Cholesky factor (Vecchia 1988): each feature is regressed on a few earlier ones.

    Attributes:
        scale: the reciprocal of each feature's noise level, or zero for a feature that is ignored.
        blocks: for each block of outputs, the first feature that it uses, and the matrix (inputs, outputs) that applies
            to the scaled features from there on.
    """

    scale: Tensor
    blocks: tuple[tuple[int, Tensor], ...]

    @classmethod
    def of(cls, residuals: Tensor, noise: Tensor, freedom: float) -> "SparseWhitening":
        """Fit the factor, choosing each feature's regressors (its neighbours) by forward selection.

        Args:
            residuals: of shape (rows, features), with mean zero.
            noise: of shape (features,). It is at least the residuals' standard deviation, and any excess is taken as
                independent noise. Zero excludes a feature.
            freedom: the degrees of freedom of the residuals.
        """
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
        """Return the whitened rows, of shape (rows, features)."""
        z = rows * self.scale
        return torch.cat([z[:, first : first + len(matrix)] @ matrix for first, matrix in self.blocks], 1)

    def weights(self, directions: Tensor) -> Tensor:
        """Return the weights w for which rows @ w equals self(rows) @ directions. Both have shape (features, any)."""
        weights = torch.zeros_like(directions)
        for (first, matrix), block in zip(self.blocks, directions.split(_BLOCK), strict=True):
            weights[first : first + len(matrix)] += matrix @ block
        return weights * self.scale[:, None]


@dataclass(frozen=True, eq=False)
class SpikedCovariance:
    """A spiked covariance (Johnstone 2001): the identity, plus modes with more variance than sampling noise explains.

    A sample eigenvalue overstates the variance of its mode, and its eigenvector is partly noise. Both effects have
    closed forms for a few modes above white noise (Paul 2007), which give the variance of new rows along the
    eigenvector.

    Attributes:
        axes: the orthonormal directions of the modes, of shape (features, modes).
        widths: the standard deviation of new rows along each, of shape (modes,).
    """

    axes: Tensor
    widths: Tensor

    @classmethod
    def of(cls, white: Tensor, freedom: float, most: int = _MOST_MODES) -> "SpikedCovariance":
        """Fit the modes whose eigenvalues exceed the Marchenko-Pastur edge.

        Args:
            white: residuals (rows, features) that are white apart from the modes. Columns of zeros are not counted.
            freedom: their degrees of freedom.
            most: the largest number of modes.
        """
        values, axes = leading_axes(white.float(), most)  # single precision suffices for noise of unit scale
        values, ratio = values.to(white) / len(white), float(white.any(0).sum()) / freedom
        real = values > _EDGE_MARGIN * (1 + math.sqrt(ratio)) ** 2
        middle = (values[real] + 1 - ratio) / 2
        true = middle + (middle.square() - values[real]).sqrt()
        alignment = (1 - ratio / (true - 1) ** 2) / (1 + ratio / (true - 1))
        return cls(torch.linalg.qr(axes[:, real].to(white)).Q, (1 + (true - 1) * alignment).sqrt())

    def damped(self, rows: Tensor) -> Tensor:
        """Whiten `rows` (rows, features) by scaling each mode to unit variance."""
        return torch.addmm(rows, rows @ self.axes * (1 / self.widths - 1), self.axes.T)

    def restored(self, rows: Tensor) -> Tensor:
        """Invert `damped`."""
        return torch.addmm(rows, rows @ self.axes * (self.widths - 1), self.axes.T)


@dataclass(frozen=True, eq=False)
class StructuredCovariance:
    """Both structures in turn. Call it to whiten rows of shape (rows, features)."""

    local: SparseWhitening
    modes: SpikedCovariance

    @classmethod
    def of(cls, residuals: Tensor, least: Tensor) -> "StructuredCovariance":
        """Fit it to centred residuals (rows, features). No feature's standard deviation is taken below its `least`."""
        noise = residuals.square().mean(0).sqrt().maximum(least)
        local = SparseWhitening.of(residuals, noise, len(residuals) - 1)
        return cls(local, SpikedCovariance.of(local(residuals), len(residuals) - 1))

    def __call__(self, rows: Tensor) -> Tensor:
        return self.modes.damped(self.local(rows))

    def weights(self, directions: Tensor) -> Tensor:
        """Return the weights on the features that give their white components along directions (features, any)."""
        return self.local.weights(self.modes.damped(directions.T).T)


def _sparse_factor(covariance: Tensor, first: int, freedom: float) -> Tensor:
    """Return the columns of the inverse Cholesky factor for the features from `first` on.

    Each column gives one feature's standardised innovation. The diagonal of `covariance` must be one or zero.
    """
    neighbours, unexplained = _neighbours(covariance, first, freedom)
    used, neighbours = neighbours >= 0, neighbours.clamp_min(0)
    gram = covariance[neighbours[:, :, None], neighbours[:, None]]
    gram = gram.where(used[:, :, None] & used[:, None], identity(used.shape[1], gram))
    coefficients = torch.linalg.solve(gram, (covariance[first:].gather(1, neighbours) * used)[..., None])[..., 0]
    factor = identity(len(covariance), covariance)[first:].scatter_add(1, neighbours, -coefficients)
    of_new_rows = unexplained * (freedom + used.sum(1)) / (freedom - used.sum(1))
    return factor.T * torch.where(unexplained > DETERMINED, of_new_rows.rsqrt(), 0.0)


def _neighbours(covariance: Tensor, first: int, freedom: float) -> tuple[Tensor, Tensor]:
    """Select the regressors of each feature from `first` on. Return them, padded with -1, and its residual variance."""
    place = torch.arange(len(covariance), device=covariance.device)
    earlier = place < place[first:, None]
    chance = (earlier.sum(1) + 1.0).log().clamp_min(1.0) / freedom
    most = min(_MOST_NEIGHBOURS, round(freedom) // _ROWS_A_NEIGHBOUR)  # often an integer, up to rounding error

    def needed(step: int, active: Tensor, left: Tensor, gain: Tensor) -> Tensor:
        share = -torch.expm1(-(_FURTHER_GAIN if step else _FIRST_GAIN) * chance[active])
        return torch.where(left > DETERMINED, share * left, math.inf)

    price = torch.ones_like(covariance[first:]).where(earlier, math.inf)
    return stepwise(covariance, covariance[first:], covariance.diagonal()[first:], price, most, needed)
