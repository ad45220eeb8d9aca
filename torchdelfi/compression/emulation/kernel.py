"""Gaussian-process basis functions of the parameters, on which the mean of the features is regressed."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.core.state import storable
from torchdelfi.core.tensors import thinned
from torchdelfi.selection.effort import capacity
from torchdelfi.stats.coordinates import logarithms, wide_columns
from torchdelfi.stats.descent import minimise
from torchdelfi.stats.linalg import cholesky, identity, leading_axes, log_diagonal, principal_axes
from torchdelfi.stats.moments import z_scores
from torchdelfi.stats.regression import with_constant

_RESOLVED = 1e-7  # centres are added until the residual variance of the kernel is below this everywhere
_FAINTEST = -60.0  # floor on the log of a kernel value, as underflow would slow the arithmetic
_SMOOTH_FUNCTIONS = 80  # enough for all cubic terms of six parameters
_ROUGH_FUNCTIONS = 500  # bounds the time of a fit, which is quadratic in the number of functions
# The cap on the basis is the larger of the first and the rows over the second; further functions would be shrunk to
# nearly zero.
_FEWEST_ROUGH, _ROWS_A_FUNCTION = 250, 4
_FIT_ROWS, _FIT_OUTPUTS, _FIT_STEPS = 350, 24, 25  # enough to find the length scales within tens of percent
_FIT_RATE = 0.35  # Adam's learning rate, for the logarithms of the length scales
_STARTS = ((0.3, 0.3), (0.3, 5.0), (1.0, 0.3), (1.0, 5.0), (3.0, 0.3), (3.0, 5.0))  # (1 / length, noise over signal)
_EVIDENCE = 5.0  # nats of log marginal likelihood by which the best start must beat pure noise
_JITTER = 1e-6  # keeps the kernel positive definite without noise
_TILT_WIDTH = 1.0  # the prior standard deviation of the metric's off-diagonal entries


def standard_coordinates(theta: Tensor) -> Tensor:
    """Standardise each column of `theta` (rows, parameters), after taking logarithms if it spans decades."""
    return z_scores(logarithms(theta, wide_columns(theta)))


@storable("kernel")
@dataclass(frozen=True, eq=False)
class Kernel:
    """A squared-exponential kernel, evaluated between given points and a fixed set of centres.

    Attributes:
        metric: multiplies the points before distances are taken, of shape (parameters, parameters).
        centres: already multiplied by the metric, of shape (centres, parameters).
    """

    metric: Tensor
    centres: Tensor

    def __call__(self, points: Tensor) -> Tensor:
        return _bumps(points @ self.metric, self.centres)


def _bumps(points: Tensor, centres: Tensor) -> Tensor:
    """Return exp(−|point − centre|² / 2) for each pair, of shape (points, centres)."""
    exponent = torch.addmm(-0.5 * centres.square().sum(1), points, centres.T)
    return exponent.sub_(0.5 * points.square().sum(1, keepdim=True)).clamp_(_FAINTEST, 0.0).exp_()


@dataclass(frozen=True, eq=False)
class Basis:
    """A low-rank basis for a Gaussian process, whose coefficients are independent under the prior.

    Attributes:
        kernel: gives the kernel's values at the centres.
        mixing: maps those values to the basis functions, of shape (centres, functions).
        values: the basis functions at the simulations, of shape (simulations, functions).
    """

    kernel: Kernel
    mixing: Tensor
    values: Tensor

    @classmethod
    def of(cls, points: Tensor, metric: Tensor, most: int) -> "Basis":
        """Build the basis by pivoted Cholesky factorisation (Fine and Scheinberg 2001).

        Each new centre is the point that the earlier ones predict worst.

        Args:
            points: of shape (simulations, parameters).
            metric: as in `Kernel`.
            most: the largest number of functions.
        """
        candidates = thinned(points, 2000) @ metric
        factor, unknown = points.new_zeros(most, len(candidates)), torch.ones_like(candidates[:, 0])
        halves, chosen = -0.5 * candidates.square().sum(1), list[int]()
        for step, column in enumerate(factor):
            best = int(unknown.argmax())
            if (largest := float(unknown[best])) <= _RESOLVED:
                break
            bumps = torch.addmv(halves + halves[best], candidates, candidates[best]).clamp_(_FAINTEST, 0.0).exp_()
            torch.addmv(bumps, factor[:step].T, factor[:step, best], alpha=-1, out=column).div_(math.sqrt(largest))
            unknown.addcmul_(column, column, value=-1)
            chosen.append(best)
        triangle = factor[: len(chosen), chosen]
        mixing = torch.linalg.solve_triangular(triangle, identity(len(chosen), points), upper=True)
        kernel = Kernel(metric, candidates[chosen])
        return cls(kernel, mixing, kernel(points) @ mixing)


def smooth_basis(points: Tensor) -> Basis:
    """Return a basis whose length scale exceeds the spread of `points`, so it approximates low-degree polynomials."""
    return Basis.of(points, identity(points.shape[1], points) / (2 * math.sqrt(points.shape[1])), _SMOOTH_FUNCTIONS)


def rough_basis(points: Tensor, metric: Tensor) -> Basis:
    """Return the leading basis functions of the kernel with a fitted `metric`, as many as the points can constrain."""
    basis = Basis.of(points, metric, round(_ROUGH_FUNCTIONS * capacity(len(points))))
    most = max(_FEWEST_ROUGH, len(points) // _ROWS_A_FUNCTION)
    if basis.values.shape[1] <= most:
        return basis
    axes = principal_axes(basis.values)[1][:, :most]
    return Basis(basis.kernel, basis.mixing @ axes, basis.values @ axes)


def fitted_metric(points: Tensor, features: Tensor) -> Tensor | None:
    """Fit the kernel's metric by maximising the marginal likelihood of the features' leading principal components.

    Args:
        points: of shape (simulations, parameters).
        features: of shape (simulations, features). Their linear trend is removed first.

    Returns:
        The metric (parameters, parameters), or None if there is no evidence of more than a linear trend.
    """
    points, features = (thinned(each, round(_FIT_ROWS * capacity(len(each)))) for each in (points, features))
    linear = torch.linalg.qr(with_constant(points)).Q
    outputs = features - linear @ (linear.T @ features)
    outputs = outputs @ leading_axes(outputs, _FIT_OUTPUTS)[1]
    count, unit = points.shape[1], identity(len(points), points)

    def metric(log_rates: Tensor, tilt: Tensor) -> Tensor:
        return log_rates.exp()[:, None] * (identity(count, points) + tilt.tril(-1))

    def covariance(moved: Tensor, log_noise: Tensor) -> tuple[Tensor, Tensor]:
        """Return the kernel matrix of the points, and its Cholesky factor after adding the noise."""
        bumps = _bumps(moved, moved)
        return bumps, cholesky(torch.addcmul(bumps, log_noise.exp() + _JITTER, unit))

    def loss(log_rates: Tensor, tilt: Tensor, log_noise: Tensor) -> float:
        """Return the negative log marginal likelihood, with each output's amplitude profiled out."""
        factor = covariance(points @ metric(log_rates, tilt), log_noise)[1]
        squares = torch.linalg.solve_triangular(factor, outputs, upper=False).square().mean(0)
        return float(outputs.shape[1] * log_diagonal(factor) + 0.5 * len(points) * squares.log().sum())

    def tangent(log_rates: Tensor, tilt: Tensor, log_noise: Tensor) -> Tensor:
        """Return a surrogate whose gradient is that of `loss` plus the penalty on `tilt`.

        The gradient is computed by hand, as autograd is slow through a Cholesky factorisation.
        """
        moved = points @ metric(log_rates, tilt)
        with torch.no_grad():
            bumps, factor = covariance(moved, log_noise)
            precision = torch.cholesky_inverse(factor).mT  # symmetric, and now stored by rows as the bumps are
            solved = precision @ outputs
            scaled = solved / (solved * outputs).mean(0)
            by_covariance = precision.addmm_(scaled, solved.T, beta=0.5 * outputs.shape[1], alpha=-0.5)
            by_noise, pulls = by_covariance.trace(), by_covariance.mul_(bumps)
            by_moved = 2 * (pulls @ moved - pulls.sum(1, keepdim=True) * moved)
        return (by_moved * moved).sum() + by_noise * log_noise.exp() + 0.5 * (tilt / _TILT_WIDTH).square().sum()

    def start(rate: float, noise: float) -> list[Tensor]:
        return [
            points.new_full((count,), math.log(rate)),
            points.new_zeros(count, count),
            points.new_tensor(math.log(noise)),
        ]

    losses = {guess: loss(*start(*guess)) for guess in _STARTS} if outputs.shape[1] else {}
    if not losses or min(losses.values()) > loss(*start(1.0, 1e6)) - _EVIDENCE:
        return None
    best = start(*min(losses, key=losses.__getitem__))
    return metric(*minimise(tangent, best, _FIT_STEPS, _FIT_RATE)[:2])
