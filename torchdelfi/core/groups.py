"""Groups of rows that share their noise, such as several mocks made from one high-fidelity simulation.

The rows of a group are dependent, so they must never be split between folds or counted as independent. `groups` is an
integer label for each row, of shape (rows,). Each independent row has a label of its own.
"""

import math

import torch
from torch import Tensor

from torchdelfi.core.seeding import Random


def singles(count: int, device: torch.device) -> Tensor:
    """Return the group labels of `count` independent rows."""
    return torch.arange(count, device=device)


def numbered(groups: Tensor) -> Tensor:
    """Return the same groups, relabelled as 0, 1, 2, ..."""
    return groups.unique(return_inverse=True)[1]


def fold_numbers(groups: Tensor, count: int, random: Random | None = None) -> Tensor:
    """Return each row's fold, from 0 to `count` - 1. Whole groups are assigned in turn, or in a `random` order."""
    places = numbered(groups)
    return (places if random is None else random.permutation(int(places.max()) + 1)[places]) % count


def group_count(groups: Tensor) -> int:
    """Return the number of distinct groups."""
    return len(groups.unique())


def sums(values: Tensor, groups: Tensor) -> Tensor:
    """Return the sum of `values` (rows, ...) within each group, of shape (groups, ...)."""
    places = numbered(groups)
    return values.new_zeros(int(places.max()) + 1, *values.shape[1:]).index_add_(0, places, values)


def leaders(groups: Tensor) -> Tensor:
    """Return a mask of the first row of each group. These rows are mutually independent."""
    places, rows = numbered(groups), singles(len(groups), groups.device)
    first = torch.full_like(rows, len(rows)).scatter_reduce_(0, places, rows, "amin")
    return first[places] == rows


def standard_error(values: Tensor, groups: Tensor) -> float:
    """Return the cluster-robust standard error of the mean of `values` (rows,)."""
    totals = sums(values - values.mean(), groups)
    return math.sqrt(float(totals.square().sum()) * len(totals) / max(1, len(totals) - 1)) / len(values)


def inflation(residuals: Tensor, groups: Tensor) -> Tensor:
    """Return the design effect of the grouping for each column of `residuals` (rows, columns).

    It is the variance of the column's mean divided by that for as many independent rows, and is at least one.
    """
    if group_count(groups) == len(groups):
        return residuals.new_ones(residuals.shape[1])
    return (sums(residuals, groups).square().sum(0) / residuals.square().sum(0).clamp_min(1e-300)).clamp_min(1.0)
