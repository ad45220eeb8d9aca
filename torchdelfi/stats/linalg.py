"""Factors, inverses and principal axes of covariance matrices."""

import torch
from torch import Tensor

from torchdelfi.core.errors import InputError
from torchdelfi.core.tensors import CPU


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def cholesky(matrix: Tensor) -> Tensor:
    """Return a Cholesky factor, with the least relative jitter that a semidefinite matrix needs."""
    if (factor := _exact_cholesky(matrix)) is not None:
        return factor
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    padding = torch.diag_embed(torch.where(diagonal > 0, diagonal, 1.0))
    for jitter in (1e-13, 1e-10, 1e-7, 1e-4):
        if (factor := _exact_cholesky(matrix + jitter * padding)) is not None:
            return factor
    raise InputError("a covariance matrix is not positive definite")


def _exact_cholesky(matrix: Tensor) -> Tensor | None:
    """Return None on failure. CUDA reports success for a matrix with NaN, which then reaches the factor's diagonal."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return None if failed.any() or factor.diagonal(dim1=-2, dim2=-1).isnan().any() else factor


def whitening(matrix: Tensor) -> Tensor:
    """The lower-triangular W with W C Wᵀ = I."""
    factor = cholesky(matrix)
    return torch.linalg.solve_triangular(factor, identity(factor.shape[-1], factor), upper=False)


def inverse(matrix: Tensor) -> Tensor:
    """The inverse of a covariance or precision, whatever the units of its rows."""
    return torch.cholesky_inverse(cholesky(matrix))


def log_diagonal(triangle: Tensor) -> Tensor:
    """The log-determinant of a triangular matrix."""
    return triangle.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def principal_axes(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The non-zero eigenvalues of rowsᵀ rows, largest first, and their eigenvectors as columns."""
    wide = rows.shape[1] > len(rows)
    values, vectors = torch.linalg.eigh(rows @ rows.T if wide else rows.T @ rows)
    kept = values > 1e-13 * values[-1:]
    values, vectors = values[kept].flip(0), vectors[:, kept].flip(1)
    return values, rows.T @ vectors / values.sqrt() if wide else vectors


def leading_axes(rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The first `count` of `principal_axes`. For a large matrix they are approximate, which keeps the time linear."""
    if min(rows.shape) <= 4 * count + 50:
        values, axes = principal_axes(rows)
    else:
        start = torch.randn(len(rows), count + 10, generator=torch.Generator().manual_seed(0), device=CPU)
        span = torch.linalg.qr(rows.T @ start.to(rows)).Q
        for _ in range(3):  # each pass sharpens the span; a direction that it misses is barely above the rest
            span = torch.linalg.qr(rows.T @ (rows @ span)).Q
        values, turn = principal_axes(rows @ span)
        axes = span @ turn
    return values[:count], axes[:, :count]
