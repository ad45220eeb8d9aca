"""Running calls on a Dask cluster, or on any `concurrent.futures` executor."""

import logging
import math
import os
import socket
import threading
import time
import uuid
from collections import deque
from collections.abc import Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import cloudpickle

from torchdelfi.core.errors import DelfiError, SimulatorError
from torchdelfi.execution import travel
from torchdelfi.execution.pool import DigestSource, Pool
from torchdelfi.execution.worker import digested, may_need_a_gpu
from torchdelfi.simulation.calls import Call, Outcome

_TASK_SECONDS = 0.1  # quick calls are grouped into tasks of about this length
_MOST_CALLS_IN_A_TASK = 64  # bounds what is run again if a worker dies
_FEWEST_SLOTS, _GUESSED_SLOTS = 16, 256  # keep a cluster busy that has yet to start, or to grow
_PATIENCE_SECONDS = 5.0  # for which a cluster may have no workers before the user is told
_FROM_OUTSIDE = ("was ended by SIGKILL", "was ended by SIGTERM")  # as when a queue cancels a job, so worth a second try

_SHIPPED: dict[str, bytes] = {}  # in a Dask worker
_POOLS: dict[int, tuple[str, Pool]] = {}  # in any worker: each thread's, with the key of its simulator


@dataclass
class _Parcel:
    """An object that travels by cloudpickle, so that lambdas and closures reach any kind of worker.

    Once it is `shipped` to the workers, only its key travels.
    """

    content: Any = None
    payload: bytes | None = None
    key: str = field(default_factory=lambda: f"torchdelfi-{uuid.uuid4().hex}")
    shipped: bool = False

    def packed(self) -> bytes:
        self.payload = self.payload or _SHIPPED.get(self.key) or travel.packed(self.content)
        return self.payload

    def opened(self) -> Any:
        return _unpickled(self.packed()) if self.content is None else self.content

    def __reduce__(self) -> tuple[type["_Parcel"], tuple[None, bytes | None, str, bool]]:
        return _Parcel, (None, None if self.shipped else self.packed(), self.key, self.shipped)


@lru_cache(maxsize=2)  # a simulator and a digest
def _unpickled(payload: bytes) -> Any:
    return cloudpickle.loads(payload)


def _place() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def _close_pools(key: str) -> None:
    for thread in [thread for thread, (pool_key, _) in list(_POOLS.items()) if pool_key == key]:
        _POOLS.pop(thread)[1].close()


def _task(
    simulator: _Parcel, digest: _Parcel | None, calls: list[Call], timeout: float | None, home: tuple[str, int]
) -> tuple[list[Outcome], float]:
    """Calls run in a further process, where a crash or a held interpreter lock cannot harm the executor's own.

    Threads of the user's own process run them directly, unless there is a time limit.
    """
    function, start = simulator.opened(), time.perf_counter()
    if os.name != "posix" or (timeout is None and _place() == home):
        opened = digest.opened() if digest else None
        return [digested(function(call), opened) for call in calls], time.perf_counter() - start
    thread = threading.get_ident()
    if thread in _POOLS and _POOLS[thread][0] != simulator.key:
        _POOLS.pop(thread)[1].close()
    if thread not in _POOLS:
        _POOLS[thread] = (
            simulator.key,
            Pool(function, 1, timeout or math.inf, prefers_copies=function.is_program or not may_need_a_gpu()),
        )

    def run(group: list[Call]) -> list[Outcome]:
        stream = _POOLS[thread][1].outcomes(group, lambda: digest.packed() if digest else b"")
        return [outcome for outcomes in stream for outcome in outcomes]

    outcomes = [
        run([outcome.call])[0] if outcome.lost and str(outcome.error).startswith(_FROM_OUTSIDE) else outcome
        for outcome in run(calls)
    ]
    return outcomes, time.perf_counter() - start


class Remote:
    """The executor belongs to the user, and is left running."""

    def __init__(self, simulator: Any, executor: Any, timeout: float | None) -> None:
        self._executor, self._timeout = executor, timeout
        self._is_dask = hasattr(executor, "register_plugin")
        self._submit = (executor.get_executor(pure=False) if self._is_dask else executor).submit
        self._simulator, self._digest = _Parcel(simulator), _Parcel()
        self._idle_since: float | None = None

    def outcomes(self, calls: Iterable[Call], digest: DigestSource) -> Generator[list[Outcome], None, None]:
        """Yield outcomes as they finish, and an empty list for each second in which none does."""
        waiting, group, running = deque(calls), 1, set[Future]()
        try:
            self._ship(self._simulator)
            while waiting or running:
                packed = digest()
                if packed and packed != self._digest.payload:
                    self._recall(self._digest)
                    self._digest = self._ship(_Parcel(payload=packed))
                slots = self._slots(exact=packed is None)
                while waiting and len(running) < 3 * slots:
                    taken = [waiting.popleft() for _ in range(max(1, min(group, len(waiting) // (2 * slots))))]
                    parcels = self._simulator, self._digest if packed else None
                    running.add(self._submit(_task, *parcels, taken, self._timeout, _place()))
                finished, running = wait(running, timeout=1, return_when=FIRST_COMPLETED)
                broken = [future for future in finished if future.cancelled() or future.exception()]
                for future in finished.difference(broken):
                    outcomes, seconds = future.result()
                    rate = len(outcomes) / max(seconds, 1e-9)
                    group = min(_MOST_CALLS_IN_A_TASK, 2 * group, 1 + int(_TASK_SECONDS * rate))
                    yield outcomes
                for future in broken:
                    future.result()
                self._watch_for_workers(bool(finished))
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

    def close(self) -> None:
        _close_pools(self._simulator.key)
        self._recall(self._simulator)
        self._recall(self._digest)

    def _ship(self, parcel: _Parcel) -> _Parcel:
        """Dask gives a plugin once to each worker, also to those that join later."""
        if not self._is_dask or parcel.shipped:
            return parcel
        from distributed import WorkerPlugin

        class Shipment(WorkerPlugin):
            def __init__(self, key: str, payload: bytes) -> None:
                self.name, self.payload = key, payload

            def setup(self, worker: Any) -> None:
                _receive(self.name, self.payload)

            def teardown(self, worker: Any) -> None:
                _receive(self.name, None)

        self._executor.register_plugin(Shipment(parcel.key, parcel.packed()))
        parcel.shipped = True
        return parcel

    def _recall(self, parcel: _Parcel) -> None:
        if parcel.shipped:
            with suppress(Exception):  # the cluster may have gone
                self._executor.unregister_worker_plugin(parcel.key)

    def _slots(self, exact: bool) -> int:
        """How many tasks the executor runs at once.

        A Dask cluster may grow with its queue, so it gets a generous guess, but for an `exact` count of its threads
        while every task that is sent would come back as raw data.
        """
        if exact and self._is_dask:
            return max(_FEWEST_SLOTS, sum(self._executor.nthreads().values()))
        return getattr(self._executor, "_max_workers", None) or _GUESSED_SLOTS

    def _watch_for_workers(self, has_results: bool) -> None:
        if has_results or not self._is_dask or self._executor.nthreads():
            self._idle_since = None
        elif self._idle_since is None:
            self._idle_since = time.monotonic()
        elif time.monotonic() - self._idle_since > _PATIENCE_SECONDS:
            logging.getLogger("torchdelfi").warning("The cluster has no workers. Waiting for some to start.")
            self._idle_since = math.inf


def _receive(key: str, payload: bytes | None) -> None:
    """In a Dask worker: keep a parcel, or with None forget it."""
    if payload is None:
        _SHIPPED.pop(key, None)
        _close_pools(key)
    else:
        _SHIPPED[key] = payload
