"""The sparse polynomial grows where the mean bends, and only there."""

import numpy as np
import pytest
import torch

from torchdelfi.stats import polynomial


def crowded(rng):
    return torch.from_numpy(np.vstack([rng.uniform(-1, 1, (60, 5)), rng.normal(0, 0.15, (540, 5)).clip(-1, 1)]))


@pytest.mark.parametrize("seed", range(3))
def test_a_few_noisy_rows_far_out_do_not_bend_the_polynomial(seed):
    rng = np.random.default_rng(seed)
    x, fresh = crowded(rng), crowded(rng)
    noise = (0.05 + 3 * x[:, :4].square()) * torch.from_numpy(rng.normal(size=(600, 4)))
    selection = polynomial.select(x, 5, x[:, :4] + noise, torch.arange(600))
    fit = polynomial.PolynomialFit(x, selection, x[:, :4] + noise)
    errors = polynomial.features(fresh, selection.exponents) @ fit.coefficients - fresh[:, :4]
    assert errors.square().mean() < noise.square().mean()


def test_a_polynomial_still_grows_to_a_high_degree():
    rng = np.random.default_rng(0)
    x, fresh = (torch.from_numpy(rng.uniform(-1, 1, (500, 2))) for _ in range(2))
    targets = torch.sin(4 * x[:, :1] + x[:, 1:]) + 0.01 * torch.from_numpy(rng.normal(size=(500, 1)))
    selection = polynomial.select(x, 2, targets, torch.arange(500))
    fitted = (
        polynomial.features(fresh, selection.exponents) @ polynomial.PolynomialFit(x, selection, targets).coefficients
    )
    assert (fitted - torch.sin(4 * fresh[:, :1] + fresh[:, 1:])).std() < 0.01
