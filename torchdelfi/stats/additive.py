"""An additive regression model (Hastie and Tibshirani 1990), with a linear spline for each covariate."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.core.state import storable
from torchdelfi.stats.moments import spread
from torchdelfi.stats.regression import LeastSquares, with_constant


@storable("additive_model")
@dataclass(frozen=True, eq=False)
class AdditiveModel:
    """A sum of piecewise linear functions, one of each covariate. Beyond the outer knots each goes on as a line.

    Attributes:
        knots: of shape (covariates, knots), at evenly spaced quantiles.
        coefficients: of shape (terms, responses).
    """

    knots: Tensor
    coefficients: Tensor

    @classmethod
    def of(cls, x: Tensor, y: Tensor, pieces: int) -> "AdditiveModel":
        """Fit `y` (rows, responses) on `x` (rows, covariates) by least squares, with so many `pieces` in a spline."""
        knots = x.sort(0).values[len(x) * torch.arange(1, pieces, device=x.device) // pieces].T
        terms = _terms(x, knots)
        scale = spread(terms)
        return cls(knots, LeastSquares(terms / scale).coefficients(y) / scale[:, None])

    def __call__(self, x: Tensor) -> Tensor:
        """Return the fitted responses (rows, responses) at `x` (rows, covariates)."""
        return _terms(x, self.knots) @ self.coefficients


def _terms(x: Tensor, knots: Tensor) -> Tensor:
    return with_constant(torch.cat([x, (x[:, :, None] - knots).clamp_min_(0).flatten(1)], 1))
