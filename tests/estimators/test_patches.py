"""A patch stays local."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchdelfi as td
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Simulations
from torchdelfi.core.tensors import CPU
from torchdelfi.estimators.fitting import fit_likelihood
from torchdelfi.estimators.patches import Patched
from torchdelfi.selection.focus import focus_of


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_in_many_dimensions_a_patch_does_not_take_the_posterior_s_simulations(seed):
    """Three rounds close in on the origin. The mean bends far from it, where a few scattered rows are fitted badly."""
    rng = np.random.default_rng(seed)
    theta = np.r_[rng.uniform(-6, 6, (250, 12)), rng.normal(0, 2, (250, 12)), rng.normal(0, 1, (500, 12))]
    x = torch.tensor(theta + rng.normal(size=theta.shape) + 0.1 * (theta[:, :1] - 2).clip(0) ** 3)
    theta, rounds, prior = (
        torch.tensor(theta),
        torch.arange(1000) // 250,
        {str(i): stats.uniform(-6, 12) for i in range(12)},
    )
    simulations = Simulations.of(theta, x, round=rounds, near=(focus := focus_of(theta, rounds)).contains(theta))
    density = fit_likelihood(simulations, td.Prior(prior), td.MDN(), None, Random(0, CPU), focus=focus).density
    assert not isinstance(density, Patched) or density.patch.region.contains(theta[500:]).double().mean() < 0.1
