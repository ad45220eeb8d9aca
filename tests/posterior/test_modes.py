"""Posteriors with thin modes that are far apart."""

import math

import pytest
import torch
from scipy import stats

import torchdelfi as td
from torchdelfi.core.seeding import Random
from torchdelfi.core.tensors import CPU
from torchdelfi.posterior import modes
from torchdelfi.posterior.proposal import rough_mixture
from torchdelfi.posterior.sampler import Sampler
from torchdelfi.posterior.smc import Target
from torchdelfi.priors.unbounded import Unbounded
from torchdelfi.stats.mixture import Mixture

PRIOR = td.Prior({f"p{number}": stats.norm() for number in range(6)})
MEANS = torch.tensor([[-1.0] * 6, [1.0] * 6]).double()


def mixture(shares, widths):
    covariances = torch.tensor(widths).double()[:, None, None] ** 2 * torch.eye(6)
    return Mixture(torch.tensor(shares).double().log(), MEANS, covariances)


def target(shares, widths=(0.1, 0.002)):
    """The posterior is exactly a mixture, with an evidence of one. Tempering from the prior misses its thin mode."""
    exact = mixture(shares, widths)

    def log_likelihood(theta):
        return (exact.log_prob(theta[0]) - PRIOR.log_prob(theta[0]))[None]

    coordinates = Unbounded.between(PRIOR.low, PRIOR.high, 0 * MEANS[0], MEANS[1], CPU)
    return Target(PRIOR, coordinates, log_likelihood, mixture([0.5, 0.5], [0.3, 0.03]))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_each_mode_of_the_guide_gets_its_exact_weight(seed):
    sampler = Sampler.of(target([0.6, 0.4]), random := Random(seed, CPU))
    samples = sampler.sample(4000, random)[0]
    thin = samples[samples[:, 0] > 0]
    assert len(thin) / 4000 == pytest.approx(0.4, abs=0.04) and thin.std(0).mean() == pytest.approx(0.002, rel=0.1)
    assert sampler.healthy and abs(sampler.log_evidence) < 0.05


@pytest.mark.parametrize(("mass", "least", "most"), [(1e-3, 0.15, 0.4), (1e-20, 0.0, 0.01)])
def test_a_light_mode_is_proposed_until_it_is_ruled_out(mass, least, most):
    draws = rough_mixture(target([mass, 1 - mass], (0.03, 0.03)), random := Random(0, CPU)).sample(2000, random)
    assert least <= (draws[:, 0] < 0).double().mean() < most


def test_a_mode_at_the_bound_of_an_angle_is_looked_for_at_the_other():
    prior = td.Prior(
        {"phase": stats.uniform(0, 2 * math.pi), "degrees": stats.uniform(-180, 360), "x": stats.uniform()}
    )
    coordinates, random = Unbounded.of(prior, CPU), Random(0, CPU)
    middle = coordinates.forward(torch.tensor([[0.05, 90.0, 0.01]]).double())
    start = Mixture(torch.zeros(1).double(), middle, torch.diag(torch.tensor([0.4, 0.05, 0.4]).double() ** 2)[None])
    draws = coordinates.backward(modes.across_the_bounds(start, prior.turns > 0).sample(2000, random))
    assert prior.turns.tolist() == pytest.approx([2 * math.pi, 360, 0])
    assert 0.1 < (draws[:, 0] > 6).double().mean() < 0.4 and draws[:, 1].min() > 0 and draws[:, 2].max() < 0.5
