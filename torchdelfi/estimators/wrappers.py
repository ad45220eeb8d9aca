"""Estimators that wrap another one, and add one step to its fit."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdelfi.core import limits
from torchdelfi.core.errors import InputError
from torchdelfi.core.groups import group_count
from torchdelfi.core.seeding import Random
from torchdelfi.estimators.continuation import Continued
from torchdelfi.estimators.coordinates import best_coordinates, lattice_steps
from torchdelfi.estimators.cover import partial_cover
from torchdelfi.estimators.exponential import scatter_follows_slope
from torchdelfi.estimators.protocol import Attempt, Estimator, Examples, Fit
from torchdelfi.estimators.success import fit_success
from torchdelfi.estimators.trend import Inputs
from torchdelfi.selection.rule import LIKELY, is_better
from torchdelfi.stats.outliers import outlying_rows

# Networks are used where the trend misfits, and all of them start from it, so they share an error in ln P(summary)
# that their scatter does not show. Its size is this empirical constant over the root of the number of simulations.
_SHARED_ERROR = 4.0
_OUTLIER_PASSES = 4  # an outlier can hide a lesser one, but seldom more than a few deep
# What an exponential family may gain on the polynomial, in nats per simulation. Unlike networks it learns much from the
# distant simulations, so where it applies, a fit without them must gain more.
_FAMILY_GAIN = 1.5
_ROWS_A_SUMMARY = 4  # a local fit needs this many simulations for each summary


@dataclass(frozen=True)
class Checked:
    """A wrapper that checks that an estimator follows the protocol."""

    inner: Estimator

    def fit(self, examples: Examples, random: Random) -> Fit:
        """Return the inner estimator's result, or raise `InputError` if that is not a `Fit`."""
        fit = self.inner.fit(examples, random)
        if not isinstance(fit, Fit):
            name = type(self.inner).__name__
            raise InputError(f"the estimator's {name}.fit must return a Fit, got {type(fit).__name__}")
        return fit


@dataclass(frozen=True)
class FirstOf:
    """An estimator that tries some `attempts` at special kinds of data in turn, and otherwise uses the `fallback`."""

    attempts: tuple[Attempt, ...]
    fallback: Estimator

    def fit(self, examples: Examples, random: Random) -> Fit:
        """Return the fit of the first attempt that applies, and otherwise the fallback's."""
        fits = (attempt.fit(examples, random) for attempt in self.attempts)
        return next(filter(None, fits), None) or self.fallback.fit(examples, random)


@dataclass(frozen=True)
class WithFailures:
    """A wrapper that models failed simulations, by their probability as a function of the parameters."""

    inner: Estimator

    def fit(self, examples: Examples, random: Random) -> Fit:
        """Fit the successful simulations, and then the probability of success. Outliers count as failures."""
        succeeded = _require_successes(examples)
        fit = self.inner.fit(examples[succeeded], random)
        if fit.outliers is not None and fit.outliers.any():
            succeeded[succeeded.clone()] = ~fit.outliers
            note = f"{int(fit.outliers.sum())} simulations lay far from all others, and count as failures."
            fit = replace(fit, notes=(note, *fit.notes))
        if succeeded.all():
            return fit
        theta = examples.theta
        logarithmic = torch.zeros_like(theta[0], dtype=torch.bool) if fit.logarithmic is None else fit.logarithmic
        # If the density already includes how success varies with theta, only the overall rate is needed.
        inputs = None if fit.follows_successes else Inputs.of(theta, logarithmic, examples.prior)
        return replace(fit, success=fit_success(theta, succeeded, examples.groups, inputs, random))


@dataclass(frozen=True)
class Warped:
    """A wrapper that fits in the coordinates in which a Gaussian trend does best, and without that trend's outliers.

    Discrete summaries are first spread evenly over their steps (dequantisation; Uria et al. 2013). A wrapper
    that passes on residuals sets `of_residuals`, as it evaluates the inner density without a warp.
    """

    inner: Estimator
    of_residuals: bool = False

    def fit(self, examples: Examples, random: Random) -> Fit:
        """Dequantise the summaries, choose the coordinates, remove outliers, and fit the inner estimator."""
        finite = _require_successes(examples)
        spread, steps, kept = examples.x.clone(), lattice_steps(examples.x[finite]), finite.clone()
        spread[finite] += steps * (random.uniform(int(finite.sum()), len(steps)) - 0.5)
        kept[finite] = ~outlying_rows(examples.theta[finite], spread[finite])
        for remaining in reversed(range(_OUTLIER_PASSES)):
            rows = examples[kept]
            coordinates = best_coordinates(
                rows, spread[kept], steps, examples.prior, examples.fisher, random, self.of_residuals
            )
            outliers = outlying_rows(rows.theta, coordinates.fit.residuals)
            if not outliers.any() or not remaining:
                break
            kept[kept.clone()] = ~outliers
        fit = self.inner.fit(rows.in_coordinates(coordinates), random)
        return replace(
            fit,
            warp=fit.warp or coordinates.warp,
            outliers=~kept,
            logarithmic=coordinates.fit.trend.inputs.logarithmic,
            shared_error=shared_error(fit, rows.groups),
        )


@dataclass(frozen=True)
class Focused:
    """A wrapper that fits only the simulations near the posterior, if a trend fits those better without the others.

    A selection on theta leaves q(x | theta) unbiased. With `tries_family`, the inner estimator may use an exponential
    family, which makes the distant simulations worth more.
    """

    inner: Estimator
    tries_family: bool

    def fit(self, examples: Examples, random: Random) -> Fit:
        """Fit the inner estimator to the simulations within the focus if that is better, and otherwise to all."""
        chosen = self._near(examples, random) or examples
        assert chosen.coordinates is not None
        fit = self.inner.fit(chosen, random).near_the_posterior(len(chosen), len(examples))
        if discrete := int((chosen.coordinates.steps > 0).sum()):
            fit = fit.noting(f"{discrete} summaries are discrete, and were spread evenly over their steps.")
        return replace(fit, warp=chosen.coordinates.warp)

    def _near(self, examples: Examples, random: Random) -> Examples | None:
        """Return the examples within the focus, in their own coordinates, or None if a local fit is no better."""
        if examples.focus is None or (whole := examples.coordinates) is None:
            return None
        inside = examples.focus.contains(examples.theta)
        if inside.sum() < _ROWS_A_SUMMARY * examples.x.shape[1]:
            return None
        near = replace(examples[inside], x=whole.original[inside])
        local = best_coordinates(near, whole.spread[inside], whole.steps, examples.prior, None, random)
        needed = whole.heldout[inside] + _FAMILY_GAIN * (self.tries_family and scatter_follows_slope(examples))
        if not is_better(local.heldout, needed, near.groups, LIKELY):
            return None
        return near.in_coordinates(replace(local, is_local=True))


@dataclass(frozen=True)
class Extrapolated:
    """A wrapper that extrapolates a density linearly beyond the posterior's region, or beyond the simulations."""

    inner: Estimator

    def fit(self, examples: Examples, random: Random) -> Fit:
        """Fit the inner estimator, and extrapolate its density unless that can be trusted over the whole prior."""
        fit = self.inner.fit(examples, random)
        # If one polynomial describes the distant simulations too, a long, curved tail may follow it.
        is_local = examples.coordinates is not None and examples.coordinates.is_local
        region = None if fit.holds_everywhere and not is_local else examples.focus
        if region is None and not fit.is_joint:
            region = partial_cover(examples.theta, examples.prior)
        if region is None:
            return fit
        return replace(fit, density=Continued.of(fit.density, region, examples.theta, examples.x))


def shared_error(fit: Fit, groups: Tensor) -> float:
    """Estimate the error in ln q that all members of a fit share, from the number of independent simulations.

    It is zero for a parametric fit, whose members show all of its error.
    """
    return 0.0 if fit.is_parametric else _SHARED_ERROR / group_count(groups) ** 0.5


def _require_successes(examples: Examples) -> Tensor:
    """Return the mask of the successful simulations, or raise `InputError` if there are too few."""
    successful = examples.successful
    count, fewest = group_count(examples.groups[successful]), max(limits.FEWEST_SIMULATIONS, examples.x.shape[1] + 2)
    if count < fewest:
        raise InputError(
            f"only {count} of {group_count(examples.groups)} simulations can be fitted; at least {fewest} are needed"
        )
    return successful
