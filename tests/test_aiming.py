"""Where rounds draw their simulations, and the polynomial on draws that crowd together as theirs do."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import torchdelfi as td
from torchdelfi.core.mixture import Mixture
from torchdelfi.core.seeding import Random
from torchdelfi.estimators import polynomial
from torchdelfi.posterior.proposal import Proposal
from torchdelfi.posterior.smc import Target
from torchdelfi.priors.parameters import as_parameters
from torchdelfi.priors.unbounded import Unbounded

WIDTH = 0.01


def aimed_draws(log_likelihood):
    """In widths of the posterior, under a standard normal prior on four parameters."""
    prior, device = as_parameters({name: stats.norm() for name in "abcd"}).inferred, torch.device("cpu")
    target = Target(prior, Unbounded.of(prior, device), lambda theta: log_likelihood(theta / WIDTH))
    return Proposal.around(target, prior, Random(0, device)).sample((4000,), seed=0) / WIDTH


def test_a_gaussian_posterior_is_widened():
    draws = aimed_draws(lambda z: -0.5 * z.square().sum(-1))
    expected = stats.norm.ppf(0.75) / math.sqrt(0.6)  # the wide copies and the prior's draws add about a tenth
    assert expected < draws.abs().median() < 1.2 * expected


def test_the_heavy_tail_of_a_likelihood_does_not_take_the_round():
    """A shoulder six times as wide as the peak holds 3% of the posterior, and would hold 68% at the power 0.6."""

    def log_likelihood(z):
        peak = -0.5 * z.square().sum(-1)
        return torch.logaddexp(peak, peak / 6**2 + math.log(0.03 / 6**4))

    assert (aimed_draws(log_likelihood).norm(dim=1) < 5).double().mean() > 0.6


def crowded(rng):
    return torch.from_numpy(np.vstack([rng.uniform(-1, 1, (60, 5)), rng.normal(0, 0.15, (540, 5)).clip(-1, 1)]))


@pytest.mark.parametrize("seed", range(3))
def test_a_few_noisy_rows_far_out_do_not_bend_the_polynomial(seed):
    rng = np.random.default_rng(seed)
    x, fresh = crowded(rng), crowded(rng)
    noise = (0.05 + 3 * x[:, :4].square()) * torch.from_numpy(rng.normal(size=(600, 4)))
    selection = polynomial.select(x, 5, x[:, :4] + noise, torch.arange(600))
    fit = polynomial.LeastSquares(x, selection, x[:, :4] + noise)
    errors = polynomial.features(fresh, selection.exponents) @ fit.coefficients - fresh[:, :4]
    assert errors.square().mean() < noise.square().mean()


def test_a_polynomial_still_grows_to_a_high_degree():
    rng = np.random.default_rng(0)
    x, fresh = (torch.from_numpy(rng.uniform(-1, 1, (500, 2))) for _ in range(2))
    targets = torch.sin(4 * x[:, :1] + x[:, 1:]) + 0.01 * torch.from_numpy(rng.normal(size=(500, 1)))
    selection = polynomial.select(x, 2, targets, torch.arange(500))
    fitted = (
        polynomial.features(fresh, selection.exponents) @ polynomial.LeastSquares(x, selection, targets).coefficients
    )
    assert (fitted - torch.sin(4 * fresh[:, :1] + fresh[:, 1:])).std() < 0.01


def test_a_round_is_aimed_although_the_quick_search_misses_the_posterior(monkeypatch):
    elsewhere = Mixture(torch.zeros(1).double(), torch.full((1, 2), -2.0).double(), 1e-4 * torch.eye(2).double()[None])
    monkeypatch.setattr("torchdelfi.posterior.proposal.rough_mixture", lambda target, random: elsewhere)
    prior = {"a": stats.norm(), "b": stats.norm()}
    model = td.train(lambda theta, rng: rng.normal(theta, 0.05), prior, 200, observed=[1.0, 1.0], rounds=2)
    aimed = model.training.theta[model.training.round == 1]
    assert ((aimed - 1).norm(dim=1) < 0.3).double().mean() > 0.8
