"""The coordinates in which a density is fitted: logarithms where they help, and dequantised discrete values."""

from dataclasses import dataclass
from itertools import product
from operator import itemgetter

import torch
from torch import Tensor

from torchdelfi.compression.compressor import Linearisation
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Context, Rows, Simulations
from torchdelfi.core.state import storable
from torchdelfi.estimators.trend import Inputs, TrendFit, fit_trend
from torchdelfi.priors.prior import Prior
from torchdelfi.selection.rule import LIKELY, choose
from torchdelfi.stats.coordinates import soft_logarithm, spans_decades, wide_columns
from torchdelfi.stats.moments import quantile

_ROUNDING = 1e-12  # relative: values that differ by less are equal
_WILDEST = 100.0  # the largest logarithm that is undone, so that a draw far from all simulations stays finite
_MOSTLY_REPEATS = 0.5  # a column with fewer distinct values than this share of its rows is discrete
# Noise may take a positive quantity slightly below zero: by this share of its largest value, and by half a count.
_NEGATIVE_SLACK, _HALF_A_COUNT = 0.02, 0.5


@storable("warp")
@dataclass(frozen=True, eq=False)
class Warp:
    """A change of variables that takes the soft logarithm asinh(x / knee) of each summary whose `knee` is positive."""

    knee: Tensor

    @classmethod
    def none(cls, like: Tensor) -> "Warp":
        """Return the identity warp for rows as wide as those of `like`."""
        return cls(torch.zeros_like(like[0]))

    def __call__(self, summary: Tensor, context: Context | None = None) -> tuple[Tensor, Tensor | float]:
        """Return the warped rows, and each row's log-Jacobian over the values that are not gaps in the `context`."""
        warped = self.knee > 0
        if not warped.any():
            return summary, 0.0
        log_slopes = -torch.hypot(summary[:, warped], self.knee[warped]).log()
        if context is not None and context.has_gaps:
            log_slopes = log_slopes * (context.gaps[:, warped] == 0)
        return soft_logarithm(summary, self.knee), log_slopes.sum(1)

    def inverse(self, values: Tensor) -> Tensor:
        """Convert warped values (rows, summaries) back to summaries."""
        return torch.where(self.knee > 0, self.knee * values.clamp(-_WILDEST, _WILDEST).sinh(), values)


@dataclass(frozen=True, eq=False)
class Coordinates(Rows):
    """The transformation from the summaries of some simulations to the values that an estimator fits.

    Attributes:
        original: the summaries, of shape (rows, summaries).
        spread: the dequantised summaries, in which discrete ones have uniform noise as wide as their step.
        steps: the lattice spacing of each summary, or zero for a continuous one.
        warp: the change of variables that is applied to `spread`.
        fit: the Gaussian trend of the warped values.
        is_local: whether only the simulations near the posterior were fitted.
    """

    BY_ROW = ("original", "spread", "fit")

    original: Tensor
    spread: Tensor
    steps: Tensor
    warp: Warp
    fit: TrendFit
    is_local: bool = False

    @property
    def heldout(self) -> Tensor:
        """Return the trend's held-out log-likelihood of each row of `spread`, with the warp's Jacobian."""
        return self.fit.heldout + self.warp(self.spread)[1]


def lattice_steps(summary: Tensor) -> Tensor:
    """Return the spacing of each column of counts or other lattice values, and zero for each continuous column.

    A density that was fitted to lattice values without dequantisation could grow without limit.
    """
    gaps = summary.sort(0).values.diff(dim=0)
    is_real = gaps > _ROUNDING * summary.abs().median(0).values
    is_lattice = is_real.any(0) & (is_real.sum(0) < _MOSTLY_REPEATS * len(summary))
    return gaps.where(is_real, torch.nan).nanmedian(0).values.where(is_lattice, 0.0)


def knees(summary: Tensor, steps: Tensor) -> Tensor:
    """Return the knee of a soft logarithm for each column that is nearly positive and spans decades; else zero."""
    nearly_positive = summary.amin(0) >= -(_NEGATIVE_SLACK * summary.amax(0)).clamp_max(_HALF_A_COUNT)
    return quantile(summary.abs(), 0.05).maximum(steps) * (nearly_positive & spans_decades(summary.abs()))


def best_coordinates(
    successful: Simulations,
    summary: Tensor,
    steps: Tensor,
    prior: Prior,
    fisher: Linearisation | None,
    random: Random,
    of_residuals: bool = False,
) -> Coordinates:
    """Fit the trend with and without logarithms, and return the coordinates with the best held-out likelihood.

    Logarithms are tried for the positive parameters and summaries that span decades.

    Args:
        successful: simulations that did not fail.
        summary: their dequantised `x`, of shape (rows, summaries).
        steps: the lattice spacings that were used for that, of shape (summaries,).
        prior: the prior of their parameters.
        fisher: the compressor's prediction, if any, from which a trend of unwarped summaries starts.
        random: draws the trend's members.
        of_residuals: whether the summaries are already residuals, which take no logarithms and are not rotated.
    """
    theta, knee = successful.theta, knees(summary, steps) * (not of_residuals)
    warps = [Warp(0 * knee), Warp(knee)] if knee.any() else [Warp(knee)]
    options = []
    for inputs, warp in product(Inputs.options(theta, prior, wide_columns(theta)), warps):
        values, log_jacobian = warp(summary)
        fit = fit_trend(
            theta, values, successful.groups, inputs, None if warp.knee.any() else fisher, random, not of_residuals
        )
        options.append((fit.heldout + log_jacobian, warp, fit))
    _, warp, fit = choose(options, itemgetter(0), successful.groups, LIKELY)
    return Coordinates(successful.x, summary, steps, warp, fit)
