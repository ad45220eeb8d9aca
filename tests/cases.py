"""A linear Gaussian problem whose posterior and evidence have closed forms."""

from pathlib import Path

import numpy as np
import torch
from scipy import special, stats
from torch.distributions import Normal

from torchdelfi.compression.learning import read_by
from torchdelfi.compression.protocol import Task
from torchdelfi.compression.schema import PILOT
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Simulations
from torchdelfi.core.tensors import CPU
from torchdelfi.data.reading import many_simulations
from torchdelfi.features.by_part import ByPart, FeatureSet
from torchdelfi.features.protocol import VALUES

ROOT = Path(__file__).parents[1]
MATRIX = np.array([[1.0, 0.5], [-0.4, 1.0], [0.7, 0.7]])
NOISE = 0.4
PRIOR = {"a": Normal(0.0, 1.0), "b": Normal(0.0, 1.0)}
OBSERVED = np.array([0.6, -0.7, 0.2])


def linear(theta, rng):
    return rng.normal(theta @ MATRIX.T, NOISE)


def draws(size, seed=0, matrix=MATRIX, noise=NOISE):
    rng = np.random.default_rng(seed)
    theta = rng.normal(size=(size, matrix.shape[1]))
    return theta, rng.normal(theta @ matrix.T, noise)


def exact(observed=OBSERVED, matrix=MATRIX, noise=NOISE):
    """The mean, the standard deviations and the log-evidence under a standard normal prior."""
    covariance = np.linalg.inv(np.eye(matrix.shape[1]) + matrix.T @ matrix / noise**2)
    marginal = stats.multivariate_normal(cov=matrix @ matrix.T + noise**2 * np.eye(len(matrix)))
    return covariance @ matrix.T @ observed / noise**2, np.sqrt(covariance.diagonal()), marginal.logpdf(observed)


def assert_moments(posterior, mean, std, *_, shift=0.25, width=0.12):
    samples = posterior.sample((6000,)).cpu().numpy()
    assert np.abs((samples.mean(0) - np.asarray(mean)) / np.asarray(std)).max() < shift
    assert np.abs(samples.std(0) / np.asarray(std) - 1).max() < width


def grid_moments(grid, log_density):
    weights = np.exp(log_density - log_density.max())
    return np.average(grid, weights=weights), np.sqrt(np.cov(grid, aweights=weights, ddof=0))


def flagged(findings):
    return {finding.name for finding in findings if finding.passed is False}


DESIGN, TRUTH = np.random.default_rng(0).normal(size=(120, 8)), np.full((1, 8), 0.4)


def detections(theta, rng):
    """The yes-or-no answers of a logistic regression on `DESIGN`, for a batch."""
    return (rng.random((len(theta), len(DESIGN))) < special.expit(theta @ DESIGN.T)).astype(float)


def task_of(theta, *parts, near=np.inf):
    """The first so many rows are `near`."""
    edges, rows = np.cumsum([0, *(part.shape[1] for part in parts)]).tolist(), torch.arange(len(theta))
    sets = tuple(FeatureSet(f"part {i}", VALUES, *edges[i : i + 2]) for i in range(len(parts)))
    table = Simulations.of(torch.tensor(theta), torch.tensor(np.hstack(parts)).double(), near=rows < near)
    return Task(**table.fields(), feature_sets=sets, random=Random(0, CPU))


def read(theta, simulations):
    """The task that the default compressor makes of raw simulations."""
    data = many_simulations(simulations, "the data")
    features = ByPart.of(data[:PILOT])
    table = Simulations.of(torch.tensor(theta), features(data))
    return read_by(features, Task(**table.fields(), feature_sets=(), random=Random(0, CPU)))
