"""What a user can do about a weak stage. One with a fixed suite cannot run more simulations."""

from dataclasses import dataclass

_FEWER_FEATURES = "fewer features through a function of your own, or an approximate model as td.GaussianScore"
_SIMPLER = "narrow the prior, or mark parameters that you do not need as nuisances"


@dataclass(frozen=True)
class Advice:
    can_simulate: bool

    @property
    def compressor(self) -> str:
        cause = "The compressor is the weak stage: it has too few simulations to weigh so many features."
        return f"{cause} Give it {'more, or ' * self.can_simulate}{_FEWER_FEATURES}."

    @property
    def density(self) -> str:
        cause = "The density estimator is the weak stage: it has too few simulations near the posterior."
        if self.can_simulate:
            return f"{cause} Run more, {_SIMPLER}."
        return (
            f"{cause} Mark parameters that you do not need as nuisances, add an approximate simulator's output as "
            "`cheap`, or quote `mean_error` beside each mean."
        )
