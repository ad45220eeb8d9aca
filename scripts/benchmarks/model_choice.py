"""The accuracy of Bayes factors and of a discrete parameter's probabilities, against exact ones."""

import math
import statistics
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats

import torchdelfi as td
from benchmarks.bench import Bench, Row, timed
from benchmarks.model_problems import CONTESTS, Contest

_MODERATE = 6.0  # the largest ln B whose distance from the exact one is shown; beyond it only coverage matters
_RARE = 0.003, 0.03  # the range of the probabilities that are tested
_GRID = 2000  # quantiles of the continuous parameter, for the exact probabilities


def _compared(contest: Contest, seed: int) -> Row:
    observed = contest.observation(seed)
    with warnings.catch_warnings(action="ignore"):
        result, seconds = timed(partial(td.compare_models, contest.models, observed, seed=seed, **contest.options))
    exact = {name: rival.log_evidence(observed) for name, rival in contest.rivals.items()}
    first, *others = exact
    factors = [(exact[first] - exact[name], result.bayes_factor(first, name)) for name in others]
    return {"factors": [(truth, each.value, each.error, each.bound) for truth, each in factors], "seconds": seconds}


def models(bench: Bench) -> list[Row]:
    """Each run has its own observation and seed, and 2,000 simulations of each model."""

    def row(case: str, runs: list[Row]) -> Row:
        factors = [each for run in runs for each in run["factors"]]
        misses = [abs(value - truth) for truth, value, *_ in factors if abs(truth) <= _MODERATE]
        is_covered = (
            abs(value - truth) < 2 * error if bound is None else truth / bound > 1
            for truth, value, error, bound in factors
        )
        return {
            "case": case,
            "median miss": statistics.median(misses) if misses else math.nan,
            "within 0.5": f"{sum(miss < 0.5 for miss in misses)} of {len(misses)}",
            "median stated error": statistics.median(e for truth, _, e, _ in factors if abs(truth) <= _MODERATE)
            if misses
            else math.nan,
            "covered": f"{sum(is_covered)} of {len(factors)}",
            "seconds": statistics.median(run["seconds"] for run in runs),
        }

    found = {case: runs for case, make in CONTESTS.items() if (runs := bench.runs(case, partial(_compared, make())))}
    return [
        *(row(case, runs) for case, runs in found.items()),
        row("all", [run for runs in found.values() for run in runs]),
    ]


def _sum_of_masses(lightest: Any, ordering: Any) -> np.ndarray:
    """Of three neutrinos, in eV."""
    middle = np.hypot(lightest, np.where(ordering == 0, 0.0086, 0.0492))
    return np.asarray(lightest + middle + np.hypot(lightest, 0.05))[..., None]


_X = np.linspace(-1, 1, 60)
_TEMPLATES = np.stack([0 * _X, np.exp(-0.5 * ((_X - 0.3) / 0.05) ** 2), 0.5 * _X, 0.6 * (_X * _X - 0.33)])
# The prior of a continuous parameter and of a discrete one, the mean, the noise, and the truth.
DISCRETE: dict[str, tuple[Any, Any, Callable[..., np.ndarray], float, tuple[float, int]]] = {
    "the ordering of neutrinos": (stats.uniform(0, 0.1), stats.bernoulli(0.5), _sum_of_masses, 0.02, (0.0, 0)),
    "a Poisson number of sources": (
        stats.uniform(0.5, 1),
        stats.poisson(12),
        lambda flux, count: np.stack([flux * count, 10 * flux], -1),
        0.4,
        (1.0, 9),
    ),
    "one of four templates in 60 values": (
        stats.norm(),
        stats.randint(0, 4),
        lambda level, k: level[..., None] + 0.35 * _TEMPLATES[k.astype(int)],
        0.3,
        (0.5, 2),
    ),
}


def _rare_values(case: str, simulations: int, seed: int) -> Row:
    """Draw observations until one leaves some value a probability near 1%, and compare ours with that."""
    (continuous, discrete, mean, noise, truth), rng = DISCRETE[case], np.random.default_rng(1000 + seed)
    values = np.arange(discrete.ppf(1e-9), discrete.ppf(1 - 1e-9) + 1)
    means = mean(*np.meshgrid(continuous.ppf((np.arange(_GRID) + 0.5) / _GRID), values))

    def simulator(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(mean(*theta), noise)

    exact = np.zeros(1)
    while not (is_rare := (exact > _RARE[0]) & (exact < _RARE[1])).any():
        observed = simulator(np.array(truth), rng)
        log_likelihoods = -0.5 * np.square((observed - means) / noise).sum(2)
        exact = special.softmax(special.logsumexp(log_likelihoods, 1) + discrete.logpmf(values))
    with warnings.catch_warnings(action="ignore"):
        model = td.train(simulator, {"x": continuous, "k": discrete}, simulations, observed=observed, seed=seed)
        found = model.posterior().probabilities("k")
    return {
        "errors": [abs(found.get(value, 0) / p - 1) for value, p in zip(values[is_rare], exact[is_rare], strict=True)]
    }


def discrete(bench: Bench) -> list[Row]:
    """The relative errors of the probabilities between 0.3% and 3%."""
    rows = []
    for case in DISCRETE:
        for simulations in (1000, 4000):
            runs = bench.runs(f"{case} {simulations}", partial(_rare_values, case, simulations))
            if errors := [float(error) for run in runs for error in run["errors"]]:
                within = f"{sum(error < 1 / 3 for error in errors)} of {len(errors)}"
                figures = {"median relative error": statistics.median(errors), "within a third": within}
                rows.append({"case": case, "simulations": simulations} | figures)
    return rows
