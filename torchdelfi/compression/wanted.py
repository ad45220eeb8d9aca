"""How compression asks for simulations without running any."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import TypeVar

from torch import Tensor

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Wanted:
    theta: Tensor  # whole parameter vectors
    seed_period: int = 0  # the seeds repeat after so many simulations; with 0 they never do
    optional: bool = False  # whether the run goes on if all of them fail


# Yields what it wants, is sent the parameters that were run and their features, and returns its result.
Wants = Generator[Wanted, tuple[Tensor, Tensor], T]
