"""The computational effort of a round's fit. All rounds use one method; early ones take fewer folds and steps."""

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
