"""Whether the posterior has settled: its sampler, its fit, its rounds, and the region that was simulated."""

from collections.abc import Sequence
from dataclasses import replace

from torchdelfi.core.tensors import quantile
from torchdelfi.diagnostics.finding import Finding
from torchdelfi.posterior.posterior import Posterior
from torchdelfi.posterior.proposal import Proposal
from torchdelfi.priors.prior import Prior

_FOR_THE_COMPRESSOR = (
    "The compressor is the weak stage: it has too few simulations to weigh so many features. Give it more, or fewer "
    "features through a function of your own, or an approximate model as td.GaussianScore."
)
_FOR_THE_DENSITY = (
    "The density estimator is the weak stage: it has too few simulations near the posterior. Run more, narrow the "
    "prior, or mark parameters that you do not need as nuisances."
)


def tolerance(parameters: int) -> float:
    """The divergence in nats that counts as settled: about half a sigma in one direction, or a fifth in each."""
    return max(0.125, 0.02 * parameters)


def sampler_finding(posterior: Posterior) -> Finding:
    sampler = posterior.sampler
    message = f"The sampler is healthy: {sampler.effective_size:,.0f} effective importance draws."
    if not sampler.healthy:
        message = (
            f"The sampler had trouble ({sampler.effective_size:,.0f} effective importance draws after {sampler.stages} "
            "stages), so the samples and the evidence are rough. Compare them with those of another seed."
        )
    values = {"effective_size": sampler.effective_size, "stages": sampler.stages, "evidence_noise": sampler.error}
    return Finding("sampler", sampler.healthy, message, values)


def divergence_finding(name: str, between: str, nats: float, limit: float, advice: str = _FOR_THE_DENSITY) -> Finding:
    message = f"The posterior moves by {nats:.3f} nats between {between} (limit {limit:.2f})."
    return Finding(name, nats <= limit, message + f" {advice}" * (nats > limit), {"nats": nats, "limit": limit})


def members_finding(posterior: Posterior) -> Finding:
    limit = tolerance(len(posterior.prior))
    return divergence_finding("spread of the fit", "equally good fits", posterior.member_divergence, limit)


def compressor_finding(unlearned: float, parameters: int) -> Finding:
    """Lost information only widens the posterior, so it gets twice the usual limit."""
    limit = 2 * tolerance(parameters)
    message = (
        f"The compressor would keep about {unlearned:.2f} nats more with many more simulations (limit {limit:.2f})."
    )
    advice = f" The posterior is wider than it need be. {_FOR_THE_COMPRESSOR}" * (unlearned > limit)
    return Finding("learned compression", unlearned <= limit, message + advice, {"nats": unlearned, "limit": limit})


def rounds_finding(moves: Sequence[float], posterior: Posterior, unlearned: float | None) -> Finding:
    """The move is mostly the error of the earlier round, so it gets twice the usual limit."""
    cause = _FOR_THE_COMPRESSOR if (unlearned or 0.0) > posterior.member_divergence else _FOR_THE_DENSITY
    advice = f"{cause} With a store, a larger budget adds a round and reruns nothing."
    finding = divergence_finding(
        "rounds", "the last two rounds", moves[-1], 2 * tolerance(len(posterior.prior)), advice
    )
    return replace(finding, values=finding.values | {"moves": list(moves)})


def region_finding(posterior: Posterior, prior: Prior, proposal: Proposal | None) -> Finding:
    """The share of the posterior that lies where the last round's density is among its lowest."""
    simulated = prior if proposal is None else replace(proposal, prior_share=0.0)
    draws = simulated.sample((4000,), seed=0).to(posterior.survey)
    edge = quantile(simulated.log_prob(draws), 0.002 if proposal is None else 0.02)
    outside = float((simulated.log_prob(posterior.survey) < edge - 1e-6).double().mean())
    message = "The posterior lies within the region that was simulated."
    if outside > 0.3:
        advice = "Widen the prior and train again" if proposal is None else "Train again for this observation"
        message = (
            f"{outside:.0%} of the posterior lies outside the region in which this model is valid, where few "
            f"simulations were run. {advice}."
        )
    return Finding("valid region", outside <= 0.3, message, {"share_outside": outside})
