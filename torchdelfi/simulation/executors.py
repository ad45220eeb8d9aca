"""Running calls here, in local processes, or on any executor."""

import os
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any

import cloudpickle
import numpy as np

from torchdelfi.core import limits
from torchdelfi.core.errors import DelfiError, InputError, SimulatorError
from torchdelfi.simulation.adapter import Call, Outcome, Simulator
from torchdelfi.simulation.store import Plan

Digest = Callable[[Outcome], Outcome]

_TASK_SECONDS = 0.1  # quick calls are grouped into tasks of about this length
_MOST_CALLS_IN_A_TASK = 64
_FEWEST_SLOTS, _GUESSED_SLOTS = 16, 256
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMEXPR_NUM_THREADS")


@contextmanager
def open_executor(workers: int, executor: Any) -> Iterator[Any]:
    """The executor to submit to, or None to run in this process. Only our own pool is shut down."""
    workers = limits.count(workers, "workers", 1, limits.WORKERS)
    if executor is not None:
        if workers != 1:
            raise InputError("give workers or an executor, not both")
        if not hasattr(executor, "submit"):
            raise InputError(
                f"executor must be a Dask client or a concurrent.futures executor, got {type(executor).__name__}"
            )
        yield executor
    elif workers == 1:
        yield None
    else:
        import loky

        threads = str(max(1, loky.cpu_count() // workers))
        pool = loky.ProcessPoolExecutor(
            workers, env=dict.fromkeys(_THREAD_VARIABLES, threads), initializer=_end_with, initargs=(os.getpid(),)
        )
        try:
            yield pool
        finally:
            pool.shutdown(wait=True, kill_workers=True)


def _end_with(parent: int) -> None:
    """In a worker: exit once the parent has gone, as it cannot say so after a `kill -9`."""
    import threading

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    if os.getppid() == parent:
        threading.Thread(target=watch, daemon=True).start()


class _Parcel:
    """An object that travels by cloudpickle, so that lambdas and closures reach any kind of worker."""

    def __init__(self, content: Any = None, payload: bytes | None = None) -> None:
        self._content, self._payload = content, payload

    def opened(self) -> Any:
        return _unpickled(self._payload) if self._content is None else self._content

    def __reduce__(self) -> tuple[type["_Parcel"], tuple[None, bytes]]:
        self._payload = self._payload or cloudpickle.dumps(self._content)
        return _Parcel, (None, self._payload)


@lru_cache(maxsize=2)  # a simulator and a digest
def _unpickled(payload: bytes) -> Any:
    return cloudpickle.loads(payload)


def _task(simulator: _Parcel, digest: _Parcel | None, calls: list[Call]) -> tuple[list[Outcome], float]:
    function, start = simulator.opened(), time.perf_counter()
    outcomes = [function(call) for call in calls]
    # Whatever stops a digest here, such as a module that the worker lacks, the main process still gets the raw data.
    with suppress(Exception):
        outcomes = outcomes if digest is None else list(map(digest.opened(), outcomes))
    return outcomes, time.perf_counter() - start


def _parcel(digest: Digest | None) -> _Parcel | None:
    """None also for one that cannot travel."""
    with suppress(Exception):
        return digest and _Parcel(payload=cloudpickle.dumps(digest))
    return None


def calls_of(plan: Plan, missing: np.ndarray, batch_size: int) -> Iterator[Call]:
    """The calls for a plan's missing rows. Batches break at multiples of their size and where the seeds start again."""
    theta, seeds = plan.theta.numpy(), plan.seeds.numpy()
    restarts = np.flatnonzero(seeds == seeds[0])
    period = restarts[1] if len(restarts) > 1 else len(seeds)
    rows = np.flatnonzero(missing)
    breaks = (np.diff(rows) > 1) | (rows[1:] % period % batch_size == 0)
    for batch in np.split(rows, np.flatnonzero(breaks) + 1) if len(rows) else ():
        yield Call(plan.start + batch, theta[batch], int(seeds[batch[0]]))


def execute(
    simulator: Simulator, calls: Iterable[Call], executor: Any, digest: Callable[[], tuple[bool, Digest | None]]
) -> Generator[list[Outcome], None, None]:
    """Yield outcomes as they finish, and an empty list for each second in which none does.

    `digest` says whether it is known yet what workers should make of an outcome, and if so what.
    """
    if executor is None:
        for call in calls:
            yield [simulator(call)]
        return
    submit = (executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor).submit
    parcel, waiting, group = _Parcel(simulator), deque(calls), 1
    known, packed = False, None
    running: set[Future] = set()
    try:
        while waiting or running:
            if not known:
                known, own = digest()
                packed = _parcel(own)
            slots = _slots(executor, exact=not known)
            while waiting and len(running) < 3 * slots:
                size = max(1, min(group, len(waiting) // (2 * slots)))
                running.add(submit(_task, parcel, packed, [waiting.popleft() for _ in range(size)]))
            finished, running = wait(running, timeout=1, return_when=FIRST_COMPLETED)
            broken = [future for future in finished if future.cancelled() or future.exception()]
            for future in finished.difference(broken):
                outcomes, seconds = future.result()
                group = min(_MOST_CALLS_IN_A_TASK, 2 * group, 1 + int(_TASK_SECONDS * len(outcomes) / (seconds + 1e-9)))
                yield outcomes
            for future in broken:
                future.result()
            yield []
    except DelfiError:
        raise
    except Exception as error:
        reason = str(error).strip().partition("\n")[0]
        raise SimulatorError(
            f"a worker died or could not run the simulator ({type(error).__name__}: {reason}). "
            "With a store, running again does only the missing simulations."
        ) from error
    finally:
        for future in running:
            future.cancel()


def _slots(executor: Any, exact: bool) -> int:
    """How many tasks the executor runs at once.

    A Dask cluster may grow with its queue, so it gets a generous guess, but for an `exact` count of its threads while
    every task that is sent would come back as raw data.
    """
    if exact and hasattr(executor, "nthreads"):
        return max(_FEWEST_SLOTS, sum(executor.nthreads().values()))
    return getattr(executor, "_max_workers", None) or _GUESSED_SLOTS
