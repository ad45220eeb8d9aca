"""Each object's posterior under the population."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.core.seeding import Random
from torchdelfi.populations.likelihood import PopulationLikelihood
from torchdelfi.posterior import smc
from torchdelfi.posterior.many import Posteriors
from torchdelfi.stats.densities import log_mean_exp

_EVALUATED, _HYPERS = 2**26, (16, 256)  # draws times hyperparameters in all; and the limits on the latter
_FEWEST_EFFECTIVE = 50  # draws, which give a mean to a seventh of a sigma


@dataclass(frozen=True, eq=False)
class _LeftOut:
    """The prior of each object: the population, averaged over the hyperparameters' posterior from the other objects.

    `log_weights` (hyperparameters, objects) reweight samples of their posterior from all objects.
    """

    source: PopulationLikelihood
    hypers: Tensor
    log_weights: Tensor

    def of_draws(self, theta: Tensor) -> Tensor:
        """Return the log density (draws, objects) at theta (draws, objects, parameters)."""
        population = self.source.population
        return population.log_mixture(self.hypers, theta, self.log_weights) + population.log_rest(theta)

    def log_prob(self, theta: Tensor) -> Tensor:
        """Return the log density (objects, points) at theta (objects, points, parameters), within the model's prior."""
        is_simulated = self.source.population.prior.log_prob(theta).isfinite()
        return self.of_draws(theta.transpose(0, 1)).T.where(is_simulated, -math.inf)


class ObjectPosteriors(Posteriors):
    """The posteriors of the objects of a population, with its hyperparameters averaged over.

    An object's `log_evidence` is that of its summaries given all other objects, and its `gain` is over the population.
    """

    @torch.no_grad()
    def __init__(self, source: PopulationLikelihood, hypers: Tensor, seed: int) -> None:
        """Weight each object's draws, given samples `hypers` (rows, hyperparameters) of the posterior."""
        pool, population = source.pool, source.population
        self._begin(population.prior, source.likelihood, source.summaries, seed)
        hypers = hypers[: min(max(_EVALUATED // pool.log_weights.numel(), _HYPERS[0]), _HYPERS[1])]
        weighted = source.with_rest(pool)
        integrals = torch.stack([source.log_integrals(weighted, hyper) for hyper in hypers])
        chances = torch.stack([source.log_chances(source.sums, hyper) for hyper in hypers])
        log_weights = (-integrals).nan_to_num(posinf=-math.inf)
        self.log_evidence = -log_mean_exp(log_weights + chances)
        self._source = _LeftOut(source, hypers, log_weights + self.log_evidence)
        self._theta, self._log_weights = (
            pool.theta.transpose(0, 1),
            (pool.log_weights + self._source.of_draws(pool.theta)).T,
        )
        self.healthy = smc.effective_share(self._log_weights) * len(pool.theta) >= _FEWEST_EFFECTIVE
        for rows in torch.arange(len(self), device=hypers.device).split(256):
            self._record(rows, self._theta[rows], self._log_weights[rows], self._random)

    def _draw(self, samples: Tensor, random: Random) -> None:
        chosen = smc.resampled(self._log_weights, samples.shape[1], random)
        samples.copy_(self._theta.take_along_dim(chosen[..., None], 1))
