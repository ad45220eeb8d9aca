"""A problem of six parameters whose mean is curved, and whose posterior can be sampled exactly.

The data are linear in u, where each u_i is theta_i plus a function of the parameter before. The Jacobian is one.
"""

import numpy as np
import torch
from scipy import stats

from torchdelfi.checks.measures import nats_lost

NAMES = [f"p{number}" for number in range(6)]
PRIOR = {name: stats.norm() for name in NAMES}
MATRIX, NOISE = np.random.default_rng(0).normal(size=(6, 40)), 0.5
TRUTH = np.array([0.5, -0.8, 0.3, 1.0, -0.4, 0.6])


def bend(before):
    return 0.6 * np.sin(2 * before) + 0.3 * before**2


def mean(theta):
    theta = np.asarray(theta)
    return np.concatenate([theta[..., :1], theta[..., 1:] + bend(theta[..., :-1])], -1) @ MATRIX


def simulator(theta, rng):
    return rng.normal(mean(theta), NOISE)


OBSERVED = simulator(TRUTH, np.random.default_rng(1))


def exact(observed=OBSERVED, log_likelihood=None, noise=NOISE, widening=1.0, size=6000, blur=0.0):
    """Sample the posterior by importance resampling from least squares.

    A `log_likelihood` takes the means. A `blur` is further noise along one vector of u.
    """
    rng, covariance = np.random.default_rng(0), np.linalg.inv(MATRIX @ MATRIX.T)
    gaussian = stats.multivariate_normal(covariance @ MATRIX @ observed, (widening * noise) ** 2 * covariance)
    u = gaussian.rvs(100_000, rng) + blur * rng.normal(size=(100_000, 1))
    theta = u.copy()
    for i in range(1, 6):
        theta[:, i] -= bend(theta[:, i - 1])
    logs = -0.5 * (theta**2).sum(1) + (log_likelihood(u @ MATRIX) - gaussian.logpdf(u) if log_likelihood else 0)
    weights = np.exp(logs - logs.max())
    return torch.from_numpy(rng.choice(theta, size, p=weights / weights.sum()))


def lost(model, samples=None, observed=None):
    return nats_lost(model.posterior(observed).sample((6000,)).cpu()[:, :6], exact() if samples is None else samples)


def is_emulated(model):
    return model.likelihood.trend is not None
