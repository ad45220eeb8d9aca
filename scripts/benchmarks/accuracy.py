"""Accuracy against exact posteriors."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.bench import Bench, Row, located, timed
from torchdelfi.checks import measures
from torchdelfi.core.names import COSMOLOGIES
from torchdelfi.core.seeding import seeded_globals
from torchdelfi.estimators.by_name import ESTIMATORS
from torchdelfi.estimators.gmm import GMM
from torchdelfi.model.loading import load
from torchdelfi.problems.builtin import problem
from torchdelfi.problems.problem import Problem
from torchdelfi.problems.supernovae.model import LINEAR

_SAMPLES = 10_000
_MOMENT_SAMPLES = 50_000
_SHIPPED = Path("checkpoints/jla_mdn.safetensors")
_RELEASES = {"pantheon_plus": "Pantheon+", "des": "DES 5-year", "union3": "Union3"}


def against_exact(case: Problem, simulations: int, seed: int, **options: Any) -> Row:
    """The evidence is compared where the summaries are linear in the data, as only those have an exact one."""
    assert case.exact is not None
    model, fitting = timed(partial(case.train, simulations, seed=seed, **options))
    posterior, sampling = timed(model.posterior)
    samples, exact = posterior.sample((_MOMENT_SAMPLES,)), case.exact(case.observed)
    row = {"shift": measures.shift(samples, exact.mean, exact.std), "width": measures.width(samples, exact.std)}
    row["C2ST"] = measures.c2st(samples[:_SAMPLES], exact.sample((_SAMPLES,), seed=seed))
    row["lost"] = measures.nats_lost(samples, exact.sample((_MOMENT_SAMPLES,), seed=seed))
    if "compressor" not in options:
        row["error of ln P(t)"] = abs(
            posterior.log_evidence.value - case.exact(case.observed, model.compressor).log_evidence
        )
    return row | {"seconds": fitting + sampling}


def jla(bench: Bench) -> list[Row]:
    whole, marginal = partial(against_exact, problem("jla")), partial(against_exact, problem("jla", nuisances=LINEAR))
    cases = {
        "MDN, 20,000 from the prior": partial(whole, 20_000, rounds=1),
        "GMM of 12, 20,000 from the prior": partial(whole, 20_000, estimator=GMM(12)),
        "MDN, 1,000 from the prior": partial(whole, 1000, rounds=1),
        "MDN, 1,000 in 4 rounds": partial(whole, 1000),
        "MDN, 300 in 4 rounds": partial(whole, 300),
        "two hardened summaries, 2,000 in 4 rounds": partial(marginal, 2000),
        "black box, 1,000 in 4 rounds": partial(whole, 1000, compressor="auto"),
        "black box, 20,000 in 4 rounds": partial(whole, 20_000, compressor="auto"),
        "black box, simulated score, 20,000 in 4 rounds": partial(whole, 20_000, compressor="score"),
    }
    return [row for case, measure in cases.items() for row in bench.rows(case, measure)]


def mocks(bench: Bench) -> list[Row]:
    """A JLA checkpoint on 40 catalogues drawn across the prior."""
    case, model = problem("jla"), load(bench.data if bench.data and bench.data.is_file() else _SHIPPED)

    def measure(seed: int) -> Row:
        assert case.exact is not None
        with seeded_globals(seed):
            catalogue = case.simulator()
        samples, exact = model.posterior(catalogue).chain, case.exact(catalogue)
        return {"shift": measures.shift(samples, exact.mean, exact.std), "width": measures.width(samples, exact.std)}

    levels = {"median": np.median, "90th percentile": partial(np.quantile, q=0.9)}
    return [row | {"case": name} for name, over in levels.items() for row in bench.rows("mock", measure, 40, over)]


def _estimator_run(name: str, seed: int) -> Row:
    row = against_exact(problem("jla"), 1000, seed, rounds=1, estimator=name)
    row = {"JLA C2ST": row["C2ST"], "JLA seconds": row["seconds"]}
    for task in ("two_moons", "slcp"):
        case = problem(task)
        likelihood = case.train(1000, rounds=1, estimator=name, seed=seed).likelihood
        theta = case.prior.whole.sample((5000,), seed=1000 + seed)
        data = torch.from_numpy(case.simulator(theta.numpy(), np.random.default_rng(seed)))
        row[f"{task} log-likelihood"] = float(likelihood.log_prob(data, theta).mean())
    return row


def estimators(bench: Bench) -> list[Row]:
    """Every estimator on 1,000 draws from the prior. The log-likelihoods are means over 5,000 new simulations."""
    return [row for name in ESTIMATORS for row in bench.rows(f"`{name}`", partial(_estimator_run, name))]


def _supernova_run(case: Problem, seed: int) -> Row:
    assert case.exact is not None
    model, seconds = timed(partial(case.train, 10_000, rounds=2, seed=seed))
    single = replace(case, compressor=replace(case.compressor, curvature=False)).train(100, rounds=1).compressor
    samples, exact, lossy = (
        model.posterior().sample((_MOMENT_SAMPLES,)),
        case.exact(case.observed),
        case.exact(case.observed, single),
    )
    return {
        "mean": float(samples[:, 0].mean()),
        "std": float(samples[:, 0].std()),
        "exact mean": float(exact.mean[0]),
        "exact std": float(exact.std[0]),
        "shift": measures.shift(samples, exact.mean, exact.std),
        "width": measures.width(samples, exact.std),
        "shift of one score": float(((lossy.mean - exact.mean) / exact.std).abs().max()),
        "width of one score": float((lossy.std / exact.std - 1).abs().max()),
        "seconds": seconds,
    }


def supernovae(bench: Bench) -> list[Row]:
    """`data` is a folder that has the three releases somewhere below it."""

    def measure(name: str, cosmology: str, seed: int) -> Row:
        return _supernova_run(problem(name, data=bench.data, cosmology=cosmology), seed)

    def shown(row: Row) -> Row:
        ours, exact = (f"{row.pop(f'{whose}mean'):.3f} ± {row.pop(f'{whose}std'):.3f}" for whose in ("", "exact "))
        return {"case": row["case"], "our `omega_m`": ours, "exact": exact} | row

    located(bench.data, "Pantheon+SH0ES.dat", "the releases that docs/supernovae.md names")
    return [
        shown(row)
        for cosmology in COSMOLOGIES
        for name, label in _RELEASES.items()
        for row in bench.rows(f"{label}, `{cosmology}`", partial(measure, name, cosmology))
    ]
