"""Groups of a suite's rows that come from one simulator run, and so share noise: as labelled, or as detected."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdelfi.core import limits
from torchdelfi.core.errors import InputError
from torchdelfi.core.groups import group_count, numbered, singles, sums
from torchdelfi.core.seeding import Random
from torchdelfi.core.tensors import CPU, finite_rows, thinned
from torchdelfi.stats.moments import z_scores
from torchdelfi.stats.regression import quadratic_features, regress

_MOST_COLUMNS = 200  # of the data, which are plenty to see a correlation
_REPEATS = 1.2  # rows for each value, below which values repeat only by rounding
_SIGNIFICANT = 4.0  # standard errors
_LEAST_CORRELATION = 0.02  # less would barely narrow a posterior
_FARTHEST = 3.0  # standard deviations at which a residual is clipped


def label_numbers(labels: Any, count: int, name: str) -> np.ndarray:
    """Validate the argument `name`, a number or a word for each of `count` rows, and number its values from zero."""
    values = np.asarray(labels.cpu() if isinstance(labels, Tensor) else labels).squeeze()
    if values.shape != (count,):
        raise InputError(f"{name} must have one label for each of {count} simulations, got shape {values.shape}")
    # Unlike NaN, the missing value of pandas is neither equal nor unequal to itself.
    missing = [value is None or (value == value) is not True for value in values.tolist()]
    if any(missing):
        raise InputError(f"{name} has NaN in row {missing.index(True)}")
    return np.unique(values.astype(str) if values.dtype == object else values, return_inverse=True)[1]


def as_groups(labels: Any, count: int, device: torch.device) -> Tensor:
    """Validate the user's labels for `count` rows, and return group numbers of shape (count,)."""
    places = label_numbers(labels, count, "groups")
    if (found := places.max() + 1) < limits.FEWEST_SIMULATIONS:
        raise InputError(
            f"there are only {found} groups; the noise is learned from {limits.FEWEST_SIMULATIONS} or more"
        )
    return shuffled(torch.from_numpy(places)).to(device)


def shuffled(groups: Tensor) -> Tensor:
    """Renumber the groups at random. Folds are assigned by number, which must say nothing about a group."""
    return Random(0, CPU).permutation(int(groups.max()) + 1).to(groups.device)[groups]


def found_groups(theta: Tensor, rows: Tensor, names: tuple[str, ...]) -> tuple[Tensor, list[str]]:
    """Detect groups of rows that repeat some parameters and also have correlated noise.

    Args:
        theta: of shape (simulations, parameters).
        rows: the raw data or the summaries of the first simulations, of shape (some, values).
        names: of the parameters.

    Returns:
        Each row's group number, and a note for the user. If none is found, each row is a group and there is no note.
    """
    by_column = [numbered(column) for column in theta.T]
    candidates = [
        grouping for grouping in by_column if _REPEATS * group_count(grouping) <= len(grouping) and grouping.any()
    ]
    successful = finite_rows(rows).nonzero()[:, 0]
    if not candidates or len(successful) < 2 * limits.FEWEST_SIMULATIONS:
        return singles(len(theta), theta.device), []
    # Rounded values may repeat by chance, and then only several columns together tell the runs apart.
    candidates.sort(key=group_count)
    candidates += [
        torch.stack(candidates[:count], 1).unique(dim=0, return_inverse=True)[1]
        for count in range(2, len(candidates) + 1)
    ]
    x, values = z_scores(theta[successful]), thinned(rows[successful].T, _MOST_COLUMNS).T
    features = quadratic_features(x, group_count(candidates[-1]) > (x.shape[1] + 2) ** 2)
    residuals = z_scores(regress(features, z_scores(values))[1]).clamp(-_FARTHEST, _FARTHEST)
    correlations = [_shared_noise(residuals, grouping[successful]) for grouping in candidates]
    excess = [
        correlation * (len(theta) / group_count(groups) - 1)
        for correlation, groups in zip(correlations, candidates, strict=True)
    ]
    best = int(np.argmax(excess))
    if correlations[best] < _LEAST_CORRELATION:
        return singles(len(theta), theta.device), []
    groups, count = candidates[best], group_count(candidates[best])
    shared = [
        name
        for name, grouping in zip(names, by_column, strict=True)
        if grouping.any() and group_count(groups * len(grouping) + grouping) == count
    ]
    return shuffled(groups), [
        f"The {len(theta):,} rows were taken as {count:,} groups, as they repeat {', '.join(shared)} and seem to share "
        "part of their noise. If the runs are others, give groups."
    ]


def _shared_noise(residuals: Tensor, groups: Tensor) -> float:
    """Return the intraclass correlation of the residuals, or zero if it is not significant.

    The correlation between neighbouring groups is subtracted, as it comes from misfit.
    """
    sizes = sums(torch.ones_like(residuals[:, :1]), groups)
    if len(sizes) < limits.FEWEST_SIMULATIONS or (sizes > 1).sum() < limits.FEWEST_SIMULATIONS / 2:
        return 0.0
    totals = sums(residuals, groups)
    within = (totals.square() - sums(residuals.square(), groups)) / (sizes * (sizes - 1))
    changes = (within - totals / sizes * (totals / sizes).roll(1, 0)).mean(1)[sizes[:, 0] > 1]
    return float(changes.mean()) * bool(changes.mean() > _SIGNIFICANT * changes.std() / math.sqrt(len(changes)))
