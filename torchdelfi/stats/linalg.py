"""Factors, inverses and principal axes of covariance matrices."""

import torch
from torch import Tensor

from torchdelfi.core.errors import InputError
from torchdelfi.core.tensors import CPU


def identity(size: int, like: Tensor) -> Tensor:
    """Return an identity matrix with the dtype and the device of `like`."""
    return torch.eye(size, dtype=like.dtype, device=like.device)


def cholesky(matrix: Tensor) -> Tensor:
    """Return the lower Cholesky factor of each matrix (..., size, size).

    If that fails, as for a semidefinite matrix, the diagonal gets the smallest sufficient relative jitter, up to 1e-4.
    """
    if (factor := _exact_cholesky(matrix)) is not None:
        return factor
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    padding = torch.diag_embed(torch.where(diagonal > 0, diagonal, 1.0))
    for jitter in (1e-13, 1e-10, 1e-7, 1e-4):
        if (factor := _exact_cholesky(matrix + jitter * padding)) is not None:
            return factor
    raise InputError("a covariance matrix is not positive definite")


def _exact_cholesky(matrix: Tensor) -> Tensor | None:
    """Return the Cholesky factor without jitter, or None on failure.

    CUDA reports success for a matrix with NaN, so the factor's diagonal is checked too.
    """
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return None if failed.any() or factor.diagonal(dim1=-2, dim2=-1).isnan().any() else factor


def whitening(matrix: Tensor) -> Tensor:
    """Return the whitening matrix of a covariance C: the lower-triangular W with W C Wᵀ = I."""
    factor = cholesky(matrix)
    return torch.linalg.solve_triangular(factor, identity(factor.shape[-1], factor), upper=False)


def inverse(matrix: Tensor) -> Tensor:
    """Invert a covariance or precision matrix by its Cholesky factor, which is insensitive to the units of its rows."""
    return torch.cholesky_inverse(cholesky(matrix))


def log_diagonal(triangle: Tensor) -> Tensor:
    """Return the log-determinant of a triangular matrix, which is the sum of the logarithms of its diagonal."""
    return triangle.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def principal_axes(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Return the non-zero eigenvalues of rowsᵀ rows, largest first, and their eigenvectors (columns, rank)."""
    wide = rows.shape[1] > len(rows)
    values, vectors = torch.linalg.eigh(rows @ rows.T if wide else rows.T @ rows)
    kept = values > 1e-13 * values[-1:]
    values, vectors = values[kept].flip(0), vectors[:, kept].flip(1)
    return values, rows.T @ vectors / values.sqrt() if wide else vectors


def leading_axes(rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the first `count` eigenvalues and eigenvectors of `principal_axes`.

    For a large matrix they are approximated by randomised subspace iteration, which keeps the time linear in its size.
    """
    if min(rows.shape) <= 4 * count + 50:
        values, axes = principal_axes(rows)
    else:
        start = torch.randn(len(rows), count + 10, generator=torch.Generator().manual_seed(0), device=CPU)
        span = torch.linalg.qr(rows.T @ start.to(rows)).Q
        for _ in range(3):  # power iterations; a direction that they miss has barely more variance than the rest
            span = torch.linalg.qr(rows.T @ (rows @ span)).Q
        values, turn = principal_axes(rows @ span)
        axes = span @ turn
    return values[:count], axes[:, :count]


def quartimax(loadings: Tensor, steps: int = 100) -> Tensor:
    """Return the rotation (columns, columns) after which each row of `loadings` has as few large values as it can.

    It maximises the sum of their fourth powers (Neuhaus and Wrigley 1954), by polar factors of the gradient.
    """
    turn = identity(loadings.shape[1], loadings)
    for _ in range(steps):
        left, _, right = torch.linalg.svd(loadings.T @ (loadings @ turn).pow(3))
        turn = left @ right
    return turn
