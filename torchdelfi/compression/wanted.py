"""Requests for simulations, through which compression obtains them without running the simulator itself."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import TypeVar

from torch import Tensor

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Wanted:
    """A request for a batch of simulations.

    Attributes:
        theta: full parameter vectors, of shape (simulations, parameters).
        seed_period: the number of simulations after which the seeds repeat; 0 for no repetition.
    """

    theta: Tensor
    seed_period: int = 0


# A generator that yields requests, is sent the parameters that were run and their features, and returns its result.
Wants = Generator[Wanted, tuple[Tensor, Tensor], T]
