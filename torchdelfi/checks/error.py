"""The finding on a posterior's estimated error: its size, its chief cause and its remedy."""

from torchdelfi.checks.advice import Advice
from torchdelfi.checks.convergence import tolerance
from torchdelfi.checks.finding import Finding
from torchdelfi.core.display import figure
from torchdelfi.posterior.posterior import Posterior

# The estimate is uncertain by a factor of two or three, so only this multiple of the tolerance is surely beyond it.
_MARGIN = 3.0
_NEGLIGIBLE = 0.01  # nats, which need no remedy
_OPENING = "If the simulator is right, the posterior's estimated error is"
_STAGES = {
    "density": "the density estimator",
    "compressor": "the fit of the compressor",
    "summaries": "what the summaries leave out",
    "rounds": "rounds that have not settled",
}


def error_finding(posterior: Posterior, advice: Advice, simulations: int | None = None) -> Finding:
    """Test the posterior's error, and say how many more than the `simulations` so far would halve it."""
    budget, limit = posterior.error_budget, _MARGIN * tolerance(len(posterior.prior))
    nats, growth, stage = budget.total, budget.growth_to_halve, max(budget.stages, key=budget.stages.__getitem__)
    more = None if growth is None or simulations is None else round(float(f"{(growth - 1) * simulations:.2g}"))
    if nats < _NEGLIGIBLE:
        sentences = [f"{_OPENING} under {_NEGLIGIBLE} nats (limit {limit:.2f})."]
    else:
        sentences = [
            f"{_OPENING} {figure(nats, 2)} nats (limit {limit:.2f}), most of all from {_STAGES[stage]}.",
            _halving(growth, more),
        ]
    if nats > limit:
        sentences.append(_remedy(stage, advice, max(factor.source.count for factor in posterior.product.factors)))
    values = {"nats": nats, "limit": limit, "stages": budget.stages, "more_simulations": more}
    return Finding("error", nats <= limit, " ".join(sentences), values)


def _halving(growth: float | None, more: int | None) -> str:
    if growth is None:
        return "More simulations alone would not halve it."
    amount = f"{growth:.2g} times as many" if more is None else f"{more:,} more"
    return f"About {amount} simulations would halve it."


def _remedy(stage: str, advice: Advice, trials: int) -> str:
    if stage == "density":
        widening = f"The fit's error adds up over the {trials:,} trials or objects, and has widened the posterior. "
        return widening + advice.density if trials > 1 else advice.density
    if stage == "rounds":
        return "The last round moved it far. With a store, a larger budget adds a round and reruns nothing."
    return advice.compressor if stage == "compressor" else "The posterior is wider than it need be."
