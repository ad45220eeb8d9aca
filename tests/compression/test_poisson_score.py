"""The best fit under learned Poisson rates, and the smoothing of a spectrum's slopes."""

import numpy as np
import pytest
import torch
from cases import task_of
from scipy import optimize

from torchdelfi.compression.candidates.poisson_score import poisson_score
from torchdelfi.compression.compressor import through
from torchdelfi.stats import wavelets
from torchdelfi.stats.shrinkage import denoised, smoothed

ENERGY = np.linspace(0.5, 3, 120)


def rates(theta):
    return 3 * np.exp(theta[..., :1] - (1 + theta[..., 1:] / 2) * np.log(ENERGY)) + 0.1


def test_the_estimates_are_those_of_the_exact_poisson_likelihood():
    rng = np.random.default_rng(0)
    theta = rng.uniform(-1, 1, (800, 2))
    fit, counts = poisson_score(task_of(theta, rng.poisson(rates(theta))), 3), rng.poisson(rates(theta[:60] / 2))
    ours = through(fit.stages, torch.tensor(counts).double()).numpy() * theta.std(0) + theta.mean(0)

    def cost(point, seen):  # with the local prior, which has twice the precision of the simulations
        return (rates(point) - seen * np.log(rates(point))).sum() + (
            ((point - theta.mean(0)) / theta.std(0)) ** 2
        ).sum()

    exact = np.array([optimize.minimize(cost, [0, 0], (seen,)).x for seen in counts])
    assert ((ours - exact).std(0) < 0.25 * (exact - theta[:60] / 2).std(0)).all()


@pytest.mark.parametrize("values", [np.full(20, 0.5), np.arange(20) % 2, np.arange(20) - 1, np.arange(5)])
def test_it_applies_only_to_many_counts(values):
    assert poisson_score(task_of(np.random.default_rng(0).normal(size=(50, 1)), np.tile(values, (50, 1))), 3) is None


@pytest.mark.parametrize("length", [9, 64, 111, 444])
def test_the_wavelets_are_orthonormal(length):
    unit = torch.eye(length).double()
    levels = wavelets.transform(unit)
    assert torch.allclose(torch.cat(levels) @ torch.cat(levels).T, unit) and torch.allclose(
        wavelets.inverse(levels), unit
    )


def test_a_smooth_slope_is_smoothed_and_a_sparse_one_is_not():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 400)
    truth = torch.tensor(
        np.c_[2 * np.sin(5 * x) + 6 * np.exp(-(((x - 0.6) / 0.02) ** 2)), 8.0 * (rng.random(400) < 0.05)]
    )
    seen = truth + torch.tensor(rng.normal(size=truth.shape))
    ours, plain = ((each(seen) - truth).square().mean(0) for each in (smoothed, denoised))
    assert ours[0] < 0.3 * plain[0] and ours[1] == plain[1]
