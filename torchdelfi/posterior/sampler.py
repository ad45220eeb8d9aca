"""Samples and evidence of one posterior: tempering finds its modes, and importance sampling then refines both."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.core.mixture import EM, Mixture
from torchdelfi.core.seeding import Random
from torchdelfi.core.tensors import cholesky, covariance, identity, log_mean_exp
from torchdelfi.posterior import smc
from torchdelfi.posterior.smc import Particles, Target

_PARTICLES = 3000
_DRAWS = 20_000
_COMPONENTS = (2, 8, 24)
_GOOD_SHARE = 0.6
_FEWEST_EFFECTIVE = 400
_MOST_MOVES = 40
_CHAINS = 20_000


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
    def of(cls, target: Target, random: Random) -> "Sampler":
        particles, tempered, stages = smc.temper(target, 1, _PARTICLES, random)
        noise, best = 2 * math.sqrt(stages / _PARTICLES), None
        for components in _COMPONENTS:
            points = particles.z[0] if best is None else torch.cat([particles.z[0], best.equal(5000, random).z[0]])
            mixture = _fitted(points, components, random)
            pool = target(mixture.sample(_DRAWS, random)[None])
            log_weights = pool.log_density() - mixture.log_prob(pool.z[0])
            share = max(float(smc.effective_share(log_weights)), 1 / _DRAWS)
            value, error = float(log_mean_exp(log_weights[0])), math.sqrt(max(1 / share - 1, 0) / _DRAWS)
            healthy = stages < smc.MOST_STAGES and abs(value - float(tempered)) < 1 + 5 * noise
            if best is None or share * _DRAWS > best.effective_size:
                best = cls(target, mixture, pool, log_weights, value, error, share * _DRAWS, stages, healthy)
            if share > _GOOD_SHARE:
                break
        assert best is not None
        if best.effective_size >= _FEWEST_EFFECTIVE:
            return best
        equal = torch.zeros_like(particles.log_prior)
        return cls(target, best.mixture, particles, equal, float(tempered), noise, best.effective_size, stages, False)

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
        for step in range(_MOST_MOVES):
            tried = self.target(self.mixture.sample(waiting.shape[1], random)[None])
            old, new = (p.log_density() - self.mixture.log_prob(p.z[0]) for p in (particles, tried))
            particles, jumped = particles.after(tried, new - old, random)
            waiting &= ~jumped
            if waiting.double().mean() < 0.005:
                break
            if step >= 8:
                particles, _ = smc.evolved(self.target, particles, 1.0, random)
        return particles.z[0, :size]


def _fitted(points: Tensor, components: int, random: Random) -> Mixture:
    centre, size = points.mean(0), points.shape[1]
    factor = cholesky(covariance(points) + 1e-28 * identity(size, points))
    em = EM(torch.linalg.solve_triangular(factor, (points - centre).T, upper=False).T, floor=1e-10, shrinkage=2.0)
    components = max(1, min(components, len(points) // (2 * size * (size + 3))))
    return em.fit(em.start(components, random), 60, 3e-4).moved(factor, centre).with_tails()
