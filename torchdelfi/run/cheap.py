"""Many cheap simulations, corrected by a few costly ones until they can stand in for them."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdelfi.core import limits
from torchdelfi.core.display import figure
from torchdelfi.core.errors import InputError
from torchdelfi.core.groups import fold_numbers, group_count, leaders
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Simulations
from torchdelfi.core.tensors import covariance, in_chunks, spread, thinned, whitening
from torchdelfi.estimators.discrepancy import Discrepancy, Place
from torchdelfi.estimators.fitting import fit_likelihood
from torchdelfi.estimators.likelihood import Likelihood
from torchdelfi.estimators.protocol import Estimator
from torchdelfi.posterior.many import Posteriors
from torchdelfi.priors.prior import Prior
from torchdelfi.selection.effort import DRAFT
from torchdelfi.selection.focus import focus_of
from torchdelfi.selection.rule import is_better

_DRAWS = 200  # from the cheap likelihood at each point, which give its mean to 0.07 of the noise
_MOST_COSTLY = 400  # the latest so many teach the correction, whose time grows as their cube
_MOST_CHEAP = 20_000  # beyond which the correction's error is far larger than the fit's
_TESTS = 60  # costly simulations on which the two likelihoods are compared
_FOLDS = 5  # of the fit to the costly ones alone
_HANDICAP = 0.15  # nats that a fit to four fifths of few simulations is worse than one to them all
_WORST_GAIN = -10.0  # nats, so that one outlier does not decide


@dataclass(frozen=True, eq=False)
class Corrected:
    stand_ins: Simulations  # the cheap simulations, moved by the correction and by a draw of its error
    tests: Simulations  # the costly ones, each moved to where it would lie if the correction had not seen it
    bias: float  # of the cheap ones, in units of their noise
    error: float  # that the correction leaves, likewise


def corrected(cheap: Simulations, costly: Simulations, likelihood: Likelihood, random: Random) -> Corrected:
    """Both have the summaries of the compressor that `likelihood`, of the cheap simulations, was fitted to."""
    cheap = cheap[thinned(cheap.successful.nonzero()[:, 0], _MOST_CHEAP)]
    costly = costly[(costly.successful & leaders(costly.groups)).nonzero()[-_MOST_COSTLY:, 0]]

    def moments(theta: Tensor) -> Tensor:
        draws = likelihood.density.sample(theta.repeat(_DRAWS, 1), random).unflatten(0, (_DRAWS, -1))
        offsets = (draws - draws.mean(0)).transpose(0, 1)
        return torch.cat([draws.mean(0)[:, None], offsets.mT @ offsets / _DRAWS], 1)

    theta, count = torch.cat([cheap.theta, costly.theta]), len(cheap)
    found = in_chunks(moments, theta, size=100)
    means, whiten = found[:, 0], whitening(found[:, 1:].mean(0))
    residuals = (likelihood.warp(torch.cat([cheap.x, costly.x]))[0] - means) @ whiten.T
    variances = (whiten @ found[:, 1:] @ whiten.T).diagonal(dim1=1, dim2=2)
    points = (theta - cheap.theta.mean(0)) @ whitening(covariance(cheap.theta)).T
    signal = (means - means.mean(0)) @ whiten.T
    signal = signal / spread(signal).square().mean().sqrt()
    discrepancy = Discrepancy.of(Place(points[count:], signal[count:], variances[count:]), residuals[count:])
    shift, error = discrepancy.at(Place(points, signal, variances))
    noise = (discrepancy.noise * residuals + error * random.normal(*error.shape))[:count] @ discrepancy.colour.T
    moved = shift + torch.cat([noise, discrepancy.surprises])
    summaries = likelihood.warp.inverse(means + torch.linalg.solve_triangular(whiten, moved.T, upper=False).T)
    bias, left = ((offset.square() / variances)[count:].sum(1).median().sqrt() for offset in (shift, error))
    tests = replace(costly, x=summaries[count:], refits=False)
    return Corrected(replace(cheap, x=summaries[:count]), tests, float(bias), float(left))


def verdict(
    helped: Likelihood, correction: Corrected, alone: Simulations, prior: Prior, estimator: Estimator, random: Random
) -> tuple[bool, str]:
    """Whether the cheap simulations raise the gain on costly ones that are left out, and words that say so."""
    tests, alone = correction.tests, alone[alone.successful]
    # The latest lie nearest to the posterior. Both sets must have them, and a network may have used half of `alone`.
    shared = torch.isin(tests.groups, alone.groups) & prior.log_prob(tests.theta).isfinite()
    tests = tests[shared.nonzero()[-_TESTS:, 0]]
    with_cheap = Posteriors(prior, helped, tests, random.seed()).gain(tests.theta).clamp_min(_WORST_GAIN)
    without, is_test = torch.zeros_like(with_cheap), leaders(alone.groups)
    folds = min(_FOLDS, math.ceil(_FOLDS * len(tests) / group_count(alone.groups)))
    for fold in range(folds):
        in_fold = (fold_numbers(tests.groups, folds) == fold).nonzero()[:, 0]
        rest = alone[~torch.isin(alone.groups, tests.groups[in_fold])]
        held = alone[is_test][(alone.groups[is_test] == tests.groups[in_fold, None]).long().argmax(1)]
        try:
            likelihood = fit_likelihood(
                rest if group_count(rest.groups) >= limits.FEWEST_SIMULATIONS else alone,
                prior,
                estimator,
                None,
                random,
                DRAFT,
                focus_of(alone.theta, alone.round),
            )
        except InputError:
            continue
        without[in_fold] = Posteriors(prior, likelihood, held, random.seed()).gain(held.theta).clamp_min(_WORST_GAIN)
    helps = is_better(with_cheap, without + _HANDICAP, tests.groups, sigmas=1.0)
    gains = (
        f"The gain on {len(tests)} left-out costly simulations is {with_cheap.mean():.1f} nats with them and "
        f"{without.mean():.1f} without"
    )
    if not helps:
        return False, f"The cheap simulations were not used. {gains}, which is no clear rise."
    return True, (
        f"{len(correction.stand_ins):,} cheap simulations taught the compressor and the shape of the likelihood. They "
        f"were off by {figure(correction.bias, 1)} sigma, which the costly ones corrected to within "
        f"{figure(correction.error, 1)}; "
        f"the posterior allows for that. {gains}."
    )
