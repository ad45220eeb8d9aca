"""Benchmark tasks. The first three are those of Lueckmann et al. (2021). Each simulator takes a batch."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from torchdelfi.core import names
from torchdelfi.priors.blocks import default_names
from torchdelfi.priors.prior import Prior


def two_moons(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    angle, radius = rng.uniform(-np.pi / 2, np.pi / 2, len(theta)), rng.normal(0.1, 0.01, len(theta))
    first = radius * np.cos(angle) + 0.25 - np.abs(theta.sum(1)) / np.sqrt(2)
    return np.column_stack([first, radius * np.sin(angle) + (theta[:, 1] - theta[:, 0]) / np.sqrt(2)])


def slcp(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Four draws from a two-dimensional Gaussian whose mean, widths and correlation are the parameters."""
    std = theta[:, 2:4] ** 2
    covariance = std[:, :, None] * std[:, None] * np.where(np.eye(2), 1.0, np.tanh(theta[:, 4, None, None]))
    factor = np.linalg.cholesky(covariance + 1e-6 * np.eye(2))
    return (theta[:, None, :2] + rng.normal(size=(len(theta), 4, 2)) @ factor.mT).reshape(len(theta), 8)


def gaussian_linear_uniform(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.normal(theta, np.sqrt(0.1))


def damped_wave(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A smooth, non-linear problem of six parameters: twelve noisy readings of a damped wave on a slope."""
    time = np.linspace(0, 3, 12)
    amplitude, decay, frequency, phase, level, slope = theta.T[:, :, None]
    wave = (
        (2 + 0.5 * amplitude)
        * np.exp(-(0.5 + 0.3 * decay) * time)
        * np.cos((2.5 + 0.4 * frequency) * time + 0.5 * phase)
    )
    return rng.normal(wave + 0.5 * level + 0.2 * slope * time, 0.1)


@dataclass(frozen=True)
class BenchmarkTask:
    """A simulator under a uniform prior on [-bound, bound] for each parameter."""

    simulator: Callable[[np.ndarray, np.random.Generator], np.ndarray]
    size: int
    bound: float

    def prior(self) -> Prior:
        return Prior({name: stats.uniform(-self.bound, 2 * self.bound) for name in default_names(self.size)})

    def observation(self, seed: int = 0) -> np.ndarray:
        """A simulation at a draw from the prior."""
        return self.simulator(self.prior().sample((1,), seed=seed).numpy(), np.random.default_rng(seed))[0]


_ALL = (
    BenchmarkTask(two_moons, 2, 1.0),
    BenchmarkTask(slcp, 5, 3.0),
    BenchmarkTask(gaussian_linear_uniform, 10, 1.0),
    BenchmarkTask(damped_wave, 6, 1.0),
)
TASKS = dict(zip(names.TASKS, _ALL, strict=True))
