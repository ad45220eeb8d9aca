"""An emulator's prediction of the summaries, around which their density is learned."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.core.state import storable
from torchdelfi.stats.coordinates import logarithms, on_circles, wide_columns
from torchdelfi.stats.experts import Experts
from torchdelfi.stats.gaussian_process import GaussianProcess
from torchdelfi.stats.region import Ellipsoid, Islands

_LEAST_ROOT, _LARGEST_LOG = 0.01, 30.0  # keep a cube root and its logarithm finite


@storable("emulator_points")
@dataclass(frozen=True, eq=False)
class Points:
    """The inputs of an emulator: the parameters, with logarithms of those that span decades, then angles on circles.

    An angle keeps its own column too, so nothing is lost if it is not periodic after all.
    """

    logarithmic: Tensor
    periods: Tensor

    @classmethod
    def of(cls, theta: Tensor, periods: Tensor) -> "Points":
        """Return the inputs that suit some parameters (rows, parameters). A period of zero marks no angle."""
        return cls(wide_columns(theta) & (periods.to(theta) == 0), periods.to(theta))

    def __call__(self, theta: Tensor) -> Tensor:
        circles = self.periods > 0
        return torch.cat([logarithms(theta, self.logarithmic), on_circles(theta[:, circles], self.periods[circles])], 1)


@storable("noise_modes")
@dataclass(frozen=True, eq=False)
class NoiseModes:
    """The few ways in which the parameters stretch the noise of the summaries. Each is a matrix exponential.

    Attributes:
        amounts: gives the amount (rows, modes) of each, which is zero at the noise's usual size.
        limits: the lowest and the highest amounts, of shape (2, modes), beyond which they are clipped.
        axes: the eigenvectors (modes, summaries, summaries) of each stretch, as columns.
        rates: its eigenvalues (modes, summaries): the logarithms of the factors for an amount of one.
        shifts: the move (modes, summaries) of the mean for that amount, which only estimates of the noise have.
    """

    amounts: GaussianProcess
    limits: Tensor
    axes: Tensor
    rates: Tensor
    shifts: Tensor

    def at(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log-factors (modes, rows, summaries) along each mode's axes, and the shifts (rows, summaries)."""
        amounts = self.amounts(points).clamp(*self.limits)
        return amounts.T[:, :, None] * self.rates[:, None], amounts @ self.shifts


@storable("cube_roots")
@dataclass(frozen=True, eq=False)
class CubeRoots:
    """The map that makes an estimate of a log-variance Gaussian: the cube root (Wilson and Hilferty 1931).

    Attributes:
        axes: orthonormal columns (summaries, any), along each of which the residuals are such an estimate.
        rates: for each, a third of the change in the log-variance for a unit along it.
    """

    axes: Tensor
    rates: Tensor

    def __call__(self, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mapped residuals (rows, summaries), and the log-Jacobian (rows,)."""
        logs = ((along := residuals @ self.axes) * self.rates).clamp_max(_LARGEST_LOG)
        return residuals + (logs.expm1() / self.rates - along) @ self.axes.T, logs.sum(1)

    def inverse(self, mapped: Tensor) -> Tensor:
        """Return the residuals. A negative cube root, which is many standard deviations out, gives a small variance."""
        roots = (1 + (along := mapped @ self.axes) * self.rates).clamp_min(_LEAST_ROOT)
        return mapped + (roots.log() / self.rates - along) @ self.axes.T


@storable("emulated_trend")
@dataclass(frozen=True, eq=False)
class EmulatedTrend:
    """The mean and the noise of the summaries, as an invertible map to residuals that hardly depend on theta.

    Attributes:
        points: gives the inputs of the processes.
        mean: of the summaries.
        modes: how the noise changes, or None if it does not.
        knee: of the soft logarithm that is taken of each summary first, or zero for none.
        roots: the last step, for the summaries that estimate the size of the noise, if there are any.
        region: of the parameters, in which it was fitted. None is the whole prior.
    """

    points: Points
    mean: Experts
    modes: NoiseModes | None
    knee: Tensor
    roots: CubeRoots | None = None
    region: Ellipsoid | Islands | None = None

    def location(self, theta: Tensor) -> Tensor:
        """Return the summaries (rows, summaries) whose residuals are zero."""
        points = self.points(theta)
        return self.mean(points) + (0.0 if self.modes is None else self.modes.at(points)[1])

    def residuals(self, summary: Tensor, theta: Tensor) -> tuple[Tensor, Tensor | float]:
        """Return the residuals (rows, summaries) of summaries after their logarithms, and the log-Jacobian (rows,)."""
        points = self.points(theta)
        residuals = summary - self.mean(points)
        if self.modes is None:
            return residuals, 0.0
        log_factors, shifts = self.modes.at(points)
        residuals = residuals - shifts
        for axes, logs in zip(self.modes.axes, log_factors, strict=True):
            residuals = (residuals @ axes * (-logs).exp()) @ axes.T
        residuals, log_jacobian = (residuals, 0.0) if self.roots is None else self.roots(residuals)
        return residuals, log_jacobian - log_factors.sum((0, 2))

    def summaries(self, residuals: Tensor, theta: Tensor) -> Tensor:
        """Invert `residuals`."""
        points, residuals = self.points(theta), residuals if self.roots is None else self.roots.inverse(residuals)
        if self.modes is not None:
            log_factors, shifts = self.modes.at(points)
            for axes, logs in zip(self.modes.axes.flip(0), log_factors.flip(0), strict=True):
                residuals = (residuals @ axes * logs.exp()) @ axes.T
            residuals = residuals + shifts
        return residuals + self.mean(points)
