"""The posteriors of many observations at once: a few tempered particles each, refined by importance sampling."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchdelfi.core import limits
from torchdelfi.core.errors import InputError
from torchdelfi.core.seeding import Random, derive
from torchdelfi.core.tensors import cholesky, identity, log_diagonal, log_mean_exp, standard_normal_log_prob
from torchdelfi.estimators.likelihood import Likelihood
from torchdelfi.posterior import smc
from torchdelfi.posterior.posterior import sample_sizes, target_of
from torchdelfi.posterior.sampler import Sampler
from torchdelfi.posterior.smc import Particles, Target
from torchdelfi.posterior.summary import intervals, unwrapped
from torchdelfi.priors.prior import Prior

_AT_ONCE = 50  # observations, which bounds the memory
_PARTICLES, _PARTICLES_A_PARAMETER = 200, 25  # enough for a first covariance, and for a mode that holds a tenth
_TRIAL_DRAWS, _DRAWS = 1000, 4000  # the second gives a mean to about 0.02 sigma
_COMPONENTS, _EM_STEPS = 5, 8  # enough for a curved ridge or two modes; the weights mend the rest
_GOOD_SHARE = 0.45  # of effective draws, for which one Gaussian will do
_FEWEST_EFFECTIVE = 500  # an observation with fewer gets the sampler of a single posterior
_TAIL_SHARE, _TAIL_WIDTH = 0.15, 1.7  # keep the weights bounded where a posterior has heavier tails


@dataclass(frozen=True, eq=False)
class _Mixtures:
    """One for each observation, in which every component also has a wider copy."""

    log_weights: Tensor  # (observations, components)
    means: Tensor
    factors: Tensor  # of the covariances

    @classmethod
    def fitted(cls, points: Tensor, components: int) -> "_Mixtures":
        """To points of shape (observations, points, parameters), in random order."""
        size, centre = points.shape[2], points.mean(1, keepdim=True)
        whole = ((points - centre).mT @ (points - centre) / points.shape[1] + 1e-28 * identity(size, points))[:, None]
        means = centre if components == 1 else points[:, :components]
        mixtures = cls(
            torch.zeros_like(means[..., 0]).log_softmax(1), means, cholesky(whole).expand(-1, components, -1, -1)
        )
        for _ in range(_EM_STEPS * (components > 1)):
            shares = mixtures._terms(points, tails=False).softmax(1)
            counts = shares.sum(2, keepdim=True) + 1e-9
            means = shares @ points / counts
            offsets = points[:, None] - means[:, :, None]
            scatter = (offsets * shares[..., None]).mT @ offsets
            # A few imaginary points of the average shape keep a small component from collapsing.
            average = scatter.sum(1, keepdim=True) / points.shape[1] + 1e-6 * whole
            factors = cholesky((scatter + 2 * size * average) / (counts[..., None] + 2 * size))
            mixtures = cls(counts[..., 0].log().log_softmax(1), means, factors)
        return mixtures

    def _terms(self, points: Tensor, tails: bool) -> Tensor:
        size = points.shape[2]
        whiten = torch.linalg.solve_triangular(self.factors, identity(size, points), upper=False)
        z = points[:, None] @ whiten.mT - self.means[:, :, None] @ whiten.mT
        terms = standard_normal_log_prob(z)
        if tails:
            peak = standard_normal_log_prob(z.new_zeros(size))
            wide = peak + (terms - peak) / _TAIL_WIDTH**2 - size * math.log(_TAIL_WIDTH)
            terms = torch.logaddexp(terms + math.log(1 - _TAIL_SHARE), wide + math.log(_TAIL_SHARE))
        return terms + (self.log_weights - log_diagonal(self.factors))[..., None]

    def log_prob(self, points: Tensor) -> Tensor:
        return self._terms(points, tails=True).logsumexp(1)

    def sample(self, size: int, random: Random) -> Tensor:
        count, _, parameters = self.means.shape
        width = torch.where(random.uniform(count, 1, size, 1) < _TAIL_SHARE, _TAIL_WIDTH, 1.0)
        points = (
            self.means[:, :, None] + width * random.normal(count, 1, size, parameters).float() @ self.factors.mT.float()
        )
        return points.take_along_dim(random.choice(self.log_weights, size)[:, None, :, None], 1)[:, 0]


@dataclass(frozen=True, eq=False)
class _Chunk:
    target: Target
    mixtures: _Mixtures
    pool: Particles
    log_weights: Tensor

    @classmethod
    def of(cls, target: Target, count: int, random: Random) -> "_Chunk":
        size = max(_PARTICLES, _PARTICLES_A_PARAMETER * len(target.coordinates.low))
        points = smc.temper(target, count, size, random)[0].z
        trial = cls._drawn(target, _Mixtures.fitted(points, 1), _TRIAL_DRAWS, random)
        points = torch.cat([points, trial.equal(_TRIAL_DRAWS - size, random).z], 1) if size < _TRIAL_DRAWS else points
        is_gaussian = smc.effective_share(trial.log_weights).quantile(0.1) > _GOOD_SHARE
        return cls._drawn(target, _Mixtures.fitted(points, 1 if is_gaussian else _COMPONENTS), _DRAWS, random)

    @classmethod
    def _drawn(cls, target: Target, mixtures: _Mixtures, draws: int, random: Random) -> "_Chunk":
        pool = target(mixtures.sample(draws, random))
        return cls(target, mixtures, pool, (pool.log_density() - mixtures.log_prob(pool.z)).clamp_min(-1e300))

    def equal(self, size: int, random: Random) -> Particles:
        return self.pool.at(smc.resampled(self.log_weights, size, random))

    def sample(self, size: int, random: Random) -> Tensor:
        """Members of the pool. Where those would repeat much, each also tries two new draws."""
        particles = self.equal(size, random)
        for _ in range(2 * (size > _DRAWS)):
            tried = self.target(self.mixtures.sample(size, random))
            old, new = (draws.log_density() - self.mixtures.log_prob(draws.z) for draws in (particles, tried))
            particles = particles.after(tried, new - old, random)[0]
        return self.target.coordinates.backward(particles.z)


class Posteriors:
    """What `Model.posteriors` returns: as a `Posterior`, with an axis over the observations in front, and no checks.

    Attributes:
        names: of the parameters.
        log_evidence: ln P(summary) of each observation, of shape (observations,).

    Examples:
        >>> import torchdelfi as td
        >>> from scipy import stats
        >>> model = td.train(lambda theta, rng: rng.normal(theta, 0.1), {"mu": stats.norm()}, 500)
        >>> posteriors = model.posteriors([[-1.0], [1.0]])
        >>> posteriors.constraints()["mu"]["mean"].round().tolist(), posteriors.gain([[-1.0], [1.0]]).shape
        ([-1.0, 1.0], torch.Size([2]))
    """

    def __init__(self, prior: Prior, likelihood: Likelihood, summaries: Tensor, seed: int, source: Any = None) -> None:
        """A `source` stands in for the prior within its bounds."""
        self.prior, self.names, self._seed = prior, prior.names, seed
        self._source, self._target = source or prior, target_of(likelihood, summaries, prior, source)
        self._random, random = (Random(derive(seed, purpose), summaries.device) for purpose in ("samples", "sampler"))
        self._chunks = [
            _Chunk.of(target_of(likelihood, rows, prior, source), len(rows), random)
            for rows in summaries.split(_AT_ONCE)
        ]
        log_weights = torch.cat([chunk.log_weights for chunk in self._chunks])
        self.log_evidence = log_mean_exp(log_weights, 1)
        self._hard: dict[int, Sampler] = {}
        for row in (_DRAWS * smc.effective_share(log_weights) < _FEWEST_EFFECTIVE).nonzero()[:, 0].tolist():
            self._hard[row] = Sampler.of(target_of(likelihood, summaries[row, None], prior, source), random)
            self.log_evidence[row] = self._hard[row].log_evidence

    def __len__(self) -> int:
        return len(self.log_evidence)

    def __repr__(self) -> str:
        return f"Posteriors of {', '.join(self.names)} for {len(self):,} observations"

    def sample(self, sample_shape: Any = (), *, seed: int | None = None) -> Tensor:
        """Equally weighted samples of shape (observations, *sample_shape, parameters); new, or from a `seed`."""
        shape, size = sample_sizes(sample_shape)
        limits.count(size * len(self), "the number of samples", 0, limits.SAMPLES)
        random = (
            self._random if seed is None else Random(limits.count(seed, "seed", 0, limits.SEED), self._random.device)
        )
        return self._samples(max(size, 1), random)[:, :size].reshape(len(self), *shape, len(self.prior))

    def _samples(self, size: int, random: Random) -> Tensor:
        samples = torch.cat([chunk.sample(size, random) for chunk in self._chunks])
        for row, sampler in self._hard.items():
            samples[row] = sampler.sample(size, random)
        return samples

    def log_prob(self, theta: Any) -> Tensor:
        """The normalised log densities at theta of shape (observations, ..., parameters), or at one point for all."""
        points = self._for_each(theta)
        rows = points.reshape(len(self), -1, len(self.prior))
        log_prior = self._source.log_prob(rows)
        values = log_prior + self._target.log_likelihood(rows) - self.log_evidence[:, None]
        return values.where(log_prior.isfinite(), -math.inf).reshape(points.shape[:-1])

    def gain(self, theta: Any) -> Tensor:
        """ln(posterior / prior) at the true `theta`, of shape (observations, parameters). Its mean is the gain."""
        points = self._for_each(theta)
        return self.log_prob(points) - self._source.log_prob(points)

    def _for_each(self, theta: Any) -> Tensor:
        points = self.prior.check(theta, self._random.device)
        if points.ndim > 1 and len(points) != len(self):
            raise InputError(f"theta must have a row for each of {len(self)} observations, got {tuple(points.shape)}")
        return points if points.ndim > 1 else points.expand(len(self), -1)

    @cached_property
    def _chains(self) -> Tensor:
        return self._samples(_DRAWS, Random(derive(self._seed, "chain"), self._random.device))

    def constraints(self) -> dict[str, dict[str, Tensor]]:
        """For each parameter: mean, std, median and central 68% and 95% intervals, each of shape (observations,)."""
        columns = intervals(unwrapped(self._chains, self.prior))
        return {name: {key: value[:, i] for key, value in columns.items()} for i, name in enumerate(self.names)}
