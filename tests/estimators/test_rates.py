"""Counts with Poisson or binomial noise get the likelihood of that noise, and no others do."""

import numpy as np
import pytest
import torch
from cases import assert_moments
from scipy import special, stats

import torchdelfi as td
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Simulations
from torchdelfi.core.tensors import CPU
from torchdelfi.estimators.count_regression import MANY_TRIALS, CountFit, fit_count, log_mass
from torchdelfi.estimators.misfit import moments_vary
from torchdelfi.estimators.rates import are_counts, fit_rates

PRIOR = td.Prior({"amplitude": stats.uniform(0.5, 2), "steepness": stats.uniform(0.5, 1)})
GRID = np.stack(np.meshgrid(np.linspace(0.5, 2.5, 400), np.linspace(0.5, 1.5, 400)), -1).reshape(-1, 2)


def clusters(theta):
    """The expected numbers in eight bins of mass, from hundreds down to far below one."""
    return 200 * theta[..., :1] * np.exp(-theta[..., 1:] * np.arange(8) ** 1.1)


def poisson(theta, rng):
    return rng.poisson(clusters(theta))


def simulations(simulator, seed=0, size=800):
    theta = PRIOR.sample((size,), seed=seed)
    counts = torch.tensor(simulator(theta.numpy(), np.random.default_rng(seed)), dtype=torch.float64)
    return Simulations.of(theta, counts)


def assert_exact(posterior, log_likelihoods):
    weights = special.softmax(log_likelihoods)
    mean = weights @ GRID
    assert_moments(posterior, mean, np.sqrt(weights @ (GRID - mean) ** 2), shift=0.2, width=0.08)
    expected = special.logsumexp(log_likelihoods) - np.log(len(GRID))
    assert abs(posterior.log_evidence.value - expected) < 2.5 * posterior.log_evidence.error < 1


@pytest.mark.parametrize("trials", [1, 30, MANY_TRIALS])
def test_the_chance_of_a_count_is_scipys(trials):
    counts, log_rates = np.minimum([0, 1, 4, 25], trials), np.array([-3.0, 0.5, 1.0, 3.0])
    expected = stats.binom.logpmf(counts, trials, special.expit(log_rates - np.log(trials)))
    found = log_mass(*(torch.tensor(values, dtype=torch.float64) for values in (counts, trials, log_rates)))
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_regression_is_that_of_scikit_learn():
    from sklearn.linear_model import PoissonRegressor

    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (500, 2))
    counts = rng.poisson(np.exp(1 + x @ [2.0, -0.7])).astype(float)
    peer = PoissonRegressor(alpha=0, tol=1e-8).fit(x, counts)
    trials = torch.tensor(MANY_TRIALS, dtype=torch.float64)
    fit = CountFit.of(torch.tensor(x), [(0, 0), (1, 0), (0, 1)], torch.tensor(counts), trials, {})
    np.testing.assert_allclose(fit.coefficients, [peer.intercept_, *peer.coef_], atol=0.005)


@pytest.mark.parametrize("trials", [1, 12, 500])
def test_the_number_of_trials_is_found(trials):
    rng = np.random.default_rng(1)
    x = rng.uniform(-1, 1, (1500, 2))
    counts = rng.binomial(trials, special.expit(2 * x[:, 0] - x[:, 1] ** 2)).astype(float)
    assert float(fit_count(torch.tensor(x), 2, torch.tensor(counts)).trials) == pytest.approx(trials, rel=0.1)


@pytest.mark.slow
def test_rare_counts_in_the_last_bins_give_the_exact_posterior_and_survive_a_file(tmp_path):
    observed = [310, 92, 27, 4, 0, 1, 0, 1]
    model = td.train(poisson, PRIOR, 600, observed=observed, batched=True)
    assert "Poisson" in model.likelihood.description
    assert_exact(posterior := model.posterior(), stats.poisson.logpmf(observed, clusters(GRID)).sum(1))
    assert not posterior.warnings
    model.save(tmp_path / "model")
    assert torch.equal(td.load(tmp_path / "model").log_likelihood(GRID[::97]), model.log_likelihood(GRID[::97]))


@pytest.mark.parametrize("observed", [np.zeros(8), clusters(np.array([1.5, 1.0])) / 200], ids=["zeros", "not whole"])
def test_an_observation_of_nothing_or_of_expected_numbers(observed):
    rates = clusters(GRID) / 200
    model = td.train(lambda theta, rng: rng.poisson(clusters(theta) / 200), PRIOR, 2000, batched=True)
    assert_exact(model.posterior(observed), (observed * np.log(rates) - rates - special.gammaln(observed + 1)).sum(1))


def test_an_impossible_count_is_warned_of():
    model = td.train(poisson, PRIOR, 600, batched=True)
    assert "Poisson" in model.likelihood.description
    assert not model.posterior([310, 92, 27, 4, 0, 1, 0, 0]).warnings
    assert "No parameters" in " ".join(model.posterior([310, 92, 27, 4, -1, 1, 0, 0]).warnings)


def test_counts_that_are_often_zero_do_not_pass_for_noiseless():
    model = td.train(lambda theta, rng: rng.poisson(40 * max(theta[0] - 0.5, 0), 2), {"signal": stats.uniform()}, 1000)
    assert not model.posterior([1, 0]).warnings


def test_a_slope_across_a_ridge_is_found():
    rng = np.random.default_rng(2)
    along, across = rng.normal(size=(2, 800))
    theta = torch.tensor(np.column_stack([1.5 + 0.1 * along, 1 + 0.1 * along + 0.002 * across]))
    counts = torch.tensor(rng.poisson(3 * np.exp(0.2 * across))[:, None], dtype=torch.float64)
    rates = fit_rates(Simulations.of(theta, counts), PRIOR, Random(0, CPU))
    drawn = rates.sample(theta.new_tensor([[1.5, 1.004]]).expand(20_000, -1), Random(0, CPU))
    assert float(drawn.mean()) == pytest.approx(3 * np.exp(0.4), rel=0.1)


OTHER_NOISE = {
    "too much scatter": lambda theta, rng: rng.poisson(clusters(theta) * rng.gamma(50, 1 / 50, (len(theta), 8))),
    "sample variance": lambda theta, rng: rng.poisson(clusters(theta) * rng.normal(1, 0.05, (len(theta), 1))),
    "a fixed total": lambda theta, rng: rng.multinomial(60, special.softmax(np.log(clusters(theta)), 1)),
    "empty fields": lambda theta, rng: poisson(theta, rng) * (rng.random((len(theta), 1)) > 0.02),
    "rounded values": lambda theta, rng: rng.normal(20 + clusters(theta), 3).round(),
    "cumulative counts": lambda theta, rng: poisson(theta, rng).cumsum(1),
}


@pytest.mark.parametrize("kind", OTHER_NOISE)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_counts_with_other_noise_are_left_to_the_other_fits(kind, seed):
    rows = simulations(OTHER_NOISE[kind], seed)
    assert are_counts(rows)
    assert fit_rates(rows, PRIOR, Random(seed, CPU)) is None


@pytest.mark.slow
def test_poisson_counts_are_seldom_turned_down():
    assert sum(fit_rates(simulations(poisson, seed), PRIOR, Random(seed, CPU)) is None for seed in range(10)) <= 1


def test_the_outlying_rows_of_a_round_do_not_make_constant_noise_seem_to_vary():
    random = Random(0, CPU)
    inputs = random.normal(600, 2) * torch.where(random.uniform(600, 1) < 0.1, 4.0, 1.0)
    assert sum(moments_vary(inputs, random.normal(600, 8), random) for _ in range(50)) <= 3
    assert moments_vary(inputs, random.normal(600, 8) * (0.15 * inputs[:, :1].clamp(-2, 2)).exp(), random)
