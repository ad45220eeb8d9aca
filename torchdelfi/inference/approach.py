"""Aiming a round with the emulator alone, while its error is larger than the noise.

Its likelihood is widened by its own leave-one-out errors, which tempers it by just what is not yet known. As in history
matching (Vernon, Goldstein and Bower 2010), all points count alike that those errors cannot rule out. Each search
starts from the last proposal and stays near it, since the emulator knows nothing of other places.

The errors differ from place to place. Most of a round trusts those of the simulations that resemble the observation,
and so closes in quickly. The rest allows for the larger errors too, or else the mode that happened to be emulated best
would take every simulation.
"""

import math
from collections.abc import Callable

import torch
from scipy import stats
from torch import Tensor

from torchdelfi.compression.seeded.score import EmulatedScore
from torchdelfi.core.seeding import Random
from torchdelfi.posterior import smc
from torchdelfi.posterior.proposal import Proposal
from torchdelfi.posterior.sampler import ROUGH, Sampler
from torchdelfi.posterior.smc import Target
from torchdelfi.priors.prior import Prior
from torchdelfi.priors.unbounded import Unbounded
from torchdelfi.stats.covariance_shrinkage import tyler
from torchdelfi.stats.mixture import Mixture
from torchdelfi.stats.moments import spread

LogDensity = Callable[[Tensor], Tensor]  # from parameters (rows, parameters) to values (rows,)

_POWER = 0.6  # of the likelihood, which widens a Gaussian posterior by 1.3
_FREEDOM = 30  # of the Student errors, which allow for an emulator that is worse in some places than in others
_RESEMBLING = 0.5  # the share of the near simulations, those closest to the observation, whose errors are trusted
_CAUTIOUS = 0.35  # the share of a round that allows for the errors of all of them
# A point that misfits by no more than this quantile of the errors is as good as any other. The second is for the
# cautious share, and keeps a mode that has had a tenth of the simulations.
_PLAUSIBLE = 0.75, 0.95
_TRUSTED, _TRUST_DRAWS = 0.85, 2000  # the share of the last proposal within which the emulator is believed
_DISTRUST = 0.5  # nats of penalty for each nat by which that proposal's density is lower still
_EVENING = 0.5  # the power to which the weights of a mixture's components are raised, as the errors blur them
_LEVEL_FREEDOM = 4  # of the Student errors in the size of the noise, which a misfit of the mean inflates
_JUMPS = 1.0  # of each particle at each stage of tempering


class Trusted:
    """The region in which a round from a proposal concentrates. Unlike an ellipsoid, it follows each of its modes."""

    def __init__(self, proposal: Proposal, random: Random) -> None:
        self.proposal = proposal
        self._edge = proposal.mixture.log_prob(proposal.mixture.sample(_TRUST_DRAWS, random)).quantile(1 - _TRUSTED)

    def depth(self, theta: Tensor) -> Tensor:
        """Return the nats by which the proposal's density at each point lies below that at the edge."""
        return self._edge - self.proposal.mixture.log_prob(self.proposal.coordinates.forward(theta))

    def radii(self, theta: Tensor) -> Tensor:
        """Return the radius that each point would have in a Gaussian, which is one at the edge."""
        return (1 + 2 * self.depth(theta) / stats.chi2.ppf(_TRUSTED, theta.shape[1])).clamp_min(0).sqrt()


def approach(
    score: EmulatedScore, observed: Tensor, log_success: LogDensity, prior: Prior, last: Trusted | None, random: Random
) -> Proposal:
    """Return the proposal for the next round.

    Args:
        score: of the emulator that was fitted around the last round.
        observed: the observation's features, as the emulator has them, of shape (1, features).
        log_success: gives the logarithm of the chance that a simulation succeeds.
        prior: of the inferred parameters.
        last: the region of the last round, or None if that drew from the prior.
        random: the source of every random choice.
    """
    coordinates, errors = Unbounded.of(prior, random.device), score.errors
    amplitudes, noise = score.amplitudes(observed), score.noise
    of_the_level = _level_likelihood(score, observed)

    def search(errors: Tensor, level: float, share: float) -> Mixture:
        log_likelihood = _likelihood(score, amplitudes, noise, errors, level)

        def log_weights(particles: Tensor) -> Tensor:
            theta = particles[0]
            values = _POWER * (log_likelihood(theta) + of_the_level(theta)) + log_success(theta)
            if last is not None:
                values += prior.log_prob(theta) - last.proposal.log_prob(theta)
                values -= _DISTRUST * last.depth(theta).clamp_min(0)
            return values[None]

        target = Target(prior if last is None else last.proposal, coordinates, log_weights)
        particles = smc.temper(target, ROUGH.particles_for(target), random, _JUMPS)[0]
        found = Sampler.around(target, particles.z, ROUGH, random).mixture[0]
        return Mixture((_EVENING * found.log_weights).log_softmax(0) + math.log(share), found.means, found.covariances)

    distances = (amplitudes - score.trend.mean(score.emulator.near) - errors).norm(dim=1)
    resembling = errors[distances <= distances.quantile(_RESEMBLING)]
    both = search(resembling, _PLAUSIBLE[0], 1 - _CAUTIOUS), search(errors, _PLAUSIBLE[1], _CAUTIOUS)
    fields = (torch.cat([getattr(each, name) for each in both]) for name in ("log_weights", "means", "covariances"))
    return Proposal(prior, coordinates, Mixture(*fields).with_tails())


def _likelihood(score: EmulatedScore, observed: Tensor, noise: Tensor, errors: Tensor, level: float) -> LogDensity:
    """Return the log-likelihood of the observed amplitudes (1, amplitudes), given samples of their noise and errors.

    The noise counts as independent along the principal axes of the errors. A misfit within their quantile `level` costs
    nothing.
    """
    trend, (error_variances, axes) = score.trend, torch.linalg.eigh(tyler(errors))
    observed, mean, error_variances = observed @ axes, trend.mean.mixed(axes), error_variances.clamp_min(0)
    noise_variances = (noise @ axes).square().mean(0).clamp_min(1.0)
    plausible = ((errors @ axes).square() / (noise_variances + error_variances)).sum(1).quantile(level)

    def log_likelihood(theta: Tensor) -> Tensor:
        points, scales = trend.points(theta), torch.ones_like(observed)
        if trend.modes is not None:
            scales = (trend.modes.at(points)[0] @ (trend.modes.axes.mT @ axes).square()).sum(0).exp()
        variances = scales.square() * noise_variances + error_variances
        squares = ((observed - mean(points)).square() / variances).sum(1)
        excess = (squares - plausible).clamp_min(0) / (_FREEDOM + plausible)
        return -(variances.log().sum(1) + (_FREEDOM + len(axes)) * excess.log1p()) / 2

    return log_likelihood


def _level_likelihood(score: EmulatedScore, observed: Tensor) -> LogDensity:
    """Return the log-likelihood of the size of the noise in the observed features (1, features), if it is measured."""
    trend, level = score.trend, score.level
    if level is None or (modes := trend.modes) is None:
        return lambda theta: torch.zeros_like(theta[:, 0])
    usual = level(score.amplitudes.centre + score.emulator.noise)
    found, scatter = level(observed) - usual.mean(0), spread(usual)

    def log_likelihood(theta: Tensor) -> Tensor:
        z = (found - modes.amounts(trend.points(theta))[:, : len(scatter)]) / scatter
        return -(_LEVEL_FREEDOM + 1) / 2 * (z.square() / _LEVEL_FREEDOM).log1p().sum(1)

    return log_likelihood
