"""A narrow second mode, which the first round meets only a few times."""

import numpy as np
import pytest
import torch
from cases import OBSERVED, PRIOR, linear
from scipy import stats

import torchdelfi as td
from torchdelfi.inference import loop

pytestmark = pytest.mark.slow

ISLAND, RADIUS = np.array([8.0, 7.0]), 0.7  # which repeats the data of (2, 3), and so holds 48% of that posterior


def simulator(theta, rng):
    return rng.normal(theta - (ISLAND - [2, 3]) * (np.linalg.norm(theta - ISLAND) < RADIUS), 0.3)


@pytest.mark.parametrize("seed", range(3))
def test_the_island_gets_simulations_and_mass(seed):
    model = td.train(simulator, dict.fromkeys("ab", stats.uniform(0, 10)), 1000, observed=[2.0, 3.0], seed=seed)
    simulated, samples = (
        (each - torch.from_numpy(ISLAND)).norm(dim=1) < RADIUS
        for each in (model.training.theta, model.posterior().chain)
    )
    assert simulated.sum() > 80 and 0.2 < samples.double().mean() < 0.6


@pytest.mark.parametrize("seed", range(3))
def test_the_island_has_its_mass_after_one_round(seed):
    prior = dict.fromkeys("ab", stats.uniform(0, 10))
    chain = td.train(simulator, prior, 1000, observed=[2.0, 3.0], rounds=1, seed=seed).posterior().chain
    assert 0.25 < ((chain - torch.from_numpy(ISLAND)).norm(dim=1) < 2 * RADIUS).double().mean() < 0.65


def test_two_narrow_resonances_are_found_in_a_flat_response():
    def resonances(theta, rng):
        return rng.normal(np.exp(-4 * ((theta - [[8, 7], [2, 3]]) ** 2).sum(1)).sum(keepdims=True), 0.1)

    chain = td.train(resonances, dict.fromkeys("ab", stats.uniform(0, 10)), 1000).posterior([1.0]).chain
    shares = (torch.cdist(chain, chain.new_tensor([[8, 7], [2, 3]])) < 1).double().mean(0)
    assert shares.min() > 0.25 and shares.sum() > 0.85


@pytest.mark.parametrize("seed", range(4))
def test_heavy_tails_get_no_patch(seed):
    model = td.train(lambda theta, rng: theta + 0.3 * rng.standard_t(3, 2), PRIOR, 1000, seed=seed)
    assert "local Gaussian" not in model.likelihood.description


def test_the_flank_of_a_single_mode_has_no_lookalikes(monkeypatch):
    counts = []
    monkeypatch.setattr(loop, "also_around", lambda proposal, theta: counts.append(len(theta)) or proposal)
    for seed in range(5):
        td.train(linear, PRIOR, 1000, observed=OBSERVED, seed=seed)
    assert counts == [0] * 15
