"""A small process that ends the workers of a run once the run has gone, as after a `kill -9`.

A worker cannot be left to notice that itself: compiled code may hold its interpreter lock for hours. This file is also
that process's script, so it imports nothing of ours.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe

import psutil

_POLL_SECONDS = 0.5  # how soon the end of a run is noticed, if another of its children still holds the pipe open


def end_tree(pid: int) -> None:
    """Kill a process with all that it has started: its group, and any descendant that has left the group."""
    with suppress(psutil.Error):
        leader = psutil.Process(pid)
        leader.suspend()  # so that it starts nothing more
        for process in [*leader.children(recursive=True), leader]:
            with suppress(psutil.Error):
                process.kill()
    end_group(pid)


def end_group(pid: int) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(pid, signal.SIGKILL)


class Guard:
    def __init__(self) -> None:
        theirs, self.connection = Pipe(duplex=False)
        with theirs:
            command = [sys.executable, "-P", __file__, str(theirs.fileno()), str(os.getpid())]
            paths = [os.path.dirname(psutil.__path__[0]), os.environ.get("PYTHONPATH")]  # noqa: PTH120
            self._process = subprocess.Popen(
                command,
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, paths))},
                start_new_session=True,
            )

    def watch(self, pid: int, scratch: str | None) -> None:
        """Take on a worker and its scratch folder. With None, the worker has been ended, and its id may be reused."""
        with suppress(OSError):
            self.connection.send_bytes(json.dumps([pid, scratch]).encode())

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        self.connection.close()


def _keep_watch(connection: Connection, run: int) -> None:
    workers: dict[int, str | None] = {}
    with suppress(EOFError):
        while (has_news := connection.poll(_POLL_SECONDS)) or os.getppid() == run:
            if has_news:
                workers.update([json.loads(connection.recv_bytes())])
    for pid, scratch in workers.items():
        if scratch is not None:
            end_tree(pid)
            shutil.rmtree(scratch, ignore_errors=True)


if __name__ == "__main__":
    _keep_watch(Connection(int(sys.argv[1]), writable=False), int(sys.argv[2]))
