"""Inputs that break tools of this kind."""

import gc

import numpy as np
import pytest
import torch
from cases import MATRIX, NOISE, OBSERVED, PRIOR, assert_moments, draws, exact, flagged, linear
from scipy import stats

import torchdelfi as td
from torchdelfi.core.seeding import Random

BOTH = pytest.mark.parametrize("estimator", ["mdn", "gmm"])


def grid_answer(grid, density):
    weights = density / density.sum()
    mean = weights @ grid
    return mean, np.sqrt(weights @ (grid - mean) ** 2), np.log(np.trapezoid(density, grid))


@BOTH
@pytest.mark.parametrize("shape", [(1, 1), (4, 1), (1, 3)])
def test_any_number_of_parameters_and_summaries(shape, estimator):
    matrix, observed = np.linspace(0.5, 1, np.prod(shape)).reshape(shape), np.full(shape[0], 0.4)
    prior = torch.distributions.Normal(torch.zeros(shape[1]), torch.ones(shape[1]))
    theta, data = draws(1500, 0, matrix)
    posterior = td.fit(theta.squeeze(), data.squeeze(), prior, estimator=estimator).posterior(observed)
    assert posterior.sample((7,)).shape == (7, shape[1])
    assert_moments(posterior, *exact(observed, matrix))


@pytest.mark.parametrize(("estimator", "copies"), [("mdn", 1), ("gmm", 1), ("mdn", 10)])
def test_units_do_not_matter(estimator, copies):
    (theta, data), units = draws(600, 0, np.tile(MATRIX, (copies, 1))), np.array([1e-9, 1e15])
    prior, observed = {name: stats.norm(0, unit) for name, unit in zip("ab", units, strict=True)}, data[0]
    plain = td.fit(theta, data, PRIOR, estimator=estimator).posterior(observed).chain.numpy()
    scaled = td.fit(theta * units, data * 1e-20, prior, estimator=estimator).posterior(observed * 1e-20)
    assert_moments(scaled, plain.mean(0) * units, plain.std(0) * units, shift=0.06, width=0.04)


@BOTH
def test_constant_and_duplicated_columns(estimator):
    def padded(rows):
        return np.column_stack([rows, np.full(len(rows), 7.0), rows[:, 0], rows[:, 1] - 2 * rows[:, 2]])

    theta, data = draws(1000)
    model = td.fit(theta, padded(data), PRIOR, estimator=estimator)
    assert "without 3 constant or redundant" in repr(model)
    assert_moments(model.posterior(padded(OBSERVED[None])), *exact())


def test_a_singular_covariance_in_the_score():
    matrix = np.vstack([MATRIX, MATRIX[:1]])
    covariance = NOISE**2 * np.eye(3)[[0, 1, 2, 0]][:, [0, 1, 2, 0]]
    score = td.GaussianScore(lambda theta: torch.from_numpy(matrix) @ theta, covariance)
    model = td.train(lambda theta, rng: linear(theta, rng)[[0, 1, 2, 0]], PRIOR, 800, compressor=score)
    assert_moments(model.posterior(OBSERVED[[0, 1, 2, 0]]), *exact())


@BOTH
def test_a_few_wild_simulations(estimator):
    theta, data = draws(1000)
    data[::200] += 5000 * NOISE
    model = td.fit(theta, data, PRIOR, estimator=estimator)
    assert "5 simulations lay far" in repr(model)
    assert_moments(model.posterior(OBSERVED), *exact())


def test_integer_counts():
    model = td.train(lambda theta, rng: rng.poisson(theta[0]), {"rate": stats.gamma(3, scale=2)}, 2000)
    posterior, truth = model.posterior([4]), stats.gamma(7, scale=2 / 3)
    assert_moments(posterior, truth.mean(), truth.std())
    assert posterior.log_evidence.value == pytest.approx(stats.nbinom.logpmf(4, 3, 1 / 3), abs=0.15)


@pytest.mark.parametrize("compressor", ["auto", "score", "gaussian"])
def test_an_unconstrained_parameter_keeps_its_prior(compressor):
    if compressor == "gaussian":
        compressor = td.GaussianScore(lambda theta: theta[0].expand(20), np.ones(20))
    prior, options = {"a": stats.norm(), "b": stats.uniform(0, 1)}, {"observed": np.linspace(-1, 2, 20), "rounds": 1}
    model = td.train(lambda theta, rng: rng.normal(theta[0], 1, 20), prior, 1500, compressor=compressor, **options)
    assert_moments(model.posterior(), [10 / 21, 0.5], [21**-0.5, 12**-0.5])


def test_a_posterior_in_a_corner():
    prior = {name: stats.uniform(0, 1) for name in "ab"}
    model = td.train(lambda theta, rng: rng.normal(theta, 0.02), prior, 1000, observed=[0.0, 1.0])
    posterior, half = model.posterior(), stats.halfnorm(0, 0.02)
    assert_moments(posterior, [half.mean(), 1 - half.mean()], [half.std()] * 2)
    assert posterior.chain.min() >= 0 and posterior.chain.max() <= 1


@pytest.mark.parametrize("function", [lambda x: x, np.sinh], ids=["linear", "curved"])
@pytest.mark.slow
def test_a_posterior_a_thousand_times_narrower_than_the_prior(function):
    truth = np.array([0.3, -1.1])
    model = td.train(lambda theta, rng: function(rng.normal(theta, 1e-3)), PRIOR, 1000, observed=function(truth))
    assert_moments(model.posterior(), truth, [1e-3] * 2)


@pytest.mark.parametrize(("observed", "message"), [([0, np.nan, 0], "NaN"), ([0, 0], "must have 3 values, got 2")])
def test_a_bad_observation(model, observed, message):
    with pytest.raises(td.InputError, match=message):
        model.posterior(observed)


@BOTH
@pytest.mark.parametrize("direction", [MATRIX[:, 0], np.cross(*MATRIX.T)], ids=["along", "across"])
def test_an_observation_far_from_every_simulation(direction, estimator):
    model = td.fit(*draws(400), PRIOR, estimator=estimator)
    with pytest.warns(td.DelfiWarning, match="extrapolation"):
        assert "extrapolation" in flagged(model.posterior(50 * direction).findings)


def test_parameters_that_were_not_drawn_from_the_prior():
    rng = np.random.default_rng(0)
    theta = rng.uniform(-3, 4, (1000, 2))
    assert_moments(td.fit(theta, linear(theta, rng), PRIOR).posterior(OBSERVED), *exact())
    with pytest.raises(td.InputError, match="do not follow the prior"):
        td.fit(theta, linear(theta, rng), PRIOR, estimator="gmm")
    with pytest.raises(td.InputError, match="outside the prior"):
        td.fit(theta, linear(theta, rng), dict.fromkeys("ab", stats.uniform(-3, 6)), estimator="gmm")
    with pytest.warns(td.DelfiWarning, match="beyond the simulations"):
        td.fit(theta / 5, linear(theta / 5, rng), PRIOR)


@BOTH
@pytest.mark.parametrize("raises", [False, True])
def test_failures_that_depend_on_theta_are_allowed_for(estimator, raises):
    def fragile(theta, rng):
        if rng.random() < stats.norm.cdf(2 * theta[0]):
            return 1 // 0 if raises else np.nan
        return rng.normal(theta[0], 1.0)

    with pytest.warns(td.DelfiWarning, match="(?s)simulations failed.*" + ("ZeroDivisionError" if raises else "NaN")):
        model = td.train(fragile, {"a": stats.norm()}, 2500, estimator=estimator)
    assert 1150 < model.record.failures < 1350
    grid = np.linspace(-6, 6, 1001)
    answer = grid_answer(grid, stats.norm.pdf(grid) * stats.norm.pdf(0.3, grid) * stats.norm.sf(2 * grid))
    posterior = model.posterior([0.3])
    assert_moments(posterior, *answer)
    assert posterior.log_evidence.value == pytest.approx(answer[2], abs=0.15)


def test_a_simulator_that_always_fails_stops_at_once():
    calls = []
    with pytest.raises(td.SimulatorError, match="ZeroDivisionError"):
        td.train(lambda theta: calls.append(1) or 1 // 0, PRIOR, 10_000)
    assert len(calls) <= 32


def test_a_change_of_length_names_the_call():
    sizes = iter([3] * 40 + [4])
    with pytest.raises(td.SimulatorError, match="simulation 40 returned 4 values, but earlier ones have 3"):
        td.train(lambda theta: np.random.randn(next(sizes)), PRIOR)


@pytest.mark.slow
def test_many_fits_keep_nothing_alive_and_write_nothing(tmp_path, monkeypatch):
    def tensors_after(fits):
        for seed in range(fits):
            td.fit(*draws(60, seed), PRIOR, seed=seed)
        gc.collect()
        return sum(type(thing) is torch.Tensor for thing in gc.get_objects())

    monkeypatch.chdir(tmp_path)
    assert tensors_after(2) == tensors_after(30)
    assert list(tmp_path.iterdir()) == []


def test_yes_or_no_answers(tmp_path):
    td.train(lambda theta, rng: rng.random(10) < theta, {"p": stats.uniform()}, 1000).save(tmp_path / "model")
    posterior = td.load(tmp_path / "model").posterior([1] * 9 + [0])
    assert_moments(posterior, stats.beta(10, 2).mean(), stats.beta(10, 2).std(), shift=0.3, width=0.2)
    assert posterior.log_evidence.value == pytest.approx(np.log(1 / 110), abs=0.4)


def test_low_counts_under_a_prior_that_spans_decades():
    prior = stats.loguniform(0.01, 100)
    model = td.train(lambda theta, rng: rng.poisson(theta[0], 3), {"rate": prior}, 1000)
    rates = prior.ppf((np.arange(5000) + 0.5) / 5000)
    for observed in ([30, 41, 35], [0, 0, 0]):
        weights = stats.poisson.pmf(np.array(observed)[:, None], rates).prod(0)
        mean, posterior = np.average(rates, weights=weights), model.posterior(observed)
        assert_moments(posterior, mean, np.sqrt(np.cov(rates, aweights=weights, ddof=0)), shift=0.3, width=0.2)
        assert posterior.log_evidence.value == pytest.approx(np.log(weights.mean()), abs=0.3)
    assert "log_{10}" in posterior.plot().axes[0].get_xlabel()
    theta = torch.full((20_000, 1), 0.5, dtype=torch.float64)
    empty = (model.likelihood.sample(theta, Random(0, theta.device)) == 0).all(1).double().mean()
    assert float(empty) == pytest.approx(float(model.log_likelihood([0.5], [0, 0, 0]).exp()), abs=0.01)
