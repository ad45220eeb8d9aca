"""One call of a simulator, and what came of it."""

import errno
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchdelfi.core.errors import SimulatorError
from torchdelfi.data.dataset import Data
from torchdelfi.simulation.shards import Plan


@dataclass(frozen=True)
class Call:
    """One row of `theta`, or a batch of them."""

    index: np.ndarray
    theta: np.ndarray
    seed: int


@dataclass(frozen=True)
class Outcome:
    """What a call returned, or why it returned nothing. Nothing but NaN counts as no data.

    A call without data has failed, which is one of the things that the simulator can do at its parameters, unless it
    is `lost`: then it was cut short, and says nothing about the data.
    """

    call: Call
    data: Data | None
    error: str | None = None
    lost: bool = False
    digest: Any = None  # what a worker has already made of the data, which may then have been left behind
    seconds: float = 0.0  # that the call took


class Lost(Exception):
    """Raised within a call that was cut short. Its text continues the words "the call ..."."""


class Failed(Exception):
    """Raised within a call that has failed, where a traceback of ours would say less than this text."""


class Empty(Failed):
    """Raised where a program wrote no rows. That is a failure, unless the run's outputs are catalogues."""


# What a machine may lack for a while, whatever the parameters are.
MACHINE_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EMFILE, errno.ENFILE, errno.EROFS, errno.ESTALE)


def machine_fault(cause: object) -> SimulatorError:
    """Stops the run. Stored as a failure, it would tilt the posterior for good."""
    return SimulatorError(
        f"a call could not be run, through no fault of the simulator: {cause}. Mend that and run again; with a store, "
        "only the missing simulations are done"
    )


def calls_of(plan: Plan, missing: np.ndarray, batch_size: int) -> Iterator[Call]:
    """The calls for a plan's missing rows. Batches break at multiples of their size and where the seeds start again."""
    theta, seeds = plan.theta.numpy(), plan.seeds.numpy()
    restarts = np.flatnonzero(seeds == seeds[0])
    period = restarts[1] if len(restarts) > 1 else len(seeds)
    rows = np.flatnonzero(missing)
    breaks = (np.diff(rows) > 1) | (rows[1:] % period % batch_size == 0)
    if plan.purpose != "compression":  # whose batches repeat whole; any other seed is shared only by single calls
        _, kinds, counts = np.unique(seeds, return_inverse=True, return_counts=True)
        is_shared = counts[kinds[rows]] > 1
        breaks |= is_shared[1:] | is_shared[:-1]
    for batch in np.split(rows, np.flatnonzero(breaks) + 1) if len(rows) else ():
        yield Call(plan.start + batch, theta[batch], int(seeds[batch[0]]))
