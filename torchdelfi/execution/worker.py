"""A process in which calls run, so that one that crashes or hangs takes nothing else with it.

It leads a process group, which is how the programs that a call has started are ended with it.
"""

import faulthandler
import multiprocessing
import os
import pickle
import queue
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any, NoReturn
from weakref import WeakSet

import cloudpickle
import torch
from threadpoolctl import threadpool_limits

from torchdelfi.execution.guard import Guard, end_group, end_tree
from torchdelfi.execution.travel import make_importable
from torchdelfi.simulation.calls import Call, Outcome

Digest = Callable[[Outcome], Outcome]

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMEXPR_NUM_THREADS")
_GUARD_SECONDS = 5.0  # after the run has gone; a worker that still lives by then has lost its guard too
_UNSAFE_TO_FORK = ("jax", "tensorflow", "mpi4py")  # these rely on threads or sockets that a copy would lack
# With -P, a file such as random.py in the current folder cannot stand in for the standard library's.
_START = """
import sys
sys.path[:0] = set(sys.argv[3:]) - set(sys.path)
from torchdelfi.execution.worker import main
main()
"""
_OUR_ENDS: WeakSet[Connection] = WeakSet()  # a copy must close these, or other workers would never see us go


def can_fork() -> bool:
    unsafe = torch.cuda.is_initialized() or any(name in sys.modules for name in _UNSAFE_TO_FORK)
    return sys.platform == "linux" and not unsafe


def may_need_a_gpu() -> bool:
    """A copy cannot use CUDA once this process has started the driver, which leaves no trace. This does not."""
    return torch.cuda.device_count() > 0


def digested(outcome: Outcome, digest: Digest | None) -> Outcome:
    """Whatever stops a digest here, the main process still gets the raw data."""
    with suppress(Exception):
        return outcome if digest is None else digest(outcome)
    return outcome


class Worker:
    """A copy of this process if it is given the simulator itself, or a new one if it is given its pickle.

    It answers first with None, once it is ready, and then with an `Outcome` for each call. An exception takes the place
    of either.
    """

    def __init__(self, simulator: Callable[[Call], Outcome] | bytes, threads: int | None, guard: Guard) -> None:
        self._guard = guard
        self.connection, theirs = Pipe()
        _OUR_ENDS.update((self.connection, guard.connection))
        self._scratch = tempfile.mkdtemp(prefix="torchdelfi-")  # a call that is killed cannot clear up after itself
        self._process: subprocess.Popen[bytes] | None = None
        self._status: int | None = None
        self.is_copy = not isinstance(simulator, bytes)
        with theirs:
            if isinstance(simulator, bytes):
                package = str(Path(__file__).parents[2])
                command = [sys.executable, "-P", "-c", _START, str(theirs.fileno()), self._scratch, package]
                limits = dict.fromkeys(_THREAD_VARIABLES, str(threads)) if threads else {}
                self._process = subprocess.Popen(
                    command, pass_fds=[theirs.fileno()], env=os.environ | limits, start_new_session=True
                )
                self.pid = self._process.pid
                script = getattr(sys.modules["__main__"], "__file__", None)
                self._parcel: Any = ([str(Path(path).absolute()) for path in sys.path], script, simulator)
            else:
                # OpenMP hangs in the copy of a thread that has used it, so a new thread makes the copy.
                with ThreadPoolExecutor(1) as thread:
                    self.pid = thread.submit(_fork, theirs, simulator, self._scratch, threads).result()
                self._parcel = None
        guard.watch(self.pid, self._scratch)

    def introduce(self) -> None:
        """Send a new process its simulator. This waits for it to start, so it is done once all have been launched."""
        if self._parcel is not None:
            self.send(self._parcel)
            self._parcel = None

    def send(self, message: Any) -> None:
        with suppress(OSError):  # it has died, which `status` will show
            self.connection.send_bytes(pickle.dumps(message))

    def answers(self) -> list[Any]:
        """Those that have arrived."""
        arrived = []
        with suppress(EOFError, OSError):
            while self.connection.poll():
                arrived.append(pickle.loads(self.connection.recv_bytes()))
        return arrived

    def status(self, wait: bool = False) -> int | None:
        """The exit status, which is negative for a signal, or None while it runs."""
        if self._status is None and self._process is not None:
            self._status = self._process.wait() if wait else self._process.poll()
        elif self._status is None:
            pid, status = os.waitpid(self.pid, 0 if wait else os.WNOHANG)
            self._status = os.waitstatus_to_exitcode(status) if pid else None
        return self._status

    def end(self) -> None:
        """With all that it has started."""
        (end_tree if self.status() is None else end_group)(self.pid)
        self._guard.watch(self.pid, None)
        self.status(wait=True)
        self.connection.close()
        shutil.rmtree(self._scratch, ignore_errors=True)


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(Exception):
            stream.flush()


def _fork(connection: Connection, simulator: Callable[[Call], Outcome], scratch: str, threads: int | None) -> int:
    _flush()
    if pid := os.fork():
        return pid
    try:
        os.setsid()
        for end in list(_OUR_ENDS):
            end.close()
        faulthandler.disable()
        multiprocessing.current_process().daemon = False  # as Dask's workers are, which could then start no pool
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        sys.stderr = sys.__stderr__  # a progress bar may stand in for it, whose thread is gone
        if threads:
            os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(threads)))
            threadpool_limits(threads)
            torch.set_num_threads(threads)
        _serve(connection, lambda: simulator, scratch)
    finally:
        os._exit(1)


def main() -> None:
    """The start of a new process."""
    connection = Connection(int(sys.argv[1]))
    os.set_inheritable(connection.fileno(), False)
    sys.path[:], script, parcel = pickle.loads(connection.recv_bytes())
    if script is not None:  # which the processes of the simulator's own pool import, unless they are copies
        sys.modules["__main__"].__file__ = script
    _serve(connection, lambda: cloudpickle.loads(parcel), sys.argv[2])


def _serve(connection: Connection, opened: Callable[[], Callable[[Call], Outcome]], scratch: str) -> NoReturn:
    """A message is a list of calls, or the pickle of the digest for those that follow."""
    tempfile.tempdir = scratch
    messages: queue.SimpleQueue[list[Call] | bytes] = queue.SimpleQueue()

    def listen() -> None:
        with suppress(EOFError, OSError):
            while True:
                messages.put(pickle.loads(connection.recv_bytes()))
        time.sleep(_GUARD_SECONDS)
        end_group(os.getpid())

    threading.Thread(target=listen, daemon=True).start()
    try:
        simulator, digest = opened(), None
        make_importable(getattr(simulator, "original", None))
        connection.send_bytes(pickle.dumps(None))
        while True:
            if isinstance(message := messages.get(), bytes):
                digest = None
                with suppress(Exception):  # such as a module that this process lacks
                    digest = cloudpickle.loads(message)
                continue
            for call in message:
                outcome = digested(simulator(call), digest)
                _flush()
                connection.send_bytes(pickle.dumps(outcome))
    except BaseException as error:
        error.add_note(traceback.format_exc())
        connection.send_bytes(cloudpickle.dumps(error))
    while True:  # until it is ended
        time.sleep(1)
