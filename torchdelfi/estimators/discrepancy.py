"""How costly simulations differ from cheap ones, as a Gaussian process over theta (Kennedy and O'Hagan 2000).

It works in units of the cheap simulations' noise. Each summary has a constant offset, one that is linear in theta, one
that is linear in the cheap mean (a gain), one that is linear in any known quantities, and two curved ones, in the
likeliest amounts.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.core.simulations import Rows
from torchdelfi.stats.covariance_shrinkage import shrunk_to_identity
from torchdelfi.stats.descent import minimise
from torchdelfi.stats.linalg import cholesky, log_diagonal

_LENGTHS = (2.0, 0.7)  # of the curved parts, in standard deviations of theta: one bend across the prior, and several
_STEPS, _RATE = 80, 0.3  # of Adam, in the logarithms of the variances
_NOISE_WIDTH = 0.7  # the prior width of ln(costly variance / cheap variance)
_LEAST_VARIANCE = 0.01  # of each part, as a few simulations cannot show that it is absent
_IMAGINARY_ROWS = 20  # that have the cheap noise's correlations, beside the costly ones


@dataclass(frozen=True, eq=False)
class Place(Rows):
    """Points of parameter space, and what the cheap simulations give there."""

    BY_ROW = ("points", "means", "known", "variances")

    points: Tensor  # in standard units
    means: Tensor  # likewise
    known: Tensor  # likewise; it may have no columns
    variances: Tensor  # of each summary, in the units of the residuals

    @property
    def _linear(self) -> list[Tensor]:
        return [each for each in (self.points, self.means, self.known) if each.shape[1]]

    def kernels(self, other: "Place") -> Tensor:
        squares = torch.cdist(self.points, other.points).square() / self.points.shape[1] ** 0.5
        linear = [ours @ theirs.T / ours.shape[1] for ours, theirs in zip(self._linear, other._linear, strict=True)]
        return torch.stack(
            [torch.ones_like(squares), *linear, *((-0.5 * squares / length**2).exp() for length in _LENGTHS)]
        )

    def diagonals(self) -> Tensor:
        ones = torch.ones_like(self.points[:, 0])
        return torch.stack([ones, *(each.square().mean(1) for each in self._linear), *[ones] * len(_LENGTHS)])


@dataclass(frozen=True, eq=False)
class Discrepancy:
    place: Place
    amounts: Tensor  # (summaries, kernels)
    noise: Tensor  # (summaries,): the costly standard deviation over the cheap one
    precision: Tensor  # (summaries, rows, rows)
    weights: Tensor  # (summaries, rows)
    present: Tensor  # (rows, summaries): a mask of the values that are no gaps

    @classmethod
    def of(cls, place: Place, residuals: Tensor, present: Tensor) -> "Discrepancy":
        """Fit the `residuals` (rows, summaries), the costly summaries less the cheap mean, by marginal likelihood."""
        kernels, targets = place.kernels(place), residuals.T[..., None]

        def factor(log_amounts: Tensor, log_noise: Tensor) -> Tensor:
            signal = torch.einsum("sk,kij->sij", log_amounts.exp() + _LEAST_VARIANCE, kernels)
            scale = torch.where(present.T, log_noise.exp()[:, None], 1.0)  # a gap says nothing of the noise
            return cholesky(signal + torch.diag_embed(scale * place.variances.T))

        def loss(log_amounts: Tensor, log_noise: Tensor) -> Tensor:
            squares = torch.linalg.solve_triangular(
                triangle := factor(log_amounts, log_noise), targets, upper=False
            ).square()
            return 0.5 * squares.sum() + log_diagonal(triangle).sum() + 0.5 * (log_noise / _NOISE_WIDTH).square().sum()

        even = (residuals.square().mean(0).clamp_min(1e-12) / len(kernels)).log()[:, None].repeat(1, len(kernels))
        log_amounts, log_noise = minimise(loss, [even, torch.zeros_like(residuals[0])], _STEPS, _RATE)
        precision, amounts = torch.cholesky_inverse(factor(log_amounts, log_noise)), log_amounts.exp() + _LEAST_VARIANCE
        return cls(place, amounts, (log_noise / 2).exp(), precision, (precision @ targets)[..., 0], present)

    def at(self, place: Place) -> tuple[Tensor, Tensor]:
        """Its mean and its standard deviation, each of shape (rows, summaries)."""
        kernels, means, variances = place.kernels(self.place), [], []
        for amounts, precision, weights in zip(self.amounts, self.precision, self.weights, strict=True):
            overlap = torch.einsum("k,kij->ij", amounts, kernels)
            means.append(overlap @ weights)
            variances.append(amounts @ place.diagonals() - ((overlap @ precision) * overlap).sum(1))
        return torch.stack(means, 1), torch.stack(variances, 1).clamp_min(0).sqrt()

    @property
    def leave_one_out_residuals(self) -> Tensor:
        """Return the leave-one-out residuals of the high-fidelity simulations, of shape (rows, summaries)."""
        return (self.weights / self.precision.diagonal(dim1=1, dim2=2)).T

    @property
    def colour(self) -> Tensor:
        """The factor that gives white noise the covariance that those residuals have, in units of their own errors."""
        z = self.leave_one_out_residuals * self.precision.diagonal(dim1=1, dim2=2).sqrt().T
        scatter = shrunk_to_identity(z * self.present, self.present.sum(0), _IMAGINARY_ROWS)
        # A variance that is known from few rows makes new ones scatter more, as in Student's distribution.
        return cholesky(scatter) * math.sqrt(1 + (z.shape[1] + 1) / (len(z) + _IMAGINARY_ROWS))
