"""sbi's estimators and ABC, with their documented defaults, on the summaries that ours get.

sbi works in float32, so it sees parameters and summaries in standard units.
"""

import io
import logging
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchdelfi.core.errors import DelfiError
from torchdelfi.core.seeding import Random, seeded_globals
from torchdelfi.core.tensors import CPU, finite_rows
from torchdelfi.priors.prior import Prior, box_constraint
from torchdelfi.stats.linalg import cholesky, whitening
from torchdelfi.stats.moments import spread, z_scores
from torchdelfi.stats.regression import regress, with_constant

_SNPE_ROUNDS = 4  # as many as ours
_SAMPLING_SECONDS = 120.0  # a flow that leaks outside the prior could be sampled for ever
_ACCEPTED = 100  # this and the SMC settings follow Lueckmann et al. (2021)
_FAILED = 1e15  # the distance of a failed simulation


class _StandardPrior(Distribution):
    """With `replay`, the draws are those rows in order."""

    arg_constraints: dict[str, Any] = {}

    def __init__(self, prior: Prior, replay: Tensor | None = None) -> None:
        self._prior, self._replay = prior, replay
        self._centre, self._scale = prior.moments[0], prior.moments[1].diagonal().sqrt()
        self._low, self._high = self.standard(prior.low), self.standard(prior.high)
        super().__init__(event_shape=prior.event_shape, validate_args=False)

    def standard(self, theta: Tensor) -> Tensor:
        return ((theta - self._centre) / self._scale).float()

    def natural(self, z: Tensor) -> Tensor:
        return (self._centre + self._scale * z.double()).clamp(self._prior.low, self._prior.high)

    @property
    def support(self) -> constraints.Constraint:
        return box_constraint(self._low, self._high)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        if self._replay is not None and tuple(sample_shape) == (len(self._replay),):
            return self.standard(self._replay)
        return self.standard(self._prior.sample(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        inside = ((value >= self._low) & (value <= self._high)).all(-1)
        return torch.where(
            inside, self._prior.log_prob(self.natural(value)) + self._scale.log().sum(), -math.inf
        ).float()


class NoTracker:
    """Keeps sbi from writing ./sbi-logs."""

    log_dir = None

    def _ignore(self, *arguments: Any, **keywords: Any) -> None:
        pass

    log_metric = log_metrics = log_params = add_figure = flush = _ignore


@contextmanager
def contained(seed: int) -> Iterator[None]:
    """sbi prints, logs, draws from the global generators, and switches torch's argument validation."""
    level, validating = logging.root.manager.disable, Distribution._validate_args
    logging.disable(logging.WARNING)
    try:
        with seeded_globals(seed), warnings.catch_warnings(), redirect_stdout(io.StringIO()):
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(level)
        Distribution.set_default_validate_args(validating)


@dataclass(frozen=True, eq=False)
class Baselines:
    """`theta` and `summary` are the shared draws from the prior, and their number is every method's budget.

    `noise` is the Fisher prediction of the summaries' covariance. Without it, ABC whitens by their scatter about a
    linear trend. Each method returns a function that draws posterior samples.
    """

    prior: Prior
    simulate: Callable[[Tensor], Tensor]
    theta: Tensor
    summary: Tensor
    observed: Tensor
    noise: Tensor | None = None
    seed: int = 0

    def _scaled(self, summary: Tensor) -> Tensor:
        return ((summary - self.observed) / spread(self.summary[finite_rows(self.summary)])).float()

    def npe(self) -> Callable[[int], Tensor]:
        return self._neural("NPE", 1)

    def snpe(self) -> Callable[[int], Tensor]:
        return self._neural("NPE", _SNPE_ROUNDS)

    def nle(self) -> Callable[[int], Tensor]:
        return self._neural("NLE", 1)

    def _neural(self, kind: str, rounds: int) -> Callable[[int], Tensor]:
        prior, posterior = _StandardPrior(self.prior), None

        def draw(size: int) -> Tensor:
            limit = {"max_sampling_time": _SAMPLING_SECONDS} if kind == "NPE" else {}
            assert posterior is not None
            return prior.natural(posterior.sample((size,), show_progress_bars=False, **limit))

        with contained(self.seed):
            from sbi import inference

            trainer = getattr(inference, kind)(prior, tracker=NoTracker(), show_progress_bars=False)
            for rows in torch.arange(len(self.theta)).tensor_split(rounds):
                theta = self.theta[rows] if posterior is None else draw(len(rows))
                summary = self.summary[rows] if posterior is None else self.simulate(theta)
                source: dict[str, Any] = {} if posterior is None else {"proposal": posterior}
                trainer.append_simulations(prior.standard(theta), self._scaled(summary), **source).train()
                posterior = trainer.build_posterior().set_default_x(self._scaled(self.observed[None]))

        def sample(size: int) -> Tensor:
            with contained(self.seed + 1):
                return draw(size)

        return sample

    def _whitened(self) -> Callable[[Tensor], Tensor]:
        """Maps summaries to coordinates in which the observation is the origin and the noise is white."""
        noise = self.noise
        if noise is None:
            theta, summary = (rows[finite_rows(self.summary)] for rows in (self.theta, self.summary))
            residuals = regress(with_constant(z_scores(theta)), summary)[1]
            noise = residuals.T @ residuals / len(residuals)
        whiten = whitening(noise)
        return lambda summary: ((summary - self.observed) @ whiten.T).float().nan_to_num(_FAILED, _FAILED, _FAILED)

    def rejection_abc(self) -> Callable[[int], Tensor]:
        prior, whitened, budget = _StandardPrior(self.prior, self.theta), self._whitened(), len(self.theta)
        with contained(self.seed):
            from sbi.inference import MCABC

            abc = MCABC(lambda z: whitened(self.summary), prior, simulation_batch_size=budget, show_progress_bars=False)
            accepted = abc(whitened(self.observed[None]), budget, quantile=min(0.2, _ACCEPTED / budget))
        return self._smoothed(prior.natural(accepted), torch.zeros(len(accepted)))

    def smc_abc(self) -> Callable[[int], Tensor]:
        budget = len(self.theta)
        particles = 1000 if budget > 10_000 else min(_ACCEPTED, budget // 10)
        return self._smoothed(*self.populations(budget, particles, 0.2)[:2])

    def populations(self, budget: int, particles: int, quantile: float) -> tuple[Tensor, Tensor, int]:
        """SMC-ABC's last particles, their log-weights, and the number of populations.

        Each tolerance is that `quantile` of the last population's distances.
        """
        prior, whitened = _StandardPrior(self.prior), self._whitened()
        with contained(self.seed):
            from sbi.inference import SMCABC

            abc = SMCABC(
                lambda z: whitened(self.simulate(prior.natural(z))),
                prior,
                simulation_batch_size=particles,
                show_progress_bars=False,
            )
            first = min(budget // 2, round(particles / quantile))
            options = {"distance_based_decay": True, "kernel_variance_scale": 0.5, "return_summary": True}
            _, found = abc(whitened(self.observed[None]), particles, first, budget, quantile, **options)
        return prior.natural(found["particles"][-1]), found["weights"][-1], len(found["particles"])

    def _smoothed(self, points: Tensor, log_weights: Tensor) -> Callable[[int], Tensor]:
        """A kernel density estimate that keeps the points' mean and covariance, cut to the prior."""
        weights, random = log_weights.double().softmax(0), Random(self.seed, CPU)
        mean = weights @ points
        factor = cholesky((points - mean).T * weights @ (points - mean))
        bandwidth = float(weights.square().sum()) ** (1 / (len(mean) + 4))  # Scott's rule

        def sample(size: int) -> Tensor:
            centres = mean + math.sqrt(1 - bandwidth**2) * (points[random.choice(log_weights, 20 * size)] - mean)
            draws = centres + bandwidth * random.normal(*centres.shape) @ factor.T
            kept = draws[self.prior.log_prob(draws).isfinite()]
            if len(kept) < size:
                raise DelfiError("the smoothed ABC samples lie mostly outside the prior")
            return kept[:size]

        return sample
