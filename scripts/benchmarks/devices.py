"""The same jobs on the CPU and on a GPU."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from benchmarks.bench import Bench, MissingData, Row, timed
from benchmarks.black_boxes import BLACK_BOXES, BlackBox
from benchmarks.many_parameters import MANY_PARAMETERS
from benchmarks.object_problems import DEPTHS, REDSHIFTS
from benchmarks.objects import galaxies
from torchdelfi.checks.measures import nats_lost
from torchdelfi.inference.api import fit, train
from torchdelfi.problems.builtin import problem

_SAMPLES = 10_000
_DEVICES = {"CPU": "cpu", "GPU": "cuda"}

Job = tuple[
    Callable[[str], Tensor], Tensor
]  # a function from a device to posterior samples on the CPU, and exact samples


def _jla(simulations: int, seed: int, **options: Any) -> Job:
    jla = problem("jla")
    assert jla.exact is not None

    def run(device: str) -> Tensor:
        return jla.train(simulations, seed=seed, device=device, **options).posterior().sample((_SAMPLES,)).cpu()

    return run, jla.exact(jla.observed).sample((_SAMPLES,), seed=seed)


def _black_box(box: BlackBox, seed: int) -> Job:
    observed = box.observation(seed)

    def run(device: str) -> Tensor:
        model = train(box.simulator, box.prior, 1000, observed=observed, seed=seed, device=device)
        return model.posterior().sample((_SAMPLES,)).cpu()

    return run, box.exact(observed, 2000)


def _linear(parameters: int, values: int, simulations: int, seed: int) -> Job:
    rng = np.random.default_rng(seed)
    matrix = 3 * rng.normal(size=(parameters, values)) / values**0.5
    theta = rng.normal(size=(simulations + 1, parameters))
    data = rng.normal(theta @ matrix)
    prior = {f"p{place}": stats.norm() for place in range(parameters)}
    covariance = np.linalg.inv(np.eye(parameters) + matrix @ matrix.T)

    def run(device: str) -> Tensor:
        return fit(theta[1:], data[1:], prior, seed=seed, device=device).posterior(data[0]).sample((_SAMPLES,)).cpu()

    return run, torch.from_numpy(rng.multivariate_normal(covariance @ matrix @ data[0], covariance, 10 * _SAMPLES))


def _objects(count: int, seed: int) -> Job:
    """Fit once and give every object its posterior. The first object's is scored."""
    suite, objects = galaxies(10_000, DEPTHS, seed), galaxies(count, DEPTHS, seed + 1000)[1]

    def run(device: str) -> Tensor:
        model = fit(*suite, REDSHIFTS.prior, given=["error"], seed=seed, device=device)
        return model.posteriors(objects).sample((500,))[0].cpu()

    return run, REDSHIFTS.exact({part: rows[0] for part, rows in objects.items()}, 2000)


def _on_each(job: Callable[[int], Job], seed: int) -> Row:
    run, exact = job(seed)
    seconds, lost = {}, {}
    for name, device in _DEVICES.items():
        with warnings.catch_warnings(action="ignore"):
            samples, seconds[f"{name} seconds"] = timed(partial(run, device))
        lost[f"{name} lost"] = nats_lost(samples, exact)
    return seconds | lost


def devices(bench: Bench) -> list[Row]:
    if not torch.cuda.is_available():
        raise MissingData("this suite needs a GPU")
    _on_each(partial(_jla, 300), 0)  # loads the libraries and starts CUDA
    cases: dict[str, Callable[[int], Job]] = {
        "JLA, 1,000 simulations in rounds": partial(_jla, 1000),
        "JLA, 20,000 from the prior": partial(_jla, 20_000, rounds=1),
        "JLA, 1,000,000 from the prior": partial(_jla, 1_000_000, rounds=1),
        "strong lens, 1,000 in rounds": partial(_black_box, MANY_PARAMETERS["lens"]),
        "stellar stream, 1,000 in rounds": partial(_black_box, BLACK_BOXES["stream"]),
        "fit to 5,000 of 5,000 values, 6 parameters": partial(_linear, 6, 5000, 5000),
        "fit to 20,000 of 100 values, 100 parameters": partial(_linear, 100, 100, 20_000),
        "fit to 10,000 galaxies, and 20,000 posteriors": partial(_objects, 20_000),
    }
    return [row for case, job in cases.items() for row in bench.rows(case, partial(_on_each, job))]
