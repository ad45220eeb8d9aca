"""Choosing where calls run: in this process, in workers of our own, or on the user's executor."""

import math
import os
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import dataclass
from numbers import Real
from typing import Any, Protocol

from torchdelfi.core import limits
from torchdelfi.core.errors import InputError
from torchdelfi.execution.pool import DigestSource, Pool
from torchdelfi.execution.remote import Remote
from torchdelfi.execution.worker import can_fork, may_need_a_gpu
from torchdelfi.simulation.adapter import Simulator
from torchdelfi.simulation.calls import Call, Outcome
from torchdelfi.simulation.inspection import is_risky_and_stateless
from torchdelfi.simulation.store import Store


class Runner(Protocol):
    def outcomes(self, calls: Iterable[Call], digest: DigestSource) -> Generator[list[Outcome], None, None]:
        """Yield outcomes as they finish, and at least once a second while it waits for any."""


@dataclass(frozen=True)
class _Here:
    simulator: Simulator
    store: Store | None

    def outcomes(self, calls: Iterable[Call], digest: DigestSource) -> Generator[list[Outcome], None, None]:
        with self.store.noting_a_crash() if self.store else nullcontext():
            for call in calls:
                yield [self.simulator(call)]


@dataclass(frozen=True)
class Execution:
    """The arguments of `train` that say where calls run, and for how long."""

    workers: int = 1
    executor: Any = None
    timeout: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "workers", limits.count(self.workers, "workers", 1, limits.WORKERS))
        if self.executor is not None and self.workers != 1:
            raise InputError("give workers or an executor, not both")
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise InputError(
                f"executor must be a Dask client or a concurrent.futures executor, got {type(self.executor).__name__}"
            )
        if self.timeout is not None and not (isinstance(self.timeout, Real) and self.timeout > 0):
            raise InputError(f"timeout must be a positive number of seconds, got {self.timeout!r}")
        if os.name != "posix" and self.timeout not in (None, math.inf):
            raise InputError("timeout needs Linux or macOS")

    @property
    def slots(self) -> int:
        """The number of calls that can run at once, as far as that is known now."""
        if hasattr(self.executor, "nthreads"):
            return sum(self.executor.nthreads().values())
        return getattr(self.executor, "_max_workers", None) or self.workers

    @contextmanager
    def runner(self, simulator: Simulator, store: Store | None = None) -> Iterator[Runner]:
        """One worker is this process, where a simulator may change what it holds, unless there is a reason to leave."""
        is_program = simulator.is_program
        with ExitStack() as stack:
            executor = self.executor
            if os.name != "posix" and self.workers > 1:
                executor = stack.enter_context(ProcessPoolExecutor(self.workers))
            if executor is not None:
                yield stack.enter_context(closing(Remote(simulator, executor, self.timeout)))
            elif os.name == "posix" and (self.workers > 1 or is_program or self._needs_a_process(simulator, store)):
                prefers_copies = is_program or (self.workers == 1 and not may_need_a_gpu())
                pool = Pool(simulator, self.workers, self.timeout or math.inf, prefers_copies)
                yield stack.enter_context(closing(pool))
            else:
                yield _Here(simulator, store)

    def _needs_a_process(self, simulator: Simulator, store: Store | None) -> bool:
        if self.timeout is not None or (store is not None and store.has_seen_a_crash):
            return True
        return can_fork() and is_risky_and_stateless(simulator.original)
