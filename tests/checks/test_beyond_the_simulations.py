"""Observations, forecasts and priors that reach beyond what was simulated."""

import numpy as np
import pytest
import torch
from cases import assert_moments, grid_moments
from scipy import stats
from torch.distributions import MultivariateNormal

import torchdelfi as td

pytestmark = pytest.mark.slow

BOX = {"mu": stats.uniform(-2, 4)}


def test_a_length_outside_the_simulated_ones_is_refused(tmp_path):
    td.train(lambda mu, rng: rng.normal(mu, 1, rng.integers(80, 121)), BOX, 500).save(tmp_path / "model")
    model, values = td.load(tmp_path / "model"), np.random.default_rng(0).normal(0.3, 1, 200)
    assert model.posterior(values[:100]).constraints()["mu"]["std"] == pytest.approx(0.1, rel=0.2)
    for length in (60, 200):
        with pytest.raises(td.InputError, match=f"has {length} rows.*outside the simulations.*80 to 120"):
            model.posterior(values[:length])
    with pytest.raises(td.InputError, match="outside the simulations"):
        model.log_likelihood([0.3], values[:60])
    with pytest.raises(td.InputError, match="trial 1 has 60 rows"):
        model.posterior([values[:100], values[140:]], independent=True)
    assert model.posteriors([values[:100], values[140:]]).flags["no result"].tolist() == [False, True]


def test_a_forecast_needs_error_bars_that_were_simulated():
    def measurement(mu, rng):
        error = rng.uniform(0.1, 0.5)
        return {"value": rng.normal(mu, error), "error": error}

    model = td.train(measurement, BOX, 1000, given=["error"])
    assert model.forecast([0.0], {"value": 0.0, "error": 0.2})["mu"]["std"] == pytest.approx(0.2, rel=0.1)
    with pytest.raises(td.InputError, match=r"outside those that were simulated \(error\)"):
        model.forecast([0.0], {"value": 0.0, "error": 0.001})
    with pytest.raises(td.InputError, match="error bars in `given`"):
        td.train(measurement, BOX, 200).forecast([0.0], {"value": 0.0, "error": 0.001})


@pytest.fixture(scope="module")
def boxed():
    return td.train(
        lambda theta, rng: rng.normal(theta, 0.3), BOX | {"nu": BOX["mu"]}, 1500, observed=[0.5, 0], rounds=1
    )


@pytest.mark.parametrize("prior", [stats.norm(0.1, 0.05), stats.norm(1, 0.3), stats.t(5, 0, 0.1), stats.expon(0, 0.2)])
def test_the_tails_of_a_new_prior_are_cut_off(boxed, prior):
    posterior, grid = boxed.posterior(prior={"mu": prior}, fixed={"nu": 0.0}), np.linspace(-2, 2, 4000)
    assert_moments(posterior, *grid_moments(grid, prior.logpdf(grid) + stats.norm.logpdf(0.5, grid, 0.3)))
    assert posterior.prior.high.tolist() == [2] and posterior.prior.sample((20_000,), seed=0).max() <= 2
    assert float(posterior.prior.log_prob(grid[:, None]).exp().sum()) * 4 / 3999 == pytest.approx(1, abs=0.005)


def test_so_are_those_of_a_joint_prior_but_not_a_real_share_of_one(boxed):
    tied = MultivariateNormal(torch.zeros(2), 0.01 * torch.tensor([[1.0, 0.8], [0.8, 1.0]]))
    precision = 1 / 0.0036 + 1 / 0.09
    posterior = boxed.posterior(prior=tied, fixed={"nu": 0.1})
    assert_moments(posterior, (0.08 / 0.0036 + 0.5 / 0.09) / precision, precision**-0.5)
    for prior in (stats.norm(0, 1), stats.norm(5, 0.1), stats.uniform(1, 1.1)):
        with pytest.raises(td.InputError, match="prior of mu reaches beyond"):
            boxed.posterior(prior={"mu": prior})
