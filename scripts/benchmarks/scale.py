"""Time and memory as the job grows, and how busy workers are kept."""

import re
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.bench import Bench, Row, timed
from benchmarks.black_boxes import clusters, gaussian_field
from torchdelfi.core.tensors import CPU
from torchdelfi.execution.collector import Collector, Steps, drive
from torchdelfi.execution.executors import Execution
from torchdelfi.execution.request import Batch
from torchdelfi.inference.api import train
from torchdelfi.model.model import Model
from torchdelfi.priors.parameters import Parameters
from torchdelfi.problems.builtin import problem
from torchdelfi.simulation.adapter import Simulator

_WORKERS = 8
_SLEEP = 0.05


def _job(simulations: int, parameters: int | None = None, size: int = 0) -> Row:
    """JLA, or else a linear simulator treated as a black box."""
    if parameters is None:
        run = partial(problem("jla").train, simulations, rounds=1)
    else:
        matrix = np.random.default_rng(0).normal(size=(parameters, size))
        prior = {f"p{i}": stats.norm() for i in range(parameters)}
        options: dict[str, Any] = {"observed": np.zeros(size), "rounds": 1, "batched": True}
        run = partial(train, lambda theta, rng: rng.normal(theta @ matrix), prior, simulations, **options)
    return _measured(run)


def _large(kind: str, size: int) -> Row:
    """2,000 square maps of a side, or catalogues of about a length."""
    box = gaussian_field(size, size) if kind == "map" else clusters(size)
    return _measured(partial(train, box.simulator, box.prior, 2000, observed=box.observation(0), rounds=1))


def _measured(run: Callable[[], Model]) -> Row:
    """The peak memory is read from Linux's /proc."""
    with warnings.catch_warnings(action="ignore"):
        seconds = timed(lambda: run().posterior().sample((10_000,)))[1]
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return {"seconds": seconds, "peak memory (GB)": int(peak) * 1024 / 1e9}


def _alone(job: Callable[..., Row], arguments: tuple[Any, ...], seed: int) -> Row:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(job, *arguments).result()


def scale(bench: Bench) -> list[Row]:
    cases: dict[str, tuple[int, ...]] = {f"JLA, {size:,} simulations": (size,) for size in (20_000, 200_000, 1_000_000)}
    cases |= {f"black box of {size:,} values, 6 parameters, 5,000 simulations": (5000, 6, size) for size in (740, 7400)}
    cases["black box of 740 values, 20 parameters, 5,000 simulations"] = (5000, 20, 740)
    return [row for case, arguments in cases.items() for row in bench.rows(case, partial(_alone, _job, arguments), 1)]


def sizes(bench: Bench) -> list[Row]:
    cases = {f"maps of {side} × {side}": ("map", side) for side in (128, 256)}
    cases |= {f"catalogues of {length:,} objects": ("catalogue", length) for length in (25_000, 100_000)}
    return [row for case, arguments in cases.items() for row in bench.rows(case, partial(_alone, _large, arguments), 1)]


def _sleep(theta: np.ndarray, seed: int) -> list[float]:
    start = time.time()
    time.sleep(_SLEEP)
    return [start, time.time()]


def workers(bench: Bench) -> list[Row]:
    def measure(seed: int) -> Row:
        parameters = Parameters({"x": stats.norm()})
        simulator, collection = Simulator(_sleep, ["x"], False, CPU), Collector.apart(parameters, "none", seed)

        def steps() -> Steps[list[Batch]]:
            yield from collection.from_prior(4000)  # while the workers start
            return (yield from collection.from_prior(2000))

        start, end = drive(steps(), simulator, Execution(_WORKERS))[0].reduced.T
        return {"share of the time busy": float((end - start).sum() / (_WORKERS * (end.max() - start.min())))}

    return bench.rows(f"{_WORKERS} workers, a simulator that sleeps {1000 * _SLEEP:.0f} ms", measure, 1)
