"""The posteriors of many observations, sampled in batches.

To save memory, each keeps only its summary statistics, a few samples and the proposal from which to draw more.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchdelfi.core import limits
from torchdelfi.core.errors import InputError
from torchdelfi.core.progress import progress
from torchdelfi.core.seeding import Random, derive
from torchdelfi.core.simulations import Summaries
from torchdelfi.estimators.likelihood import Likelihood
from torchdelfi.posterior.amortised import Amortised, Guess
from torchdelfi.posterior.posterior import sample_sizes, target_of
from torchdelfi.posterior.sampler import FULL, Precision, Sampler, batch_size, samplers
from torchdelfi.posterior.smc import Target, resampled
from torchdelfi.posterior.summary import LEVELS, intervals, probabilities, unwrapped
from torchdelfi.priors.prior import Prior
from torchdelfi.stats.mixture import Mixture

# The smallest effective sample size and number of draws. The draws are quasi-random, so these give a mean to a few
# hundredths of a sigma.
_EFFECTIVE, _FEWEST_DRAWS = 256, 512
_FEWEST_OBSERVATIONS, _MOST_PARAMETERS = 8, 40  # the limits within which an amortised proposal saves time
# The network is trained in stages that double in length, while another would save time. A step costs as much as
# `_DRAWS_A_STEP` draws, a stage saves about a third of the draws, and `_PILOTS` observations measure the progress.
_FIRST_STEPS, _LAST_STEPS, _DRAWS_A_STEP, _SAVING, _PILOTS = 250, 8000, 400, 1 / 3, 32
_SEARCH = Precision(300, 4096, 500, (1, 5))  # of the first search, which finds a mode with 5% of the mass
_LEFT_OVER = 0.3  # the share of the observations that need more draws than is typical of their cost
_AMPLE = 0.8  # a network that needs less than this share of `_FEWEST_DRAWS` is not trained further
_MOST_A_SAMPLE = 4  # the most importance draws for each sample that is returned
_MOST_VALUES = 128  # of a discrete parameter whose probabilities are kept, which bounds the memory
_SURVEY = 32  # samples that are kept of each posterior, for its checks

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]  # the built-in `map`, or a parallel one


@dataclass(frozen=True, eq=False)
class _Batch:
    """What is needed to sample some of the posteriors again."""

    rows: Tensor
    source: Mixture | Guess
    draws: int
    fallback: Sampler | None  # the whole sampler, kept where importance sampling failed


def train_proposal(target: Target, likelihood: Likelihood, random: Random) -> tuple[Amortised | None, int]:
    """Train an amortised proposal, if that saves time.

    Returns:
        The network or None, and the number of importance draws that is enough for most observations.
    """
    summaries, steps = target.summaries, _FIRST_STEPS
    if summaries is None or len(summaries) < _FEWEST_OBSERVATIONS or len(target.coordinates.low) > _MOST_PARAMETERS:
        return None, _FEWEST_DRAWS
    network, pilots = Amortised(target, likelihood, random), random.permutation(len(summaries))[:_PILOTS]
    guess = Guess(network, target.coordinates, summaries[pilots])
    while True:
        network.train(steps)
        shares = Sampler.drawn(target[pilots], guess, _FEWEST_DRAWS, random).effective_size / _FEWEST_DRAWS
        needed, steps = _EFFECTIVE / float(shares.quantile(_LEFT_OVER)), 2 * steps
        if (
            steps > _LAST_STEPS
            or _SAVING * needed * len(summaries) < _DRAWS_A_STEP * steps
            or needed < _AMPLE * _FEWEST_DRAWS
        ):
            return network, min(max(_EFFECTIVE, 2 ** math.floor(math.log2(needed))), _SEARCH.draws)


class Posteriors:
    """The posteriors of many observations, from `Model.posteriors`.

    It is used like a `Posterior`, with a leading axis over the observations.

    Attributes:
        names: of the parameters.
        log_evidence: ln P(summary) of each observation, of shape (observations,).
        warnings: for each observation, a list of the reasons not to trust its result.
        flags: for each quick check by its name, a mask of the observations that it flagged.

    Examples:
        >>> import torchdelfi as td
        >>> from scipy import stats
        >>> model = td.train(lambda theta, rng: rng.normal(theta, 0.1), {"mu": stats.norm()}, 500)
        >>> posteriors = model.posteriors([[-1.0], [1.0]])
        >>> posteriors.constraints()["mu"]["mean"].round().tolist(), posteriors.gain([[-1.0], [1.0]]).shape
        ([-1.0, 1.0], torch.Size([2]))
        >>> posteriors.warnings
        [[], []]
    """

    @torch.no_grad()
    def __init__(
        self, prior: Prior, likelihood: Likelihood, summaries: Summaries, seed: int, source: Any = None, each: Map = map
    ) -> None:
        """Sample the posterior of each row of summaries.

        Args:
            prior: gives the parameters' names and bounds, and their density unless there is a `source`.
            likelihood: of the summaries.
            summaries: a row for each observation. A row with NaN gets no result.
            seed: of the samplers.
            source: a distribution within the prior's bounds, to use in its place.
            each: maps a function over the batches, perhaps in parallel. The result does not depend on it.
        """
        self._begin(prior, likelihood, summaries, seed, source)
        self._batches: list[_Batch] = []
        with progress("Sampling", len(self)) as advance:
            sound = summaries.successful.nonzero()[:, 0]
            self._network, draws = train_proposal(
                self._target[sound], likelihood, Random(derive(seed, "guess"), sound.device)
            )
            self._quick = replace(_SEARCH, draws=draws, effective=_EFFECTIVE)
            chunks = sound.split(batch_size(self._target, draws)) if len(sound) else ()
            for rows, batches in zip(chunks, each(self._sampled, chunks), strict=True):
                self._batches += batches
                advance(len(rows))

    def _begin(self, prior: Prior, likelihood: Likelihood, summaries: Summaries, seed: int, source: Any = None) -> None:
        """Set the attributes, with no result for any observation yet."""
        self.prior, self.names, self.summaries, self._seed = prior, prior.names, summaries, seed
        self._source, self._target = source or prior, target_of(likelihood, summaries, prior, source)
        self._random, count = Random(derive(seed, "samples"), summaries.device), len(summaries)
        self.flags: dict[str, Tensor] = {}
        self.messages: dict[str, str] = {}  # by the name of the flag
        self.doubts: tuple[str, ...] = ()  # warnings that apply to every observation

        # An observation with NaN, or whose likelihood is zero all over the prior, keeps these.
        self.log_evidence, self.healthy = summaries.x.new_full((count,), -math.inf), summaries.x.new_zeros(count).bool()
        self.survey = summaries.x.new_full((count, _SURVEY, len(prior)), math.nan)
        self._columns = {key: self.survey[:, 0].clone() for key in ("mean", "std", *LEVELS)}
        few = {name: len(own.values) for name, own in prior.discrete.items() if len(own.values) <= _MOST_VALUES}
        self._probabilities = {name: summaries.x.new_full((count, size), math.nan) for name, size in few.items()}

    def _record(self, rows: Tensor, theta: Tensor, log_weights: Tensor, random: Random) -> None:
        """Store the statistics of some rows, from their weighted draws (rows, draws, parameters)."""
        self.survey[rows] = survey = theta.take_along_dim(resampled(log_weights, _SURVEY, random)[..., None], 1)
        for key, values in intervals(unwrapped(theta, self.prior, survey), log_weights.softmax(1)).items():
            self._columns[key][rows] = values
        for name, table in self._probabilities.items():
            place, block = self.prior.discrete_parameter(name)
            table[rows] = probabilities(block, theta[..., place], log_weights.softmax(1))

    @torch.no_grad()
    def _sampled(self, rows: Tensor) -> list[_Batch]:
        """Sample the posteriors of some rows, store their statistics, and return how to sample them again."""
        random, batches = Random(derive(self._seed, "sampler", int(rows[0])), rows.device), []
        guess = None if self._network is None else Guess(self._network, self._target.coordinates, self.summaries[rows])
        for places, sampler in samplers(self._target[rows], random, guess, self._quick, [_SEARCH, FULL]):
            own = rows[places]
            self.log_evidence[own], self.healthy[own] = sampler.log_evidence, sampler.healthy
            self._record(own, self._target.coordinates.backward(sampler.pool.z), sampler.log_weights, random)
            fallback = None if sampler.healthy.all() else sampler
            batches.append(_Batch(own, sampler.source, sampler.log_weights.shape[1], fallback))
        return batches

    def __len__(self) -> int:
        return len(self.log_evidence)

    def __repr__(self) -> str:
        return f"Posteriors of {', '.join(self.names)} for {len(self):,} observations"

    @cached_property
    def warnings(self) -> Sequence[list[str]]:
        """For each observation, the messages of the checks that flagged it, and then the model's own warnings."""
        found: list[list[str]] = [[] for _ in range(len(self))]
        for name, flagged in self.flags.items():
            for row in flagged.nonzero()[:, 0].tolist():
                found[row].append(self.messages[name])
        return [[*own, *self.doubts] for own in found]

    @torch.no_grad()
    def sample(self, sample_shape: Any = (), *, seed: int | None = None) -> Tensor:
        """Draw equally weighted samples of shape (observations, *sample_shape, parameters).

        Each call gives new ones, unless it has a `seed`. They are resampled from new weighted draws, so some of them
        repeat.
        """
        shape, size = sample_sizes(sample_shape)
        limits.count(size * len(self), "the number of samples", 0, limits.SAMPLES)
        random = (
            self._random if seed is None else Random(limits.count(seed, "seed", 0, limits.SEED), self._random.device)
        )
        samples = self.summaries.x.new_full((len(self), size, len(self.prior)), math.nan)
        if size:
            self._draw(samples, random)
        return samples.reshape(len(self), *shape, len(self.prior))

    def _draw(self, samples: Tensor, random: Random) -> None:
        """Fill `samples` (observations, size, parameters) in place."""
        for batch in self._batches:
            if batch.fallback is not None:
                samples[batch.rows] = batch.fallback.sample(samples.shape[1], random)
                continue
            for piece in samples.split(FULL.draws, 1):
                # A posterior that needed more draws has a smaller share of effective ones.
                draws = max(batch.draws, piece.shape[1] * min(_MOST_A_SAMPLE, batch.draws // _FEWEST_DRAWS))
                for some in torch.arange(len(batch.rows), device=random.device).split(batch_size(self._target, draws)):
                    sampler = Sampler.drawn(self._target[batch.rows[some]], batch.source[some], draws, random)
                    piece[batch.rows[some]] = self._target.coordinates.backward(sampler.equal(piece.shape[1], random).z)

    def log_prob(self, theta: Any) -> Tensor:
        """Return the normalised log densities, of shape (observations, ...).

        Args:
            theta: of shape (observations, ..., parameters), or one point for all observations.
        """
        points = self._for_each(theta)
        rows = points.reshape(len(self), -1, len(self.prior))
        log_prior = self._source.log_prob(rows)
        values = log_prior + self._target.log_likelihood(rows) - self.log_evidence[:, None]
        return values.where(log_prior.isfinite(), -math.inf).reshape(points.shape[:-1])

    def gain(self, theta: Any) -> Tensor:
        """Return ln(posterior / prior) for each observation, at `theta` of shape (observations, parameters).

        At the true parameters, its mean is the information gain in nats.
        """
        points = self._for_each(theta)
        return self.log_prob(points) - self._source.log_prob(points)

    def _for_each(self, theta: Any) -> Tensor:
        points = self.prior.check(theta, self._random.device)
        if points.ndim > 1 and len(points) != len(self):
            raise InputError(f"theta must have a row for each of {len(self)} observations, got {tuple(points.shape)}")
        return points if points.ndim > 1 else points.expand(len(self), -1)

    def constraints(self) -> dict[str, dict[str, Tensor]]:
        """Return each parameter's mean, std, median and central 68% and 95% intervals, of shape (observations,)."""
        return {
            name: {key: values[:, i].clone() for key, values in self._columns.items()}
            for i, name in enumerate(self.names)
        }

    def probabilities(self, name: str) -> dict[float, Tensor]:
        """Return the probability of each value of a discrete parameter, of shape (observations,)."""
        block = self.prior.discrete_parameter(name)[1]
        if name not in self._probabilities:
            raise InputError(f"{name} has over {_MOST_VALUES} values, whose probabilities are not kept; use sample()")
        return dict(zip(block.keys, self._probabilities[name].T.clone(), strict=True))

    @property
    def all_probabilities(self) -> dict[str, Tensor]:
        """The probabilities (observations, values) of each discrete parameter that has few enough values."""
        return dict(self._probabilities)
