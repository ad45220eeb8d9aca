"""Changes of variables that make a regression easier: logarithms, points on circles, and normal scores."""

import math

import torch
from scipy import stats
from torch import Tensor

from torchdelfi.stats.moments import quantile, z_scores


def spans_decades(rows: Tensor) -> Tensor:
    """Whether each column's central 90% covers a factor of ten, and is more skewed than a uniform one (1.9) can be."""
    low, middle, high = (quantile(rows, level) for level in (0.05, 0.5, 0.95))
    return (high > 10 * low) & (high > 2.5 * middle)


def soft_logarithm(rows: Tensor, knee: Tensor) -> Tensor:
    """asinh(value / knee) in the columns whose knee is positive: a logarithm that allows zero and below."""
    return torch.where(knee > 0, torch.asinh(rows / knee.where(knee > 0, 1.0)), rows)


def on_circles(theta: Tensor, periods: Tensor) -> Tensor:
    """Each column that has a period becomes its cosine, and its sine is added at the end."""
    if not (circles := periods > 0).any():
        return theta
    angles = 2 * math.pi * theta / periods.where(circles, 1.0)
    return torch.cat([torch.where(circles, angles.cos(), theta), angles[:, circles].sin()], 1)


def normal_scores(rows: Tensor) -> Tensor:
    """Each column by its ranks, which heavy tails cannot mislead."""
    ranks = stats.rankdata(rows.numpy(force=True), axis=0)
    return z_scores(torch.special.ndtri(rows.new_tensor(ranks) / (len(rows) + 1)))


def logarithms(rows: Tensor, columns: Tensor) -> Tensor:
    """Return the rows with the logarithm of each column in a mask. A value of zero or less comes out far too low."""
    return torch.where(columns, rows.clamp_min(1e-300).log(), rows) if columns.any() else rows


def wide_columns(rows: Tensor) -> Tensor:
    """Return a mask of the columns that are positive and span decades, and so may be better taken in logarithms."""
    return (rows.amin(0) > 0) & spans_decades(rows)
