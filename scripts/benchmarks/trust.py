"""Whether the errors and the warnings mean what they say."""

import statistics
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from benchmarks.bench import Bench, Row, timed
from torchdelfi.core.seeding import seeded_globals
from torchdelfi.estimators.gmm import GMM
from torchdelfi.evidence.nested import bayes_factor
from torchdelfi.problems.builtin import problem
from torchdelfi.problems.tasks import TASKS
from torchdelfi.validation.check import check

_RUNS = 20


def _mock_jla(seed: int) -> Any:
    case = problem("jla")
    with seeded_globals(1000 + seed):
        return replace(case, observed=case.simulator())


def _jla_evidence(simulations: int, seed: int, **options: Any) -> Row:
    case = _mock_jla(seed)
    model = case.train(simulations, seed=seed, **options)
    return _compared(model.posterior().log_evidence, case.exact(case.observed, model.compressor).log_evidence)


def _moons_evidence(seed: int) -> Row:
    """The exact evidence is the likelihood's mean over a fine grid."""
    observed = TASKS["two_moons"].observation(1000 + seed)
    first, second = np.meshgrid(*[np.linspace(-1, 1, 4001)[1::2]] * 2)
    across, along = observed[0] - 0.25 + np.abs(first + second) / 2**0.5, observed[1] - (second - first) / 2**0.5
    radius = np.hypot(across, along)
    density = (across > 0) * np.exp(-0.5 * ((radius - 0.1) / 0.01) ** 2) / (0.01 * (2 * np.pi) ** 0.5 * np.pi * radius)
    model = replace(problem("two_moons"), observed=observed).train(1000, seed=seed, rounds=1)
    return _compared(model.posterior().log_evidence, float(np.log(density.mean())))


def _compared(estimate: Any, exact: float) -> Row:
    error = abs(estimate.value - exact)
    within = {f"within {k} σ": float(error < k * estimate.error) for k in (1, 2)}
    return {"mean error": error, "mean claimed": estimate.error} | within


def evidence(bench: Bench) -> list[Row]:
    """Each run has its own seed and its own observation from the prior."""
    cases: dict[str, Any] = {
        "JLA, MDN, 1,000 from the prior": partial(_jla_evidence, 1000, rounds=1),
        "JLA, MDN, 1,000 in 4 rounds": partial(_jla_evidence, 1000),
        "JLA, GMM of 12, 10,000": partial(_jla_evidence, 10_000, estimator=GMM(12)),
        "two_moons, MDN, 1,000 from the prior": _moons_evidence,
    }
    return [row for case, measure in cases.items() for row in bench.rows(case, measure, _RUNS, statistics.mean)]


def bayes(bench: Bench) -> list[Row]:
    def measure(seed: int) -> Row:
        cases = problem("jla", fixed={"w0": -1.0}), problem("jla")
        free = cases[1].train(20_000, rounds=1, seed=seed)
        found = bayes_factor(cases[0].train(20_000, rounds=1, seed=seed + 100, compressor=free.compressor), free)
        row = {"ln B": found.value, "error of ln B": found.error}
        for name, compressor in (("exact ln B of the summaries", free.compressor), ("exact ln B of all data", None)):
            first, second = (case.exact(case.observed, compressor).log_evidence for case in cases if case.exact)
            row[name] = first - second
        return row

    return bench.rows("flat ΛCDM over wCDM on JLA", measure)


def alarms(bench: Bench) -> list[Row]:
    """The share of sound runs that any check flags. Each has its own observation from the prior."""

    def measure(rounds: int, seed: int) -> Row:
        model = _mock_jla(seed).train(1000, rounds=rounds, seed=seed)
        findings, seconds = timed(partial(check, model, seed=seed))
        flags = {"flagged by the quick checks": model.posterior().findings, "flagged by any": findings}
        return {name: float(any(f.passed is False for f in checked)) for name, checked in flags.items()} | {
            "seconds": seconds
        }

    cases = {"JLA, 1,000 from the prior": 1, "JLA, 1,000 in 4 rounds": 4}
    return [row for case, n in cases.items() for row in bench.rows(case, partial(measure, n), _RUNS, statistics.mean)]
