"""Aiming a round with the emulator alone, while its error is larger than the noise.

Its likelihood is widened by its own leave-one-out errors, which tempers it by just what is not yet known. As in history
matching (Vernon, Goldstein and Bower 2010), all points count alike that those errors cannot rule out. Each search
starts from the last proposal and stays near it, since the emulator knows nothing of other places.

The errors differ from place to place. Most of a round trusts those of the simulations that resemble the observation,
and so closes in quickly. The rest allows for the larger errors too, or else the mode that happened to be emulated best
would take every simulation. Once the modes have come apart, each has an emulator and a search of its own, and an
equal share until it is ruled out.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from scipy import stats
from torch import Tensor

from torchdelfi.compression.seeded.score import EmulatedScore
from torchdelfi.core.seeding import Random
from torchdelfi.posterior import modes, smc
from torchdelfi.posterior.proposal import Proposal
from torchdelfi.posterior.sampler import ROUGH, Sampler
from torchdelfi.posterior.smc import Target
from torchdelfi.priors.prior import Prior
from torchdelfi.priors.unbounded import Unbounded
from torchdelfi.stats.covariance_shrinkage import tyler
from torchdelfi.stats.mixture import Mixture
from torchdelfi.stats.moments import spread
from torchdelfi.stats.partition import Partition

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
_RULED_OUT = 1e-3  # the chance of a misfit below which a mode starts to lose its equal share of a round
_JUMPS = 1.0  # of each particle at each stage of tempering


@dataclass(frozen=True, eq=False)
class Trusted:
    """The region in which a round from a proposal concentrates. Unlike an ellipsoid, it follows each of its modes.

    Attributes:
        proposal: of that round.
        cells: of its modes, in unbounded coordinates.
        edges: the log-density of its mixture at the edge of each mode.
    """

    proposal: Proposal
    cells: Partition
    edges: Tensor

    @classmethod
    def of(cls, proposal: Proposal, random: Random) -> "Trusted":
        """Find the modes of a proposal, and the edge of each."""
        draws = proposal.mixture.sample(_TRUST_DRAWS, random)
        cells, values = Partition.of(draws), proposal.mixture.log_prob(draws)
        return cls(proposal, cells, torch.stack([values[rows].quantile(1 - _TRUSTED) for rows in cells.masks(draws)]))

    def part(self, holds: Callable[[Tensor], Tensor]) -> "Trusted":
        """Return the region of the components whose middles pass a test of the parameters, or else all of it."""
        mixture = self.proposal.mixture
        if not (is_kept := holds(self.proposal.coordinates.backward(mixture.means))).any():
            return self
        kept, log_share = mixture[is_kept], mixture.log_weights[is_kept].logsumexp(0)
        kept = replace(kept, log_weights=kept.log_weights - log_share)
        return Trusted(replace(self.proposal, mixture=kept), self.cells, self.edges - log_share)

    def depth(self, theta: Tensor) -> Tensor:
        """Return the nats by which the proposal's density at each point lies below that at the edge of its mode."""
        z = self.proposal.coordinates.forward(theta)
        return self.edges[self.cells.index(z)] - self.proposal.mixture.log_prob(z)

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
    amplitudes, cells = score.amplitudes(observed), score.trend.mean.cells
    of_the_level = _level_likelihood(score, observed)

    def search(cell: int, errors: Tensor, level: float) -> tuple[Mixture, Tensor]:
        """Return a mixture for the plausible part of a cell, and the least penalty for a misfit there."""

        def holds(theta: Tensor) -> Tensor:
            return cells.index(score.trend.points(theta)) == cell

        misfit, start = _Misfit(score, amplitudes, errors, level), last and last.part(holds)

        def log_weights(particles: Tensor) -> Tensor:
            theta = particles[0]
            values = _POWER * (misfit.log_likelihood(theta) + of_the_level(theta)) + log_success(theta)
            if start is not None:
                values += prior.log_prob(theta) - start.proposal.log_prob(theta)
                values -= _DISTRUST * start.depth(theta).clamp_min(0)
            return values.where(holds(theta), -math.inf)[None]

        target = Target(prior if start is None else start.proposal, coordinates, log_weights)
        particles = smc.temper(target, ROUGH.particles_for(target), random, _JUMPS)[0]
        found = Sampler.around(target, particles.z, ROUGH, random).mixture[0]
        penalty = misfit.least_penalty(coordinates.backward(particles.z[0]))
        return replace(found, log_weights=(_EVENING * found.log_weights).log_softmax(0)), penalty

    distances = (amplitudes - score.trend.mean(score.emulator.near) - errors).norm(dim=1)
    parts, log_shares = [], []
    for cell, rows in enumerate(cells.masks(score.emulator.near)):
        resembling = rows & (distances <= distances[rows].quantile(_RESEMBLING))
        bold = search(cell, errors[resembling], _PLAUSIBLE[0])[0]
        cautious, penalty = search(cell, errors[rows], _PLAUSIBLE[1])
        parts += [bold, cautious]
        log_shares += [math.log(1 - _CAUTIOUS) - penalty, math.log(_CAUTIOUS) - penalty]
    mixture = modes.across_the_bounds(Mixture.joined(parts, torch.stack(log_shares)), prior.turns > 0)
    return Proposal(prior, coordinates, mixture.with_tails())


class _Misfit:
    """The misfit of the observed amplitudes (1, amplitudes), given samples of the emulator's errors.

    The noise counts as independent along the principal axes of the errors. A misfit within their quantile `level` costs
    nothing.
    """

    def __init__(self, score: EmulatedScore, observed: Tensor, errors: Tensor, level: float) -> None:
        self._trend, (variances, axes) = score.trend, torch.linalg.eigh(tyler(errors))
        self._axes, self._observed, self._mean = axes, observed @ axes, score.trend.mean.mixed(axes)
        self._errors, self._noise = variances.clamp_min(0), (score.noise @ axes).square().mean(0).clamp_min(1.0)
        self._plausible = ((errors @ axes).square() / (self._noise + self._errors)).sum(1).quantile(level)

    def log_likelihood(self, theta: Tensor) -> Tensor:
        """Return the log-likelihood (rows,) of some parameters, up to a constant."""
        squares, variances = self._chi_squares(theta)
        return -variances.log().sum(1) / 2 - self._penalty(squares)

    def least_penalty(self, theta: Tensor) -> Tensor:
        """Return the nats by which the best of some parameters is ruled out, beyond what the noise can explain."""
        return self._penalty(self._chi_squares(theta)[0].min() - stats.chi2.isf(_RULED_OUT, len(self._axes)))

    def _chi_squares(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the chi-squares (rows,), and the variances along the axes that gave them."""
        points, scales = self._trend.points(theta), torch.ones_like(self._observed)
        if (stretches := self._trend.modes) is not None:
            scales = (stretches.at(points)[0] @ (stretches.axes.mT @ self._axes).square()).sum(0).exp()
        variances = scales.square() * self._noise + self._errors
        return ((self._observed - self._mean(points)).square() / variances).sum(1), variances

    def _penalty(self, squares: Tensor) -> Tensor:
        excess = (squares - self._plausible).clamp_min(0) / (_FREEDOM + self._plausible)
        return (_FREEDOM + len(self._axes)) * excess.log1p() / 2


def _level_likelihood(score: EmulatedScore, observed: Tensor) -> LogDensity:
    """Return the log-likelihood of the size of the noise in the observed features (1, features), if it is measured."""
    trend, level = score.trend, score.level
    if level is None or (stretches := trend.modes) is None:
        return lambda theta: torch.zeros_like(theta[:, 0])
    usual = level(score.amplitudes.centre + score.emulator.noise)
    found, scatter = level(observed) - usual.mean(0), spread(usual)

    def log_likelihood(theta: Tensor) -> Tensor:
        z = (found - stretches.amounts(trend.points(theta))[:, : len(scatter)]) / scatter
        return -(_LEVEL_FREEDOM + 1) / 2 * (z.square() / _LEVEL_FREEDOM).log1p().sum(1)

    return log_likelihood
