"""How costly simulations differ from cheap ones, as a Gaussian process over theta (Kennedy and O'Hagan 2000).

It works in units of the cheap simulations' noise. Each summary has a constant offset, one that is linear in theta, one
that is linear in the cheap mean (a gain), and two curved ones, in the likeliest amounts.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.stats.descent import minimise
from torchdelfi.stats.linalg import cholesky, identity, log_diagonal

_LENGTHS = (2.0, 0.7)  # of the curved parts, in standard deviations of theta: one bend across the prior, and several
_STEPS, _RATE = 80, 0.3  # of Adam, in the logarithms of the variances
_NOISE_WIDTH = 0.7  # the prior width of ln(costly variance / cheap variance)
_LEAST_VARIANCE = 0.01  # of each part, as a few simulations cannot show that it is absent
_IMAGINARY_ROWS = 20  # that have the cheap noise's correlations, beside the costly ones


@dataclass(frozen=True, eq=False)
class Place:
    """Points of parameter space, and what the cheap simulations give there."""

    points: Tensor  # in standard units
    means: Tensor  # likewise
    variances: Tensor  # of each summary, in the units of the residuals

    def kernels(self, other: "Place") -> Tensor:
        squares = torch.cdist(self.points, other.points).square() / self.points.shape[1] ** 0.5
        linear = [
            ours @ theirs.T / ours.shape[1] for ours, theirs in ((self.points, other.points), (self.means, other.means))
        ]
        return torch.stack(
            [torch.ones_like(squares), *linear, *((-0.5 * squares / length**2).exp() for length in _LENGTHS)]
        )

    def diagonals(self) -> Tensor:
        ones = torch.ones_like(self.points[:, 0])
        return torch.stack([ones, self.points.square().mean(1), self.means.square().mean(1), *[ones] * len(_LENGTHS)])


@dataclass(frozen=True, eq=False)
class Discrepancy:
    place: Place
    amounts: Tensor  # (summaries, kernels)
    noise: Tensor  # (summaries,): the costly standard deviation over the cheap one
    precision: Tensor  # (summaries, rows, rows)
    weights: Tensor  # (summaries, rows)

    @classmethod
    def of(cls, place: Place, residuals: Tensor) -> "Discrepancy":
        """`residuals` are the costly summaries less the cheap mean."""
        kernels, targets = place.kernels(place), residuals.T[..., None]

        def factor(log_amounts: Tensor, log_noise: Tensor) -> Tensor:
            signal = torch.einsum("sk,kij->sij", log_amounts.exp() + _LEAST_VARIANCE, kernels)
            return cholesky(signal + torch.diag_embed(log_noise.exp()[:, None] * place.variances.T))

        def loss(log_amounts: Tensor, log_noise: Tensor) -> Tensor:
            squares = torch.linalg.solve_triangular(
                triangle := factor(log_amounts, log_noise), targets, upper=False
            ).square()
            return 0.5 * squares.sum() + log_diagonal(triangle).sum() + 0.5 * (log_noise / _NOISE_WIDTH).square().sum()

        even = (residuals.square().mean(0) / len(kernels)).log()[:, None].repeat(1, len(kernels))
        log_amounts, log_noise = minimise(loss, [even, torch.zeros_like(residuals[0])], _STEPS, _RATE)
        precision, amounts = torch.cholesky_inverse(factor(log_amounts, log_noise)), log_amounts.exp() + _LEAST_VARIANCE
        return cls(place, amounts, (log_noise / 2).exp(), precision, (precision @ targets)[..., 0])

    def at(self, place: Place) -> tuple[Tensor, Tensor]:
        """Its mean and its standard deviation, each of shape (rows, summaries)."""
        kernels, means, variances = place.kernels(self.place), [], []
        for amounts, precision, weights in zip(self.amounts, self.precision, self.weights, strict=True):
            overlap = torch.einsum("k,kij->ij", amounts, kernels)
            means.append(overlap @ weights)
            variances.append(amounts @ place.diagonals() - ((overlap @ precision) * overlap).sum(1))
        return torch.stack(means, 1), torch.stack(variances, 1).clamp_min(0).sqrt()

    @property
    def surprises(self) -> Tensor:
        """Each costly row less what the others predict of it."""
        return (self.weights / self.precision.diagonal(dim1=1, dim2=2)).T

    @property
    def colour(self) -> Tensor:
        """The factor that gives white noise the covariance that the surprises have, in units of their own errors."""
        z = self.surprises * self.precision.diagonal(dim1=1, dim2=2).sqrt().T
        scatter = (z.T @ z + _IMAGINARY_ROWS * identity(z.shape[1], z)) / (len(z) + _IMAGINARY_ROWS)
        # A variance that is known from few rows makes new ones scatter more, as in Student's distribution.
        return cholesky(scatter) * math.sqrt(1 + (z.shape[1] + 1) / (len(z) + _IMAGINARY_ROWS))
