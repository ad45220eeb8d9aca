"""Shrinkage estimators of a covariance matrix, for few rows."""

import math
from collections.abc import Callable

import torch
from scipy.optimize import isotonic_regression
from torch import Tensor

from torchdelfi.core.errors import InputError
from torchdelfi.core.groups import fold_numbers, singles
from torchdelfi.stats.linalg import identity, principal_axes, whitening
from torchdelfi.stats.moments import spread

_FOLDS = 5  # for the cross-validation of the eigenvalues


def shrunk_to_identity(z: Tensor, counts: Tensor, prior_rows: int) -> Tensor:
    """Return the second-moment matrix of standardised rows, shrunk towards the identity.

    Args:
        z: of shape (rows, columns), with zero where a value is missing.
        counts: the number of values that are present in each column.
        prior_rows: the strength of the shrinkage, as a number of uncorrelated pseudo-observations.
    """
    roots = (counts + prior_rows).to(z).sqrt()
    return (z.T @ z + prior_rows * identity(z.shape[1], z)) / roots.outer(roots)


def ledoit_wolf(
    covariance: Tensor, residuals: Tensor, independent: float, anchors: list[Tensor]
) -> tuple[Tensor, float]:
    """Shrink a covariance linearly towards the nearest of some targets (Ledoit and Wolf 2004).

    Args:
        covariance: the sample covariance, of shape (size, size).
        residuals: the rows from which it was estimated, of shape (rows, size).
        independent: the effective number of independent rows.
        anchors: the shrinkage targets, each of shape (size, size). The first must be the diagonal of `covariance`.

    Returns:
        The shrunk covariance, and the weight that the sample covariance has in it.
    """
    whiten, size = whitening(covariance), len(covariance)
    noise = float(((residuals @ whiten.T).square().sum(1).square().mean() - size).clamp_min(0)) / independent
    gaps = [float((whiten @ anchor @ whiten.T - identity(size, whiten)).square().sum()) for anchor in anchors]
    if size == 1:
        gaps[0] = math.inf  # a scalar equals its own diagonal, which is then no target
    gap = min(gaps)
    share = min(1.0, noise / (gap + 1e-300))
    return covariance + share * (anchors[gaps.index(gap)] - covariance), 1 - share


def shrunk_inverse(rows: Tensor) -> Callable[[Tensor], Tensor]:
    """Return a function that multiplies a matrix (columns, any) by a regularised inverse covariance of `rows`.

    There may be fewer rows than columns. The correlation matrix keeps its eigenvectors. Each eigenvalue is replaced by
    the variance of held-out rows along the eigenvector of that rank, which removes the spread that sampling noise gives
    the spectrum (nonlinear shrinkage by sample splitting: Lam 2016).
    """
    scale = spread(rows)
    z = (rows - rows.mean(0)) / scale
    fold = fold_numbers(singles(len(z), z.device), _FOLDS)
    axes = principal_axes(z)[1]
    bases = [principal_axes(z[fold != k])[1] for k in range(_FOLDS)]
    rank = min(basis.shape[1] for basis in bases)
    if rank == 0:
        raise InputError("the simulations at the fiducial point are all equal, so they have no covariance")
    variances = sum((z[fold == k] @ basis[:, :rank]).square().sum(0) for k, basis in enumerate(bases)) / len(z)
    assert isinstance(variances, Tensor)
    rest = float(z.square().sum() / len(z) - variances.sum()) / max(1, z.shape[1] - rank)
    variances = z.new_tensor(isotonic_regression(variances.cpu().numpy(), increasing=False).x.copy()).clamp_min(1e-12)
    axes, outside = axes[:, :rank], 1 / rest if rest > 1e-9 else 0.0

    def solve(columns: Tensor) -> Tensor:
        columns = columns / scale[:, None]
        along = axes.T @ columns
        return (axes @ (along / variances[:, None]) + outside * (columns - axes @ along)) / scale[:, None]

    return solve


def tyler(rows: Tensor) -> Tensor:
    """Return the covariance of the usual one of some centred rows, by Tyler's (1987) estimator with diagonal shrinkage.

    A few far larger rows do not inflate it.
    """
    count, size = rows.shape
    covariance, share = torch.diag(rows.square().median(0).values + 1e-30), size / (size + 2 * count)
    for _ in range(5):  # after which the weights hardly change
        squares = (rows @ whitening(covariance).T).square().sum(1, keepdim=True).clamp_min(1e-30)
        sample = (rows * squares.median() / squares).T @ rows / count
        covariance = (1 - share) * sample + torch.diag(share * sample.diagonal() + 1e-30)
    return covariance
