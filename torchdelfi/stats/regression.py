"""Linear least squares, with leave-one-out residuals."""

import torch
from torch import Tensor

from torchdelfi.core.groups import group_count, numbered, sums
from torchdelfi.stats.linalg import principal_axes


def with_constant(rows: Tensor) -> Tensor:
    return torch.cat([rows.new_ones(*rows.shape[:-1], 1), rows], -1)


def quadratic_features(rows: Tensor, products: bool) -> Tensor:
    """A constant and the columns, and with `products` also each product of two columns."""
    features = with_constant(rows)
    row, column = torch.tril_indices(features.shape[1], features.shape[1], device=rows.device)
    return features[:, row] * features[:, column] if products else features


def regress(features: Tensor, targets: Tensor, groups: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Least-squares coefficients, and each row's residual from a fit without it. Features have a scale near one.

    With `groups`, the fit leaves out a row's whole group, to first order in what its rows do not have in common.
    """
    values, axes = principal_axes(features)
    basis = features @ (axes / values.sqrt())
    coefficients = (axes / values.sqrt()) @ (basis.T @ targets)
    residuals = targets - features @ coefficients
    if groups is None or group_count(groups) == len(groups):
        return coefficients, residuals / (1 - basis.square().sum(1, keepdim=True)).clamp_min(1e-6)
    places, sizes = numbered(groups), sums(torch.ones_like(basis[:, :1]), groups)
    shared_basis, shared = sums(basis, groups) / sizes.sqrt(), sums(residuals, groups) / sizes.sqrt()
    pull = shared / (1 - shared_basis.square().sum(1, keepdim=True)).clamp_min(1e-6)
    return coefficients, residuals + (basis * shared_basis[places]).sum(1, keepdim=True) * pull[places]
