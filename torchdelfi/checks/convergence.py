"""The tolerance for a posterior's error, and the checks of its sampler and of a divergence."""

from torchdelfi.checks.finding import Finding
from torchdelfi.core.display import figure
from torchdelfi.posterior.posterior import Posterior

_HALF_A_SIGMA, _A_FIFTH_OF_A_SIGMA = 0.5**2 / 2, 0.2**2 / 2  # the KL divergences of such shifts, in nats


def tolerance(parameters: int) -> float:
    """Return the KL divergence that counts as converged: a shift of 0.5 sigma in one parameter, or 0.2 in each."""
    return max(_HALF_A_SIGMA, _A_FIFTH_OF_A_SIGMA * parameters)


def sampler_finding(posterior: Posterior) -> Finding:
    """Report whether the sampler is healthy, with its effective sample size."""
    sampler = posterior.sampler
    effective, healthy = float(sampler.effective_size), bool(sampler.healthy)
    message = f"The sampler is healthy: {effective:,.0f} effective importance draws."
    if not healthy:
        message = (
            f"The sampler had trouble ({effective:,.0f} effective importance draws after {sampler.stages} "
            "stages), so the samples and the evidence are rough. Compare them with those of another seed."
        )
    values = {"effective_size": effective, "stages": sampler.stages, "evidence_noise": float(sampler.error)}
    return Finding("sampler", healthy, message, values)


def divergence_finding(name: str, between: str, nats: float, limit: float, advice: str) -> Finding:
    """Test a KL divergence between two posteriors against a limit.

    Args:
        name: of the finding.
        between: words for what was compared, such as "the last two rounds".
        nats, limit: the divergence, and the largest that passes.
        advice: is appended to the message if it fails.
    """
    message = f"The posterior moves by {figure(nats, 3)} nats between {between} (limit {limit:.2f})."
    return Finding(name, nats <= limit, message + f" {advice}" * (nats > limit), {"nats": nats, "limit": limit})
