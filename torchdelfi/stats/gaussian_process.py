"""Gaussian-process interpolation of a smooth function with many outputs, tuned to be accurate in one region.

The kernel is a squared exponential with a length for each input, plus a polynomial. All outputs share it. Its
hyperparameters minimise the leave-one-out error within the region (Rasmussen and Williams 2006, section 5.4.2). The
marginal likelihood would instead serve the distant points, where the function varies most.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdelfi.core.state import storable
from torchdelfi.core.tensors import thinned
from torchdelfi.stats.descent import minimise
from torchdelfi.stats.linalg import cholesky
from torchdelfi.stats.moments import spread

_MOST_POINTS, _MOST_TUNING = 700, 400  # the nearest so many are used, as the time grows with their cube
_STEPS, _RATE = 30, 0.4  # of Adam, in the logarithms of the hyperparameters
_STARTS = (0.1, 1e-8), (0.3, 1e-6), (0.3, 1e-3), (1.0, 1e-4), (1.0, 1e-1)  # inverse lengths and noises to try
_JITTER = 1e-11  # of the kernel's diagonal, which keeps it positive definite
_FAINTEST = -60.0  # the logarithm of the kernel, below which arithmetic would slow down as it underflows
_STRAY = 200.0  # times the median squared standardised error in the region: such a point is a glitch, and is left out
_CHUNK = 256  # points at once, whose kernel then stays in the processor's cache


@storable("gaussian_process")
@dataclass(frozen=True, eq=False)
class GaussianProcess:
    """The predictive mean of a fitted process, which maps points (rows, inputs) to values (rows, outputs).

    Attributes:
        centre, scale: standardise the inputs.
        rates: the inverse length of the kernel along each standardised input.
        knots: the standardised training points, times the rates.
        on_knots, on_terms: the coefficients of the kernel at each knot, and of the polynomial's terms.
    """

    centre: Tensor
    scale: Tensor
    rates: Tensor
    knots: Tensor
    on_knots: Tensor
    on_terms: Tensor

    def __call__(self, points: Tensor) -> Tensor:
        chunks = ((points - self.centre) / self.scale).split(_CHUNK)
        return torch.cat(
            [torch.addmm(_terms(z) @ self.on_terms, _bumps(z * self.rates, self.knots), self.on_knots) for z in chunks]
        )

    def mixed(self, matrix: Tensor, centre: Tensor | float = 0.0) -> "GaussianProcess":
        """Return the process of (values − centre) @ matrix, for a matrix of shape (outputs, any)."""
        on_terms = self.on_terms.clone()
        on_terms[0] -= centre
        return replace(self, on_knots=self.on_knots @ matrix, on_terms=on_terms @ matrix)


class Interpolator:
    """A kernel that is tuned for some points, and is most accurate at those whose radius is at most one.

    Args:
        points: of shape (rows, inputs).
        radii: each point's distance from the middle of the region, of shape (rows,). A more distant point is given more
            noise, so that a fit need not pass through it.
        judged: values (rows, any) with little or no noise, whose summed squared error is minimised.
        tolerance: the size of that error below which it no longer matters.
    """

    def __init__(self, points: Tensor, radii: Tensor, judged: Tensor, tolerance: float) -> None:
        order = radii.argsort(stable=True)
        self._points, self._near, used = points, order[: int((radii <= 1).sum())], order[:_MOST_POINTS]
        self._centre, self._scale = points[self._near].mean(0), spread(points[self._near])
        z, judged = (points - self._centre) / self._scale, judged - judged[self._near].mean(0)
        tuning = order[:_MOST_TUNING]
        if len(self._near) > _MOST_TUNING:
            tuning, used = (thinned(self._near, most) for most in (_MOST_TUNING, _MOST_POINTS))
        self._kernel = _tune(z[tuning], judged[tuning], radii[tuning], tolerance)

        precision = _invert(self._kernel.matrix(z[used], radii[used]))
        misfit = (precision @ judged[used]).square().sum(1) / precision.diagonal()
        is_stray = (misfit > _STRAY * misfit[radii[used] <= 1].median()) & (
            misfit / precision.diagonal() > tolerance**2
        )
        if is_stray.any():
            used = used[~is_stray]
            precision = _invert(self._kernel.matrix(z[used], radii[used]))
        self._used, self._z, self._precision = used, z[used], precision

    def fit(self, values: Tensor) -> tuple[GaussianProcess, Tensor]:
        """Return the process of some values (rows, outputs), and the error of each from a fit without it."""
        level, rates = values[self._near].mean(0), self._kernel.log_rates.exp()
        on_knots = self._precision @ (values[self._used] - level)
        on_terms = (_terms(self._z) * self._kernel.term_variances()).T @ on_knots
        on_terms[0] += level
        process = GaussianProcess(self._centre, self._scale, rates, self._z * rates, on_knots, on_terms)
        left_out = on_knots / self._precision.diagonal()[:, None]
        return process, (values - process(self._points)).index_copy(0, self._used, left_out)


def _invert(covariance: Tensor) -> Tensor:
    """Invert a covariance by way of its correlations, as the variances of distant points are vast."""
    scale = covariance.diagonal().rsqrt()
    scale = scale.outer(scale)
    return torch.cholesky_inverse(cholesky(covariance * scale)).mT * scale


def _bumps(points: Tensor, knots: Tensor) -> Tensor:
    """Return the squared-exponential kernel (points, knots) of unit length."""
    exponent = torch.addmm(-0.5 * knots.square().sum(1), points, knots.T)
    return exponent.sub_(0.5 * points.square().sum(1, keepdim=True)).clamp_(_FAINTEST, 0.0).exp()


def _terms(z: Tensor) -> Tensor:
    """Return a constant, the inputs, their cubes and fourth powers, and their products of two, as columns."""
    columns = z.T.contiguous()
    first, second = torch.tril_indices(len(columns), len(columns), device=z.device)
    squares = columns.square()
    powers = torch.ones_like(columns[:1]), columns, squares * columns, squares.square()
    return torch.cat([*powers, columns[first] * columns[second]]).T


@dataclass(frozen=True, eq=False)
class _Kernel:
    """The logarithms of the hyperparameters. Variances are relative to that of the squared exponential.

    Attributes:
        log_rates: the inverse lengths (inputs,).
        log_powers: the variances (3, inputs) of the linear, cubic and quartic terms.
        log_products: (inputs,); the variance of a product of two inputs is the product of theirs.
        log_noise: the noise in the middle of the region, its growth at the edge, and the power of the radius in that.
    """

    log_rates: Tensor
    log_powers: Tensor
    log_products: Tensor
    log_noise: Tensor

    def term_variances(self) -> Tensor:
        first, second = torch.tril_indices(len(self.log_rates), len(self.log_rates), device=self.log_rates.device)
        products = self.log_products[first] + self.log_products[second]
        return torch.cat([products.new_zeros(1), self.log_powers.flatten(), products]).exp()

    def matrix(self, z: Tensor, radii: Tensor) -> Tensor:
        """Return the covariance (rows, rows) of the values at some points, with their noise."""
        moved, terms = z * self.log_rates.exp(), _terms(z)
        covariance = torch.addmm(_bumps(moved, moved), terms * self.term_variances(), terms.T)
        floor, growth, power = self.log_noise.exp()
        noise = (
            floor
            + growth * (power * radii.clamp_min(1e-3).log()).clamp_max(-_FAINTEST).exp()
            + _JITTER * covariance.diagonal()
        )
        return covariance + torch.diag(noise)


def _tune(z: Tensor, values: Tensor, radii: Tensor, tolerance: float) -> _Kernel:
    """Return the kernel with the least leave-one-out error at the near points, from the best of a few starts."""
    size, near = z.shape[1], radii <= 1

    def loss(*fields: Tensor) -> Tensor:
        covariance = _Kernel(*fields).matrix(z, radii)
        with torch.no_grad():
            precision = _invert(covariance)
            rows, solved = precision[near], precision @ values
        # The first-order change of the precision, which gives the gradient without autograd through an inverse.
        pulled = rows @ (covariance - covariance.detach())
        errors = (solved[near] - pulled @ solved) / (precision.diagonal()[near] - (pulled * rows).sum(1))[:, None]
        return (errors.square().sum(1) + tolerance**2).log().mean()

    def start(rate: float, noise: float, growth: float, power: float) -> list[Tensor]:
        rate = math.log(rate / math.sqrt(size))
        powers = z.new_tensor([0.0, 6 * rate - 4, 8 * rate - 6])[:, None].repeat(1, size)
        noises = z.new_tensor([noise, growth, power]).log()
        return [z.new_full((size,), rate), powers, z.new_full((size,), 2 * rate), noises]

    starts = [start(rate, noise, noise, 6.0) for rate, noise in _STARTS]
    if not near.all():  # the distant points may be better ignored
        starts += [start(rate, noise, 100 * noise, 20.0) for rate, noise in _STARTS[:4]]
    best = min(starts, key=lambda fields: float(loss(*fields).nan_to_num(math.inf)))
    tuned = minimise(loss, best, _STEPS, _RATE)
    return _Kernel(*(tuned if loss(*tuned) < loss(*best) else best))
