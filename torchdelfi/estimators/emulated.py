"""The density of the summaries around an emulator's trend."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchdelfi.compression.seeded.trend import EmulatedTrend
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Context
from torchdelfi.core.state import storable
from torchdelfi.estimators.continuation import Extrapolation
from torchdelfi.estimators.coordinates import Warp
from torchdelfi.estimators.cover import partial_cover
from torchdelfi.estimators.protocol import Density, Estimator, Examples, Fit
from torchdelfi.stats.region import Ellipsoid, Islands, Strata

# Times the median misfit of typical summaries. A Gaussian round has under 2% of its points beyond, in five dimensions.
_FARTHEST = 3.0


@storable("emulated_density")
@dataclass(frozen=True, eq=False)
class EmulatedDensity:
    """A density of the residuals from a trend, as one of the summaries."""

    trend: EmulatedTrend
    inner: Density

    def log_prob(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the log density, of shape (rows,)."""
        residuals, log_jacobian = self.trend.residuals(summary, theta)
        return self.inner.log_prob(residuals, theta, context) + log_jacobian

    def members(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the log densities (members, rows) of equally good fits of the residuals."""
        residuals, log_jacobian = self.trend.residuals(summary, theta)
        return self.inner.members(residuals, theta, context) + log_jacobian

    def sample(self, theta: Tensor, random: Random, context: Context | None = None) -> Tensor:
        """Return one draw of the summaries for each row."""
        return self.trend.summaries(self.inner.sample(theta, random, context), theta)


@storable("along_rays")
@dataclass(frozen=True, eq=False)
class AlongRays(Extrapolation):
    """An extrapolation that continues the trend along each ray from the region's middle, at its mean slope there.

    One slope for all rays would undo the trend's curvature somewhere far out, and create a false mode.
    """

    inner: EmulatedDensity
    region: Ellipsoid | Islands

    @cached_property
    def _middles(self) -> Tensor:
        return self.inner.trend.location(self.region.centres)

    def from_the_edge(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the points where the rays leave the region, and the move along each ray from there."""
        radii, own = self.region.radii(theta).clamp_min(1.0)[:, None], self.region.index(theta)
        centres, beyond = self.region.centres[own], radii[:, 0] > 1
        nearest, moves = centres + (theta - centres) / radii, torch.zeros_like(self._middles[own])
        moves[beyond] = self.inner.trend.location(nearest[beyond]) - self._middles[own[beyond]]
        return nearest, (radii - 1) * moves


@dataclass(frozen=True)
class AroundEmulator:
    """A wrapper that gives its estimator the residuals from the emulator's trend, near the posterior.

    The emulator has not seen these simulations, so the residuals include its error, and so does the density. Beyond
    the trend's region it is extrapolated.
    """

    inner: Estimator

    def fit(self, examples: Examples, random: Random) -> Fit:
        """Fit the inner estimator to the residuals of the simulations in the region where the emulator is accurate."""
        assert examples.trend is not None
        trend, region = examples.trend, examples.trend.region
        is_near = torch.ones_like(examples.near) if region is None else _near(examples, trend, region)
        near = examples[is_near]
        residuals = replace(near, x=trend.residuals(near.x, near.theta)[0], focus=None, fisher=None, is_complete=False)
        fit = self.inner.fit(residuals, random)
        outliers = torch.zeros_like(is_near)
        outliers[is_near] = False if fit.outliers is None else fit.outliers
        words = f"an emulator's trend; for its residuals, {fit.description}"
        fit = replace(fit, description=words, outliers=outliers, warp=None, holds_everywhere=False)
        within, edge = EmulatedDensity(trend, fit.density), region or partial_cover(examples.theta, examples.prior)
        assert not isinstance(edge, Strata)  # an emulator has no discrete parameters
        density = within if edge is None else AlongRays(within, edge)
        return replace(fit, density=density).near_the_posterior(len(near), len(examples))


def _near(examples: Examples, trend: EmulatedTrend, region: Ellipsoid | Islands) -> Tensor:
    """Return a mask of the rows in the region, without those whose predicted summaries are far from the typical ones.

    Such parameters are ruled out in any case, and the emulator's few large errors there would widen the density
    everywhere. The selection depends on theta alone, so it leaves the likelihood unbiased.
    """
    is_inside = region.contains(examples.theta)
    typical = examples.x[is_inside].median(0).values
    misfits = trend.residuals(typical.expand_as(examples.x), examples.theta)[0]
    noise = trend.residuals(examples.x, examples.theta)[0][is_inside].abs().median(0).values
    squares = (misfits / noise.where(noise > 0, torch.inf)).square().sum(1) + examples.x.shape[1]
    return is_inside & (squares <= _FARTHEST * squares[is_inside].median())


@dataclass(frozen=True)
class InEmulatedCoordinates:
    """A wrapper that takes the logarithms of the summaries that the emulator has taken."""

    inner: Estimator

    def fit(self, examples: Examples, random: Random) -> Fit:
        """Fit the inner estimator to the warped summaries."""
        assert examples.trend is not None
        warp = Warp(examples.trend.knee)
        return replace(self.inner.fit(replace(examples, x=warp(examples.x)[0]), random), warp=warp)
