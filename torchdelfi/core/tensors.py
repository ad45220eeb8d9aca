"""Turning what users pass into float64 tensors on a device, and small shared numerics."""

import logging
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdelfi.core.devices import gpu_fault
from torchdelfi.core.errors import InputError
from torchdelfi.core.groups import group_count, numbered, sums

CPU = torch.device("cpu")
LOG_2PI = math.log(2 * math.pi)
_NEGLIGIBLE = -40.0  # the logarithm of a share that double precision cannot add to one
_ROUNDING = 1e-14  # a column that varies by less than this share of its size is constant
_DETERMINED = 1e-12  # a column with less of its variance left than this follows from the earlier ones
Device = str | torch.device
_RECYCLED_BYTES = 30 * 2**20  # just under the most that glibc adapts to

# glibc hands freed memory back to the system, unless the process has once freed a larger block. Asking for it again
# takes as long as the arithmetic on it. This block is never touched, so it costs nothing.
torch.empty(_RECYCLED_BYTES, dtype=torch.uint8, device=CPU)


def resolve_device(device: Device) -> torch.device:
    """Return the device that `device` names, once it is known to work. "auto" is CUDA if that does, else the CPU."""
    if device == "auto":
        # Unlike is_available(), this does not start the driver, after which no copy of the process could use it.
        if not torch.cuda.device_count():
            return CPU
        if fault := gpu_fault(torch.device("cuda")):
            logging.getLogger("torchdelfi").warning(
                "Note: the GPU cannot be used (%s), so this runs on the CPU.", fault
            )
            return CPU
        return torch.device("cuda")
    try:
        resolved = torch.device(device)
    except (RuntimeError, TypeError):
        resolved = None
    if resolved is None or resolved.type not in ("cpu", "cuda"):
        raise InputError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', got {device!r}")
    if resolved.type == "cuda" and (resolved.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device {str(device)!r} is not available: torch sees {torch.cuda.device_count()} CUDA devices"
        )
    if resolved.type == "cuda" and (fault := gpu_fault(resolved)):
        raise InputError(f"device {str(device)!r} cannot be used ({fault}); use the device 'cpu'")
    return resolved


def as_array(value: Any, what: str) -> np.ndarray:
    """A float64 array from an array, a tensor, a number or nested lists of them."""
    try:
        if isinstance(value, Tensor):
            value = value.detach().cpu().numpy()
        elif isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
            value = [as_array(item, what) for item in value]
        if value is None or np.iscomplexobj(value):
            raise TypeError("None" if value is None else "complex values")
        return np.ma.filled(value.astype(float), np.nan) if np.ma.isMA(value) else np.asarray(value, float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{what} must be an array of real numbers, got {type(value).__name__} ({error})") from None


def as_tensor(value: Any, what: str, device: torch.device | None = None) -> Tensor:
    """A float64 tensor. A tensor keeps its graph, and its device unless one is given."""
    if isinstance(value, Tensor) and not value.is_complex():
        return value.to(device=device or value.device, dtype=torch.float64)
    array = np.require(as_array(value, what), requirements=["C", "W"])
    return torch.from_numpy(array).to(device or CPU)


def as_rows(value: Any, what: str, device: torch.device) -> Tensor:
    """A matrix with one flattened row for each simulation."""
    rows = as_tensor(value, what, device).detach()
    if rows.ndim == 0 or rows.numel() == 0:
        raise InputError(f"{what} must have one row for each simulation, got shape {tuple(rows.shape)}")
    return rows.reshape(len(rows), -1)


def as_vector(value: Any, what: str, size: int | None, device: torch.device) -> Tensor:
    """A finite flat vector, of `size` values if that is known."""
    vector = as_tensor(value, what, device).detach().reshape(-1).clone()
    if len(vector) == 0 or size not in (None, len(vector)):
        raise InputError(f"{what} must have {size or 'some'} values, got {len(vector)}")
    bad = (~vector.isfinite()).nonzero()
    if len(bad):
        raise InputError(f"{what} must be finite, but has NaN or infinity at index {int(bad[0])}")
    return vector


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def covariance(rows: Tensor) -> Tensor:
    """The sample covariance of the columns, a matrix even for one column."""
    return torch.atleast_2d(torch.cov(rows.T))


def spread(rows: Tensor) -> Tensor:
    """Each column's standard deviation, or one for a constant column."""
    variance = (rows - rows.mean(0)).square().sum(0) / (len(rows) - 1)  # many times as quick as torch's own
    return torch.where(rows.amax(0) > rows.amin(0), variance.sqrt(), 1.0)


def z_scores(rows: Tensor) -> Tensor:
    return (rows - rows.mean(0)) / spread(rows)


def quantile(rows: Tensor, level: float) -> Tensor:
    """Each column's quantile. Unlike `torch.quantile` it takes inputs of any size."""
    place = max(1, round(level * len(rows))) - 1
    return rows.new_tensor(np.partition(rows.numpy(force=True), place, 0)[place])  # NumPy's is several times as quick


def spans_decades(rows: Tensor) -> Tensor:
    """Whether each column's central 90% covers a factor of ten, and is more skewed than a uniform one (1.9) can be."""
    low, middle, high = (quantile(rows, level) for level in (0.05, 0.5, 0.95))
    return (high > 10 * low) & (high > 2.5 * middle)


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


def standard_normal_log_prob(z: Tensor) -> Tensor:
    return -0.5 * (z.square().sum(-1) + z.shape[-1] * LOG_2PI)


def log_sum_exp(values: Tensor, dim: int) -> Tensor:
    """For many terms that are negligible, where torch's own is slow: it lets them underflow."""
    top = values.detach().amax(dim, keepdim=True)
    shares = torch.nn.functional.threshold(values - top.nan_to_num(0.0, 0.0, 0.0), _NEGLIGIBLE, _NEGLIGIBLE).exp()
    return shares.sum(dim).log() + top.squeeze(dim)


def log_mean_exp(values: Tensor, dim: int = 0) -> Tensor:
    return values.logsumexp(dim) - math.log(values.shape[dim])


def in_chunks(function: Callable[..., Tensor], *rows: Any, size: int = 4096) -> Tensor:
    """Apply a row-wise function to tensors or tables a slice at a time, to bound its working memory."""
    if len(rows[0]) <= size:
        return function(*rows)
    return torch.cat([function(*parts) for parts in zip(*(r.split(size) for r in rows), strict=True)])


def thinned(rows: Tensor, most: int = 40_000) -> Tensor:
    """Evenly spaced rows, for a choice that more of them would not change."""
    return rows[:: math.ceil(len(rows) / most)]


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


def soft_logarithm(rows: Tensor, knee: Tensor) -> Tensor:
    """asinh(value / knee) in the columns whose knee is positive: a logarithm that allows zero and below."""
    return torch.where(knee > 0, torch.asinh(rows / knee.where(knee > 0, 1.0)), rows)


def on_circles(theta: Tensor, periods: Tensor) -> Tensor:
    """Each column that has a period becomes its cosine, and its sine is added at the end."""
    if not (circles := periods > 0).any():
        return theta
    angles = 2 * math.pi * theta / periods.where(circles, 1.0)
    return torch.cat([torch.where(circles, angles.cos(), theta), angles[:, circles].sin()], 1)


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


def finite_rows(rows: Tensor) -> Tensor:
    return rows.isfinite().all(1)


def independent_columns(rows: Tensor) -> Tensor:
    """The columns that vary, and that earlier columns do not determine."""
    if not rows.shape[1]:
        return rows.new_zeros(0, dtype=torch.bool)
    z = z_scores(rows)
    kept = rows.std(0) > _ROUNDING * rows.abs().amax(0)
    unexplained = z.T @ z / len(z)
    for column in range(len(unexplained)):
        kept[column] &= unexplained[column, column] > _DETERMINED
        if kept[column]:
            unexplained = unexplained - unexplained[column].outer(unexplained[column]) / unexplained[column, column]
    return kept
