"""Smooth functions of the parameters, in which the mean of the features is learned: those of a Gaussian process."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.core.state import storable
from torchdelfi.core.tensors import thinned
from torchdelfi.stats.coordinates import logarithms, wide_columns
from torchdelfi.stats.descent import minimise
from torchdelfi.stats.linalg import cholesky, identity, leading_axes, log_diagonal, principal_axes
from torchdelfi.stats.moments import z_scores
from torchdelfi.stats.regression import with_constant

_RESOLVED = 1e-7  # centres are added until the kernel is known to this share of its size everywhere
_FAINTEST = -60.0  # the logarithm of a bump, below which arithmetic would slow down as it underflows
_SMOOTH_FUNCTIONS = 80  # enough for all cubic terms of six parameters
_ROUGH_FUNCTIONS = 500  # bounds the time of a fit, which grows as their square
_FEWEST_ROUGH, _ROWS_A_FUNCTION = 250, 4  # further functions would be shrunk to nearly nothing
_FIT_ROWS, _FIT_OUTPUTS, _FIT_STEPS = 350, 24, 25  # enough to find lengths within tens of percent
_FIT_RATE = 0.35  # of Adam, in the logarithm of a length
_STARTS = ((0.3, 0.3), (0.3, 5.0), (1.0, 0.3), (1.0, 5.0), (3.0, 0.3), (3.0, 5.0))  # (1 / length, noise over signal)
_EVIDENCE = 5.0  # nats by which the best start must beat pure noise
_JITTER = 1e-6  # keeps the kernel positive definite without noise
_TILT_WIDTH = 1.0  # the prior width of the metric's off-diagonal entries


def standard_coordinates(theta: Tensor) -> Tensor:
    """Each parameter, or its logarithm if it spans decades, with mean zero and variance one."""
    return z_scores(logarithms(theta, wide_columns(theta)))


@storable("kernel")
@dataclass(frozen=True, eq=False)
class Kernel:
    """Gaussian bumps at some centres. Distances are taken after multiplying by `metric`."""

    metric: Tensor
    centres: Tensor

    def __call__(self, points: Tensor) -> Tensor:
        return _bumps(points @ self.metric, self.centres)


def _bumps(points: Tensor, centres: Tensor) -> Tensor:
    exponent = torch.addmm(-0.5 * centres.square().sum(1), points, centres.T)
    return exponent.sub_(0.5 * points.square().sum(1, keepdim=True)).clamp_(_FAINTEST, 0.0).exp_()


@dataclass(frozen=True, eq=False)
class Basis:
    """Functions whose coefficients are independent under the process, and their values at the simulations."""

    kernel: Kernel
    mixing: Tensor  # from the kernel's bumps to the functions
    values: Tensor

    @classmethod
    def of(cls, points: Tensor, metric: Tensor, most: int) -> "Basis":
        """By pivoted Cholesky (Fine and Scheinberg 2001): each centre is the point that the others predict worst."""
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
    """Bumps wider than the simulations' range, whose leading functions are the polynomials of low degree."""
    return Basis.of(points, identity(points.shape[1], points) / (2 * math.sqrt(points.shape[1])), _SMOOTH_FUNCTIONS)


def rough_basis(points: Tensor, metric: Tensor) -> Basis:
    """The leading functions of a fitted kernel, as many as the simulations can fix."""
    basis, most = Basis.of(points, metric, _ROUGH_FUNCTIONS), max(_FEWEST_ROUGH, len(points) // _ROWS_A_FUNCTION)
    if basis.values.shape[1] <= most:
        return basis
    axes = principal_axes(basis.values)[1][:, :most]
    return Basis(basis.kernel, basis.mixing @ axes, basis.values @ axes)


def fitted_metric(points: Tensor, features: Tensor) -> Tensor | None:
    """The metric with the greatest marginal likelihood for the leading directions of some features.

    None if they show nothing beyond a linear trend.
    """
    points, features = thinned(points, _FIT_ROWS), thinned(features, _FIT_ROWS)
    linear = torch.linalg.qr(with_constant(points)).Q
    outputs = features - linear @ (linear.T @ features)
    outputs = outputs @ leading_axes(outputs, _FIT_OUTPUTS)[1]
    count, unit = points.shape[1], identity(len(points), points)

    def metric(log_rates: Tensor, tilt: Tensor) -> Tensor:
        return log_rates.exp()[:, None] * (identity(count, points) + tilt.tril(-1))

    def covariance(moved: Tensor, log_noise: Tensor) -> tuple[Tensor, Tensor]:
        """The kernel among some points, and its Cholesky factor with the noise added."""
        bumps = _bumps(moved, moved)
        return bumps, cholesky(torch.addcmul(bumps, log_noise.exp() + _JITTER, unit))

    def loss(log_rates: Tensor, tilt: Tensor, log_noise: Tensor) -> float:
        """Each direction has its own amplitude, at its likeliest value."""
        factor = covariance(points @ metric(log_rates, tilt), log_noise)[1]
        squares = torch.linalg.solve_triangular(factor, outputs, upper=False).square().mean(0)
        return float(outputs.shape[1] * log_diagonal(factor) + 0.5 * len(points) * squares.log().sum())

    def tangent(log_rates: Tensor, tilt: Tensor, log_noise: Tensor) -> Tensor:
        """A function with the gradient of the loss and the tilt's prior. Autograd is slow through a Cholesky factor."""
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
