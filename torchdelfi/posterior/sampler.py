"""The one sampler, for a batch of posteriors: importance sampling from a proposal that is close to each.

That is a first guess where there is one. Where there is none, or it fails, tempering finds the modes, and the proposal
is a Gaussian mixture that is fitted to them.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchdelfi.core.seeding import Random
from torchdelfi.posterior import smc
from torchdelfi.posterior.amortised import Guess
from torchdelfi.posterior.smc import NoLikelihood, Particles, Target
from torchdelfi.stats.densities import log_mean_exp
from torchdelfi.stats.linalg import cholesky, identity
from torchdelfi.stats.mixture import EM, Mixture

_EM_STEPS, _EM_TOLERANCE = 40, 4e-3  # a fit that is a few hundredths of a nat short costs as many effective draws
_MOST_FOR_EM = 50  # parameters, beyond which its steps take minutes, and one Gaussian must do
_TRIAL_DRAWS = 4000  # the most by which two mixtures are compared
_GOOD_SHARE = 0.6  # of the draws that are effective; beyond this, more components would cost more than they save
_MORE, _MOST_DRAWS = 4, 2**16  # times the draws at each further try of a guess, up to what a search would cost
# The two estimates of ln Z may differ by this, plus so many errors of tempering's; but never by what would change a
# verdict on Jeffreys' scale.
_LEAST_GAP, _GAP_SIGMAS, _MOST_GAP = 0.3, 4.0, 1.2
_MOST_MOVES = 40  # bounds the time where the mixture fits badly
_LOCAL_MOVES_FROM = 8  # chains that independent draws have not moved by then sit where the mixture is too thin
_STUCK_SHARE = 0.04  # of the samples may still be draws of the pool, few of which are twins
_CHAINS = 20_000  # at once, which bounds the memory
_VALUES = 100_000  # draws times parameters of one batch: enough for full speed, and little memory


@dataclass(frozen=True)
class Precision:
    particles: int  # of the tempering, for up to ten parameters
    draws: int
    effective: float  # the fewest such draws that will do
    components: tuple[int, ...] = (2, 8, 24)  # for a near Gaussian, a curved ridge, and several modes

    def particles_for(self, target: Target) -> int:
        """More where there are so many parameters that their covariance would be noisy."""
        return max(self.particles, self.particles * len(target.coordinates.low) // 10)


FULL = Precision(1500, 20_000, 400)  # finds a mode that holds 1%, and gives the evidence to about 0.01
ROUGH = Precision(800, 8000, 400)  # finds one that holds 2%, which will do to aim a round


@dataclass(frozen=True, eq=False)
class Sampler:
    """Weighted draws of each posterior of a batch, in unbounded coordinates. Tensors have that axis in front."""

    target: Target
    source: Mixture | Guess  # close to the posteriors
    pool: Particles
    log_weights: Tensor
    log_evidence: Tensor
    error: Tensor  # of that: its Monte Carlo noise alone
    effective_size: Tensor
    healthy: Tensor
    stages: int = 0  # of tempering, if there was any

    @classmethod
    def of(cls, target: Target, random: Random, rough: bool = False) -> "Sampler":
        """Of one posterior. Where a `rough` result will do, a guide that covers the posterior saves the search."""
        guess = target.guide[None] if rough and target.guide is not None else None
        for _, sampler in samplers(target, random, guess, ROUGH, [FULL]):
            return sampler
        raise NoLikelihood(smc.NO_LIKELIHOOD)

    @classmethod
    def drawn(cls, target: Target, source: Mixture | Guess, draws: int, random: Random, fewest: float = 0) -> "Sampler":
        z, log_density = source.proposed(draws, random)
        pool = target(z)
        log_weights = (pool.log_density() - log_density).nan_to_num(-math.inf, -math.inf, -math.inf)
        effective = (draws * smc.effective_share(log_weights)).clamp_min(1)
        error, log_evidence = (1 / effective - 1 / draws).clamp_min(0).sqrt(), log_mean_exp(log_weights, 1)
        return cls(target, source, pool, log_weights, log_evidence, error, effective, effective >= fewest)

    @classmethod
    def around(cls, target: Target, points: Tensor, precision: Precision, random: Random) -> "Sampler":
        """From the smallest mixture that fits well, first some points of the posteriors and then its own draws too."""
        best, draws = None, min(_TRIAL_DRAWS, precision.draws)
        for components in precision.components:
            more = () if best is None else (best.equal(2 * points.shape[1], random).z,)
            tried = cls.drawn(target, _fitted(torch.cat([points, *more], 1), components, random), draws, random)
            best = tried if best is None or tried.effective_size.log().sum() > best.effective_size.log().sum() else best
            if best.effective_size.min() > _GOOD_SHARE * draws:
                break
        assert best is not None
        return best

    @classmethod
    def searched(cls, target: Target, precision: Precision, random: Random) -> "Sampler":
        """By tempering from the prior, whose own estimate of the evidence tests that of the draws."""
        size = precision.particles_for(target)
        particles, tempered, stages = smc.temper(target, size, random)
        mixture = cls.around(target, particles.z, precision, random).mixture
        found, noise = (
            cls.drawn(target, mixture, precision.draws, random, precision.effective),
            2 * (stages / size) ** 0.5,
        )
        if not found.healthy.any():  # then the tempered particles are the better samples
            equal, error = torch.zeros_like(particles.log_prior), torch.full_like(tempered, noise)
            return replace(found, pool=particles, log_weights=equal, log_evidence=tempered, error=error, stages=stages)
        agrees = (found.log_evidence - tempered).abs() < min(_LEAST_GAP + _GAP_SIGMAS * noise, _MOST_GAP)
        return replace(found, healthy=found.healthy & agrees & (stages < smc.MOST_STAGES), stages=stages)

    def __getitem__(self, rows: Tensor) -> "Sampler":
        fields = "target", "source", "pool", "log_weights", "log_evidence", "error", "effective_size", "healthy"
        return replace(self, **{name: getattr(self, name)[rows] for name in fields})

    @property
    def mixture(self) -> Mixture:
        assert isinstance(self.source, Mixture)
        return self.source

    @cached_property
    def cover(self) -> Mixture:
        return self.mixture.with_tails()

    def equal(self, size: int, random: Random) -> Particles:
        """Equally weighted members of the pool, with repeats."""
        return self.pool.at(smc.resampled(self.log_weights, size, random))

    def sample(self, size: int, random: Random, evenly: bool = False) -> Tensor:
        """Nearly independent samples of the parameters themselves, of shape (posteriors, size, parameters).

        Spread `evenly`, they make a better design for simulations, but a two-sample test would rate them too well.
        """
        parts = [self._chains(min(_CHAINS, size - start), random, evenly) for start in range(0, size, _CHAINS)]
        return self.target.coordinates.backward(torch.cat([self.pool.z[:, :0], *parts], 1))

    def _chains(self, size: int, random: Random, evenly: bool) -> Tensor:
        """Start a chain for each sample from the pool, and run until nearly all have jumped elsewhere."""
        particles = self.equal(max(size, 200), random)
        waiting = torch.ones_like(particles.log_prior, dtype=torch.bool)
        log_weights = particles.log_density() - self.cover.log_prob(particles.z)
        count, chains, dimensions = particles.z.shape
        for step in range(_MOST_MOVES):
            if evenly:  # shuffled, as Sobol points come in a pattern
                levels = random.sobol(count, chains, 1 + dimensions)[:, random.permutation(chains)]
            else:
                levels = random.uniform(count, chains, 1 + dimensions)
            tried = self.target(self.cover.at(levels))
            new = (tried.log_density() - self.cover.log_prob(tried.z)).nan_to_num(-math.inf, -math.inf, -math.inf)
            particles, jumped = particles.after(tried, new - log_weights, random)
            log_weights = torch.where(jumped, new, log_weights)
            waiting &= ~jumped
            if waiting.double().mean() < _STUCK_SHARE:
                break
            if step >= _LOCAL_MOVES_FROM:
                particles, _ = smc.evolved(self.target, particles, 1.0, random)
                log_weights = particles.log_density() - self.cover.log_prob(particles.z)
        return particles.z[:, :size]


def batch_size(target: Target, draws: int) -> int:
    return max(1, _VALUES // (draws * len(target.coordinates.low)))


def samplers(
    target: Target, random: Random, guess: Mixture | Guess | None, quick: Precision, searches: Sequence[Precision]
) -> Iterator[tuple[Tensor, Sampler]]:
    """The places of some posteriors and their sampler, by the cheapest way that works for each.

    Args:
        guess: for each posterior, from which to draw with the `quick` precision, or more while that may help.
        searches: for those that are left, in turn. The result of the last is taken, healthy or not, unless the
            likelihood is zero all over the prior.
    """
    rows, draws = torch.arange(len(target), device=random.device), quick.draws
    left = [rows[:0]]
    while guess is not None and len(rows):
        again = [rows[:0]]
        for some in rows.split(batch_size(target, draws)):
            found = Sampler.drawn(target[some], guess[some], draws, random, quick.effective)
            if found.healthy.any():
                yield some[found.healthy], found[found.healthy]
            has_hope = (found.effective_size * _MOST_DRAWS > quick.effective * draws) & (_MORE * draws <= _MOST_DRAWS)
            again.append(some[~found.healthy & has_hope])
            left.append(some[~found.healthy & ~has_hope])
        rows, draws = torch.cat(again), _MORE * draws
    rows = torch.cat([*left, rows])
    for precision in searches:
        is_last, left = precision is searches[-1], [rows[:0]]
        for some in rows.split(1 if is_last else batch_size(target, precision.draws)) if len(rows) else ():
            try:
                found = Sampler.searched(target[some], precision, random)
            except NoLikelihood:
                left.append(some)
                continue
            if (taken := found.healthy | is_last).any():
                yield some[taken], found[taken]
            left.append(some[~taken])
        rows = torch.cat(left)


def _fitted(points: Tensor, components: int, random: Random) -> Mixture:
    (_, count, size), centre = points.shape, points.mean(1)
    offsets = points - centre[:, None]
    colour = cholesky(offsets.mT @ offsets / count + 1e-28 * identity(size, points))
    if (components := min(components, count // (2 * size * (size + 3)))) <= 1 or size > _MOST_FOR_EM:
        return Mixture(torch.zeros_like(centre[:, :1]), centre[:, None], (colour @ colour.mT)[:, None])
    em = EM(torch.linalg.solve_triangular(colour, offsets.mT, upper=False).mT, floor=1e-10, shrinkage=2.0)
    return em.fit(em.start(components, random), _EM_STEPS, _EM_TOLERANCE).moved(colour, centre)
