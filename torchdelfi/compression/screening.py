"""Finding a few telling values among many idle ones, by ranks, which heavy tails cannot mislead."""

import math

import torch
from scipy import stats
from torch import Tensor

from torchdelfi.core.tensors import thinned, with_constant, z_scores

_FALSE_ALARM = 0.01  # the chance that any idle column passes for a telling one
_LEFT_OVER = 4.0  # standard errors by which the others may together exceed pure noise, whose sum is skewed
_LEAST_IDLE = 0.5  # the share of the columns, without which nothing is gained
_MOST_ROWS = 3000  # with more, even a negligible dependence would show
_BLOCK = 128  # columns ranked at once; in most data the first ones already show that too many tell


def _normal_scores(rows: Tensor) -> Tensor:
    ranks = stats.rankdata(rows.cpu().numpy(), axis=0)
    return z_scores(torch.special.ndtri(rows.new_tensor(ranks) / (len(rows) + 1)))


def _explained(columns: Tensor, terms: Tensor) -> Tensor:
    """Each column's chi-square along each of some terms, made orthogonal in their order."""
    return (torch.linalg.qr(with_constant(terms)).Q[:, 1:].T @ z_scores(columns)).square()


def _follow(columns: Tensor, terms: Tensor, chance: float) -> Tensor:
    """A mask of those whose level or scatter follows one term, or all together. An idle one passes by this `chance`."""
    each = torch.cat([_explained(columns, terms), _explained(columns.abs(), terms)])
    alone = each.amax(0) > stats.chi2.isf(chance / (2 * len(each)), 1)
    return alone | (each.sum(0) > stats.chi2.isf(chance / 2, len(each)))


def telling_columns(theta: Tensor, values: Tensor, most: int) -> Tensor | None:
    """A mask of at most so many columns whose level or scatter follows theta, if the others show no sign of mattering.

    Those must be idle together too, and unrelated to the telling ones, whose noise they could otherwise cancel.
    """
    x, values = _normal_scores(thinned(theta, _MOST_ROWS)), thinned(values, _MOST_ROWS)
    terms, width = torch.cat([x, x.square()], 1), values.shape[1]
    if len(x) < 5 * terms.shape[1]:
        return None
    scores, masks = [], []
    for block in values.split(_BLOCK, 1):
        scores.append(_normal_scores(block))
        masks.append(_follow(scores[-1], terms, _FALSE_ALARM / width))
        if torch.cat(masks).sum() > min(most, (1 - _LEAST_IDLE) * width):
            return None
    z, telling = torch.cat(scores, 1), torch.cat(masks)
    if not telling.any():
        return None
    idle = z[:, ~telling]
    others = _explained(idle, torch.cat([x, z[:, telling]], 1))
    # Idle columns that are correlated with each other make the sum of their chi-squares scatter more.
    correlations = (idle.T @ idle if idle.shape[1] < len(idle) else idle @ idle.T) / len(idle)
    scatter = math.sqrt(
        2 * len(others) * max(idle.shape[1], float(correlations.square().sum()) - idle.shape[1] ** 2 / len(idle))
    )
    return telling if others.sum() - others.numel() < _LEFT_OVER * scatter else None
