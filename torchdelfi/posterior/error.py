"""The estimated error of a posterior: its KL divergence from the exact one in nats, by the stage that loses them.

It is the divergence between the Gaussians with the two means and covariances, as the benchmarks measure it.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

# A fit whose complexity was chosen on held-out rows has about as much bias as scatter, and its members show only the
# scatter.
_WITH_BIAS = 2.0
# The posterior before the last round had fewer simulations, and so a few times the final error. Only a larger move
# shows that the rounds have not settled.
_USUAL_MOVE = 4.0
_MOST_GROWTH = 100.0  # of the budget, beyond which a learning curve cannot be followed


@dataclass(frozen=True)
class Shortfall:
    """What training has measured of one likelihood's errors, in nats.

    Attributes:
        unlearned: the information that the compressor would gain from many more simulations.
        left: the information in the data that its kind of summary does not hold.
        move: the KL divergence of the last round's posterior from the one before.
    """

    unlearned: float = 0.0
    left: float = 0.0
    move: float = 0.0


@dataclass(frozen=True)
class ErrorBudget:
    """The nats that each stage loses.

    Attributes:
        density, compressor: the errors of those two fits, which fall as the simulations grow.
        summaries: what their kind leaves out, which does not.
        rounds: an allowance for rounds that have not settled.
        informed: the effective number of parameters that the data constrain.
    """

    density: float
    compressor: float
    summaries: float
    rounds: float
    informed: float

    @classmethod
    def of(cls, scatter: float, power: float, informed: float, shortfalls: Iterable[Shortfall]) -> "ErrorBudget":
        """Add up the errors of a posterior.

        Args:
            scatter: the median divergence of the posteriors of equally good fits.
            power: to which the likelihood was raised, to allow for that.
            informed: as the attribute.
            shortfalls: of each experiment.
        """
        each, density = list(shortfalls), max(_WITH_BIAS * scatter, -informed * math.log(power) / 2)
        unlearned, left = sum(one.unlearned for one in each), sum(one.left for one in each)
        excess = sum(one.move for one in each) - _USUAL_MOVE * (density + unlearned + left)
        # A posterior with a thin tail can move by hundreds of nats and still have its mean and its width.
        return cls(density, unlearned, left, math.log1p(max(0.0, excess) / 2), informed)

    @property
    def stages(self) -> dict[str, float]:
        """The nats of each stage, by its name."""
        return {name: getattr(self, name) for name in ("density", "compressor", "summaries", "rounds")}

    @property
    def total(self) -> float:
        """The nats of all stages."""
        return sum(self.stages.values())

    @property
    def growth_to_halve(self) -> float | None:
        """The factor on the simulations that would halve the total, or None if the summaries would prevent that.

        A fit's error is taken to add a variance to each informed parameter that falls as one over the simulations.
        """
        now, then = self.total - self.summaries, self.total / 2 - self.summaries
        if then <= 0:
            return None
        before, after = (math.expm1(min(2 * nats / self.informed, 100.0)) for nats in (now, then))
        return min(before / after, _MOST_GROWTH) if after < before else _MOST_GROWTH
