"""Comparing likelihoods by how well each tells a held-out simulation's parameters from others.

Unlike their held-out values, that compares likelihoods of different summaries, or a density with a probability.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Simulations
from torchdelfi.core.tensors import thinned
from torchdelfi.estimators.coordinates import Warp
from torchdelfi.estimators.likelihood import Likelihood
from torchdelfi.estimators.protocol import Attempt, Estimator, Examples, Fit
from torchdelfi.selection.effort import DRAFT, FULL
from torchdelfi.selection.rule import is_better
from torchdelfi.stats.densities import log_mean_exp

FOLDS = 4  # of which one or two are held out
MOST_TESTS, _MOST_CONTRASTS = 150, 1000  # of a fold, and the parameters that each is compared with
_FEWEST_TESTS = 30  # fewer could show only a gross failure, and the rest would be too few for a fit


def contrast(likelihood: Likelihood, tests: Simulations, others: Tensor) -> Tensor:
    """Return the log-likelihood of each test at its own parameters, over its mean at some `others`.

    This bounds the information that the summaries and their fitted density keep together (InfoNCE; Poole et al. 2019).
    """
    others, gains = thinned(others, _MOST_CONTRASTS), []
    for test in tests.each():
        theta = torch.cat([test.theta, others[(others != test.theta).any(1)]])
        repeated = test.expand(len(theta))
        values = likelihood.log_prob(repeated.x, theta, repeated.context)
        gains.append(values[0] - log_mean_exp(values))
    return torch.stack(gains) if gains else others[:0, 0]


@dataclass(frozen=True)
class Contested:
    """An attempt that gives way to a `rival` which does better by so many standard errors, the `sigmas`.

    One that needed no network has described the simulations, and is not contested. Nor is one that only aims a round.
    """

    attempt: Attempt
    rival: Estimator
    sigmas: float

    def fit(self, examples: Examples, random: Random) -> Fit | None:
        """Return the attempt's fit, or None if it does not apply or has lost."""
        fit = self.attempt.fit(examples, random)
        if fit is None or fit.is_parametric or examples.effort != FULL:
            return fit
        is_held, plain = examples.folds(FOLDS) == 0, examples.unwarped()
        if len(tests := plain[thinned((is_held & examples.near).nonzero()[:, 0], MOST_TESTS)]) < _FEWEST_TESTS:
            return fit
        rest = replace(examples[~is_held], effort=DRAFT)
        if (ours := self.attempt.fit(rest, random)) is None:
            return fit
        warp = Warp.none(plain.x) if examples.coordinates is None else examples.coordinates.warp
        own, other = (
            contrast(Likelihood.of(each, warp), tests, plain.theta[plain.near])
            for each in (ours, self.rival.fit(rest, random))
        )
        return None if is_better(other, own, tests.groups, self.sigmas) else fit
