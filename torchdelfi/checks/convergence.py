"""Convergence checks of a posterior: its sampler, its fit, its compressor and its rounds."""

from collections.abc import Sequence
from dataclasses import replace

from torchdelfi.checks.advice import Advice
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


def members_finding(posterior: Posterior, advice: Advice) -> Finding:
    """Test how far the posterior moves between the fit's members, which are equally good fits.

    The likelihood is widened by the fit's error, so with a single trial that error may reach twice the usual limit.
    """
    limit, trials = (
        2 * tolerance(len(posterior.prior)),
        max(len(factor.summaries) for factor in posterior.product.factors),
    )
    if trials > 1:  # that widening does not grow with them, and they bring out the error that all members share
        nats = posterior.product.error_scale**2 * posterior.member_divergence
        cause = f"The fit's error adds up over the {trials} trials, while the posterior narrows. {advice.density}"
        return divergence_finding("spread of the fit", "equally good fits", nats, limit / 2, cause)
    return divergence_finding(
        "spread of the fit", "equally good fits", posterior.member_divergence, limit, advice.density
    )


def compressor_finding(unlearned: float, parameters: int, advice: Advice) -> Finding:
    """Test `unlearned`, the nats that a learned compressor would gain from many more simulations.

    Lost information only widens the posterior, so it gets twice the usual limit.
    """
    limit = 2 * tolerance(parameters)
    message = (
        f"The compressor would keep about {unlearned:.2f} nats more with many more simulations (limit {limit:.2f})."
    )
    message += f" The posterior is wider than it need be. {advice.compressor}" * (unlearned > limit)
    return Finding("learned compression", unlearned <= limit, message, {"nats": unlearned, "limit": limit})


def rounds_finding(moves: Sequence[float], posterior: Posterior, unlearned: float | None, advice: Advice) -> Finding:
    """Test how far the posterior moved between the last two rounds.

    The move is mostly the error of the earlier round, so it gets twice the usual limit.

    Args:
        moves: the KL divergence between the posteriors of each round and the one before, in nats.
        posterior: of the last round.
        unlearned: as in `compressor_finding`. It decides whether the advice is about the compressor or the density.
        advice: the remedies to choose from.
    """
    cause = advice.compressor if (unlearned or 0.0) > posterior.member_divergence else advice.density
    remedy = f"{cause} With a store, a larger budget adds a round and reruns nothing."
    finding = divergence_finding(
        "rounds", "the last two rounds", moves[-1], 2 * tolerance(len(posterior.prior)), remedy
    )
    return replace(finding, values=finding.values | {"moves": list(moves)})
