"""Tempered sequential Monte Carlo, for a batch of posteriors at once.

Particles have shape (posteriors, particles, parameters) and live in unbounded coordinates z.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import torch
from torch import Tensor

from torchdelfi.core.errors import DelfiError
from torchdelfi.core.progress import progress
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Summaries
from torchdelfi.priors.unbounded import Unbounded
from torchdelfi.stats.densities import log_mean_exp, standard_normal_log_prob
from torchdelfi.stats.linalg import cholesky, identity, log_diagonal
from torchdelfi.stats.mixture import Mixture

NO_LIKELIHOOD = "the likelihood is zero all over the prior: the observation is unlike any simulation"
MOST_STAGES = 150  # bounds the time; each gains about a nat
_KEPT = 0.5  # the effective share of the particles that each stage keeps
# The increment of the power is sought by bisection down to exp(-90) of what is left, to within 2%.
_SMALLEST_STEP, _BISECTIONS = 90, 12
# The Gaussian fit is widened so that its draws cover the particles' tails. Its cost adds up over the parameters,
# so beyond this many it is shared among them.
_WIDENING, _FEW = 0.1, 10
_SLOWEST = 0.1  # the share of a batch's posteriors that need not have moved enough
_JUMPS = 1.5  # accepted moves of the average particle at each stage, after which few duplicates remain
_FEWEST_JUMPS = 0.05  # the acceptance rate below which independent draws are not worth their time
_AMPLE_JUMPS = 0.3  # the rate above which one local step is enough; at half of this, thin curved tails suffer
# A tenth of the steps hop between modes. The others reach from the length that is best for a Gaussian down to a
# fiftieth of it, for thin ridges.
_HOPS, _BEST_LENGTH, _SHORTEST = 0.1, 1.7, 0.02


class Distribution(Protocol):
    """A distribution of the parameters, such as a prior or a round's proposal."""

    def sample(self, sample_shape: Any, *, seed: int) -> Tensor:
        """Draw parameters of shape (*sample_shape, parameters)."""
        ...

    def log_prob(self, value: Tensor) -> Tensor:
        """Return the log-density (...) at parameters of shape (..., parameters)."""
        ...


@dataclass(frozen=True, eq=False)
class Particles:
    """Points in unbounded coordinates, with the target's values at them.

    Attributes:
        z: of shape (posteriors, particles, parameters).
        log_prior: the prior log-density of z, with the Jacobian, of shape (posteriors, particles).
        log_likelihood: of the same shape.
    """

    z: Tensor
    log_prior: Tensor
    log_likelihood: Tensor

    def log_density(self, power: Tensor | float = 1.0) -> Tensor:
        """Return the unnormalised log posterior, with the likelihood raised to `power`."""
        return self.log_prior + power * self.log_likelihood

    def at(self, index: Tensor) -> "Particles":
        """Return the particles at `index`, of shape (posteriors, any)."""
        z = self.z.take_along_dim(index[..., None], 1)
        return Particles(z, self.log_prior.gather(1, index), self.log_likelihood.gather(1, index))

    def __getitem__(self, rows: Tensor) -> "Particles":
        return Particles(self.z[rows], self.log_prior[rows], self.log_likelihood[rows])

    def after(self, tried: "Particles", log_ratio: Tensor, random: Random) -> tuple["Particles", Tensor]:
        """Accept or reject each `tried` particle by Metropolis-Hastings; return the result and a mask of the moves."""
        moved = random.uniform(*log_ratio.shape).log() < log_ratio
        log_prior = torch.where(moved, tried.log_prior, self.log_prior)
        log_likelihood = torch.where(moved, tried.log_likelihood, self.log_likelihood)
        return Particles(torch.where(moved[..., None], tried.z, self.z), log_prior, log_likelihood), moved


@dataclass(frozen=True, eq=False)
class Target:
    """A batch of unnormalised posteriors under one prior. Calling it on points z evaluates them as `Particles`.

    Attributes:
        prior: of the parameters.
        coordinates: the map between the parameters and z.
        function: the log-likelihood, from theta and any summaries.
        guide: an earlier approximation to the posterior, which speeds the search but cannot bias it.
        summaries: a row for each posterior. Without them the batch has a single one.
    """

    prior: Distribution
    coordinates: Unbounded
    function: Callable[..., Tensor]
    guide: Mixture | None = None
    summaries: Summaries | None = None

    def __len__(self) -> int:
        return 1 if self.summaries is None else len(self.summaries)

    def __getitem__(self, rows: Tensor) -> "Target":
        return self if self.summaries is None else replace(self, summaries=self.summaries[rows])

    def log_likelihood(self, theta: Tensor) -> Tensor:
        """Return the log-likelihood (posteriors, particles) at theta (posteriors, particles, parameters)."""
        return self.function(theta) if self.summaries is None else self.function(theta, self.summaries)

    @torch.no_grad()
    def __call__(self, z: Tensor) -> Particles:
        theta = self.coordinates.backward(z)
        log_prior = self.prior.log_prob(theta) + self.coordinates.log_jacobian(z)
        finite = (
            value.nan_to_num(-math.inf, -math.inf, -math.inf) for value in (log_prior, self.log_likelihood(theta))
        )
        return Particles(z, *finite)


def effective_share(log_weights: Tensor) -> Tensor:
    """Return the effective sample size over the last axis, as a share of its length."""
    return (2 * log_mean_exp(log_weights, -1) - log_mean_exp(2 * log_weights, -1)).exp().nan_to_num(0.0)


def resampled(log_weights: Tensor, size: int, random: Random) -> Tensor:
    """Return indices (rows, size) by systematic resampling of each row of log-weights, in shuffled order."""
    levels = (random.permutation(size) + random.uniform(len(log_weights), 1)) / size
    totals = log_weights.softmax(1).cumsum(1)
    return torch.searchsorted(totals, levels * totals[:, -1:]).clamp_max(log_weights.shape[1] - 1)


class NoLikelihood(DelfiError):
    """The error that some posterior of a batch has zero likelihood at every draw from the prior."""


def temper(
    target: Target, size: int, random: Random, jumps: float = _JUMPS, final: float = 1.0
) -> tuple[Particles, Tensor, int]:
    """Run sequential Monte Carlo from the prior, raising the likelihood's power adaptively.

    Args:
        target: the posteriors.
        size: the number of particles of each.
        random: for all draws.
        jumps: the accepted moves that the average particle should make at each stage.
        final: the power at which to stop.

    Returns:
        Equally weighted particles, the log-evidences at that power (posteriors,), and the number of stages.
    """
    theta = target.prior.sample((len(target), size), seed=random.seed()).to(random.device)
    particles = target(target.coordinates.forward(theta, random))
    if not particles.log_likelihood.isfinite().any(1).all():
        raise NoLikelihood(NO_LIKELIHOOD)
    power, log_evidence = theta.new_zeros(len(target), 1), theta.new_zeros(len(target))
    with progress("Sampling: stages of tempering", None) as advance:
        for stage in range(1, MOST_STAGES + 1):
            step = final - power if stage == MOST_STAGES else largest_step(particles.log_likelihood, final - power)
            log_weights = (step * particles.log_likelihood).nan_to_num(-math.inf, neginf=-math.inf)
            log_evidence += log_mean_exp(log_weights, 1)
            power = torch.where(step == final - power, final, power + step)
            particles = moved(target, particles.at(resampled(log_weights, size, random)), power, random, jumps)
            advance(1)
            if (power == final).all():
                break
    return particles, log_evidence, stage


def largest_step(log_likelihood: Tensor, most: Tensor, kept: float = _KEPT) -> Tensor:
    """Return the largest increment of the power that keeps a share of the particles effective, by bisection.

    Args:
        log_likelihood: of shape (posteriors, particles).
        most: the upper limit, of shape (posteriors, 1), which the result has too.
        kept: the effective share to keep, of the particles whose likelihood is not zero.
    """
    wanted = kept * log_likelihood.isfinite().double().mean(1, keepdim=True)
    log_likelihood = log_likelihood - log_likelihood.amax(1, keepdim=True)
    low, high = most.clamp_min(1e-300).log() - _SMALLEST_STEP, most.clamp_min(1e-300).log()
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        enough = effective_share(middle.exp() * log_likelihood)[:, None] > wanted
        low, high = torch.where(enough, middle, low), torch.where(enough, high, middle)
    return torch.where((most == 0) | (effective_share(most * log_likelihood)[:, None] > wanted), most, low.exp())


class _Gaussians:
    """An independence proposal: a slightly widened Gaussian, fitted to the particles of each posterior."""

    def __init__(self, z: Tensor) -> None:
        self._shape, self._mean = z.shape, z.mean(1, keepdim=True)
        covariance = (z - self._mean).mT @ (z - self._mean) / z.shape[1]
        widening = 1 + _WIDENING * min(1.0, _FEW / z.shape[2])
        self._factor = widening * cholesky(covariance + 1e-28 * identity(z.shape[2], z))

    def sample(self, random: Random) -> Tensor:
        return self._mean + random.normal(*self._shape) @ self._factor.mT

    def log_prob(self, z: Tensor) -> Tensor:
        white = torch.linalg.solve_triangular(self._factor, (z - self._mean).mT, upper=False).mT
        return standard_normal_log_prob(white) - log_diagonal(self._factor)[:, None]


@dataclass(frozen=True, eq=False)
class _Guide:
    """An independence proposal from the target's guide, with the methods of `_Gaussians`."""

    mixture: Mixture
    shape: torch.Size

    def sample(self, random: Random) -> Tensor:
        return self.mixture.sample(self.shape[:2].numel(), random).view(self.shape)

    def log_prob(self, z: Tensor) -> Tensor:
        return self.mixture.log_prob(z.flatten(0, 1)).view(self.shape[:2])


def moved(target: Target, particles: Particles, power: Tensor | float, random: Random, jumps: float) -> Particles:
    """Move the particles by MCMC at a `power` of the likelihood, until they average `jumps` accepted moves.

    Independence Metropolis-Hastings alternates with differential evolution, for a bounded number of steps. The
    independent draws come from a Gaussian fit, or from the target's guide if that fits the particles better.
    """
    batch, _, count = particles.z.shape
    source: _Gaussians | _Guide = _Gaussians(particles.z)
    if target.guide is not None:
        guide = _Guide(target.guide, particles.z.shape)
        source = guide if guide.log_prob(particles.z).mean() > source.log_prob(particles.z).mean() else source
    made, accepted = particles.z.new_zeros(batch), 1.0
    for step in range(round(jumps * (4 + count))):
        if accepted > _FEWEST_JUMPS:
            tried = target(source.sample(random))
            old, new = (some.log_density(power) - source.log_prob(some.z) for some in (particles, tried))
            particles, jumped = particles.after(tried, new - old, random)
            made += jumped.double().mean(1)
            accepted = float(jumped.double().mean())
        if not step or accepted < _AMPLE_JUMPS:
            particles, stepped = evolved(target, particles, power, random)
            made += stepped.double().mean(1) / (1 + count)
        if made.quantile(_SLOWEST) > jumps:
            break
    return particles


def evolved(target: Target, particles: Particles, power: Tensor | float, random: Random) -> tuple[Particles, Tensor]:
    """Take one differential-evolution Metropolis step, and return the particles and a mask of those that moved.

    The step is a multiple of the difference of two other particles. The multiple spans many scales, and is sometimes
    one, to hop between modes.
    """
    batch, size, count = particles.z.shape
    first, second = (particles.z[:, random.permutation(size)] for _ in range(2))
    level = random.uniform(batch, size, 1)
    length = torch.where(level > 1 - _HOPS, 1.0, _BEST_LENGTH / math.sqrt(count) * _SHORTEST ** (level * level))
    tried = target(particles.z + length * (first - second))
    return particles.after(tried, tried.log_density(power) - particles.log_density(power), random)
