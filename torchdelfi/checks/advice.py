"""The remedies that warnings suggest when the compressor or the density estimator limits the result."""

from dataclasses import dataclass

_FEWER_FEATURES = "fewer features through a function of your own, or an approximate model as td.GaussianScore"


@dataclass(frozen=True)
class Advice:
    """The remedies that are open to the user of one model.

    Attributes:
        can_simulate: False for a pre-run suite, to which the user cannot add simulations.
        parameters: the number that are inferred; a single one cannot become a nuisance.
    """

    can_simulate: bool
    parameters: int

    @property
    def compressor(self) -> str:
        """The advice for a compressor that has too few simulations."""
        cause = "The compressor has too few simulations to weigh so many features."
        return f"{cause} Give it {'more, or ' * self.can_simulate}{_FEWER_FEATURES}."

    @property
    def density(self) -> str:
        """The advice for a density estimator that has too few simulations."""
        cause = "The density estimator has too few simulations near the posterior."
        remedies = ["run more", "narrow the prior"] if self.can_simulate else []
        if self.parameters > 1:
            remedies.append("mark parameters that you do not need as nuisances")
        if not self.can_simulate:
            remedies.append("add more of an approximate simulator's output as `cheap`")
            remedies.append("quote `mean_error` beside each mean")
        *first, last = remedies
        text = f"{', '.join(first)}, or {last}" if first else last
        return f"{cause} {text[0].upper()}{text[1:]}."
