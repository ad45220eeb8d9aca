"""A second score, at another point, for a posterior that spans much of the prior.

One score is sufficient only near its own point. Where the parameters change the noise's correlations, it lets distant
ones mimic the data, and the posterior gets a false tail. The scores at a few points span the sufficient statistics of a
curved exponential family (Efron 1975).
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchdelfi.compression.candidates.blocks import Block, in_order
from torchdelfi.compression.candidates.linear_score import linear_score
from torchdelfi.compression.protocol import NARROW, TRIAL_FOLDS, CrossFit, Task
from torchdelfi.features.transforms import Products, Squares
from torchdelfi.selection.rule import choose
from torchdelfi.stats.moments import quantile

_WIDE = 0.2  # the share of the draws from the prior that must lie near the posterior
_SIDE, _FEWEST = 1 / 3, 100  # the share of the simulations at one end, and the fewest that give a score


def with_second_score(fit: CrossFit, task: Task, folds: int) -> CrossFit:
    """Add the linear score at one end of the prior to a fit, if that clearly tells more across the whole prior.

    It is tried for a single parameter. With more, the further summaries cost the density as much as they tell.
    """
    is_wide, theta = task.near[task.round == 0].double().mean() > _WIDE, task.theta
    if theta.shape[1] > 1 or not is_wide or _SIDE * len(task) < _FEWEST:
        return fit
    if task.features(task.selected).shape[1] > NARROW:
        return fit
    task = replace(task, selected=in_order([*task.selected, *_unselected_squares(task)]))
    whole = replace(task, near=torch.ones_like(task.near))

    def with_score(side: Tensor | None, folds: int) -> CrossFit:
        if side is None:
            return fit
        score = linear_score(replace(task, near=side), folds)
        score = score.keeping(range(score.summaries.shape[1] - score.optional))
        return fit.beside(replace(score, description="a second score at one end of the prior"))

    def information(side: Tensor | None) -> Tensor:
        return whole.information(with_score(side, TRIAL_FOLDS).summaries)

    ends = torch.cat([theta <= quantile(theta, _SIDE), theta >= quantile(theta, 1 - _SIDE)], 1)
    return with_score(choose([None, *ends.T], information, task.groups), folds)


def _unselected_squares(task: Task) -> list[Block]:
    """Return the squares of the values whose products were selected. Their weights differ the most between points."""

    def ending_in(kind: type) -> list[Block]:
        return [block for block in task.selected if block.transforms and isinstance(block.transforms[-1], kind)]

    done = {block.feature_set for block in ending_in(Squares)}
    products = (block for block in ending_in(Products) if block.feature_set not in done)
    return [replace(block, transforms=(*block.transforms[:-1], Squares())) for block in products]
