"""Maps on the sphere and galaxies beside their two-point analyses; a full-field lensing benchmark; large surveys."""

import resource
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.bench import Bench, Row, located, timed
from benchmarks.survey_problems import BOX, Survey, galaxy_box, wiggled_sky
from torchdelfi.features.declared import Catalogue
from torchdelfi.inference.api import train
from torchdelfi.io.imports import imported
from torchdelfi.model.model import Model

_TESTS, _MOCKS = 300, 60


def _quiet_train(*arguments: Any, **options: Any) -> tuple[Model, float]:
    with warnings.catch_warnings(action="ignore"):
        return timed(partial(train, *arguments, **options))


def _gain(survey: Survey, is_raw: bool, seed: int) -> Row:
    model, seconds = _quiet_train(
        survey.simulator, survey.prior, 1000, compressor="auto" if is_raw else survey.two_point, seed=seed
    )
    truths, rng = survey.prior.sample((_TESTS,), seed=1000), np.random.default_rng(1000)
    with warnings.catch_warnings(action="ignore"):
        posteriors = model.posteriors([survey.simulator(theta, rng) for theta in truths.numpy()])
    levels = (posteriors.sample((200,)) < truths[:, None]).double().mean(1)
    covered = float(((levels - 0.5).abs() < 0.34).double().mean())
    return {"gain": float(posteriors.gain(truths).mean()), "within 68%": covered, "seconds": seconds}


def surveys(bench: Bench) -> list[Row]:
    problems = {"masked sphere": wiggled_sky(), "galaxies in a box": galaxy_box()}
    return [
        row
        for name, survey in problems.items()
        for way, is_raw in (("raw", True), ("two-point", False))
        for row in bench.rows(f"{name}, {way}", partial(_gain, survey, is_raw))
    ]


def _lensing(file: Path, seed: int) -> Row:
    simulator, prior, observed, exact = (
        imported(f"{file}:{name}") for name in ("simulator", "PRIOR", "OBSERVED", "POSTERIOR")
    )
    model, seconds = _quiet_train(simulator, prior, 2000, observed=observed, seed=seed)
    rng, truths = np.random.default_rng(99), exact[:_MOCKS]
    with warnings.catch_warnings(action="ignore"):
        chain = model.posterior().chain.numpy()
        samples = model.posteriors([simulator(theta, rng) for theta in truths]).sample((1000,)).numpy()
    constrained = [model.prior.names.index(name) for name in ("omega_c", "sigma_8", "w0")]
    errors = ((samples.mean(1) - truths) / samples.std(1))[:, constrained]
    return {
        "nats wider": float(np.linalg.slogdet(np.cov(chain.T))[1] - np.linalg.slogdet(np.cov(exact.T))[1]) / 2,
        "rms error on mocks in σ": float(np.sqrt(np.square(errors).mean())),
        "shift": float(abs((chain.mean(0) - exact.mean(0)) / exact.std(0)).max()),
        "seconds": seconds,
    }


def lensing(bench: Bench) -> list[Row]:
    file = located(bench.data, "lensing.py", "the lensing.py that docs/benchmarks.md describes")
    return [{"seed": seed} | run for seed, run in enumerate(bench.runs("lensing", partial(_lensing, file)))]


def _of_a_size(kind: str, size: int, simulations: int) -> Row:
    survey = wiggled_sky(size, 4) if kind == "sphere" else galaxy_box(size, 64)
    compressor = Catalogue([0, 1, 2], BOX) if kind == "declared" else "auto"
    model, seconds = _quiet_train(survey.simulator, survey.prior, simulations, compressor=compressor)
    one, simulating = timed(partial(survey.simulator, survey.prior.moments[0].numpy(), np.random.default_rng(0)))
    return {
        "simulations": simulations,
        "seconds": seconds,
        "ms to simulate one": 1000 * simulating,
        "ms to read one": 1000 * min(timed(partial(model.compressor, one))[1] for _ in range(3)),
        "peak memory (GB)": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
    }


def _in_a_new_process(kind: str, size: int, simulations: int, _: int) -> Row:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_of_a_size, kind, size, simulations).result()


def volumes(bench: Bench) -> list[Row]:
    cases = {
        "four maps at nside 64": ("sphere", 64, 100),
        "four maps at nside 128": ("sphere", 128, 100),
        "four maps at nside 256": ("sphere", 256, 1000),
        "100,000 galaxies": ("declared", 100_000, 100),
        "1,000,000 galaxies": ("declared", 1_000_000, 1000),
        "1,000,000 galaxies, with no hint": ("found", 1_000_000, 100),
    }
    return [row for case, size in cases.items() for row in bench.rows(case, partial(_in_a_new_process, *size), 1)]
