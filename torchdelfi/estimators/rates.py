"""The likelihood of counts that are independent at given parameters, with Poisson or binomial noise.

Their rates fix the size and the shape of the noise, so only a smooth curve is left to learn for each. That matters most
where counts are low or zero, which a Gaussian describes badly. It is used only if the simulations show no other noise.
"""

from collections.abc import Sequence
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
from torchdelfi.stats.region import Focus
from torchdelfi.stats.regression import regress, with_constant

_FEWEST_ROWS = 100  # fewer could not show that the noise is of another kind
_LARGEST_COUNT = 1e-3 * MANY_TRIALS  # up to this mean, `MANY_TRIALS` trials give the variance of a Poisson count
_MOST_TESTED = 4000  # rows in the tests, enough to detect any departure that would move a posterior
_FALSE_ALARM = 0.003  # the level of each test; a continuous density then takes over, and is only a little worse
_SMALLEST_TAIL = 1e-15  # the smallest upper tail probability that double precision resolves
# The regions that are tried in turn, in radii of the focus. A log rate is smooth far beyond the focus, and the slope
# of a low rate shows only over a wide range.
_REACHES = 3.0, 2.0, 1.0


@storable("rates")
@dataclass(frozen=True, eq=False)
class Rates:
    """A likelihood of independent Poisson or binomial counts, whose log rates are polynomials in the parameters.

    Attributes:
        inputs: scales the parameters.
        exponents: the powers of the inputs in each term, of shape (terms, inputs).
        coefficients: of shape (1 + members, terms, summaries). Index 0 is the fit, and the rest are draws from its
            sampling distribution.
        trials: of shape (summaries,); `MANY_TRIALS` for a Poisson count.
        region: if given, the log rates are extrapolated linearly beyond it.
        slope: the slope of the log rates across the region, of shape (parameters, summaries).
    """

    inputs: Inputs
    exponents: Tensor
    coefficients: Tensor
    trials: Tensor
    region: Focus | None = None
    slope: Tensor | None = None

    @property
    def words(self) -> str:
        """Return a description of the model for the user."""
        return f"{NO_NETWORK}: Poisson or binomial counts, with rates from a polynomial of {len(self.exponents)} terms"

    def _log_rates(self, theta: Tensor, coefficients: Tensor) -> Tensor:
        """Return the log rates (..., rows, summaries) for coefficients of shape (..., terms, summaries)."""
        nearest = theta if self.region is None else self.region.nearest(theta)
        log_rates = polynomial.features(self.inputs(nearest), self.exponents) @ coefficients
        return log_rates if self.slope is None else log_rates + (theta - nearest) @ self.slope

    def within(self, region: Focus, theta: Tensor) -> "Rates":
        """Return a copy that extrapolates beyond the `region`, with the slope fitted at the `theta` within it."""
        return replace(self, region=region, slope=region.slope(theta, self._log_rates(theta, self.coefficients[0])))

    def log_prob(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the joint log probability of each row's counts, of shape (rows,)."""
        return log_mass(summary, self.trials, self._log_rates(theta, self.coefficients[0])).sum(-1)

    def members(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the log probabilities (members, rows) under each draw of the coefficients."""
        return log_mass(summary, self.trials, self._log_rates(theta, self.coefficients[1:])).sum(-1)

    def sample(self, theta: Tensor, random: Random, context: Context | None = None) -> Tensor:
        """Draw one vector of counts for each row of `theta`."""
        return random.binomial(self.trials, chances(self.trials, self._log_rates(theta, self.coefficients[0])))


class CountRates:
    """An estimator of Poisson or binomial rates, for summaries that are such counts."""

    def fit(self, examples: Examples, random: Random) -> Fit | None:
        """Fit the rates to the summaries as they were before `Warped`, or return None if they are no such counts."""
        fit = rates_near(examples.unwarped(), examples.focus, examples.prior, random)
        return fit and replace(fit, warp=Warp.none(examples.x))


def are_counts(successful: Simulations) -> bool:
    """Test whether all summaries are non-negative integers below `_LARGEST_COUNT`, and the simulations independent."""
    summary = successful.x
    is_count = (summary == summary.round()) & (summary >= 0) & (summary < _LARGEST_COUNT)
    return bool(is_count.all()) and group_count(successful.groups) == len(summary)


def rates_near(successful: Simulations, focus: Focus | None, prior: Prior, random: Random) -> Fit | None:
    """Fit the rates in the widest region around the focus in which Poisson or binomial noise describes the counts.

    Args:
        successful: simulations that did not fail.
        focus: the region near the posterior. If None, all simulations are fitted.
        prior: the prior of their parameters.
        random: for the tests of the noise, and the draws of the members.

    Returns:
        The fit, or None if the summaries are not counts with such noise in any of the regions.
    """
    theta = successful.theta
    if not are_counts(successful):
        return None
    regions: Sequence[Focus | None] = [focus.scaled(reach) for reach in _REACHES] if focus else [None]
    for region in regions:
        rows = successful[region.contains(theta)] if region else successful
        if rates := fit_rates(rows, prior, random):
            edge = region or partial_cover(theta, prior)
            rates = rates.within(edge, theta) if edge else rates
            return Fit(rates, rates.words, is_parametric=True).near_the_posterior(len(rows), len(successful))
    return None


def fit_rates(successful: Simulations, prior: Prior, random: Random) -> Rates | None:
    """Fit the rates of counts, or return None if there are too few rows or the noise fails a goodness-of-fit test."""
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
        """Fit each column on its own, or return None as soon as one is clearly overdispersed.

        The highest counts are the likeliest to show that, so they are fitted first.
        """
        x, columns = inputs(theta), dict[int, CountFit]()
        for place in counts.mean(0).argsort(descending=True).tolist():
            columns[place] = fit = fit_count(x, theta.shape[1], counts[:, place])
            middles = _normal_scores(counts[:, place], fit.trials, fit.log_rates, x.new_tensor(0.5))
            if middles.square().sum() > stats.chi2.isf(_FALSE_ALARM / counts.shape[1], len(middles)):
                return None
        return cls(inputs, x, counts, [columns[place] for place in sorted(columns)])

    @classmethod
    def of_repeats(cls, inputs: Inputs, theta: Tensor, counts: Tensor) -> "_Fits | None":
        """Fit one regression to all columns, as for repeats of one measurement.

        Return None if there is only one column, or if their means differ.
        """
        x, repeats = inputs(theta), counts.shape[1]
        offsets = counts - counts.mean(1, keepdim=True)
        if repeats == 1 or not _is_chance(offsets.sum(0).square() / offsets.square().sum(0).clamp_min(1.0)):
            return None
        fit = fit_count(x.repeat(repeats, 1), theta.shape[1], counts.T.flatten())
        return cls(inputs, x, counts, [replace(fit, log_rates=fit.log_rates[: len(x)])] * repeats)

    @property
    def heldout(self) -> Tensor:
        """Estimate each row's held-out log-likelihood, by Akaike's correction."""
        coefficients = sum(len(column.terms) for column in set(self._columns))
        return log_mass(self._counts, self._trials, self._log_rates).sum(1) - coefficients / len(self._x)

    def describes_the_noise(self, random: Random) -> bool:
        """Test whether the randomised quantile residuals are independent standard normals at all parameters."""
        x, counts, log_rates = (thinned(rows, _MOST_TESTED) for rows in (self._x, self._counts, self._log_rates))
        z = _normal_scores(counts, self._trials, log_rates, random.uniform(*counts.shape))
        # Correlations that are too faint to show one by one may still add up along the directions of the signal.
        roots = (self._trials * chances(self._trials, log_rates)).sqrt()
        signal = principal_axes(regress(with_constant(x), roots)[0][1:])[1]
        return _is_standard(torch.cat([z, z @ signal], 1)) and _is_uncorrelated(z) and not moments_vary(x, z, random)

    def rates(self, random: Random) -> Rates:
        """Return the likelihood, with members drawn from the asymptotic normal distribution of the coefficients."""
        terms = sorted({term for column in self._columns for term in column.terms})
        coefficients = self._x.new_zeros(1 + MEMBERS, len(terms), len(self._columns))
        noises = {column: random.normal(len(column.terms), MEMBERS) for column in self._columns}
        for place, column in enumerate(self._columns):
            errors = torch.linalg.solve_triangular(cholesky(column.precision).T, noises[column], upper=True).T
            own = [terms.index(term) for term in column.terms]
            coefficients[:, own, place] = column.coefficients + torch.cat([0 * errors[:1], errors])
        return Rates(self._inputs, torch.tensor(terms, device=self._x.device), coefficients, self._trials)


def _normal_scores(counts: Tensor, trials: Tensor, log_rates: Tensor, shares: Tensor) -> Tensor:
    """Return quantile residuals (Dunn and Smyth 1996).

    `shares` places each count within its own step of the distribution function: uniform draws give randomised
    residuals.
    """
    arguments = (values.numpy(force=True) for values in (counts - 1, trials, chances(trials, log_rates)))
    levels = counts.new_tensor(stats.binom.cdf(*arguments)) + shares * log_mass(counts, trials, log_rates).exp()
    return torch.special.ndtri(levels.clamp(_SMALLEST_TAIL, 1 - _SMALLEST_TAIL))


def _is_standard(z: Tensor) -> bool:
    """Test whether each column has the variance, the skewness and the kurtosis of a standard normal."""
    values = z.numpy(force=True)
    variance = stats.norm.isf(stats.chi2.sf(np.square(values).sum(0), len(values)))
    sigmas = np.concatenate([variance, stats.skewtest(values).statistic, stats.kurtosistest(values).statistic])
    return _is_chance(z.new_tensor(sigmas).square())


def _is_uncorrelated(z: Tensor) -> bool:
    """Test whether the columns are uncorrelated, and their absolute values too, as counts may share a noise level."""
    row, column = torch.tril_indices(z.shape[1], z.shape[1], -1, device=z.device)
    sums = [(values.T @ values)[row, column] for values in (z_scores(z), z_scores(z.abs()))]
    return not len(row) or all(_is_chance(each.square() / len(z)) for each in sums)


def _is_chance(chi_squares: Tensor) -> bool:
    """Test whether chi-squares with one degree of freedom each are consistent with chance.

    Both the largest, with a Bonferroni correction, and the sum must be.
    """
    alone, together = stats.chi2.isf([_FALSE_ALARM / len(chi_squares), _FALSE_ALARM], [1, len(chi_squares)])
    return bool(chi_squares.max() < alone and chi_squares.sum() < together)
