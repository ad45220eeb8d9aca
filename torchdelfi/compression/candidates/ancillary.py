"""An ancillary statistic (Fisher 1925): uninformative alone, it indicates the precision of the other summaries.

Known error bars are the usual case. A score omits them, and its posterior then has their average width.
"""

from dataclasses import replace

import torch

from torchdelfi.compression.candidates.blocks import Block
from torchdelfi.compression.candidates.linear_score import linear_score
from torchdelfi.compression.protocol import NARROW, TRIAL_FOLDS, CrossFit, Task
from torchdelfi.features.transforms import Logarithms
from torchdelfi.selection.information import information
from torchdelfi.selection.rule import is_better
from torchdelfi.stats.linalg import whitening
from torchdelfi.stats.moments import covariance, z_scores
from torchdelfi.stats.regression import quadratic_features, regress

_LEAST_INFORMATION = 0.05  # nats about the noise level; about a tenth of its variance, which justifies one more summary


def ancillary(fit: CrossFit, task: Task) -> CrossFit | None:
    """Fit one summary that predicts the noise level in the summaries of `fit`.

    It is the linear score for the log-norm of their whitened residuals. Return None unless it clearly predicts that,
    and adds information about the parameters.
    """
    near = task[task.near]
    plain = [Block(each) for each in task.feature_sets if each.width <= NARROW]
    blocks = [replace(each, transforms=(log,)) if (log := Logarithms.of(each(task.x))) else each for each in plain]
    if not blocks:
        return None
    terms = quadratic_features(z_scores(near.points), products=len(near) > 2 * near.points.shape[1] ** 2)
    errors = regress(terms, fit.summaries[task.near], near.groups)[1]
    size = (errors @ whitening(covariance(errors)).T).norm(dim=1, keepdim=True).clamp_min(1e-3).log()
    size = regress(terms, size, near.groups)[1]  # the estimator models the noise's dependence on theta
    score = linear_score(replace(near, theta=size, selected=tuple(blocks)), TRIAL_FOLDS).keeping([0])
    least = torch.full_like(size[:, 0], _LEAST_INFORMATION)
    if not is_better(information(size, score.summaries, near.groups), least, near.groups):
        return None
    found = replace(score.extended(task), description="an ancillary statistic for their precision")
    # A band power of a faint signal predicts the size of the residual only because it contains that residual.
    with_it, without = (task.information(each.summaries) for each in (fit.beside(found), fit))
    return found if is_better(with_it, without, task.groups, sigmas=0.0) else None
