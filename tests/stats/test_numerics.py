"""The arithmetic that is written for speed, against plain forms of it."""

import numpy as np
import pytest
import torch
from scipy import special, stats

from torchdelfi.compression.emulation.kernel import fitted_metric
from torchdelfi.stats import shrinkage
from torchdelfi.stats.covariance import SparseWhitening
from torchdelfi.stats.densities import log_sum_exp
from torchdelfi.stats.mixture import Mixture


def test_a_sum_of_exponentials_over_any_range():
    values = np.random.default_rng(0).normal(size=(6, 5)) * [1, 30, 1e3, 1, 1]
    values[:3, 3] = values[:, 4] = -np.inf
    np.testing.assert_allclose(log_sum_exp(torch.tensor(values), 0), special.logsumexp(values, 0), rtol=1e-14)


def test_the_density_of_a_mixture():
    rng = np.random.default_rng(0)
    weights, means, points = rng.dirichlet(np.ones(4)), rng.normal(size=(4, 3)), 20 * rng.normal(size=(1500, 3))
    covariances = stats.wishart.rvs(5, np.eye(3), 4, rng)
    each = [stats.multivariate_normal.logpdf(points, *moments) for moments in zip(means, covariances, strict=True)]
    mixture = Mixture(*map(torch.tensor, (np.log(weights), means, covariances)))
    np.testing.assert_allclose(mixture.log_prob(torch.tensor(points)), special.logsumexp(each, 0, weights[:, None]))


@pytest.mark.parametrize("seed", range(2))
def test_the_lengths_of_a_gaussian_process_are_found(seed):
    rng, metric = np.random.default_rng(seed), np.array([[2.0, 0.0], [0.3, 0.5]])
    points = rng.normal(size=(150, 2))
    kernel = np.exp(-0.5 * np.square((points[:, None] - points) @ metric).sum(2))
    features = np.linalg.cholesky(kernel + 0.05 * np.eye(150)) @ rng.normal(size=(150, 12))
    np.testing.assert_allclose(fitted_metric(torch.tensor(points), torch.tensor(features)), metric, atol=0.15)


def test_features_with_different_numbers_of_neighbours_become_white():
    place = np.arange(150)
    factor = np.linalg.inv(
        np.eye(150) - sum(np.eye(150, k=-lag) * 0.3 * (place % 4 >= lag)[:, None] for lag in (1, 2, 3))
    )
    noise = torch.tensor(np.random.default_rng(0).normal(size=(2000, 150)) @ factor.T)
    white = SparseWhitening.of(noise, noise.std(0), len(noise))(torch.tensor(factor.T))
    np.testing.assert_allclose(white.T @ white, np.eye(150), atol=0.15)


def test_each_column_is_shrunk_under_its_own_mixture():
    rng = np.random.default_rng(0)
    seen = rng.normal(size=(300, 2)) * np.column_stack([np.full(300, 1.5), np.where(rng.random(300) < 0.05, 10, 1)])
    variances, ours = 1 + np.array(shrinkage._VARIANCES), shrinkage.denoised(torch.tensor(seen))
    for column, shrunk in zip(seen.T, ours.T, strict=True):
        shares = np.ones((300, len(variances)))
        for _ in range(shrinkage._EM_STEPS):
            shares = shares.mean(0) * stats.norm.pdf(column[:, None], 0, variances**0.5)
            shares /= shares.sum(1, keepdims=True)
        np.testing.assert_allclose(shrunk, column * (shares @ (1 - 1 / variances)), rtol=1e-6)


def test_rounding_in_the_degrees_of_freedom_does_not_change_the_whitening():
    values = torch.tensor(np.random.default_rng(0).normal(size=(40, 5))) * 2.0 ** -torch.arange(5)
    noise = torch.cat([values, values.sum(1, keepdim=True)], 1)
    whole, nearly = (SparseWhitening.of(noise, noise.std(0), freedom)(noise) for freedom in (40.0, 40 - 1e-13))
    torch.testing.assert_close(whole, nearly)
