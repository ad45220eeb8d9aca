"""Changes of variables that make a regression easier: logarithms, circles, indicators and normal scores."""

import math

import torch
from scipy import stats
from torch import Tensor

from torchdelfi.stats.moments import quantile, z_scores

Categories = tuple[tuple[int, Tensor], ...]


def spans_decades(rows: Tensor) -> Tensor:
    """Test whether each column spans a factor of ten and is skewed to the right.

    Its 95% quantile must exceed 10 times its 5% quantile and 2.5 times its median. For a positive uniform variable, the
    second ratio is at most 1.9.
    """
    low, middle, high = (quantile(rows, level) for level in (0.05, 0.5, 0.95))
    return (high > 10 * low) & (high > 2.5 * middle)


def soft_logarithm(rows: Tensor, knee: Tensor) -> Tensor:
    """Return asinh(value / knee) in the columns whose `knee` is positive, and the other columns unchanged.

    This acts as a logarithm well above the knee, but allows zero and negative values.
    """
    return torch.where(knee > 0, torch.asinh(rows / knee.where(knee > 0, 1.0)), rows)


def on_circles(theta: Tensor, periods: Tensor) -> Tensor:
    """Replace each periodic column by the cosine of its phase, and append the sines as further columns.

    `theta` has shape (rows, columns). `periods` has shape (columns,), and is zero for a column that is not periodic.
    """
    if not (circles := periods > 0).any():
        return theta
    angles = 2 * math.pi * theta / periods.where(circles, 1.0)
    return torch.cat([torch.where(circles, angles.cos(), theta), angles[:, circles].sin()], 1)


def normal_scores(rows: Tensor) -> Tensor:
    """Return the standardised normal scores of each column. They depend only on ranks, and so resist heavy tails."""
    ranks = stats.rankdata(rows.numpy(force=True), axis=0)
    return z_scores(torch.special.ndtri(rows.new_tensor(ranks) / (len(rows) + 1)))


def logarithms(rows: Tensor, columns: Tensor) -> Tensor:
    """Take the logarithm of the columns in the mask `columns`. A value of zero or less becomes an outlier at -691."""
    return torch.where(columns, rows.clamp_min(1e-300).log(), rows) if columns.any() else rows


def wide_columns(rows: Tensor) -> Tensor:
    """Return a mask of the columns that are positive and span decades, and so may be better taken in logarithms."""
    return (rows.amin(0) > 0) & spans_decades(rows)


def nearest_places(values: Tensor, column: Tensor) -> Tensor:
    """Return the index of the nearest of some increasing `values` (values,) for each entry of `column`."""
    return torch.bucketize(column.detach().contiguous(), (values[1:] + values[:-1]) / 2)


def with_indicators(coded: Tensor, theta: Tensor, categories: Categories) -> Tensor:
    """Replace each categorical parameter by an indicator for each value but its first (dummy coding).

    Args:
        coded: the columns (rows, any) so far, of which the first are those of the parameters.
        theta: the parameters, of shape (rows, parameters).
        categories: the place and the increasing values of each categorical parameter.

    Returns:
        `coded`, with a parameter's first indicator in its own place and the others at the end.
    """
    for place, values in categories:
        index = nearest_places(values.to(theta), theta[:, place])
        indicators = torch.nn.functional.one_hot(index, len(values)).to(coded)
        coded = torch.cat([coded[:, :place], indicators[:, 1:2], coded[:, place + 1 :], indicators[:, 2:]], 1)
    return coded
