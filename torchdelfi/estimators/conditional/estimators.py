"""Estimators for simulations with known quantities or gaps."""

from dataclasses import dataclass, replace

import torch
from scipy import stats
from torch import Tensor

from torchdelfi.compression.compressor import Linearisation
from torchdelfi.core import limits
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Summaries
from torchdelfi.core.tensors import thinned
from torchdelfi.estimators.conditional.density import Conditional, ConditionalCounts, Conditioning
from torchdelfi.estimators.conditional.location_scale import (
    Folded,
    MomentsFit,
    PolynomialMoments,
    fit_network,
    fit_polynomial,
)
from torchdelfi.estimators.coordinates import Warp, knees, lattice_steps
from torchdelfi.estimators.protocol import Estimator, Examples, Fit
from torchdelfi.estimators.rates import rates_near
from torchdelfi.estimators.trend import Inputs, fisher_start
from torchdelfi.estimators.wrappers import shared_error
from torchdelfi.priors.prior import Prior
from torchdelfi.selection.rule import LIKELY, choose, is_better
from torchdelfi.stats.coordinates import wide_columns
from torchdelfi.stats.moments import independent_columns

_MOST_FOR_RATES = 10  # the most known values that rates may take, as their polynomials have few terms
_FEWEST_FOR_A_NETWORK = 100  # simulations near the posterior
_ROWS_A_SUMMARY = 8  # a local fit needs this many simulations near the posterior for each summary


class ConditionalRates:
    """An estimator of Poisson or binomial rates that take the known values as further parameters."""

    def fit(self, examples: Examples, random: Random) -> Fit | None:
        """Fit the rates, or return None if there are gaps or too many known values, or the summaries are no counts."""
        varied = independent_columns(thinned(examples.context.known)).nonzero()[:, 0]
        if examples.context.has_gaps or len(varied) > min(_MOST_FOR_RATES, limits.PARAMETERS - len(examples.prior)):
            return None
        known = examples.context.known[:, varied]
        wide = replace(examples, theta=torch.cat([examples.theta, known], 1))
        fit = rates_near(wide, None, _extend_prior(examples.prior, (known > 0).all(0).tolist()), random)
        return fit and replace(fit, density=ConditionalCounts(fit.density, varied))


@dataclass(frozen=True)
class WithLogarithms:
    """A wrapper that takes soft logarithms of the summaries that span decades, where that gives a better fit."""

    inner: Estimator

    def fit(self, examples: Examples, random: Random) -> Fit:
        """Fit the inner estimator with or without logarithms, whichever a polynomial regression favours."""
        columns = [examples.x[rows, column, None] for column, rows in enumerate(_present_rows(examples))]
        knee = torch.cat([knees(own, lattice_steps(own)) if len(own) > 1 else own.new_zeros(1) for own in columns])
        if not knee.any():
            return self.inner.fit(examples, random)
        plain, warp = _dequantised(examples, random), Warp(knee)
        values, log_jacobian = warp(plain.x, plain.context)
        warped, near = replace(plain, x=values, fisher=None), _near(plain)
        as_they_are, in_logarithms = (
            _best(_fit_polynomials(each, near, random), each, near).heldout(each).where(near, torch.nan)
            for each in (plain, warped)
        )
        if not is_better(in_logarithms + log_jacobian, as_they_are, examples.groups, LIKELY):
            return self.inner.fit(examples, random)
        return replace(self.inner.fit(warped, random), warp=warp)


@dataclass(frozen=True)
class LocationScale:
    """A wrapper that removes the context's effect on the mean and the noise by a location-scale regression.

    The inner estimator gets the standardised residuals, with the context as further parameters.
    """

    inner: Estimator

    def fit(self, examples: Examples, random: Random) -> Fit:
        """Fit the regression, and then the inner estimator to its cross-validated residuals.

        Missing residuals are imputed from N(0, 1).
        """
        regression = _fit_moments(examples, random)
        own, conditioning, moments = examples[regression.rows], regression.conditioning, regression.fit.moments
        x = conditioning.regressors(own.theta, own.context)
        inputs = torch.cat([x.logarithms, x.gaps], 1)
        further = independent_columns(thinned(inputs)).nonzero()[: limits.PARAMETERS - len(own.prior), 0]
        present = conditioning.present(own.context)
        residuals = replace(
            own.with_summaries(Summaries.plain(regression.fit.white.where(present, random.normal(*present.shape)))),
            theta=torch.cat([own.theta, inputs[:, further]], 1),
            prior=_extend_prior(own.prior, [False] * len(further)),  # which the context does not follow
            is_complete=False,
            focus=None,
            fisher=examples.fisher and _residual_fisher(examples.fisher, own.theta.shape[1] + len(further)),
        )
        inner = self.inner.fit(residuals, random)
        given = {"the known quantities": len(conditioning.varied), "the gaps": own.context.has_gaps}
        what = " and ".join(words for words, applies in given.items() if applies) or "constants"
        is_simple = isinstance(moments, PolynomialMoments) and inner.holds_everywhere
        fit = Fit(
            Conditional(conditioning, moments, inner.density, further),
            f"{moments.words}, given {what}; for its residuals, {inner.description}",
            inner.error_scale,
            is_parametric=is_simple,
            holds_everywhere=is_simple and bool(regression.rows.all()),
        ).near_the_posterior(len(own), len(examples))
        outliers = torch.zeros_like(regression.rows)
        outliers[regression.rows] = False if inner.outliers is None else inner.outliers
        return replace(fit, outliers=outliers, shared_error=shared_error(fit, examples.groups))


def _residual_fisher(fisher: Linearisation, inputs: int) -> Linearisation:
    """Return the Fisher prediction for standardised residuals: a mean of zero, and the same correlations."""
    scale, centre = fisher.covariance.diagonal().sqrt().clamp_min(1e-150), torch.zeros_like(fisher.centre)
    slope = centre.new_zeros(len(centre), inputs)
    return Linearisation((), slope[0], centre, slope, fisher.covariance / scale.outer(scale))


def _extend_prior(prior: Prior, positive: list[bool]) -> Prior:
    """Return the prior with placeholders for further parameters, which say only whether each is `positive`."""
    further = {f"known value {place}": stats.expon() if each else stats.norm() for place, each in enumerate(positive)}
    return Prior([prior, further])


@dataclass(frozen=True, eq=False)
class _MomentsOption:
    """A candidate location-scale regression, fitted to some of the simulations."""

    rows: Tensor  # a mask of the fitted simulations, among the successful ones
    conditioning: Conditioning
    fit: MomentsFit

    def heldout(self, successful: Examples) -> Tensor:
        """Return each row's held-out log-likelihood in the summaries' units, up to a constant; NaN if not fitted."""
        present = self.conditioning.present(successful.context[self.rows])
        scores = self.fit.heldout - present.double() @ self.conditioning.unit.log()
        return torch.full_like(successful.theta[:, 0], torch.nan).index_put((self.rows,), scores)


def _fit_moments(successful: Examples, random: Random) -> _MomentsOption:
    """Select the location-scale regression by its held-out likelihood near the posterior.

    It is a polynomial, of all simulations or of the near ones alone, unless a network is clearly better.
    """
    successful = _dequantised(successful, random)
    options = _fit_polynomials(successful, near := _near(successful), random)
    best = _best(options, successful, near)
    if near.sum() < _FEWEST_FOR_A_NETWORK:
        return best
    start, own = _best([each for each in options if each.rows.equal(near)], successful, near), successful[near]
    x, values = start.conditioning.regressors(own.theta, own.context), start.conditioning.values(own.x, own.context)
    assert isinstance(first := start.fit.moments, PolynomialMoments)
    network = replace(start, fit=fit_network(x, *values, first, Folded(own.groups, own.effort, random), random))
    new, old = (each.heldout(successful).where(near, torch.nan) for each in (network, best))
    return network if is_better(new, old, successful.groups) else best


def _near(successful: Examples) -> Tensor:
    """Return a mask of the simulations near the posterior, or of all if those are too few for a local fit."""
    every = torch.ones_like(successful.near)
    near = every if successful.focus is None else successful.focus.contains(successful.theta)
    return near if near.sum() >= _ROWS_A_SUMMARY * successful.x.shape[1] else every


def _fit_polynomials(successful: Examples, near: Tensor, random: Random) -> list[_MomentsOption]:
    """Fit polynomials to all simulations and to the `near` ones, each with and without logarithms of parameters."""
    options, wide = [], wide_columns(successful.theta)
    for rows in [near] if near.all() else [torch.ones_like(near), near]:
        own = successful[rows]
        for inputs in Inputs.options(own.theta, own.prior, wide):
            conditioning = Conditioning.of(own, inputs)
            x = conditioning.regressors(own.theta, own.context)
            values, present = conditioning.values(own.x, own.context)
            present = present | (present.sum(0) < 3)  # a summary that is hardly ever present is fitted to its filler
            start = fisher_start(own.fisher, inputs, conditioning.origin, conditioning.unit)
            fit = fit_polynomial(x, values, present, own.theta.shape[1], own.groups, random, start)
            options.append(_MomentsOption(rows, conditioning, fit))
    return options


def _best(options: list[_MomentsOption], successful: Examples, near: Tensor) -> _MomentsOption:
    """Return the option that held-out likelihood on the `near` rows selects, with a preference for earlier ones."""
    return choose(options, lambda each: each.heldout(successful).where(near, torch.nan), successful.groups, LIKELY)


def _present_rows(examples: Examples) -> list[Tensor | slice]:
    """Return for each summary the rows in which it is not a gap."""
    context = examples.context
    return [context.gaps[:, column] == 0 if context.has_gaps else slice(None) for column in range(examples.x.shape[1])]


def _dequantised(examples: Examples, random: Random) -> Examples:
    """Return the examples with discrete values spread evenly over their steps."""
    summary = examples.x.clone()
    for column, rows in enumerate(_present_rows(examples)):
        if len(values := summary[rows, column]) > 1:
            summary[rows, column] = values + lattice_steps(values[:, None]) * (random.uniform(len(values)) - 0.5)
    return replace(examples, x=summary)
