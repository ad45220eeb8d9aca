"""Transforms of a feature vector that bring its noise closer to a fixed Gaussian, or that measure the noise."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

import torch
from scipy import stats
from torch import Tensor

from torchdelfi.core.state import storable
from torchdelfi.core.tensors import thinned
from torchdelfi.stats.coordinates import normal_scores, soft_logarithm
from torchdelfi.stats.moments import quantile, spread, z_scores
from torchdelfi.stats.regression import regress, with_constant

_LEAST_NOISE = 1e-4  # the noise floor relative to a column's spread, so that a noiseless column does not dominate
_WIDE = 3.0  # a positive column is worth a logarithm if its 95th percentile is so many times its 5th
_FALSE_ALARM = 0.01  # the family-wise error rate: the probability that any uninformative column passes a screening
_MOST_PAIRED = 200  # the most values whose products are screened; for longer data, a spectrum captures the correlations


class Transform(Protocol):
    """A row-wise transform of a matrix of features."""

    words: ClassVar[str]  # for the compressor's description, with {} for what it transforms

    def __call__(self, rows: Tensor, fitted: Tensor | None = None) -> Tensor:
        """Transform `rows` (rows, columns). If they are training rows, `fitted` has their indices among those."""


@storable("standardised")
@dataclass(frozen=True, eq=False)
class Standardised:
    """A transform that centres each column, and divides it by its residual scatter about a linear trend in theta."""

    centre: Tensor
    scale: Tensor
    words: ClassVar[str] = "{}"

    @classmethod
    def of(cls, data: Tensor, theta: Tensor) -> "Standardised":
        """Fit the centres and the scales to `data` (rows, columns) and `theta` (rows, parameters)."""
        basis = torch.linalg.qr(with_constant(z_scores(theta))).Q
        noise = torch.addmm(data, basis, basis.T @ data, alpha=-1).square_().sum(0).div_(len(data) - 1).sqrt_()
        return cls(data.mean(0), torch.maximum(noise, _LEAST_NOISE * spread(data)))

    def __call__(self, rows: Tensor, fitted: Tensor | None = None) -> Tensor:
        return (rows - self.centre).div_(self.scale)


@storable("bounded")
@dataclass(frozen=True, eq=False)
class Bounded:
    """A transform that winsorises each column beyond the range of the simulations.

    One extreme statistic, such as the log power of noiseless data, then has little influence.
    """

    low: Tensor
    high: Tensor
    words: ClassVar[str] = "{}"

    @classmethod
    def of(cls, data: Tensor) -> "Bounded":
        """Set the bounds to twice the range of `data`, so that an observation beyond that range is still seen to be."""
        low, high = data.aminmax(dim=0)
        return cls(low - (high - low) / 2, high + (high - low) / 2)

    def __call__(self, rows: Tensor, fitted: Tensor | None = None) -> Tensor:
        return rows.clamp(self.low, self.high)


@storable("logarithms")
@dataclass(frozen=True, eq=False)
class Logarithms:
    """A transform that takes soft logarithms (asinh) of the columns whose `knee` is positive."""

    knee: Tensor
    words: ClassVar[str] = "the logarithms of {}"

    @classmethod
    def of(cls, data: Tensor) -> "Logarithms | None":
        """Select the non-negative columns with a wide range, or return None if there is none.

        Each knee lies well below the column's typical values.
        """
        low, high = (quantile(thinned(data, 2000), level) for level in (0.05, 0.95))
        is_wide = (data.amin(0) >= 0) & (high > _WIDE * low)
        return cls(is_wide * torch.where(low > 0, low / 10, high / 100)) if is_wide.any() else None

    def __call__(self, rows: Tensor, fitted: Tensor | None = None) -> Tensor:
        return soft_logarithm(rows, self.knee)


@storable("roots")
@dataclass(frozen=True, eq=False)
class Roots:
    """Square roots of the `columns` in a mask, which give Poisson counts a constant variance. They keep the sign."""

    columns: Tensor
    words: ClassVar[str] = "the square roots of {}"

    def __call__(self, rows: Tensor, fitted: Tensor | None = None) -> Tensor:
        return torch.where(self.columns, rows.abs().sqrt() * rows.sign(), rows)


@storable("squares")
@dataclass(frozen=True, eq=False)
class Squares:
    """A transform that squares each value, for parameters that set the variance of some values and not of others."""

    words: ClassVar[str] = "the squares of {}"

    def __call__(self, rows: Tensor, fitted: Tensor | None = None) -> Tensor:
        return rows.square()


@storable("products")
@dataclass(frozen=True, eq=False)
class Products:
    """A transform to the products of some pairs of values, for parameters that set their correlation."""

    pairs: Tensor  # column indices, of shape (2, pairs)
    words: ClassVar[str] = "products of {}"

    @classmethod
    def of(cls, z: Tensor, theta: Tensor) -> "Products | None":
        """Select the pairs of columns of `z` (rows, columns) whose product of residuals depends on `theta`.

        Return None if there is no such pair, or if there are too many columns or too many such pairs.
        """
        if not 1 < z.shape[1] <= _MOST_PAIRED:
            return None
        z, theta = thinned(z, 1000), thinned(theta, 1000)
        residuals = normal_scores(regress(_trend_terms(z_scores(theta)), z)[1])
        pairs = torch.tril_indices(z.shape[1], z.shape[1], -1, device=z.device)
        kept = follow(cls(pairs)(residuals.float()).clamp_(-2, 2), theta)
        return cls(pairs[:, kept]) if 0 < kept.sum() <= len(z) else None

    def __call__(self, rows: Tensor, fitted: Tensor | None = None) -> Tensor:
        return rows[:, self.pairs[0]] * rows[:, self.pairs[1]]


@storable("picked")
@dataclass(frozen=True, eq=False)
class Picked:
    """A transform that keeps a subset of the columns."""

    kept: Tensor  # a mask of the columns
    words: ClassVar[str] = "some of {}"

    def __call__(self, rows: Tensor, fitted: Tensor | None = None) -> Tensor:
        return rows[:, self.kept]


def _trend_terms(x: Tensor) -> Tensor:
    """Return the design matrix of a constant, the columns and their squares."""
    return with_constant(torch.cat([x, x.square()], 1))


def follow(columns: Tensor, theta: Tensor) -> Tensor:
    """Return a mask of the `columns` (rows, columns) that depend on some parameter or on its square.

    It is a score test of each term and of all terms jointly, with Bonferroni's correction.
    """
    terms, z = torch.linalg.qr(_trend_terms(normal_scores(theta))).Q[:, 1:].T.to(columns), z_scores(columns)
    each = (terms @ z).square() / (terms.square() @ z.square()).clamp_min(1.0)
    chance = _FALSE_ALARM / (2 * columns.shape[1])
    alone, together = stats.chi2.isf([chance / len(each), chance], [1, len(each)])
    return (each.amax(0) > alone) | (each.sum(0) > together)
