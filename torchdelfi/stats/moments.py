"""Sample statistics of the columns of a matrix."""

import numpy as np
import torch
from torch import Tensor

_ROUNDING = 1e-14  # a column that varies by less than this share of its size is constant
_DETERMINED = 1e-12  # a column with less of its variance left than this follows from the earlier ones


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
