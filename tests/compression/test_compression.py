import numpy as np
import pytest
import torch
from cases import PRIOR, assert_moments, draws, exact, grid_moments
from scipy import stats
from torch.distributions import MultivariateNormal, Poisson

import torchdelfi as td
from torchdelfi.compression.scores.analytic import Setting
from torchdelfi.core.tensors import CPU

pytestmark = pytest.mark.slow

WIDE = np.random.default_rng(1).normal(size=(60, 2))
NOISE = 2.0
OBSERVED = draws(1, 5, WIDE, NOISE)[1][0]
EXACT = exact(OBSERVED, WIDE, NOISE)
GRID = torch.linspace(0, 1, 5, dtype=torch.float64)


def wide(theta, rng):
    return rng.normal(theta @ WIDE.T, NOISE)


def mean(theta):
    return theta[0] * GRID + torch.sin(theta[1] * GRID)


def covariance(theta):
    return torch.exp(theta[1]) * torch.eye(5) + theta[0] ** 2 * GRID.outer(GRID)


def test_the_gaussian_score_with_its_covariance_term_is_the_gradient_of_the_likelihood():
    fiducial = torch.tensor([0.7, -0.3], dtype=torch.float64, requires_grad=True)
    compressor = td.GaussianScore(mean, covariance, fiducial.detach()).build(Setting(td.Parameters(PRIOR), None, CPU))
    centre = MultivariateNormal(mean(fiducial).detach(), covariance(fiducial).detach())

    def divergence(theta):
        return torch.distributions.kl_divergence(centre, MultivariateNormal(mean(theta), covariance(theta)))

    fisher, data = torch.autograd.functional.hessian(divergence, fiducial), GRID**2 - 1
    (score,) = torch.autograd.grad(MultivariateNormal(mean(fiducial), covariance(fiducial)).log_prob(data), fiducial)
    expected = fiducial + torch.linalg.solve(fisher + torch.eye(2), score - fiducial)
    torch.testing.assert_close(compressor(data), expected.detach())


def test_the_score_of_any_likelihood(tmp_path):
    """Poisson counts under a gamma prior have a gamma posterior."""
    score = td.LikelihoodScore(lambda theta, data: Poisson(theta[0]).log_prob(data).sum())
    observed, prior = np.random.default_rng(0).poisson(4.0, 30), {"rate": stats.gamma(8, scale=0.5)}
    model = td.train(lambda theta, rng: rng.poisson(theta[0], 30), prior, 600, observed=observed, compressor=score)
    truth = stats.gamma(8 + observed.sum(), scale=1 / 32)
    assert_moments(model.posterior(), truth.mean(), truth.std())
    model.save(tmp_path / "model")
    torch.testing.assert_close(
        td.load(tmp_path / "model", compressor=score).compressor(observed), model.observed_summary
    )


@pytest.mark.parametrize("compressor", ["auto", "linear", "neural", "score"])
def test_compression_from_simulations_keeps_the_information(compressor, tmp_path):
    calls = []

    def counted(theta, rng):
        calls.extend(theta)
        return wide(theta, rng)

    model = td.train(counted, PRIOR, 3000, observed=OBSERVED, rounds=1, compressor=compressor, batched=True)
    assert len(calls) == model.record.simulations == 3000
    assert len(model.observed_summary) == 2
    assert_moments(model.posterior(), *EXACT, shift=0.35)
    model.save(tmp_path / "model")
    torch.testing.assert_close(td.load(tmp_path / "model").compressor(OBSERVED), model.observed_summary)


@pytest.mark.parametrize("compressor", ["auto", td.SimulatedScore([0, 1], covariance_term=True)])
def test_information_in_the_variance_is_kept(compressor):
    observed, prior = np.random.default_rng(0).normal(0, 1, 12), {"mu": stats.norm(), "sigma": stats.uniform(0.5, 1.5)}
    options = {"observed": observed, "compressor": compressor, "batched": True, "rounds": 1}
    model = td.train(
        lambda theta, rng: rng.normal(theta[:, :1], theta[:, 1:], (len(theta), 12)), prior, 3000, **options
    )
    mu, sigma = np.meshgrid(np.linspace(-3, 3, 301), np.linspace(0.5, 2, 301))
    log_density = stats.norm.logpdf(observed[:, None, None], mu, sigma).sum(0) + stats.norm.logpdf(mu)
    exact = np.array([grid_moments(own.ravel(), log_density.ravel()) for own in (mu, sigma)]).T
    assert_moments(model.posterior(), *exact, shift=0.5, width=0.25)


def test_the_score_from_arrays():
    rng, steps = np.random.default_rng(0), np.array([0.1, 0.2])
    noise = rng.normal(0, NOISE, (2, 5, 60))
    moves = (WIDE * steps).T[:, None]
    score = td.ArrayScore([0, 0], rng.normal(0, NOISE, (500, 60)), noise - moves, noise + moves, steps)
    assert_moments(td.fit(*draws(1000, 0, WIDE, NOISE), PRIOR, compressor=score).posterior(OBSERVED), *EXACT, shift=0.4)


def test_a_learned_map_does_not_pass_on_its_overfitting():
    """With more data values than simulations, a naive fit would claim to know theta."""
    matrix = 0.05 * np.random.default_rng(0).normal(size=(400, 2))
    model = td.fit(*draws(150, 0, matrix, 1.0), PRIOR)
    theta, data = draws(25, 1, matrix, 1.0)
    chains = [model.posterior(row).survey.numpy() for row in data]
    errors = [(truth - chain.mean(0)) / chain.std(0) for truth, chain in zip(theta, chains, strict=True)]
    assert 0.7 < np.std(errors) < 1.3
    assert "learned linear map" in repr(model)


@pytest.mark.parametrize("failing", [0.0, 0.6])
def test_common_seeds_give_the_map_of_long_data(failing, tmp_path):
    """Without them, 300 simulations cannot find two directions among 1,000 values."""
    matrix = 0.06 * np.random.default_rng(0).normal(size=(1000, 2))
    observed = draws(1, 1, matrix, 1.0)[1][0]

    def simulator(theta, rng):
        return rng.normal(matrix @ theta) * (np.nan if rng.random() < failing else 1)

    models = [td.train(simulator, PRIOR, 300, observed=observed, rounds=1, store=tmp_path, seed=3) for _ in range(2)]
    assert torch.equal(models[0].observed_summary, models[1].observed_summary)
    if not failing:
        assert "share a seed" in repr(models[0])
        assert_moments(models[0].posterior(), *exact(observed, matrix, 1.0), shift=0.5)


def test_a_function_as_the_compressor_is_asked_for_again(tmp_path):
    def least_squares(data):
        return np.linalg.pinv(WIDE) @ data

    td.train(wide, PRIOR, 600, observed=OBSERVED, rounds=1, compressor=least_squares).save(path := tmp_path / "model")
    assert_moments(td.load(path).posterior(), *EXACT)
    with pytest.raises(td.InputError, match="least_squares"):
        td.load(path).posterior(OBSERVED + 1)
    with pytest.raises(td.InputError, match="does not give the summaries"):
        td.load(path, compressor=lambda data: data[:2])
    other = OBSERVED + 0.3 * WIDE[:, 0]
    assert_moments(td.load(path, compressor=least_squares).posterior(other), *exact(other, WIDE, NOISE))


def test_a_function_as_the_first_step_gets_the_simulators_shape():
    def images(theta, rng):
        return np.sinh(wide(theta, rng)).reshape(6, 10)

    def flattened(image):
        assert image.shape == (6, 10)
        return np.arcsinh(image).ravel()

    options = {"observed": np.sinh(OBSERVED).reshape(6, 10), "rounds": 1, "compressor": (flattened, "score")}
    assert_moments(td.train(images, PRIOR, 2000, **options).posterior(), *EXACT, shift=0.45)


def test_a_few_telling_values_are_found_among_heavy_tailed_idle_ones():
    rng = np.random.default_rng(0)
    theta, data = rng.normal(size=(400, 2)), 30 * rng.standard_t(1, (400, 60)) * rng.standard_t(2, (400, 1))
    data[:, 7], data[:, 41] = rng.normal(theta[:, 0], 0.5), rng.normal(0, np.exp(theta[:, 1]))
    model = td.fit(theta, data, PRIOR)
    assert "2 of 60" in model.compressor.description and model.compressor(data[0]).tolist() == data[0, [7, 41]].tolist()
    # Values that are each too faint to stand out are not idle together.
    faint = rng.normal(size=(400, 60)) + 0.1 * theta[:, 1:]
    faint[:, 7] = data[:, 7]
    assert "of 60" not in td.fit(theta, faint, PRIOR).compressor.description


def test_short_data_stay_uncompressed(model):
    assert model.compressor.description == "no compression"


def test_an_outlier_does_not_pull_the_learned_summary(tmp_path):
    noise, prior = stats.t(2, scale=0.1), {"level": stats.uniform(-2, 4)}
    td.train(lambda theta, rng: theta + noise.rvs(30, random_state=rng), prior, 600).save(tmp_path / "model")
    observed = 0.5 + noise.rvs(30, random_state=4)
    observed[7] = 12.0
    grid = np.linspace(0, 1, 2001)
    exact = grid_moments(grid, noise.logpdf(observed[:, None] - grid).sum(0))
    assert_moments(td.load(tmp_path / "model").posterior(observed), *exact, shift=0.6, width=0.2)


def test_rounds_add_summaries_that_are_learned_near_the_posterior(tmp_path):
    def line(centre):
        return np.exp(-0.5 * ((np.linspace(0, 1, 40) - centre) / 0.08) ** 2)

    prior, grid = {"centre": stats.uniform(0.1, 0.8)}, np.linspace(0.1, 0.9, 4001)
    observed = np.random.default_rng(0).normal(line(0.4), 0.15)
    exact = grid_moments(grid, stats.norm.logpdf(observed, line(grid[:, None]), 0.15).sum(1))
    model = td.train(lambda theta, rng: rng.normal(line(theta), 0.15), prior, 900, observed=observed, rounds=3)
    model.save(tmp_path / "model")
    assert torch.equal(td.load(tmp_path / "model").compressor(observed + 0.1), model.compressor(observed + 0.1))
    assert "near the posterior" in model.compressor.description
    assert_moments(model.posterior(), *exact, shift=0.4, width=0.15)


def test_rounds_add_no_summary_to_a_map_that_keeps_everything():
    """The difference of two leave-one-out fits would seem to tell theta, and make the posterior too narrow."""
    matrix = np.random.default_rng(2).normal(size=(120, 2))
    observed = draws(1, 5, matrix, NOISE)[1][0]
    model = td.train(lambda theta, rng: rng.normal(matrix @ theta, NOISE), PRIOR, 600, observed=observed)
    assert len(model.compressor(observed)) == 2
    assert_moments(model.posterior(), *exact(observed, matrix, NOISE), shift=0.4, width=0.15)


def test_the_size_of_the_noise_is_read_beside_a_larger_signal(tmp_path):
    rng, x = np.random.default_rng(0), np.linspace(-1, 1, 300)
    theta = rng.uniform([-3, -3], [3, 0], (900, 2))
    prior = {"slope": stats.uniform(-3, 6), "log_noise": stats.uniform(-3, 3)}
    td.fit(theta, rng.normal(theta[:, :1] * x, np.exp(theta[:, 1:])), prior).save(tmp_path / "model")
    observed = rng.normal(1.5 * x, np.exp(-2.0))
    (slope,), (squares,) = np.linalg.lstsq(x[:, None], observed)[:2]
    noise = np.sqrt(squares / len(x))
    exact = np.array([slope, np.log(noise)]), np.array([noise / np.linalg.norm(x), (2 * len(x)) ** -0.5])
    assert_moments(td.load(tmp_path / "model").posterior(observed), *exact, shift=0.6, width=0.2)


def test_correlations_between_neighbouring_values_are_read(tmp_path):
    """An autoregressive series of unit variance, in which no single value depends on the parameter."""

    def series(correlation, rng):
        values = rng.normal(size=(150, len(correlation)))
        for i in range(1, len(values)):
            values[i] = correlation * values[i - 1] + np.sqrt(1 - correlation**2) * values[i]
        return values.T

    rng, grid = np.random.default_rng(0), np.linspace(-0.8, 0.8, 801)[:, None]
    theta, truths = rng.uniform(-0.8, 0.8, 800), rng.uniform(-0.6, 0.6, 30)
    td.fit(theta[:, None], series(theta, rng), {"correlation": stats.uniform(-0.8, 1.6)}).save(tmp_path / "model")
    model, errors, ratios = td.load(tmp_path / "model"), [], []
    for truth, observed in zip(truths, series(truths, rng), strict=True):
        log_density = stats.norm.logpdf(observed[1:], grid * observed[:-1], np.sqrt(1 - grid**2)).sum(1)
        samples = model.posterior(observed).survey.numpy()
        errors.append((samples.mean() - truth) / samples.std())
        ratios.append(samples.std() / grid_moments(grid[:, 0], log_density)[1])
    assert 0.9 < np.median(ratios) < 1.3  # the prior is six times as wide as the exact posterior
    assert 0.6 < np.sqrt(np.mean(np.square(errors))) < 1.4
