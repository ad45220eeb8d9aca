"""Rows that share their noise, such as several mocks of one costly run, and so must never be split or counted apart.

`groups` is a whole number for each row. Independent rows each have their own.
"""

import math

import torch
from torch import Tensor

from torchdelfi.core.seeding import Random


def singles(count: int, device: torch.device) -> Tensor:
    return torch.arange(count, device=device)


def numbered(groups: Tensor) -> Tensor:
    """The same groups, as 0, 1, 2, ..."""
    return groups.unique(return_inverse=True)[1]


def fold_numbers(groups: Tensor, count: int, random: Random | None = None) -> Tensor:
    """Return the fold of each row, below `count`. Whole groups are dealt out in turn, or in a `random` order."""
    places = numbered(groups)
    return (places if random is None else random.permutation(int(places.max()) + 1)[places]) % count


def group_count(groups: Tensor) -> int:
    return len(groups.unique())


def sums(values: Tensor, groups: Tensor) -> Tensor:
    """Over the rows of each group."""
    places = numbered(groups)
    return values.new_zeros(int(places.max()) + 1, *values.shape[1:]).index_add_(0, places, values)


def leaders(groups: Tensor) -> Tensor:
    """A mask of the first row of each group, which together are independent simulations."""
    places, rows = numbered(groups), singles(len(groups), groups.device)
    first = torch.full_like(rows, len(rows)).scatter_reduce_(0, places, rows, "amin")
    return first[places] == rows


def standard_error(values: Tensor, groups: Tensor) -> float:
    """Of the mean of some values."""
    totals = sums(values - values.mean(), groups)
    return math.sqrt(float(totals.square().sum()) * len(totals) / max(1, len(totals) - 1)) / len(values)


def inflation(residuals: Tensor, groups: Tensor) -> Tensor:
    """For each column, how many times the variance of its mean exceeds that of as many independent rows."""
    if group_count(groups) == len(groups):
        return residuals.new_ones(residuals.shape[1])
    return (sums(residuals, groups).square().sum(0) / residuals.square().sum(0).clamp_min(1e-300)).clamp_min(1.0)
