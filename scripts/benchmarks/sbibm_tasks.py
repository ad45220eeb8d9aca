"""The ten tasks of Lueckmann et al. (2021), written from their definitions. Each simulator takes a batch."""

from functools import cache, partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special, stats
from scipy.integrate import solve_ivp

from torchdelfi.priors.parameters import Parameters
from torchdelfi.priors.prior import Prior
from torchdelfi.problems.problem import Problem
from torchdelfi.problems.tasks import TASKS, slcp

Array = np.ndarray


def _gaussian_mixture(theta: Array, rng: Generator) -> Array:
    return rng.normal(theta, rng.choice([1.0, 0.1], (len(theta), 1)))


def _logarithms_at(times: Array, start: list[float], rates: Any, count: int) -> Array:
    """Solves d ln(x) / dt = rates(x) for a batch at once. The result has shape (count, variables, times)."""
    solution = solve_ivp(
        lambda _, flat: np.ravel(rates(*np.exp(flat.clip(max=30)).reshape(len(start), count))),
        (0, times[-1]),
        np.log(start).repeat(count),
        t_eval=times,
        rtol=1e-7,
        atol=1e-7,
    )
    return solution.y.reshape(len(start), count, len(times)).swapaxes(0, 1)


def _sir(theta: Array, rng: Generator) -> Array:
    """The infected among 1,000 people who are tested every 17 days, of a million with one first case."""
    contact, recovery = theta.T

    def rates(susceptible: Array, infected: Array) -> list[Array]:
        return [-contact * infected, contact * susceptible - recovery]

    shares = np.exp(_logarithms_at(17.0 * np.arange(10), [1 - 1e-6, 1e-6], rates, len(theta))[:, 1])
    return rng.binomial(1000, shares.clip(max=1))


def _lotka_volterra(theta: Array, rng: Generator) -> Array:
    birth, predation, death, growth = theta.T

    def rates(prey: Array, predators: Array) -> list[Array]:
        return [birth - predation * predators, growth * prey - death]

    logarithms = _logarithms_at(2.1 * np.arange(10), [30, 1], rates, len(theta)).reshape(len(theta), -1)
    return rng.lognormal(logarithms.clip(np.log(1e-10), np.log(1e4)), 0.1)


def _glm(raw: bool, theta: Array, rng: Generator) -> Array:
    """100 spikes or silences of a neuron that filters a fixed stimulus, or their ten sufficient statistics."""
    stimulus = np.random.RandomState(42).randn(100)
    design = np.column_stack([np.ones(100), *(np.pad(stimulus, (lag, 0))[:100] for lag in range(9))])
    spikes = (rng.random((len(theta), 100)) < special.expit(theta @ design.T)).astype(float)
    return spikes if raw else spikes @ design


def _glm_prior() -> Prior:
    """It favours smooth filters."""
    difference = np.eye(9) - np.eye(9, k=-1)
    roughness = difference @ difference + np.diag(np.sqrt(np.arange(9) / 9))
    precision = np.pad(roughness.T @ roughness, (1, 0))
    precision[0, 0] = 0.5
    covariance = np.linalg.inv(precision)
    return Prior.truncated_gaussian(np.zeros(10), (covariance + covariance.T) / 2)


@cache
def _distractors() -> tuple[Array, Array, Array]:
    """The centres and scales of twenty Student distributions in 92 dimensions, and the order of all 100 values."""
    rng = np.random.RandomState(42)
    centres = 15 * rng.normal(size=(20, 92))
    scales = [3 * (np.tril(rng.normal(size=(92, 92))) + np.diag(np.exp(rng.normal(size=92)))) for _ in range(20)]
    return centres, np.array(scales), rng.permutation(100)


def _slcp_distractors(theta: Array, rng: Generator) -> Array:
    (centres, scales, order), chosen = _distractors(), rng.integers(20, size=len(theta))
    noise = rng.normal(size=(len(theta), 92)) / np.sqrt(rng.chisquare(2, (len(theta), 1)) / 2)
    return np.hstack([slcp(theta, rng), centres[chosen] + (scales[chosen] @ noise[..., None])[..., 0]])[:, order]


def _problem(simulator: Any, prior: Prior | list[Any]) -> Problem:
    named = prior if isinstance(prior, Prior) else {f"theta_{i + 1}": marginal for i, marginal in enumerate(prior)}
    return Problem(simulator, Parameters(named), batched=True)


def _built_in(name: str) -> Problem:
    return _problem(TASKS[name].simulator, TASKS[name].prior())


SBIBM = {
    "gaussian_linear": _problem(TASKS["gaussian_linear_uniform"].simulator, [stats.norm(0, 0.1**0.5)] * 10),
    "gaussian_linear_uniform": _built_in("gaussian_linear_uniform"),
    "gaussian_mixture": _problem(_gaussian_mixture, [stats.uniform(-10, 20)] * 2),
    "two_moons": _built_in("two_moons"),
    "sir": _problem(_sir, [stats.lognorm(0.5, scale=0.4), stats.lognorm(0.2, scale=0.125)]),
    "slcp": _built_in("slcp"),
    "bernoulli_glm": _problem(partial(_glm, False), _glm_prior()),
    "bernoulli_glm_raw": _problem(partial(_glm, True), _glm_prior()),
    "lotka_volterra": _problem(
        _lotka_volterra, [stats.lognorm(0.5, scale=np.exp(log_median)) for log_median in (-0.125, -3) * 2]
    ),
    "slcp_distractors": _problem(_slcp_distractors, TASKS["slcp"].prior()),
}
