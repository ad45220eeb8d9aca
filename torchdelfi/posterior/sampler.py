"""Samples and evidence of one posterior: tempering finds its modes, and importance sampling then refines both."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdelfi.core.mixture import EM, Mixture
from torchdelfi.core.seeding import Random
from torchdelfi.core.tensors import cholesky, covariance, identity, log_mean_exp
from torchdelfi.posterior import smc
from torchdelfi.posterior.smc import Particles, Target

_PARTICLES, _ROUGH_PARTICLES = 1500, 800  # enough to find a mode that holds 1%, or for a proposal 2%
_DRAWS, _ROUGH_DRAWS = 20_000, 4000  # the first gives the evidence to about 0.01
_COMPONENTS = (2, 8, 24)  # for a near Gaussian, a curved ridge, and several modes
_EM_STEPS, _EM_TOLERANCE = 40, 4e-3  # a fit that is a few hundredths of a nat short costs as many effective draws
_ROUGH_JUMPS = 1.0  # of each particle at each stage, as a proposal need not weigh its modes well
_POWERS = (0.6, 0.7, 0.8, 0.9)  # the first widens a Gaussian posterior by 1.3, and favours minor modes
_MOST_EXCESS = 1.0  # nats of mean misfit, as if a tenth of the mass lay where the likelihood is ten nats lower
_LEAST_OVERLAP = 0.4  # of a Gaussian's effective share; with less, too few reach the peak to measure that misfit
_GOOD_SHARE = 0.6  # of the draws that are effective; beyond this, more components would cost more than they save
_FEWEST_EFFECTIVE = 400  # with fewer, the tempered particles are the better samples
_FEWEST_TO_ADAPT = 40  # effective draws; fewer may all lie in one of several modes
_MOST_MOVES = 40  # bounds the time where the mixture fits badly
_LOCAL_MOVES_FROM = 8  # chains that independent draws have not moved by then sit where the mixture is too thin
_STUCK_SHARE = 0.04  # of the samples may still be draws of the pool, few of which are twins
_CHAINS = 20_000  # at once, which bounds the memory


@dataclass(frozen=True, eq=False)
class _Weighted:
    """Draws from a mixture, with their importance weights."""

    mixture: Mixture
    pool: Particles
    log_weights: Tensor

    @classmethod
    def of(cls, target: Target, mixture: Mixture, draws: int, random: Random) -> "_Weighted":
        pool = target(mixture.sample(draws, random)[None])
        return cls(mixture, pool, _log_weights(pool, mixture))

    @property
    def share(self) -> float:
        return max(float(smc.effective_share(self.log_weights)), 1 / self.log_weights.shape[1])

    @property
    def effective(self) -> float:
        return self.share * self.log_weights.shape[1]

    def equal(self, size: int, random: Random) -> Tensor:
        """Equally weighted draws, with repeats."""
        return self.pool.at(smc.resampled(self.log_weights, size, random)).z[0]


def _log_weights(particles: Particles, mixture: Mixture) -> Tensor:
    return particles.log_density() - mixture.log_prob(particles.z[0])


def _adapted(target: Target, points: Tensor, random: Random) -> _Weighted:
    """The smallest mixture that fits the posterior well, from some of its points and then from its own draws."""
    best = None
    for components in _COMPONENTS:
        more = () if best is None else (best.equal(2 * len(points), random),)
        tried = _Weighted.of(target, _fitted(torch.cat([points, *more]), components, random), _ROUGH_DRAWS, random)
        best = tried if best is None or tried.share > best.share else best
        if best.share > _GOOD_SHARE:
            break
    assert best is not None
    return best


def _from_near(target: Target, near: Mixture, random: Random) -> _Weighted | None:
    """Its draws, or those of a mixture fitted to them; None if too few are effective."""
    draws = _Weighted.of(target, near, 2 * _ROUGH_DRAWS, random)
    if _FEWEST_TO_ADAPT <= draws.effective < _FEWEST_EFFECTIVE:
        draws = _adapted(target, draws.equal(_PARTICLES, random), random)
    return draws if draws.effective >= _FEWEST_EFFECTIVE else None


def rough_mixture(target: Target, random: Random) -> Mixture:
    """One that is somewhat wider than a posterior, in unbounded coordinates: that of a power of the likelihood.

    Where the likelihood has heavy tails and the posterior is a tiny part of the prior, the lowest power would move
    nearly all of the mass into those tails. So it rises until few draws would be wasted there.
    """
    size, power = _particles(target, _ROUGH_PARTICLES), _POWERS[0]
    particles = smc.temper(target, 1, size, random, _ROUGH_JUMPS, power)[0]
    for higher in _POWERS[1:]:
        if _stay_near(particles, power):
            break
        particles = particles.at(smc.resampled((higher - power) * particles.log_likelihood, size, random))
        particles, power = smc.moved(target, particles, higher, random, _ROUGH_JUMPS), higher
    tempered = replace(target, log_likelihood=lambda theta: power * target.log_likelihood(theta))
    return _adapted(tempered, particles.z[0], random).mixture


def _stay_near(particles: Particles, power: float) -> bool:
    """Whether those at a power of the likelihood overlap the posterior, and fit the data, as a Gaussian's do."""
    values, half = particles.log_likelihood[0], particles.z.shape[2] / 2
    log_weights = (1 - power) * values
    overlap = smc.effective_share(log_weights) / (power * (2 - power)) ** half
    excess = log_weights.softmax(0) @ values - values.mean() - half * (1 / power - 1)
    return bool(overlap > _LEAST_OVERLAP and excess < _MOST_EXCESS)


def _particles(target: Target, usual: int) -> int:
    """More where there are so many parameters that their covariance would be noisy."""
    return max(usual, usual * len(target.coordinates.low) // 10)


@dataclass(frozen=True, eq=False)
class Sampler:
    target: Target
    mixture: Mixture  # close to the posterior, in unbounded coordinates
    pool: Particles
    log_weights: Tensor
    log_evidence: float
    error: float  # Monte Carlo noise alone
    effective_size: float
    stages: int
    healthy: bool

    @classmethod
    def of(cls, target: Target, random: Random, rough: bool = False) -> "Sampler":
        """Where a `rough` result will do, a guide that covers the posterior saves the search."""
        if rough and target.guide is not None and (draws := _from_near(target, target.guide, random)) is not None:
            return cls._weighted(target, draws, 0, True)
        size = _particles(target, _PARTICLES)
        particles, tempered, stages = smc.temper(target, 1, size, random)
        draws = _Weighted.of(target, _adapted(target, particles.z[0], random).mixture, _DRAWS, random)
        noise, gap = 2 * math.sqrt(stages / size), abs(float(log_mean_exp(draws.log_weights[0]) - tempered))
        best = cls._weighted(target, draws, stages, stages < smc.MOST_STAGES and gap < 1 + 5 * noise)
        if best.effective_size >= _FEWEST_EFFECTIVE:
            return best
        equal = torch.zeros_like(particles.log_prior)
        return cls(target, best.mixture, particles, equal, float(tempered), noise, best.effective_size, stages, False)

    @classmethod
    def _weighted(cls, target: Target, draws: _Weighted, stages: int, healthy: bool) -> "Sampler":
        count, value = draws.log_weights.shape[1], float(log_mean_exp(draws.log_weights[0]))
        error = math.sqrt(max(1 / draws.share - 1, 0) / count)
        return cls(target, draws.mixture, draws.pool, draws.log_weights, value, error, draws.effective, stages, healthy)

    def equal(self, size: int, random: Random) -> Particles:
        """Equally weighted members of the pool, with repeats."""
        return self.pool.at(smc.resampled(self.log_weights, size, random))

    def sample(self, size: int, random: Random) -> Tensor:
        parts = [self._chains(min(_CHAINS, size - start), random) for start in range(0, size, _CHAINS)]
        return self.target.coordinates.backward(torch.cat([self.pool.z[0, :0], *parts]))

    def _chains(self, size: int, random: Random) -> Tensor:
        """Start a chain for each sample from the pool, and run until nearly all have jumped elsewhere."""
        particles = self.equal(max(size, 200), random)
        waiting = torch.ones_like(particles.log_prior, dtype=torch.bool)
        log_weights = _log_weights(particles, self.mixture)
        for step in range(_MOST_MOVES):
            tried = _Weighted.of(self.target, self.mixture, waiting.shape[1], random)
            particles, jumped = particles.after(tried.pool, tried.log_weights - log_weights, random)
            log_weights = torch.where(jumped, tried.log_weights, log_weights)
            waiting &= ~jumped
            if waiting.double().mean() < _STUCK_SHARE:
                break
            if step >= _LOCAL_MOVES_FROM:
                particles, _ = smc.evolved(self.target, particles, 1.0, random)
                log_weights = _log_weights(particles, self.mixture)
        return particles.z[0, :size]


def _fitted(points: Tensor, components: int, random: Random) -> Mixture:
    centre, size = points.mean(0), points.shape[1]
    factor = cholesky(covariance(points) + 1e-28 * identity(size, points))
    em = EM(torch.linalg.solve_triangular(factor, (points - centre).T, upper=False).T, floor=1e-10, shrinkage=2.0)
    components = max(1, min(components, len(points) // (2 * size * (size + 3))))
    return em.fit(em.start(components, random), _EM_STEPS, _EM_TOLERANCE).moved(factor, centre).with_tails()
