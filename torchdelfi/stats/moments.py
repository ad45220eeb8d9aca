"""Sample statistics of the columns of a matrix."""

import numpy as np
import torch
from torch import Tensor

_ROUNDING = 1e-14  # a column whose standard deviation is below this fraction of its magnitude is constant
_FEW_VALUES, _REPEATS = 32, 20  # a column is discrete if it has no more values, and each repeats so often on average
_DETERMINED = 1e-12  # a column with a smaller unexplained fraction of its variance is collinear with earlier ones


def covariance(rows: Tensor) -> Tensor:
    """Return the sample covariance of the columns, as a matrix even for one column."""
    return torch.atleast_2d(torch.cov(rows.T))


def spread(rows: Tensor) -> Tensor:
    """Return each column's standard deviation, or one for a constant column."""
    variance = (rows - rows.mean(0)).square().sum(0) / (len(rows) - 1)  # many times as quick as torch's own
    return torch.where(rows.amax(0) > rows.amin(0), variance.sqrt(), 1.0)


def z_scores(rows: Tensor) -> Tensor:
    """Return the rows with each column centred and divided by its `spread`."""
    return (rows - rows.mean(0)) / spread(rows)


def quantile(rows: Tensor, level: float) -> Tensor:
    """Return each column's quantile, without interpolation. Unlike `torch.quantile`, it takes inputs of any size."""
    place = max(1, round(level * len(rows))) - 1
    return rows.new_tensor(np.partition(rows.numpy(force=True), place, 0)[place])  # NumPy's is several times as quick


def independent_columns(rows: Tensor) -> Tensor:
    """Return a mask of the columns that are neither constant nor linear functions of earlier columns."""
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


def discrete_columns(samples: Tensor) -> Tensor:
    """Return a mask of the columns of samples (samples, columns) that have few values, or only whole numbers.

    It serves chains, which do not say what is discrete. NaN is ignored.
    """

    def is_discrete(column: Tensor) -> bool:
        known = column[~column.isnan()]
        values = known.unique()
        is_repeated = 0 < len(values) <= len(known) // _REPEATS
        return is_repeated and (len(values) <= _FEW_VALUES or values.equal(values.round()))

    return torch.tensor(list(map(is_discrete, samples.T)), device=samples.device)
