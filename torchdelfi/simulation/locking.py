"""One run at a time in a store."""

import errno
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from torchdelfi.core.errors import StoreError

_LOCK, _HOLDER = ".lock", ".holder"
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524)  # the last is the kernel's ENOTSUPP, as on Cray's DVS


def holder(folder: Path) -> str | None:
    """The process that holds the store, or that was killed while it did."""
    with suppress(OSError):
        return (folder / _HOLDER).read_text()
    return None


@contextmanager
def locked(folder: Path, patience: float) -> Iterator[None]:
    """The system frees the lock however the process ends, but for a file system without `flock`, where it is a file."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = _acquired(folder / _LOCK, patience)
    except Timeout:
        raise StoreError(
            f"the store {folder} is in use by another run ({holder(folder) or 'unknown'}). If that has ended, delete "
            f"{folder / _LOCK}"
        ) from None
    except OSError as error:
        raise StoreError(f"cannot use {folder} as a store: {error.strerror or error}") from error
    try:
        with suppress(OSError):
            since = time.strftime("%Y-%m-%d %H:%M")
            (folder / _HOLDER).write_text(f"process {os.getpid()} on {socket.gethostname()}, since {since}")
        yield
    finally:
        (folder / _HOLDER).unlink(missing_ok=True)
        lock.release()


def _acquired(path: Path, patience: float) -> BaseFileLock:
    lock: BaseFileLock = FileLock(path)
    existed = path.exists()
    try:
        lock.acquire(patience)
    except (NotImplementedError, OSError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_FLOCK:
            raise
        if not existed:  # the attempt itself has made it
            path.unlink(missing_ok=True)
        lock = SoftFileLock(path)
        lock.acquire(patience)
    return lock
