"""The number of rounds of a run."""

from dataclasses import dataclass

from torchdelfi.core import limits
from torchdelfi.core.errors import InputError
from torchdelfi.estimators.protocol import Estimator, needs_prior_draws

_DEFAULT_ROUNDS = 4  # more cost fits and gain little on the benchmarks
_SMALLEST_ROUND = 50  # fewer simulations cannot give a useful proposal for the next round


@dataclass(frozen=True)
class Rounds:
    """A number of rounds that ends early once the posterior has settled. Pass it as `rounds=`.

    Args:
        most: the most rounds. Each gets an equal share of the simulations.
        tolerance: stop once a round moves the posterior by fewer nats than this.

    Examples:
        >>> Rounds(10, tolerance=0.05)
        Rounds(most=10, tolerance=0.05)
    """

    most: int
    tolerance: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "most", limits.count(self.most, "rounds", 1, limits.ROUNDS))
        if not self.tolerance >= 0:
            raise InputError(f"the tolerance must be a number of nats, zero or more; got {self.tolerance}")


class DefaultRounds(Rounds):
    """The number of rounds without common seeds. With them there are as many as the emulator needs."""


def as_rounds(rounds: int | Rounds | None, budget: int, estimator: Estimator, has_observation: bool) -> Rounds:
    """Validate the user's `rounds` against the budget, the estimator and the observation, or choose the default."""
    if rounds is None:
        aims = has_observation and not needs_prior_draws(estimator)
        return DefaultRounds(max(1, min(_DEFAULT_ROUNDS, budget // _SMALLEST_ROUND)) if aims else 1)
    rounds = rounds if isinstance(rounds, Rounds) else Rounds(rounds)
    if rounds.most > 1 and not has_observation:
        raise InputError("rounds need an observation to aim at; pass observed=, or use one round")
    if rounds.most > 1 and needs_prior_draws(estimator):
        raise InputError(
            "the GMM cannot train in rounds: its joint density is divided by the prior, which is right only for "
            "draws from the prior. Use the MDN"
        )
    if budget // rounds.most < limits.FEWEST_SIMULATIONS:
        raise InputError(f"{rounds.most} rounds need {rounds.most * limits.FEWEST_SIMULATIONS} simulations or more")
    return rounds
