"""Observations of nothing: counts of zero, clipped values and non-detections."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from cases import PRIOR, draws
from scipy import stats

import torchdelfi as td
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Simulations
from torchdelfi.core.tensors import CPU
from torchdelfi.estimators.contest import Contested
from torchdelfi.estimators.protocol import Examples, Fit
from torchdelfi.priors.prior import Prior
from torchdelfi.selection.rule import CLEAR

pytestmark = pytest.mark.slow

GRID, RATE = np.linspace(0, 10, 2001), {"rate": stats.uniform(0, 10)}

# The simulator, and the exact chance that all of its values are zero.
CASES = {
    "overdispersed": (lambda t, rng: rng.negative_binomial(1, 1 / (1 + t / 2), 4), (1 + GRID / 2) ** -4),
    "with a shared level": (lambda t, rng: rng.poisson(t * rng.gamma(2, 0.25), 4), (1 + GRID) ** -2),
    "clipped": (lambda t, rng: rng.normal(0.4 * t - 1, 1, 3).clip(0), stats.norm.cdf(1 - 0.4 * GRID) ** 3),
    "compressed": (lambda t, rng: rng.negative_binomial(1, 1 / (1 + t / 10), 20), (1 + GRID / 10) ** -20),
}


def upper_limit(likelihood):
    return GRID[np.searchsorted(likelihood.cumsum(), 0.95 * likelihood.sum())]


@pytest.mark.parametrize("case", CASES)
def test_a_null_search_has_the_right_limit_and_evidence(case):
    """A few hundred simulations see nothing, which gives the limit of one run to about 15%."""
    (simulator, chance), rng = CASES[case], np.random.default_rng(0)
    nothing = 0.0 * simulator(1.0, rng)
    posteriors = [
        td.train(lambda theta, rng: 1.0 * simulator(theta[0], rng), RATE, 1000, observed=nothing, seed=seed).posterior()
        for seed in range(3)
    ]
    limits = [float(each.chain.quantile(0.95)) for each in posteriors]
    assert np.median(limits) == pytest.approx(upper_limit(chance), rel=0.2)
    assert np.median([each.log_evidence.value for each in posteriors]) == pytest.approx(np.log(chance.mean()), abs=0.25)


def test_clipped_values_are_no_failures_and_are_drawn_as_often_as_they_occur():
    model = td.train(lambda theta, rng: CASES["clipped"][0](theta[0], rng), RATE, 1000)
    drawn = model.likelihood.sample(torch.full((4000, 1), 2.5).double(), Random(0, CPU))
    assert not model.record.failures and float((drawn == 0).double().mean()) == pytest.approx(0.5, abs=0.06)


def test_a_non_detection_in_every_band_rules_out_the_rest_of_a_wide_prior():
    def simulator(theta, rng):
        fluxes = rng.normal(theta[0], 0.3, 2)
        return np.where(fluxes > 0.5, fluxes, -99.0)

    posterior = td.train(simulator, RATE, 1000, observed=[-99.0, -99.0], gaps=[-99]).posterior()
    exact = upper_limit(stats.norm.cdf(0.5, GRID, 0.3) ** 2)
    assert float(posterior.chain.quantile(0.95)) == pytest.approx(exact, rel=0.2)


@dataclass
class Around:
    """An estimator, and its density: a Gaussian of a given width about the parameters."""

    width: float

    def fit(self, examples, random):
        return Fit(self, "")

    def log_prob(self, summary, theta, context=None):
        return torch.distributions.Normal(theta, self.width).log_prob(summary).sum(1)


@pytest.mark.parametrize(("width", "stays"), [(0.3, True), (1.5, False)])
def test_an_attempt_gives_way_only_to_a_better_rival(width, stays):
    theta, x = map(torch.from_numpy, draws(600, 0, np.eye(2), 0.3))
    examples = Examples(**Simulations.of(theta, x).fields(), prior=Prior(PRIOR))
    assert (Contested(Around(width), Around(0.4), CLEAR).fit(examples, Random(0, CPU)) is not None) == stays
