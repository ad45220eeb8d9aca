"""The likelihood of counts that are independent at given parameters, with Poisson or binomial noise.

Their rates fix the size and the shape of the noise, so only a smooth curve is left to learn for each. That matters most
where counts are low or zero, which a Gaussian describes badly. It is used only if the simulations show no other noise.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchdelfi.core.groups import group_count
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Context, Simulations
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import thinned
from torchdelfi.estimators.coordinates import Warp
from torchdelfi.estimators.count_regression import MANY_TRIALS, CountFit, chances, fit_count, log_mass
from torchdelfi.estimators.cover import partial_cover
from torchdelfi.estimators.misfit import moments_vary
from torchdelfi.estimators.protocol import NO_NETWORK, Examples, Fit
from torchdelfi.estimators.trend import MEMBERS, Inputs
from torchdelfi.priors.prior import Prior
from torchdelfi.selection.rule import LIKELY, choose
from torchdelfi.stats import polynomial
from torchdelfi.stats.linalg import cholesky, principal_axes
from torchdelfi.stats.moments import z_scores
from torchdelfi.stats.region import Ellipsoid
from torchdelfi.stats.regression import regress, with_constant

_FEWEST_ROWS = 100  # fewer could not show that the noise is of another kind
_LARGEST_COUNT = 1e-3 * MANY_TRIALS  # up to which so many trials give the variance of a Poisson count
_MOST_TESTED = 4000  # rows, which show any departure that would move a posterior
_FALSE_ALARM = 0.003  # of each test of the noise; the smooth fit then takes over, and is only a little worse
_SMALLEST_TAIL = 1e-15  # that double precision holds at the upper end
# In radii of the focus. A rate is smooth in its logarithm far beyond that, and the slope of a low one shows only over a
# wide range.
_REACHES = 3.0, 2.0, 1.0


@storable("rates")
@dataclass(frozen=True, eq=False)
class Rates:
    """Beyond the `region`, if there is one, the logarithms of the rates go on in a straight line."""

    inputs: Inputs
    exponents: Tensor
    coefficients: Tensor  # (1 + members, terms, summaries): the fit, and draws of its error
    trials: Tensor
    region: Ellipsoid | None = None
    slope: Tensor | None = None  # of those logarithms, across the region: (parameters, summaries)

    @property
    def words(self) -> str:
        return f"{NO_NETWORK}: Poisson or binomial counts, with rates from a polynomial of {len(self.exponents)} terms"

    def _log_rates(self, theta: Tensor, coefficients: Tensor) -> Tensor:
        nearest = theta if self.region is None else self.region.nearest(theta)
        log_rates = polynomial.features(self.inputs(nearest), self.exponents) @ coefficients
        return log_rates if self.slope is None else log_rates + (theta - nearest) @ self.slope

    def within(self, region: Ellipsoid, theta: Tensor) -> "Rates":
        return replace(self, region=region, slope=region.slope(theta, self._log_rates(theta, self.coefficients[0])))

    def log_prob(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        return log_mass(summary, self.trials, self._log_rates(theta, self.coefficients[0])).sum(-1)

    def members(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        return log_mass(summary, self.trials, self._log_rates(theta, self.coefficients[1:])).sum(-1)

    def sample(self, theta: Tensor, random: Random, context: Context | None = None) -> Tensor:
        return random.binomial(self.trials, chances(self.trials, self._log_rates(theta, self.coefficients[0])))


class CountRates:
    """Fits Poisson or binomial rates, if the summaries are such counts. It takes them as they were before `Warped`."""

    def fit(self, examples: Examples, random: Random) -> Fit | None:
        assert examples.coordinates is not None
        fit = rates_near(replace(examples, x=examples.coordinates.original), examples.focus, examples.prior, random)
        return fit and replace(fit, warp=Warp.none(examples.x))


def are_counts(successful: Simulations) -> bool:
    """Whether the summaries are whole numbers from zero up, of simulations that are independent."""
    summary = successful.x
    is_count = (summary == summary.round()) & (summary >= 0) & (summary < _LARGEST_COUNT)
    return bool(is_count.all()) and group_count(successful.groups) == len(summary)


def rates_near(successful: Simulations, focus: Ellipsoid | None, prior: Prior, random: Random) -> Fit | None:
    """The rates of the most simulations around the focus that they describe. None if there are no such counts."""
    theta = successful.theta
    if not are_counts(successful):
        return None
    for region in map(focus.scaled, _REACHES) if focus else [None]:
        rows = successful[region.contains(theta)] if region else successful
        if rates := fit_rates(rows, prior, random):
            edge = region or partial_cover(theta, prior)
            rates = rates.within(edge, theta) if edge else rates
            return Fit(rates, rates.words, is_parametric=True).near_the_posterior(len(rows), len(successful))
    return None


def fit_rates(successful: Simulations, prior: Prior, random: Random) -> Rates | None:
    """None unless the noise of some counts is as described."""
    theta, counts = successful.theta, successful.x
    if len(counts) < _FEWEST_ROWS:
        return None
    # A rate is often a product of powers, so the positive parameters are also tried in logarithms.
    inputs = [each.decorrelated(theta) for each in Inputs.options(theta, prior, theta.amin(0) > 0)]
    options = [fits for fit in (_Fits.of_repeats, _Fits.of) for each in inputs if (fits := fit(each, theta, counts))]
    best = choose(options, lambda fits: fits.heldout, successful.groups, LIKELY) if options else None
    return best.rates(random) if best is not None and best.describes_the_noise(random) else None


class _Fits:
    """A regression for each column of the counts."""

    def __init__(self, inputs: Inputs, x: Tensor, counts: Tensor, columns: list[CountFit]) -> None:
        self._inputs, self._x, self._counts, self._columns = inputs, x, counts, columns
        self._trials = torch.stack([column.trials for column in columns])
        self._log_rates = torch.stack([column.log_rates for column in columns], 1)

    @classmethod
    def of(cls, inputs: Inputs, theta: Tensor, counts: Tensor) -> "_Fits | None":
        """None as soon as one scatters far too much, which the highest counts are the likeliest to show."""
        x, columns = inputs(theta), dict[int, CountFit]()
        for place in counts.mean(0).argsort(descending=True).tolist():
            columns[place] = fit = fit_count(x, theta.shape[1], counts[:, place])
            middles = _normal_scores(counts[:, place], fit.trials, fit.log_rates, x.new_tensor(0.5))
            if middles.square().sum() > stats.chi2.isf(_FALSE_ALARM / counts.shape[1], len(middles)):
                return None
        return cls(inputs, x, counts, [columns[place] for place in sorted(columns)])

    @classmethod
    def of_repeats(cls, inputs: Inputs, theta: Tensor, counts: Tensor) -> "_Fits | None":
        """One regression for all columns, as for repeats of one measurement. None if their means differ."""
        x, repeats = inputs(theta), counts.shape[1]
        offsets = counts - counts.mean(1, keepdim=True)
        if repeats == 1 or not _is_chance(offsets.sum(0).square() / offsets.square().sum(0).clamp_min(1.0)):
            return None
        fit = fit_count(x.repeat(repeats, 1), theta.shape[1], counts.T.flatten())
        return cls(inputs, x, counts, [replace(fit, log_rates=fit.log_rates[: len(x)])] * repeats)

    @property
    def heldout(self) -> Tensor:
        """The log-likelihood that a new simulation would have in each row's place, by Akaike's correction."""
        coefficients = sum(len(column.terms) for column in set(self._columns))
        return log_mass(self._counts, self._trials, self._log_rates).sum(1) - coefficients / len(self._x)

    def describes_the_noise(self, random: Random) -> bool:
        """Whether the counts' normal scores are independent standard normal draws, whatever the parameters."""
        x, counts, log_rates = (thinned(rows, _MOST_TESTED) for rows in (self._x, self._counts, self._log_rates))
        z = _normal_scores(counts, self._trials, log_rates, random.uniform(*counts.shape))
        # Correlations that are too faint to show one by one may still add up along the directions of the signal.
        roots = (self._trials * chances(self._trials, log_rates)).sqrt()
        signal = principal_axes(regress(with_constant(x), roots)[0][1:])[1]
        return _is_standard(torch.cat([z, z @ signal], 1)) and _is_uncorrelated(z) and not moments_vary(x, z, random)

    def rates(self, random: Random) -> Rates:
        terms = sorted({term for column in self._columns for term in column.terms})
        coefficients = self._x.new_zeros(1 + MEMBERS, len(terms), len(self._columns))
        noises = {column: random.normal(len(column.terms), MEMBERS) for column in self._columns}
        for place, column in enumerate(self._columns):
            errors = torch.linalg.solve_triangular(cholesky(column.precision).T, noises[column], upper=True).T
            own = [terms.index(term) for term in column.terms]
            coefficients[:, own, place] = column.coefficients + torch.cat([0 * errors[:1], errors])
        return Rates(self._inputs, torch.tensor(terms, device=self._x.device), coefficients, self._trials)


def _normal_scores(counts: Tensor, trials: Tensor, log_rates: Tensor, shares: Tensor) -> Tensor:
    """Quantile residuals (Dunn and Smyth 1996): each count is placed a share of the way through its own chance."""
    arguments = (values.numpy(force=True) for values in (counts - 1, trials, chances(trials, log_rates)))
    levels = counts.new_tensor(stats.binom.cdf(*arguments)) + shares * log_mass(counts, trials, log_rates).exp()
    return torch.special.ndtri(levels.clamp(_SMALLEST_TAIL, 1 - _SMALLEST_TAIL))


def _is_standard(z: Tensor) -> bool:
    """Whether each column has the variance, the skew and the tails of a standard normal."""
    values = z.numpy(force=True)
    variance = stats.norm.isf(stats.chi2.sf(np.square(values).sum(0), len(values)))
    sigmas = np.concatenate([variance, stats.skewtest(values).statistic, stats.kurtosistest(values).statistic])
    return _is_chance(z.new_tensor(sigmas).square())


def _is_uncorrelated(z: Tensor) -> bool:
    """Both the scores and their sizes, as counts may share the level of their noise."""
    row, column = torch.tril_indices(z.shape[1], z.shape[1], -1, device=z.device)
    sums = [(values.T @ values)[row, column] for values in (z_scores(z), z_scores(z.abs()))]
    return not len(row) or all(_is_chance(each.square() / len(z)) for each in sums)


def _is_chance(chi_squares: Tensor) -> bool:
    """Each has one degree of freedom. They are judged alone and together."""
    alone, together = stats.chi2.isf([_FALSE_ALARM / len(chi_squares), _FALSE_ALARM], [1, len(chi_squares)])
    return bool(chi_squares.max() < alone and chi_squares.sum() < together)
