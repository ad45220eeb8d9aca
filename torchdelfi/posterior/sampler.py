"""Importance sampling for a batch of posteriors, from a proposal that is close to each.

The proposal is an initial guess where there is one. Where there is none, or it fails, tempered sequential Monte Carlo
finds the modes, and the proposal is a Gaussian mixture fitted to its particles.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchdelfi.core.seeding import Random
from torchdelfi.posterior import modes, smc
from torchdelfi.posterior.amortised import Guess
from torchdelfi.posterior.smc import NoLikelihood, Particles, Target
from torchdelfi.posterior.strata import by_value
from torchdelfi.stats.densities import log_mean_exp
from torchdelfi.stats.linalg import cholesky, identity
from torchdelfi.stats.mixture import EM, Mixture

# A mixture that is a few hundredths of a nat from its optimum loses as many hundredths of the effective draws.
_EM_STEPS, _EM_TOLERANCE = 40, 4e-3
_MOST_FOR_EM = 50  # parameters, beyond which EM takes minutes and a single Gaussian is fitted
_TRIAL_DRAWS = 4000  # the most draws with which two mixtures are compared
_GOOD_SHARE = 0.6  # of the draws that are effective; beyond this, more components would cost more than they save
_MORE = 4  # the most times the usual draws that a search adds for a poor proposal
_HEAVIEST = 8.0  # the weight of one draw, times the wanted effective size; 0.4% of the samples would show as a blob
_MOST_DRAWS = 2**16  # from a guess, which is about the cost of a search
# The estimates of ln Z from tempering and from importance sampling may differ by `_LEAST_GAP` plus `_GAP_SIGMAS` errors
# of the former, but never by enough to change a verdict on Jeffreys' scale.
_LEAST_GAP, _GAP_SIGMAS, _MOST_GAP = 0.3, 4.0, 1.2
_THOROUGH = 6.0  # accepted moves of a particle at each stage, for a second opinion where the two differ
_MOST_MOVES = 40  # bounds the time where the mixture fits badly
_LOCAL_MOVES_FROM = 8  # chains that independent draws have not moved by then sit where the mixture is too thin
_STUCK_SHARE = 0.04  # the share of the chains that may stay at their start; few of those are duplicates
_SNAPSHOTS, _STEPS_A_PARAMETER = 8, 2  # of the particles, and the steps between two, which nearly decorrelate them
_THICKER = 0.3, 1.25  # the share of a mixture that is widened, and by how much
_CHAINS = 20_000  # at once, which bounds the memory
_VALUES = 100_000  # draws times parameters of one batch: enough for full speed, and little memory


@dataclass(frozen=True)
class Precision:
    """The sample sizes of one run of the sampler.

    Attributes:
        particles: of the tempering, for up to ten parameters.
        draws: from the importance-sampling proposal.
        effective: the smallest effective sample size that is accepted.
        components: the mixture sizes to try in turn; by default for a near Gaussian, a curved ridge and several modes.
        wanted: the effective sample size below which a search spends more time on its proposal.
    """

    particles: int
    draws: int
    effective: float
    components: tuple[int, ...] = (2, 8, 24)
    wanted: float = 0

    def particles_for(self, target: Target) -> int:
        """Return the number of particles. It grows beyond ten parameters, as their covariance would be noisy."""
        return max(self.particles, self.particles * len(target.coordinates.low) // 10)


FULL = Precision(1500, 20_000, 400, wanted=2000)  # finds a mode that holds 1%, and gives the evidence to about 0.01
ROUGH = Precision(800, 8000, 400)  # finds a mode that holds 2%, which is enough to choose a round's proposal
_OF_A_MODE = Precision(800, 8000, 1000)  # gives its mass to 3%


@dataclass(frozen=True, eq=False)
class Sampler:
    """Importance-weighted draws from each posterior of a batch, in unbounded coordinates.

    Attributes:
        target: the posteriors.
        source: the proposal for each.
        pool: the draws, with `z` of shape (posteriors, draws, parameters).
        log_weights: unnormalised, of shape (posteriors, draws).
        log_evidence, error: ln Z and its Monte Carlo error alone, each of shape (posteriors,).
        effective_size: the effective sample size, of shape (posteriors,).
        healthy: a mask of the posteriors with enough effective draws, whose ln Z agrees with that of any tempering.
        stages: of tempering, or zero if there was none.
    """

    target: Target
    source: Mixture | Guess
    pool: Particles
    log_weights: Tensor
    log_evidence: Tensor
    error: Tensor
    effective_size: Tensor
    healthy: Tensor
    stages: int = 0

    @classmethod
    def of(cls, target: Target, random: Random, rough: bool = False) -> "Sampler":
        """Sample a single posterior. If `rough`, a guide that covers the posterior replaces the search."""
        guess = target.guide[None] if rough and target.guide is not None else None
        for _, sampler in samplers(target, random, guess, ROUGH, [FULL]):
            return sampler.stratified([ROUGH] if rough else [_OF_A_MODE, FULL], random) if sampler.stages else sampler
        raise NoLikelihood(smc.NO_LIKELIHOOD)

    @classmethod
    def drawn(cls, target: Target, source: Mixture | Guess, draws: int, random: Random, fewest: float = 0) -> "Sampler":
        """Make `draws` weighted draws from `source`. They are healthy if at least `fewest` are effective."""
        z, log_density = source.proposed(draws, random)
        pool = target(z)
        log_weights = (pool.log_density() - log_density).nan_to_num(-math.inf, -math.inf, -math.inf)
        return cls._weighted(target, source, pool, log_weights, fewest)

    @classmethod
    def _weighted(
        cls, target: Target, source: Mixture | Guess, pool: Particles, log_weights: Tensor, fewest: float
    ) -> "Sampler":
        draws = log_weights.shape[1]
        effective = (draws * smc.effective_share(log_weights)).clamp_min(1)
        error, log_evidence = (1 / effective - 1 / draws).clamp_min(0).sqrt(), log_mean_exp(log_weights, 1)
        return cls(target, source, pool, log_weights, log_evidence, error, effective, effective >= fewest)

    def topped_up(self, random: Random, fewest: float) -> "Sampler":
        """Return the draws with up to half as many again from the same proposal, in a Sobol set of their own."""
        more = self.drawn(self.target, self.source, 1 << self.log_weights.shape[1].bit_length() - 2, random)
        pool = Particles(
            *(torch.cat(pair, 1) for pair in zip(vars(self.pool).values(), vars(more.pool).values(), strict=True))
        )
        return self._weighted(
            self.target, self.source, pool, torch.cat([self.log_weights, more.log_weights], 1), fewest
        )

    @classmethod
    def around(cls, target: Target, points: Tensor, precision: Precision, random: Random) -> "Sampler":
        """Fit Gaussian mixtures of growing size until one is a good proposal, and return the best one's draws.

        The first is fitted to `points` (posteriors, points, parameters), and each later one also to samples from the
        best so far.
        """
        best, draws = None, min(_TRIAL_DRAWS, precision.draws)
        for components in precision.components:
            more = () if best is None else (best.equal(2 * points.shape[1], random).z,)
            tried = cls.drawn(target, fit_mixture(torch.cat([points, *more], 1), components, random), draws, random)
            best = tried if best is None or tried.effective_size.log().sum() > best.effective_size.log().sum() else best
            if best.effective_size.min() > _GOOD_SHARE * draws:
                break
        assert best is not None
        return best

    @classmethod
    def searched(cls, target: Target, precision: Precision, random: Random) -> "Sampler":
        """Find the modes by tempering from the prior, and then importance-sample from a mixture fitted to them.

        The estimate of the evidence from tempering checks that from the draws.
        """
        size = precision.particles_for(target)
        particles, tempered, stages = smc.temper(target, size, random)
        mixture = cls.around(target, particles.z, precision, random).mixture
        found, noise = (
            cls.drawn(target, mixture, precision.draws, random, precision.effective),
            2 * (stages / size) ** 0.5,
        )
        if found.effective_size.fmin(_HEAVIEST / found.log_weights.softmax(1).amax(1)).max() < precision.wanted:
            found = found._improved(particles, precision, random)
        if not found.healthy.any():  # then the tempered particles are the better samples
            equal, error = torch.zeros_like(particles.log_prior), torch.full_like(tempered, noise)
            return replace(found, pool=particles, log_weights=equal, log_evidence=tempered, error=error, stages=stages)
        gap = min(_LEAST_GAP + _GAP_SIGMAS * noise, _MOST_GAP)
        if precision.wanted and (found.log_evidence - tempered > gap).any():  # too few moves bias tempering low
            tempered = smc.temper(target, size, random, _THOROUGH)[1]
        agrees = (found.log_evidence - tempered).abs() < gap
        return replace(found, healthy=found.healthy & agrees & (stages < smc.MOST_STAGES), stages=stages)

    def stratified(self, searches: Sequence[Precision], random: Random) -> "Sampler":
        """Sample each category of a single posterior apart, or each mode if this search and the guide show several.

        The draws are pooled, with each part's evidence as its weight. `searches` are as in `samplers`.
        """
        parts = by_value(self.target) or modes.by_mode(self.target, self.mixture[0])
        if not (strata := [each for part in parts for _, each in samplers(part, random, None, ROUGH, searches)]):
            return self

        def of_all(name: str) -> Tensor:
            return torch.cat([getattr(each, name) for each in strata])

        masses = of_all("log_evidence")
        shares = masses.softmax(0)
        return replace(
            self,
            source=modes.joined([each.mixture[0] for each in strata], masses)[None],
            pool=self.target(torch.cat([each.pool.z for each in strata], 1)),
            log_weights=torch.cat([each.log_weights.log_softmax(1) + each.log_evidence for each in strata], 1),
            log_evidence=masses.logsumexp(0, keepdim=True),
            error=(shares * of_all("error")).norm(dim=0, keepdim=True),
            effective_size=1 / (shares.square() / of_all("effective_size")).sum(0, keepdim=True),
            healthy=shares[~of_all("healthy")].sum(0, keepdim=True) < _STUCK_SHARE,
        )

    def _improved(self, particles: Particles, precision: Precision, random: Random) -> "Sampler":
        """Draw again, and more, from a mixture that is fitted to several times as many points of the posterior.

        In many dimensions a mixture of enough components overfits the particles, and its tails are too thin.
        """
        points, size = [], particles.z.shape[2]
        for _ in range(_SNAPSHOTS):
            for _ in range(_STEPS_A_PARAMETER * size):
                particles = smc.evolved(self.target, particles, 1.0, random)[0]
            points.append(particles.z)
        mixtures = [fit_mixture(torch.cat(points, 1), count, random) for count in precision.components[1:]]
        sources = [self.mixture, *(each.with_tails(*_THICKER) for each in mixtures)]
        tried = [self.drawn(self.target, source, precision.draws, random) for source in sources]
        best = max(tried, key=lambda each: float(each.effective_size.min()))
        draws = precision.draws * min(_MORE, math.ceil(precision.wanted / float(best.effective_size.min())))
        return self.drawn(self.target, best.source, draws, random, precision.effective)

    def __getitem__(self, rows: Tensor) -> "Sampler":
        fields = "target", "source", "pool", "log_weights", "log_evidence", "error", "effective_size", "healthy"
        return replace(self, **{name: getattr(self, name)[rows] for name in fields})

    @property
    def mixture(self) -> Mixture:
        """The proposal, which must be a Gaussian mixture."""
        assert isinstance(self.source, Mixture)
        return self.source

    @cached_property
    def cover(self) -> Mixture:
        """The mixture with heavier tails, which keep the importance weights bounded."""
        return self.mixture.with_tails()

    def equal(self, size: int, random: Random) -> Particles:
        """Resample `size` equally weighted draws of each posterior from the pool, with repeats."""
        return self.pool.at(smc.resampled(self.log_weights, size, random))

    def sample(self, size: int, random: Random, evenly: bool = False) -> Tensor:
        """Return nearly independent samples in the parameters' own units, of shape (posteriors, size, parameters).

        With `evenly` they are quasi-random. That is a better design for simulations, but a two-sample test would rate
        them too well.
        """
        parts = [self._chains(min(_CHAINS, size - start), random, evenly) for start in range(0, size, _CHAINS)]
        return self.target.coordinates.backward(torch.cat([self.pool.z[:, :0], *parts], 1))

    def _chains(self, size: int, random: Random, evenly: bool) -> Tensor:
        """Run an independence Metropolis-Hastings chain from the pool for each sample, until nearly all have moved."""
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
    """Return the number of posteriors to sample at once, with `draws` draws each."""
    return max(1, _VALUES // (draws * len(target.coordinates.low)))


def samplers(
    target: Target, random: Random, guess: Mixture | Guess | None, quick: Precision, searches: Sequence[Precision]
) -> Iterator[tuple[Tensor, Sampler]]:
    """Sample each posterior of a batch by the fastest method that works for it.

    Args:
        target: the posteriors.
        random: for all draws.
        guess: a proposal for each posterior, which is tried first, with more draws while that may help.
        quick: the precision of the first try of the guess.
        searches: the precisions of the tempering for the posteriors that are left, in turn. The result of the last is
            taken, healthy or not, unless the likelihood is zero all over the prior.

    Yields:
        The indices of some posteriors in the batch, and their sampler.
    """
    rows = torch.arange(len(target), device=random.device)
    if guess is not None:
        left = [rows[:0]]
        for some in rows.split(batch_size(target, quick.draws)):
            found = Sampler.drawn(target[some], guess[some], quick.draws, random, quick.effective)
            while True:
                if found.healthy.any():
                    yield some[found.healthy], found[found.healthy]
                has_hope = found.effective_size * _MOST_DRAWS > quick.effective * found.log_weights.shape[1]
                left.append(some[~found.healthy & ~has_hope])
                if not (again := ~found.healthy & has_hope).any():
                    break
                some, found = some[again], found[again].topped_up(random, quick.effective)
        rows = torch.cat(left)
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


def fit_mixture(points: Tensor, components: int, random: Random, steps: int = _EM_STEPS) -> Mixture:
    """Fit a Gaussian mixture of at most `components` to each set of points (posteriors, points, parameters), by EM."""
    (_, count, size), centre = points.shape, points.mean(1)
    offsets = points - centre[:, None]
    colour = cholesky(offsets.mT @ offsets / count + 1e-28 * identity(size, points))
    if (components := min(components, count // (2 * size * (size + 3)))) <= 1 or size > _MOST_FOR_EM:
        return Mixture(torch.zeros_like(centre[:, :1]), centre[:, None], (colour @ colour.mT)[:, None])
    em = EM(torch.linalg.solve_triangular(colour, offsets.mT, upper=False).mT, floor=1e-10, shrinkage=2.0)
    return em.fit(em.start(components, random), steps, _EM_TOLERANCE).moved(colour, centre)
