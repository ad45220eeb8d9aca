"""From simulations with known quantities or gaps to the residuals that an estimator fits."""

from dataclasses import dataclass, replace

import torch
from scipy import stats
from torch import Tensor

from torchdelfi.core import limits
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Summaries
from torchdelfi.core.tensors import thinned
from torchdelfi.estimators.conditional.density import Conditional, ConditionalCounts, Conditioning
from torchdelfi.estimators.conditional.gap_chances import GapChances
from torchdelfi.estimators.conditional.location_scale import (
    Folded,
    MomentsFit,
    PolynomialMoments,
    fit_network,
    fit_polynomial,
)
from torchdelfi.estimators.coordinates import lattice_steps
from torchdelfi.estimators.protocol import Estimator, Examples, Fit
from torchdelfi.estimators.rates import rates_near
from torchdelfi.estimators.trend import Inputs
from torchdelfi.estimators.wrappers import shared_error
from torchdelfi.priors.prior import Prior
from torchdelfi.selection.rule import LIKELY, choose, is_better
from torchdelfi.stats.coordinates import spans_decades
from torchdelfi.stats.moments import independent_columns

_MOST_FOR_RATES = 10  # known values; the polynomial of a rate has few terms
_FEWEST_FOR_A_NETWORK = 100  # simulations
_ROWS_A_SUMMARY = 8  # the fewest near the posterior for a fit of their own


class ConditionalRates:
    """Fits Poisson or binomial rates that take the known values as further parameters, if the summaries are counts."""

    def fit(self, examples: Examples, random: Random) -> Fit | None:
        varied = independent_columns(thinned(examples.context.known)).nonzero()[:, 0]
        if examples.context.has_gaps or len(varied) > min(_MOST_FOR_RATES, limits.PARAMETERS - len(examples.prior)):
            return None
        known = examples.context.known[:, varied]
        wide = replace(examples, theta=torch.cat([examples.theta, known], 1))
        fit = rates_near(wide, None, _extended(examples.prior, (known > 0).all(0).tolist()), random)
        return fit and replace(fit, density=ConditionalCounts(fit.density, varied))


@dataclass(frozen=True)
class LocationScale:
    """Takes out what the context does to the mean and the noise by a location-scale regression, and fits the rest.

    The inner estimator gets the standardised residuals, with the context as further parameters.
    """

    inner: Estimator

    def fit(self, examples: Examples, random: Random) -> Fit:
        regression = _MomentsOption.of(examples, random)
        own, conditioning, moments = examples[regression.rows], regression.conditioning, regression.fit.moments
        x = conditioning.regressors(own.theta, own.context)
        inputs = torch.cat([x.logarithms, x.gaps], 1)
        further = independent_columns(thinned(inputs)).nonzero()[: limits.PARAMETERS - len(own.prior), 0]
        present = conditioning.present(own.context)
        residuals = replace(
            own.with_summaries(Summaries.plain(regression.fit.white.where(present, random.normal(*present.shape)))),
            theta=torch.cat([own.theta, inputs[:, further]], 1),
            prior=_extended(own.prior, [False] * len(further)),  # which the context does not follow
            is_complete=False,
            focus=None,
            fisher=None,
        )
        inner = self.inner.fit(residuals, random)
        chances = (
            GapChances.of(x, own.groups, Folded(own.groups, own.effort, random), random) if x.gaps.numel() else None
        )
        given = {"the known quantities": len(conditioning.varied), "the gaps": own.context.has_gaps}
        what = " and ".join(words for words, applies in given.items() if applies) or "constants"
        is_simple = isinstance(moments, PolynomialMoments) and inner.holds_everywhere
        fit = Fit(
            Conditional(conditioning, moments, inner.density, further, chances),
            f"{moments.words}, given {what}; for its residuals, {inner.description}",
            inner.error_scale,
            is_parametric=is_simple,
            holds_everywhere=is_simple and bool(regression.rows.all()),
        ).near_the_posterior(len(own), len(examples))
        outliers = torch.zeros_like(regression.rows)
        outliers[regression.rows] = False if inner.outliers is None else inner.outliers
        return replace(fit, outliers=outliers, shared_error=shared_error(fit, examples.groups))


def _extended(prior: Prior, positive: list[bool]) -> Prior:
    """It only says which of the further parameters are positive."""
    further = {f"known value {place}": stats.expon() if each else stats.norm() for place, each in enumerate(positive)}
    return Prior([prior, further])


@dataclass(frozen=True, eq=False)
class _MomentsOption:
    """A location-scale regression of some simulations."""

    rows: Tensor  # a mask of those, among the successful
    conditioning: Conditioning
    fit: MomentsFit

    @classmethod
    def of(cls, successful: Examples, random: Random) -> "_MomentsOption":
        """A polynomial, or a network if that is clearly better; of the near simulations alone, if that fits better."""
        successful, every = _dequantised(successful, random), torch.ones_like(successful.groups).bool()
        prior, focus = successful.prior, successful.focus
        near = every if focus is None else focus.contains(successful.theta)
        near = near if near.sum() >= _ROWS_A_SUMMARY * successful.x.shape[1] else every
        theta, periods = successful.theta, prior.periods.to(successful.theta)
        wide = (prior.low.to(theta) >= 0) & (theta.amin(0) > 0) & spans_decades(theta) & (periods == 0)
        options = [
            cls._polynomial(successful, rows, Inputs.of(theta[rows], logarithmic, periods), random)
            for rows in ([every] if near.all() else [every, near])
            for logarithmic in ([wide & False, wide] if wide.any() else [wide])
        ]

        def heldout(option: _MomentsOption) -> Tensor:
            return option.heldout(successful).where(near, torch.nan)

        best = choose(options, heldout, successful.groups, LIKELY)
        start = choose(
            [each for each in options if each.rows is near or near.all()], heldout, successful.groups, LIKELY
        )
        if near.sum() < _FEWEST_FOR_A_NETWORK:
            return best
        own = successful[near]
        x, values = start.conditioning.regressors(own.theta, own.context), start.conditioning.values(own.x, own.context)
        assert isinstance(first := start.fit.moments, PolynomialMoments)
        network = replace(start, fit=fit_network(x, *values, first, Folded(own.groups, own.effort, random), random))
        return network if is_better(heldout(network), heldout(best), successful.groups) else best

    @classmethod
    def _polynomial(cls, successful: Examples, rows: Tensor, inputs: Inputs, random: Random) -> "_MomentsOption":
        own = successful[rows]
        conditioning = Conditioning.of(own, inputs)
        x, (values, present) = conditioning.regressors(own.theta, own.context), conditioning.values(own.x, own.context)
        present = present | (present.sum(0) < 3)  # a value that is hardly ever there is fitted to what fills its gaps
        return cls(rows, conditioning, fit_polynomial(x, values, present, own.theta.shape[1], own.groups, random))

    def heldout(self, successful: Examples) -> Tensor:
        """The log-likelihood of each row's summaries themselves, but for a constant; NaN for those it lacks."""
        present = self.conditioning.present(successful.context[self.rows])
        scores = self.fit.heldout - present.double() @ self.conditioning.unit.log()
        return torch.full_like(successful.theta[:, 0], torch.nan).index_put((self.rows,), scores)


def _dequantised(examples: Examples, random: Random) -> Examples:
    """Return the examples with discrete values spread evenly over their steps."""
    summary, context = examples.x.clone(), examples.context
    for column in range(summary.shape[1]):
        rows = context.gaps[:, column] == 0 if context.has_gaps else slice(None)
        if len(values := summary[rows, column]) > 1:
            summary[rows, column] = values + lattice_steps(values[:, None]) * (random.uniform(len(values)) - 0.5)
    return replace(examples, x=summary)
