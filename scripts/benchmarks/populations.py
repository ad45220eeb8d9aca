"""Populations and many trials, against closed forms."""

import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch.distributions import Normal

from benchmarks.bench import Bench, Row, timed
from benchmarks.black_boxes import Array
from torchdelfi.checks.measures import nats_lost
from torchdelfi.inference.api import train
from torchdelfi.model.model import Model
from torchdelfi.populations.inference import population
from torchdelfi.posterior.posterior import Posterior

_SIMULATIONS, _SOFTNESS = 20_000, 0.5
_HYPERPRIOR = {"mu": stats.uniform(-2, 4), "sigma": stats.uniform(0, 2)}
_MIXING = np.random.default_rng(0).normal(size=(3, 6))


def _measured(has_selection: bool, theta: Array, rng: np.random.Generator) -> dict[str, float]:
    y = rng.normal(theta[0], error := rng.uniform(0.5, 1.5))
    return {"y": np.nan if has_selection and rng.normal(y, _SOFTNESS) < 0 else y, "error": error}


@cache
def _model(has_selection: bool, seed: int) -> Model:
    prior = {"x": stats.uniform(-6, 12)}
    return train(partial(_measured, has_selection), prior, _SIMULATIONS, given=["error"], seed=seed, takes="numpy")


def _scored(infer: Callable[[], Posterior], log_density: Callable[[Array], Array]) -> Row:
    """Compare a posterior with the exact one, which is importance-sampled from a Student's t around it."""
    result, seconds = timed(infer)
    ours, rng = result.chain, np.random.default_rng(0)
    proposal = stats.multivariate_t(ours.mean(0).numpy(), ours.T.cov().numpy(), df=4, seed=rng)
    points = proposal.rvs(20_000)
    log_weights = np.concatenate([log_density(some) for some in np.array_split(points, 200)])
    log_weights += result.prior.log_prob(points).numpy() - proposal.logpdf(points)
    exact = torch.from_numpy(rng.choice(points, len(points), p=special.softmax(log_weights)))
    return {
        "lost": nats_lost(ours, exact),
        "stated": result.error,
        "times as wide": float((ours.std(0) / exact.std(0)).mean()),
        "off by": float(((ours.mean(0) - exact.mean(0)) / ours.std(0)).abs().max()),
        "seconds": seconds,
    }


def _objects(count: int, has_selection: bool, seed: int) -> Row:
    rng = np.random.default_rng(seed)
    drawn = [_measured(has_selection, x, rng) for x in rng.normal(0.3, 1, (3 * count, 1))]
    y, error = np.array([[*each.values()] for each in drawn if np.isfinite(each["y"])][:count]).T

    def normal(p: Any) -> Normal:
        return Normal(p["mu"], p["sigma"])

    def log_density(points: Array) -> Array:
        mu, width = points[:, :1], np.hypot(points[:, 1:], error)
        detected = special.log_ndtr(mu / np.hypot(width, _SOFTNESS)) if has_selection else 0
        return (stats.norm.logpdf(y, mu, width) - detected).sum(1)

    model = _model(has_selection, seed)
    return _scored(lambda: population(model, {"y": y, "error": error}, normal, _HYPERPRIOR), log_density)


def _trials(count: int, seed: int) -> Row:
    def simulator(theta: Array, rng: np.random.Generator) -> Array:
        return rng.normal(np.sin(theta @ _MIXING), 0.5)

    model = train(simulator, dict.fromkeys("abc", stats.uniform(-1, 2)), _SIMULATIONS // 2, seed=seed)
    data = simulator(np.tile([0.2, 0.1, -0.3], (count, 1)), np.random.default_rng(seed))
    return _scored(
        lambda: model.posterior(data, independent=True),
        lambda points: stats.norm.logpdf(data.mean(0), np.sin(points @ _MIXING), 0.5 / count**0.5).sum(1),
    )


def populations(bench: Bench) -> list[Row]:
    cases = {
        "1,000 objects": partial(_objects, 1000, False),
        "1,000 objects, with selection": partial(_objects, 1000, True),
        "10,000 objects, with selection": partial(_objects, 10_000, True),
        "1,000 trials": partial(_trials, 1000),
    }
    with warnings.catch_warnings(action="ignore"):
        return [row for case, measure in cases.items() for row in bench.rows(case, measure)]
