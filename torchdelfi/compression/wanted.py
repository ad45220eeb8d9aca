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


def without_last(wants: Wants[T], columns: int) -> Wants[T]:
    """The same, for features that come with further columns. Failures alone have only one."""
    answer = None
    while True:
        try:
            wanted = next(wants) if answer is None else wants.send(answer)
        except StopIteration as finished:
            return finished.value
        theta, rows = yield wanted
        answer = theta, rows[:, : max(1, rows.shape[1] - columns)]
