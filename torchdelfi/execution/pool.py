"""Workers on this machine: fed with calls, held to the time limit, and replaced when they die."""

import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass, field
from multiprocessing.connection import wait

from joblib import cpu_count

from torchdelfi.core.errors import SimulatorError
from torchdelfi.execution.guard import Guard
from torchdelfi.execution.travel import packed
from torchdelfi.execution.worker import Worker, can_fork
from torchdelfi.simulation.calls import Call, Outcome, machine_fault
from torchdelfi.simulation.program import fatal_signal

# The pickle of what a worker should make of an outcome, empty for nothing, or None while that is not known.
DigestSource = Callable[[], bytes | None]

_QUEUED_SECONDS = 0.2  # of quick calls wait at each worker, so that it never idles while results are saved
_MOST_QUEUED_VALUES = 2000  # of theta, so that a message fits the socket's buffer even if the worker has hung
_MOST_QUEUED_CALLS = 64  # by which a message costs next to nothing for each
_POLL_SECONDS = 0.1  # how soon a death or a passed time limit is noticed

# A copy that is made while another thread launches a process would hold open the pipe on which that launch waits.
_STARTING = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _STARTING.release() if _STARTING.locked() else None)


@dataclass
class _Post:
    """A worker, and the calls that it has been sent. It is running the first of those."""

    worker: Worker
    is_ready: bool = False
    calls: deque[Call] = field(default_factory=deque)
    since: float = math.inf
    digest: bytes = b""


class Pool:
    """With `prefers_copies`, workers are copies of this process where that is safe; otherwise only as a last resort.

    A copy starts at once and has all that the simulator has set up. A new process shares no open file with the others.
    """

    def __init__(self, simulator: Callable[[Call], Outcome], size: int, timeout: float, prefers_copies: bool) -> None:
        self._simulator, self._size, self._timeout = simulator, size, timeout
        self._source: Callable[[Call], Outcome] | bytes = simulator
        self._posts: list[_Post] = []
        self._depth = 1
        self._guard: Guard | None = None
        self._fault: BaseException | None = None  # which stops the run, once the outcomes before it are handed on
        if not (prefers_copies and can_fork()):
            try:
                self._source = packed(simulator)
            except Exception as error:  # an object may refuse in any way
                self._fall_back(f"{type(error).__name__}: {error}")

    def _fall_back(self, reason: str) -> None:
        if not can_fork():
            raise SimulatorError(
                f"the simulator cannot be sent to a worker ({reason}); open libraries and files inside it, or move "
                "it from your script or notebook to the top level of a file that you import"
            )
        self._source = self._simulator

    def outcomes(self, calls: Iterable[Call], digest: DigestSource) -> Generator[list[Outcome], None, None]:
        """Yield outcomes as they finish, and now and then an empty list while none does."""
        waiting = deque(calls)
        try:
            while waiting or any(post.calls for post in self._posts):
                self._fill(min(self._size, len(waiting) + sum(bool(post.calls) for post in self._posts)))
                payload = digest() or b""
                for post in self._posts:
                    self._feed(post, waiting, payload)
                wait([post.worker.connection for post in self._posts], _POLL_SECONDS)
                yield [outcome for post in list(self._posts) for outcome in self._collect(post, waiting)]
                fault, self._fault = self._fault, None
                if fault is not None:
                    raise fault
        finally:
            for post in [post for post in self._posts if post.calls]:
                self._dismiss(post)

    def close(self) -> None:
        for post in list(self._posts):
            self._dismiss(post)
        if self._guard is not None:
            self._guard.close()
            self._guard = None

    def _fill(self, size: int) -> None:
        threads = max(1, cpu_count() // self._size) if self._size > 1 and len(self._posts) < size else None
        try:
            while len(self._posts) < size:
                with _STARTING:
                    self._guard = self._guard or Guard()
                    self._posts.append(_Post(Worker(self._source, threads, self._guard)))
        except OSError as error:
            raise machine_fault(error) from error
        for post in self._posts:
            post.worker.introduce()

    def _dismiss(self, post: _Post) -> None:
        self._posts.remove(post)
        post.worker.end()

    def _feed(self, post: _Post, waiting: deque[Call], digest: bytes) -> None:
        if not (post.is_ready and waiting) or 2 * len(post.calls) > self._depth:
            return
        if post.digest != digest:
            if post.calls:  # it may be large, so it waits for the worker to be idle
                return
            post.worker.send(digest)
            post.digest = digest
        most = min(self._depth, len(waiting) // self._size, _MOST_QUEUED_VALUES // waiting[0].theta.size)
        calls = [waiting.popleft() for _ in range(max(most - len(post.calls), not post.calls))]
        if calls:
            post.since = post.since if post.calls else time.monotonic()
            post.calls.extend(calls)
            post.worker.send(calls)

    def _collect(self, post: _Post, waiting: deque[Call]) -> list[Outcome]:
        status, outcomes = post.worker.status(), list[Outcome]()  # asked first, to miss no answer of a dead worker
        for answer in post.worker.answers():
            if isinstance(answer, BaseException) and post.is_ready:
                self._fault = answer
                return outcomes
            if isinstance(answer, BaseException):
                return self._failed_to_start(post, f"{type(answer).__name__}: {answer}")
            post.is_ready = True
            if answer is not None:
                outcomes.append(answer)
                post.calls.popleft()
        now = time.monotonic()
        if outcomes:
            rate = len(outcomes) / max(now - post.since, 1e-9)
            self._depth, post.since = min(_MOST_QUEUED_CALLS, 2 * self._depth, 1 + int(_QUEUED_SECONDS * rate)), now
        cause = None
        if status is not None:
            cause = f"was ended by {name}" if (name := fatal_signal(status)) else f"ended its process (status {status})"
            if not post.is_ready:
                return self._failed_to_start(post, f"it {cause}")
        elif post.calls and now - post.since > self._timeout:
            cause = f"passed the time limit of {self._timeout:g} s"
        if cause and post.calls:
            outcomes.append(Outcome(post.calls.popleft(), None, cause, lost=True))
        # A program that crashed may have left children. Other lost calls leave a worker that has learned something.
        if cause or any(outcome.lost and str(outcome.error).startswith("was ended") for outcome in outcomes):
            waiting.extendleft(reversed(post.calls))
            self._dismiss(post)
        return outcomes

    def _failed_to_start(self, post: _Post, reason: str) -> list[Outcome]:
        self._dismiss(post)
        if post.worker.is_copy:
            raise SimulatorError(f"a worker could not start: {reason}")
        self._fall_back(reason)
        return []
