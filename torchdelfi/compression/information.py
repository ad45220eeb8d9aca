"""How much some summaries tell of the parameters, judged on simulations that did not help to make them."""

import torch
from torch import Tensor

from torchdelfi.core.groups import inflation
from torchdelfi.core.tensors import cholesky, covariance, log_diagonal, quadratic_features, regress, whitening, z_scores

_SIGNIFICANT = 2.5  # standard errors of a correlation
_FARTHEST = 6.0  # standard deviations at which a summary is clipped, so that one outlier does not decide a fit
_ROWS_A_TERM = 10  # with fewer, a quadratic fit is worse than a linear one
_FREEDOM = 4.0  # of the Student distribution, whose tails allow for simulations that are far less telling than others
_GAIN_A_BEND = 0.001  # nats, times the square of the number of parameters, as the ways to bend grow so
_MOST_FALSE_GAIN = 0.1  # a higher bar would drop what tells of one parameter among many
_STUDENT_STEPS = 8  # of reweighting, after which the scatter no longer changes


def significant(summaries: Tensor, targets: Tensor, groups: Tensor) -> Tensor:
    """Whether each column follows its target beyond chance. If none does, the best is kept all the same."""
    products = (z_scores(summaries) * z_scores(targets)).nan_to_num(0.0)
    correlations = products.mean(0)
    independent = len(targets) / inflation(products - correlations, groups)
    return (correlations * independent.sqrt() > _SIGNIFICANT).index_fill(0, correlations.argmax(), True)


def information(points: Tensor, summaries: Tensor, groups: Tensor) -> float:
    """The nats that a quadratic function of the summaries gains on the parameters, if its errors are Gaussian."""
    errors = regress(*_regression(points, summaries), groups)[1]
    return float(-log_diagonal(cholesky(covariance(errors))))


def gain(points: Tensor, summaries: Tensor, extra: Tensor, groups: Tensor) -> float:
    """The nats that some more summaries add, each as one more term."""
    terms, white = _regression(points, summaries)
    more = torch.cat([terms, z_scores(extra).nan_to_num(0.0).clamp(-_FARTHEST, _FARTHEST)], 1)
    before, after = (log_diagonal(cholesky(covariance(regress(inputs, white, groups)[1]))) for inputs in (terms, more))
    return float(before - after)


def false_gain(points: Tensor) -> float:
    """What summaries may seem to gain here by merely being straighter, although an estimator straightens them too."""
    return min(_GAIN_A_BEND * points.shape[1] ** 2, _MOST_FALSE_GAIN)


def robust_precision(points: Tensor, summaries: Tensor, groups: Tensor) -> float:
    """Minus the entropy of those errors, up to a constant, where their size varies from one simulation to the next."""
    terms, white = _regression(points, summaries)
    weights, count = torch.ones_like(white[:, :1]), white.shape[1]
    for _ in range(_STUDENT_STEPS):
        errors = regress(terms * weights.sqrt(), white * weights.sqrt(), groups)[1] / weights.sqrt()
        scatter = (errors * weights).T @ errors / weights.sum()
        distance = (errors @ whitening(scatter).T).square().sum(1, keepdim=True)
        weights = (_FREEDOM + count) / (_FREEDOM + distance)
    log_width = log_diagonal(cholesky(scatter)) + log_diagonal(cholesky(covariance(points)))
    return float(-log_width - (_FREEDOM + count) / 2 * (distance / _FREEDOM).log1p().mean())


def _regression(points: Tensor, summaries: Tensor) -> tuple[Tensor, Tensor]:
    z = z_scores(summaries).nan_to_num(0.0).clamp(-_FARTHEST, _FARTHEST)
    terms = quadratic_features(z, 2 * len(z) >= _ROWS_A_TERM * (z.shape[1] + 1) ** 2)
    return terms, (points - points.mean(0)) @ whitening(covariance(points)).T
