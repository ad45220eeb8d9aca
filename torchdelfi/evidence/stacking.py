"""Calibration of approximate log-odds on held-out simulations, by logistic regression (Platt 1999; Wolpert 1992).

The log-odds of a model are a constant of its own, plus a weighted sum of what the approximations say. The prior of the
weights expects the approximations to be right, and decides where the models' simulations hardly overlap.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.core.groups import inflation
from torchdelfi.selection.rule import is_better
from torchdelfi.stats.fisher_scoring import maximise
from torchdelfi.stats.linalg import identity, inverse

# Standard deviations of the prior: of the log-odds between two constants, of the sum of the weights, and of each one's
# share in it. They are about the scatter of these figures where the simulations do determine them.
_CONSTANT, _TOTAL, _SHARE = 0.7, 0.2, 0.2
_FARTHEST = 15.0  # nats behind the best model at which a simulation is clipped, so that one outlier cannot decide
_LEAST_MIXED = 0.1  # bounds Bessel's correction where one approximation has nearly all the weight
_STEPS, _SETTLED = 60, 1e-6  # of Newton's method, and the gain in chi-square at which it stops


@dataclass(frozen=True, eq=False)
class Stack:
    """A Laplace approximation to the posterior of the weights and the constants.

    Attributes:
        coefficients: the weights, and then the constants, of shape (approximations + models,).
        covariance: of those.
    """

    coefficients: Tensor
    covariance: Tensor

    @classmethod
    def of(cls, statistics: Tensor, truths: Tensor, groups: Tensor) -> "Stack":
        """Fit all approximations together. The prior shares the weight among those that are not clearly the worse.

        Args:
            statistics: approximate log-odds, of shape (simulations, models, approximations).
            truths: the index of each simulation's model.
            groups: the same number for simulations that share their noise.
        """
        alone = [
            cls._fitted(each, truths, groups, each.new_ones(1)).log_probs(each).gather(1, truths[:, None])[:, 0]
            for each in statistics.split(1, 2)
        ]
        best = max(alone, key=lambda scores: float(scores.mean()))
        is_plausible = best.new_tensor([each is best or not is_better(best, each, groups) for each in alone])
        return cls._fitted(statistics, truths, groups, is_plausible / is_plausible.sum())

    @classmethod
    def _fitted(cls, statistics: Tensor, truths: Tensor, groups: Tensor, expected: Tensor) -> "Stack":
        terms, (models, size) = _terms(statistics, _FARTHEST), statistics.shape[1:]
        of_weights = _SHARE**2 * (identity(size, terms) - 1 / size) + (_TOTAL / size) ** 2
        precision = inverse(torch.block_diag(of_weights, _CONSTANT**2 / 2 * identity(models, terms)))
        centre, of_the_truth = torch.cat([expected, terms.new_zeros(models)]), terms[range(len(terms)), truths]

        def scores(chances: Tensor) -> Tensor:
            return of_the_truth - (chances[:, None] @ terms)[:, 0]

        shared = float(inflation(scores((terms @ centre).softmax(1)), groups).max())

        def expansion(_: Tensor, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            logs, pull = (terms @ points[0]).log_softmax(1), precision @ (centre - points[0])
            centred = terms - logs.exp()[:, None] @ terms
            information = (centred * logs.exp()[..., None]).flatten(0, 1).T @ centred.flatten(0, 1)
            value = logs.gather(1, truths[:, None]).sum() / shared - pull @ (centre - points[0]) / 2
            return (
                value[None],
                (scores(logs.exp()).sum(0) / shared + pull)[None],
                (information / shared + precision)[None],
            )

        low = torch.cat([0 * expected, terms.new_full((models,), -torch.inf)])  # a negative weight would fit noise
        found = maximise(expansion, centre[None], _STEPS, (low, low.abs() + torch.inf), least_expected=_SETTLED)
        return cls(found.points[0], inverse(found.information[0]))

    def log_odds(self, statistics: Tensor) -> Tensor:
        """Return the calibrated log-odds (..., models) of `statistics` (..., models, approximations)."""
        return _terms(statistics) @ self.coefficients

    def log_probs(self, statistics: Tensor) -> Tensor:
        """Return the log-probabilities (simulations, models) of some simulations, clipped as in the fit."""
        return (_terms(statistics, _FARTHEST) @ self.coefficients).log_softmax(1)

    def variances(self, statistics: Tensor) -> Tensor:
        """Return the variance (models, models) of the log-odds of each pair, for one data set."""
        terms = _terms(statistics)
        differences = terms[:, None] - terms
        return (differences @ self.covariance * differences).sum(2)

    def disagreement(self, statistics: Tensor) -> Tensor:
        """Return the variance (models, models) of the weighted mean of the approximations, from their scatter about it.

        Real data follow no model exactly, so approximations that agree on the simulations may differ on them.
        """
        weights = self.coefficients[: statistics.shape[1]]
        terms = _terms(statistics)[:, : len(weights)]
        shares, differences = weights / weights.sum().clamp_min(1e-9), terms[:, None] - terms
        squares = (weights * (differences - (differences @ shares)[..., None])).square().sum(2)
        return squares / (1 - shares @ shares).clamp_min(_LEAST_MIXED)


def _terms(statistics: Tensor, farthest: float = 1e6) -> Tensor:
    """Return the regressors (..., models, approximations + models)."""
    behind = (statistics - statistics.amax(-2, keepdim=True)).nan_to_num(0.0, neginf=-farthest).clamp_min(-farthest)
    return torch.cat([behind, identity(behind.shape[-2], behind).expand(*behind.shape[:-1], -1)], -1)
