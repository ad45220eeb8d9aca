"""Weighted draws of each object's parameters, by which integrals over a population are estimated.

The integral of a function f times the population p is the sum of w p(theta) over the draws, with w = f / q for a
proposal q (Hogg, Myers and Bovy 2010). The proposals adapt to the population (population Monte Carlo: Cappé et al.
2008), as draws from an object's posterior under a wide prior would leave a narrow population few effective ones.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.core.seeding import Random
from torchdelfi.core.tensors import in_chunks
from torchdelfi.estimators.likelihood import Likelihood
from torchdelfi.posterior import smc
from torchdelfi.posterior.amortised import Guess
from torchdelfi.posterior.many import train_proposal
from torchdelfi.posterior.sampler import fit_mixture
from torchdelfi.posterior.smc import Target
from torchdelfi.priors.prior import Prior
from torchdelfi.priors.unbounded import Unbounded
from torchdelfi.stats.mixture import Mixture

_GOOD_SHARE = 0.3  # of an object's draws that are effective, from which its proposal is left as it is
_KEPT = 0.15  # the effective share that a step towards a narrower target keeps, to fit the next proposal to
_MOST_STEPS, _IDLE_STEPS = 12, 2  # of the adaptation; and those without tempering, after which a proposal has settled
_COMPONENTS, _MOST_FITTED = 3, 512  # of a proposal, and the points to which it is fitted
_EVEN_SHARE = 0.2  # of the thinned draws follow the proposal, for populations that differ from those foreseen
_FARTHEST = 8.0  # in unbounded coordinates, at which an example beyond a bound is put
_VALUES = 200_000  # draws at once, which bounds the memory


@dataclass(frozen=True, eq=False)
class Draws:
    """Draws for each object. Each half of them is a sample in its own right.

    Attributes:
        theta: of shape (draws, objects, parameters).
        log_weights: ln w, of shape (draws, objects). The mean of w p over the draws estimates the integral.
    """

    theta: Tensor
    log_weights: Tensor

    def halves(self) -> list["Draws"]:
        """Return the two halves, whose results differ by the Monte Carlo error."""
        return [Draws(*each) for each in zip(self.theta.chunk(2), self.log_weights.chunk(2), strict=True)]

    def thinned(self, log_density: Tensor, size: int, random: Random) -> "Draws":
        """Resample `size` draws, mostly where the weights times a population's `log_density` (draws, objects) lie."""
        if size >= len(self.theta):
            return self

        def of_half(half: Draws, log_density: Tensor) -> tuple[Tensor, Tensor]:
            order = half.theta[..., 0].argsort(0)  # systematic resampling is then stratified in that parameter
            chances = (half.log_weights + log_density).softmax(0).nan_to_num(0.0)
            chances = torch.add(chances, chances.new_ones(()), alpha=_EVEN_SHARE / (1 - _EVEN_SHARE) / len(chances))
            log_chances = (chances / chances.mean(0)).log()
            chosen = order.gather(0, smc.resampled(log_chances.gather(0, order).T, size // 2, random).T)
            return half.theta.take_along_dim(chosen[..., None], 0), (half.log_weights - log_chances).gather(0, chosen)

        theta, log_weights = zip(*map(of_half, self.halves(), log_density.chunk(2)), strict=True)
        return Draws(_by_parameter(torch.cat(theta)), torch.cat(log_weights))


def _by_parameter(theta: Tensor) -> Tensor:
    """Return draws (draws, objects, parameters) with each parameter contiguous, as a population reads one at a time."""
    return theta.movedim(2, 0).contiguous().movedim(0, 2)


def first_draws(target: Target, likelihood: Likelihood, size: int, random: Random) -> Draws:
    """Return `size` draws of each object of `target` from near its posterior, with its likelihood in their weights."""
    assert target.summaries is not None
    network, rows = train_proposal(target, likelihood, random)[0], torch.arange(len(target), device=random.device)
    draws = Draws(*(random.uniform(size, len(rows), *shape) for shape in (target.coordinates.low.shape, ())))
    if network is None:  # a standard normal in the unbounded coordinates is about the prior
        source: Guess | Mixture = fit_mixture(random.normal(len(rows), _MOST_FITTED, draws.theta.shape[2]), 1, random)
    else:
        source = Guess(network, target.coordinates, target.summaries)
    for some in rows.split(max(1, _VALUES // size)):
        _draw(draws, some, target, source[some], random)
    return adapted(draws, target, target.prior.log_prob, random)


def _draw(draws: Draws, rows: Tensor, target: Target, source: Guess | Mixture, random: Random) -> None:
    """Replace the draws of some objects in place, by new ones from their proposals."""
    z, log_density = source.proposed(len(draws.theta), random)
    theta = target.coordinates.backward(z)
    log_weights = target[rows].log_likelihood(theta) + target.coordinates.log_jacobian(z) - log_density
    log_weights = log_weights.masked_fill(~target.prior.log_prob(theta).isfinite(), -math.inf)
    draws.theta[:, rows], draws.log_weights[:, rows] = (
        theta.transpose(0, 1),
        log_weights.T.nan_to_num(-math.inf, -math.inf, -math.inf),
    )


def adapted(draws: Draws, target: Target, log_density: Callable[[Tensor], Tensor], random: Random) -> Draws:
    """Return the draws with new ones for each object that has too few effective ones under a population.

    Args:
        draws: from `first_draws`, or from an earlier call.
        target: gives the objects' likelihoods.
        log_density: of the population, from theta (draws, objects, parameters) to (draws, objects).
        random: for the new draws.
    """
    size, count = draws.log_weights.shape
    best, best_share, left = (
        draws,
        torch.zeros_like(draws.log_weights[0]),
        torch.full((count,), _IDLE_STEPS, device=random.device),
    )
    for _ in range(_MOST_STEPS):
        log_weights = (draws.log_weights + in_chunks(log_density, draws.theta, size=max(1, _VALUES // count))).T
        share = smc.effective_share(log_weights)
        is_better, best_share = share > best_share, share.maximum(best_share)
        if best is not draws:
            best.theta[:, is_better], best.log_weights[:, is_better] = (
                draws.theta[:, is_better],
                draws.log_weights[:, is_better],
            )
        if not len(rows := ((best_share < _GOOD_SHARE) & (left > 0) & (share > 0)).nonzero()[:, 0]):
            break
        if best is draws:
            best, draws = (Draws(draws.theta.clone(), draws.log_weights.clone()) for _ in range(2))
        for some in rows.split(max(1, _VALUES // size)):
            power = smc.largest_step(log_weights[some], torch.ones_like(share[some, None]), _KEPT)
            chosen = smc.resampled(
                (power * log_weights[some]).nan_to_num(-math.inf, neginf=-math.inf), _MOST_FITTED, random
            )
            points = target.coordinates.forward(
                draws.theta[:, some].transpose(0, 1).take_along_dim(chosen[..., None], 1)
            )
            _draw(draws, some, target, fit_mixture(points, _COMPONENTS, random, steps=8), random)
            left[some] -= (power[:, 0] == 1).long()
    return best


def covering(examples: Tensor, prior: Prior, size: int, objects: int, random: Random) -> Draws:
    """Return quasi-random draws for the integral of a population, from mixtures fitted to some `examples` of it.

    Args:
        examples: of shape (any, objects or 1, parameters).
        prior: within which the draws lie.
        size, objects: the shape of the draws.
        random: for the draws.
    """
    coordinates = Unbounded.of(prior, examples.device)
    points = coordinates.forward(prior.wrapped(examples)).clamp(-_FARTHEST, _FARTHEST).transpose(0, 1)
    mixture = fit_mixture(points, _COMPONENTS**2, random, steps=8)
    z, log_density = mixture[torch.arange(objects, device=points.device) % len(points)].proposed(size, random)
    theta = coordinates.backward(z)
    log_weights = (coordinates.log_jacobian(z) - log_density).where(prior.log_prob(theta).isfinite(), -math.inf)
    return Draws(_by_parameter(theta.transpose(0, 1)), log_weights.T.contiguous())
