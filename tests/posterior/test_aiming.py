"""Where rounds draw their simulations, and how their proposal guides the sampler."""

import math
from dataclasses import replace

import pytest
import torch
from scipy import stats

import torchdelfi as td
from torchdelfi.core.seeding import Random
from torchdelfi.core.tensors import CPU
from torchdelfi.posterior import smc
from torchdelfi.posterior.proposal import Proposal
from torchdelfi.posterior.sampler import FULL, Sampler
from torchdelfi.posterior.smc import Target, temper
from torchdelfi.priors.parameters import as_parameters
from torchdelfi.priors.unbounded import Unbounded
from torchdelfi.stats.mixture import Mixture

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


def test_a_round_is_aimed_although_the_quick_search_misses_the_posterior(monkeypatch):
    elsewhere = Mixture(torch.zeros(1).double(), torch.full((1, 2), -2.0).double(), 1e-4 * torch.eye(2).double()[None])
    monkeypatch.setattr("torchdelfi.posterior.proposal.rough_mixture", lambda target, random: elsewhere)
    prior = {"a": stats.norm(), "b": stats.norm()}
    model = td.train(lambda theta, rng: rng.normal(theta, 0.05), prior, 200, observed=[1.0, 1.0], rounds=2)
    aimed = model.training.theta[model.training.round == 1]
    assert ((aimed - 1).norm(dim=1) < 0.3).double().mean() > 0.8


CORNERS = torch.tensor([[1.0, 1.0, 0.0], [1.0, -1.0, 0.0], [-1.0, 1.0, 0.0], [-1.0, -1.0, 0.0]]).double()


def modes_at(means):
    weights = torch.zeros(len(means)).double().log_softmax(0)
    return Mixture(weights, means, 0.05**2 * torch.eye(3).double().repeat(len(means), 1, 1))


def tempered_with(guide):
    """The particles and the log-evidence of four equal modes under a standard normal prior, and the calls taken."""
    prior, device, calls = as_parameters({name: stats.norm() for name in "abc"}).inferred, torch.device("cpu"), []

    def log_likelihood(theta):
        calls.append(theta)
        return modes_at(CORNERS).log_prob(theta[0])[None]

    target = Target(prior, Unbounded.of(prior, device), log_likelihood, guide and guide.with_tails(0.5))
    particles, log_evidence, _ = temper(target, 4000, Random(0, device))
    return particles.z[0], float(log_evidence), len(calls)


@pytest.mark.parametrize("means", [CORNERS, CORNERS[:3], CORNERS[:1], CORNERS + 0.1, 2 * CORNERS])
def test_no_guide_biases_the_modes_or_the_evidence(means):
    z, log_evidence, _ = tempered_with(modes_at(means))
    distances, nearest = torch.cdist(z, CORNERS).min(1)
    assert (nearest.bincount(minlength=4) / len(z) - 0.25).abs().max() < 0.06
    assert float(distances.square().mean()) == pytest.approx(3 * 0.05**2, rel=0.1)
    assert log_evidence == pytest.approx(stats.norm(0, math.hypot(1, 0.05)).logpdf(CORNERS[0]).sum(), abs=0.15)


def test_a_good_guide_saves_calls_of_the_likelihood():
    assert tempered_with(modes_at(CORNERS))[2] < 0.8 * tempered_with(None)[2]


def test_a_share_of_each_round_is_drawn_from_the_prior():
    draws = WIDTH * aimed_draws(lambda z: -0.5 * z.square().sum(-1))
    far = (draws.norm(dim=1) > 1).double().mean()
    assert float(far) == pytest.approx(0.05 * stats.chi(4).sf(1), abs=0.012)


@pytest.mark.slow
def test_a_curved_posterior_of_fifteen_parameters_gets_enough_effective_draws():
    """Seven parameters each follow the square of another, so the evidence is a power of one integral."""
    prior, device = as_parameters({f"p{i}": stats.norm() for i in range(15)}).inferred, torch.device("cpu")

    def log_likelihood(theta):
        return -0.5 * ((theta[..., 1:14:2] - 0.4 * theta[..., 0:13:2].square()) / 0.25).square().sum(-1)

    target = Target(prior, Unbounded.of(prior, device), log_likelihood)
    plain, improved = (
        [Sampler.searched(target, replace(FULL, wanted=wanted), Random(seed, device)) for seed in range(3)]
        for wanted in (0, FULL.wanted)
    )
    grid = torch.linspace(-7, 7, 2001).double()
    density = torch.exp(-0.5 * grid**2 - 0.5 * (0.4 * grid**2) ** 2 / (1 + 0.25**2)) / math.sqrt(2 * math.pi)
    expected = 7 * math.log(torch.trapezoid(density, grid) * 0.25 / math.hypot(1, 0.25))
    before, after = (torch.cat([each.effective_size for each in runs]).median() for runs in (plain, improved))
    assert after > 3 * before and all(abs(each.log_evidence - expected) < 0.2 for each in improved)


def _gently_curved(device):
    prior, bends = td.Prior(dict.fromkeys("abcdefghijkl", stats.norm(0, 3))), torch.tensor([0.3, 0.15, 0, 0, 0, 0])

    def log_likelihood(theta):
        along, across = theta[..., ::2], theta[..., 1::2]
        return -(along**2 + ((across - bends.to(device) * along**2) / 0.3) ** 2).sum(-1) / 2

    return Target(prior, Unbounded.of(prior, device), log_likelihood)


@pytest.mark.slow
def test_no_single_draw_in_a_thin_tail_becomes_a_blob(device):
    target = _gently_curved(device)
    found = [Sampler.searched(target, FULL, Random(seed, device)) for seed in range(4)]
    assert max(each.log_weights.softmax(1).max() for each in found) < 0.005


@pytest.mark.parametrize("errors, healthy", [([-2, 0], True), ([-2, -2], False), ([2], False)])
def test_tempering_that_falls_short_of_the_draws_is_tried_again(errors, healthy, monkeypatch):
    temper, errors = smc.temper, iter(errors)

    def biased(*arguments):
        particles, log_evidence, stages = temper(*arguments)
        return particles, log_evidence + next(errors), stages

    monkeypatch.setattr(smc, "temper", biased)
    assert Sampler.searched(_gently_curved(CPU), FULL, Random(1, CPU)).healthy == healthy
