"""The computational effort of a round's fit. All rounds use one method; early ones take fewer folds and steps."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Effort:
    """The computational budget of one fit.

    Attributes:
        folds: the number of folds in the compressor's cross-fitting.
        checks: the most evaluations of a network's validation score, each after 10 to 20 training steps.
    """

    folds: int
    checks: int


DRAFT = Effort(folds=3, checks=15)  # enough to build the next round's proposal
INTERIM = Effort(folds=4, checks=200)  # for the penultimate round, against which the last is tested for convergence
# Each fold's fit is then nearly as accurate as the full fit, which is applied to the observation.
FULL = Effort(folds=8, checks=200)


def capacity(simulations: int) -> float:
    """Return the factor on the size of a fit, such as the width of a network, that so many simulations can support.

    It grows without bound in theory, as a sieve must for the fit to converge (Grenander 1981). Here it is one up to
    1,000 simulations and two at 10,000, and stops at three to bound the time.
    """
    return min(max(1.0, (simulations / 1000) ** 0.3), 3.0)


def scaled(sizes: Sequence[int], simulations: int) -> tuple[int, ...]:
    """Return sizes that suit 1,000 simulations, multiplied by the `capacity` of so many."""
    return tuple(round(size * capacity(simulations)) for size in sizes)
