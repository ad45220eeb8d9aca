"""The likelihood of a population's hyperparameters, given some detected objects (Mandel, Farr and Gair 2019).

Each object gives the integral of its likelihood over the population, divided by that of its chance of detection. Both
are conditional on the object's known quantities, and the product is conditional on the number of objects.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import torch
from torch import Tensor

from torchdelfi.checks.convergence import tolerance
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Context
from torchdelfi.core.tensors import in_chunks, thinned
from torchdelfi.estimators.continuation import cycled
from torchdelfi.estimators.likelihood import Likelihood
from torchdelfi.populations.distribution import Population
from torchdelfi.populations.draws import Draws, adapted, covering, first_draws
from torchdelfi.posterior.factors import FEW, LOWEST, Learned, member_changes
from torchdelfi.posterior.posterior import target_of
from torchdelfi.posterior.variation import Variation, smoothed_changes

# Numbers of draws: for all objects together, and the fewest and the most for each. The pool is drawn once, and thinned
# for the sums, which are taken at a thousand or more points. While the posterior is sought they are thinner still.
_POOL, _FINAL, _SEARCH, _ROUGH = (2**21, 512, 8192), (2**18, 64, 4096), (2**16, 16, 1024), (2**13, 16, 1024)
_FORESEEN = (2**25, 8, 128)  # likewise for the hyperparameters to which the draws adapt, against the pool's size
_EXAMPLES = 2**13  # draws from the populations, to which the proposal for the chance of detection is fitted
# Up to so many hyperparameters, whose posterior may be far from Gaussian, the halves are compared at so many points.
_ONE_BY_ONE = 2, 150
_IN_CACHE = 2**16  # draws at once
_COMPARED = 2**17  # draws of all objects together, at which the members of the fit are evaluated


def _each(limits: tuple[int, int, int], count: int) -> int:
    """Return the power of two that gives `count` objects about the first of the limits, within the other two."""
    return min(max(1 << (limits[0] // count + 1).bit_length() - 1, limits[1]), limits[2])


@dataclass(frozen=True, eq=False)
class Sums:
    """The draws for the two integrals of each object.

    Attributes:
        measured: with the likelihood in their weights.
        detected: that cover the likely populations, for all objects alike or for each, with the chance of detection in
            their weights; None if that is a constant.
        log_plain: their weights without that chance. The ratio of the two sums stays within the range of the chances,
            whereas the first alone would vanish for a population far from the draws, and so favour it.
    """

    measured: Draws
    detected: Draws | None = None
    log_plain: Tensor | None = None

    def map(self, function: Callable[[Tensor], Tensor]) -> "Sums":
        """Return the sums with a function applied to each tensor, whose leading axes are (draws, objects)."""

        def mapped(draws: Draws) -> Draws:
            return Draws(function(draws.theta), function(draws.log_weights))

        if self.detected is None or self.log_plain is None:
            return Sums(mapped(self.measured))
        return Sums(mapped(self.measured), mapped(self.detected), function(self.log_plain))

    def halves(self) -> list["Sums"]:
        """Return the sums with each half of the draws."""
        return [self.map(lambda values: values.chunk(2)[0]), self.map(lambda values: values.chunk(2)[1])]


@dataclass(frozen=True, eq=False, kw_only=True)
class PopulationLikelihood(Learned):
    """The likelihood of the hyperparameters, which are the `theta` of its methods.

    Attributes:
        population: the distribution of an object's parameters.
        pool: many draws of each object's parameters.
        sums: the thinned draws.
    """

    population: Population
    pool: Draws
    sums: Sums

    @classmethod
    def of(cls, fit: Learned, population: Population, hypers: Tensor, random: Random) -> "PopulationLikelihood":
        """Draw the parameters of the objects of `fit`, for a first search over some draws `hypers` from the prior."""
        target = target_of(fit.likelihood, fit.summaries, population.prior)
        pool = first_draws(target, fit.likelihood, _each(_POOL, fit.count), random)
        first = cls(fit.likelihood, fit.summaries, fit.shortfall, population=population, pool=pool, sums=Sums(pool))
        size = _each(_ROUGH, fit.count if population.objects > 1 else min(fit.count, FEW))
        measured = first.with_rest(pool).thinned(
            population.prior.log_prob(pool.theta) - population.log_rest(pool.theta), size, random
        )
        return replace(
            first,
            sums=first._with_detected(measured, hypers, min(fit.count, FEW), random),
        )

    def with_rest(self, draws: Draws) -> Draws:
        """Return draws whose weights include the prior of the parameters that the population leaves out."""
        return replace(draws, log_weights=draws.log_weights + self.population.log_rest(draws.theta))

    def _log_mixture(self, hypers: Tensor, theta: Tensor) -> Tensor:
        return in_chunks(
            partial(self.population.log_mixture, hypers), theta, size=max(1, 2 * _IN_CACHE // theta.shape[1])
        )

    def near(self, theta: Tensor, is_final: bool, random: Random) -> Self:
        """Return the likelihood with draws that suit the populations of hyperparameters like `theta`.

        The final ones are multiplied, as far as the pool allows, until their Monte Carlo error is small.
        """
        hypers = theta[random.permutation(len(theta))[: _each(_FORESEEN, self.pool.log_weights.numel())]]
        target = target_of(self.likelihood, self.summaries, self.population.prior)
        pool = adapted(self.pool, target, lambda x: self._log_mixture(hypers, x) + self.population.log_rest(x), random)
        weighted, log_density = self.with_rest(pool), self._log_mixture(hypers, pool.theta)
        size = _each(_FINAL if is_final else _SEARCH, self.count)
        while True:
            sums = self._with_detected(weighted.thinned(log_density, size, random), theta, self.count, random)
            result = replace(self, pool=pool, sums=sums)
            if not is_final or size >= len(pool.theta) or result.monte_carlo(theta)[0] < tolerance(theta.shape[1]):
                return result
            size *= 4

    def monte_carlo(self, theta: Tensor, power: float = 1.0) -> tuple[float, float]:
        """Return the Monte Carlo error of the sums: of a posterior with samples `theta` in nats, and of its evidence.

        Half of the draws have twice the variance, and at least twice the bias that too few effective ones give. So
        each half differs from the whole by about the whole's own error. The likelihood has the given `power`.
        """

        def changes(points: Tensor) -> Tensor:
            halves = torch.stack([self.total(half, points) for half in self.sums.halves()])
            return (halves - self.log_prob(points)).nan_to_num(LOWEST).clamp(LOWEST, -LOWEST)

        found = (
            smoothed_changes(changes, theta)
            if theta.shape[1] > _ONE_BY_ONE[0]
            else changes(theta := thinned(theta, _ONE_BY_ONE[1]))
        )
        return float(Variation.of(power * found, theta).nats.mean()), float(
            found.median(1).values.square().mean().sqrt()
        )

    def _with_detected(self, measured: Draws, hypers: Tensor, objects: int, random: Random) -> Sums:
        """Return the sums with draws from the populations at some `hypers`: half as many as so many `objects` have."""
        success, population = self.likelihood.success, self.population
        if self.likelihood.of_known is None and (success is None or success.inputs is None):
            return Sums(measured)
        columns, hypers = self.count if self.likelihood.of_known else population.objects, thinned(hypers, _FORESEEN[2])
        size = len(measured.theta) // 2 * (1 if columns > 1 else 1 << objects.bit_length() - 1)
        examples = population.sample(hypers, max(2, _EXAMPLES // population.objects // len(hypers)), random)
        theta, log_plain = vars(covering(examples, population.prior, size, columns, random)).values()
        log_plain = log_plain + population.log_rest(theta)
        log_chances = self._on_pairs(lambda *rows: _log_detection(self.likelihood, *rows), theta)
        return Sums(measured, Draws(theta, log_plain + log_chances), log_plain)

    def _on_pairs(self, function: Callable[..., Tensor], theta: Tensor) -> Tensor:
        """Evaluate a function of (summary, theta, context) for draws (draws, objects, parameters), within the prior.

        The result has any leading axes of the function's, and then (draws, objects).
        """
        prior, (draws, count) = self.population.prior, theta.shape[:2]
        points = prior.wrapped(theta).clamp(prior.low.to(theta), prior.high.to(theta)).transpose(0, 1).flatten(0, 1)
        pieces = []
        for places in torch.arange(len(points), device=theta.device).split(4096):
            rows = self.summaries[places // draws]
            pieces.append(function(rows.x, points[places], rows.context))
        return torch.cat(pieces, -1).unflatten(-1, (count, draws)).mT

    def log_integrals(self, draws: Draws, hyper: Tensor) -> Tensor:
        """Return the logarithm of each object's integral over the population at one `hyper`, of shape (objects,)."""
        size = max(1, _IN_CACHE // draws.theta.shape[1])
        pieces = zip(draws.theta.split(size), draws.log_weights.split(size), strict=True)
        totals = [(self.population.log_prob(hyper, theta) + log_weights).logsumexp(0) for theta, log_weights in pieces]
        return torch.stack(totals).logsumexp(0) - hyper.new_tensor(len(draws.theta)).log()

    def log_chances(self, sums: Sums, hyper: Tensor) -> Tensor:
        """Return the log of each object's chance of detection at one `hyper`, of shape (objects,) or (1,)."""
        if sums.detected is not None and sums.log_plain is not None:
            log_density = in_chunks(partial(self.population.log_prob, hyper), sums.detected.theta, size=_IN_CACHE)
            return (log_density + sums.detected.log_weights).logsumexp(0) - (log_density + sums.log_plain).logsumexp(0)
        return hyper.new_zeros(1) + _log_detection(self.likelihood, None, hyper[None, :0], None)

    def total(self, sums: Sums, theta: Tensor) -> Tensor:
        """Return the log-likelihood (rows,) by some sums, scaled up to all objects if they have only some."""
        values = [(self.log_integrals(sums.measured, hyper) - self.log_chances(sums, hyper)).mean() for hyper in theta]
        return (self.count * torch.stack(values)).nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def log_prob(self, theta: Tensor) -> Tensor:
        """Return the log-likelihood (rows,) at hyperparameters (rows, hyperparameters)."""
        return self.total(self.sums, theta)

    @cached_property
    def _few(self) -> Sums:
        """The sums of evenly spaced objects, unless each has its own population."""
        some = slice(None, None, 1 if self.population.objects > 1 else max(1, self.count // FEW))
        return self.sums.map(lambda values: values[:, some].clone())

    def rough(self, theta: Tensor) -> Tensor:
        """Return the log-likelihood of a few of the objects, scaled up to the number of all."""
        return self.total(self._few, theta)

    @cached_property
    def _ratios(self) -> list[tuple[Draws, Tensor]]:
        """Some draws for each integral, with each member's function over the fit's: (members, draws, objects)."""
        functions = partial(member_changes, self.likelihood), partial(_detection_changes, self.likelihood)
        found = []
        for draws, function in zip((self.sums.measured, self.sums.detected), functions, strict=True):
            if draws is not None:
                size = _each((_COMPARED, 8, len(draws.theta)), draws.theta.shape[1])
                some = Draws(thinned(draws.theta, size), thinned(draws.log_weights, size))
                found.append((some, self._on_pairs(lambda *rows, own=function: own(*rows).float(), some.theta)))
        return found

    def changes(self, theta: Tensor) -> Tensor:
        """Return the members' changes (members, rows), to first order. All objects share a member's error."""

        def mean_change(draws: Draws, changes: Tensor, hyper: Tensor) -> Tensor:
            weights = (self.population.log_prob(hyper, draws.theta) + draws.log_weights).softmax(0).nan_to_num(0.0)
            return (changes.flatten(1) @ weights.flatten().float()).double() * (self.count / weights.shape[1])

        measured, *detected = (torch.stack([mean_change(*each, hyper) for hyper in theta], 1) for each in self._ratios)
        return measured - cycled(detected[0], len(measured)) if detected else measured

    def added_variance(self, shifts: Tensor, marginal: Tensor, informed: float) -> float:
        """Return the largest share among the hyperparameters, as an error in the selection moves only some of them."""
        return float(marginal.square().mean(0).max())

    @property
    def is_costly(self) -> bool:
        """Always, as each point calls the user's function."""
        return True

    @property
    def needs_surrogate(self) -> bool:
        """Likewise."""
        return True


def _log_detection(likelihood: Likelihood, summary: Any, theta: Tensor, context: Context | None) -> Tensor:
    """Return ln P(detection | theta, known), up to a constant for each object, of shape (rows,).

    By Bayes' theorem it is the chance of success, times the factor for how the known values of successes follow theta.
    """
    chance = likelihood.log_success(theta)
    return chance + likelihood.of_known.log_prob(theta, context) if likelihood.of_known and context else chance


def _detection_changes(likelihood: Likelihood, summary: Any, theta: Tensor, context: Context) -> Tensor:
    """Return each member's `_log_detection` less the fit's, with the members paired as in `Likelihood.members`."""
    members = theta.new_zeros(1, len(theta)) if likelihood.success is None else likelihood.success.members(theta)
    count = len(likelihood.members(summary[:1], theta[:1], context[:1]))
    members = cycled(members, count)
    if likelihood.of_known:
        members = members + cycled(likelihood.of_known.members(theta, context), count)
    return (members - _log_detection(likelihood, summary, theta, context)).nan_to_num(0.0, 0.0, 0.0)
