"""Linear least squares, with leave-one-out residuals."""

import torch
from torch import Tensor

from torchdelfi.core.groups import group_count, numbered, sums
from torchdelfi.stats.linalg import principal_axes


def with_constant(rows: Tensor) -> Tensor:
    """Prepend a column of ones, for the intercept."""
    return torch.cat([rows.new_ones(*rows.shape[:-1], 1), rows], -1)


def quadratic_features(rows: Tensor, products: bool) -> Tensor:
    """Return a design matrix of a constant and the columns, and with `products` also their squares and products."""
    features = with_constant(rows)
    row, column = torch.tril_indices(features.shape[1], features.shape[1], device=rows.device)
    return features[:, row] * features[:, column] if products else features


class LeastSquares:
    """The least-squares fit on one set of features, for any targets. Dependent features are allowed.

    Attributes:
        basis: orthonormal columns (rows, rank) that span the features, which should have a scale near one.
        to_basis: the matrix (features, rank) that turns the features into the basis.
        leverages: the diagonal of the hat matrix, of shape (rows, 1).
    """

    def __init__(self, features: Tensor) -> None:
        values, axes = principal_axes(features)
        self.to_basis = axes / values.sqrt()
        self.basis = features @ self.to_basis
        self.leverages = self.basis.square().sum(1, keepdim=True)

    def coefficients(self, targets: Tensor) -> Tensor:
        """Return the coefficients (features, targets) of the smallest norm."""
        return self.to_basis @ (self.basis.T @ targets)

    def residuals(self, targets: Tensor) -> Tensor:
        """Return the targets (rows, any) less their fitted values."""
        return targets - self.basis @ (self.basis.T @ targets)

    def left_out(self, targets: Tensor, groups: Tensor | None = None) -> Tensor:
        """Return each row's residual from the fit without it.

        With `groups`, the fit leaves out a row's whole group, to first order in what its rows do not have in common.
        """
        basis, residuals = self.basis, self.residuals(targets)
        if groups is None or group_count(groups) == len(groups):
            return residuals / (1 - self.leverages).clamp_min(1e-6)
        places, sizes = numbered(groups), sums(torch.ones_like(basis[:, :1]), groups)
        shared_basis, shared = sums(basis, groups) / sizes.sqrt(), sums(residuals, groups) / sizes.sqrt()
        pull = shared / (1 - shared_basis.square().sum(1, keepdim=True)).clamp_min(1e-6)
        return residuals + (basis * shared_basis[places]).sum(1, keepdim=True) * pull[places]


def regress(features: Tensor, targets: Tensor, groups: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return the least-squares coefficients (features, targets), and the leave-one-out residuals (rows, targets).

    Args:
        features: of shape (rows, features), with a scale near one.
        targets: of shape (rows, targets).
        groups: a number for each row. Rows with the same number are left out together.
    """
    fit = LeastSquares(features)
    return fit.coefficients(targets), fit.left_out(targets, groups)
