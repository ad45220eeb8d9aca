"""The discrepancy of high- from low-fidelity simulations, as a Gaussian process (Kennedy and O'Hagan 2000).

It works in units of the low-fidelity noise. Each summary's kernel is a sum of a constant, a term that is linear in
theta, one that is linear in the low-fidelity mean (a gain), one that is linear in any known quantities, and two
squared-exponential terms. Their variances maximise the marginal likelihood.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.core.simulations import Rows
from torchdelfi.stats.covariance_shrinkage import shrunk_to_identity
from torchdelfi.stats.descent import minimise
from torchdelfi.stats.linalg import cholesky, log_diagonal

_LENGTHS = (2.0, 0.7)  # kernel length scales, in standard deviations of theta: one bend across the prior, and several
_STEPS, _RATE = 80, 0.3  # of Adam, in the logarithms of the variances
_NOISE_WIDTH = 0.7  # the prior width of ln(high-fidelity variance / low-fidelity variance)
_LEAST_VARIANCE = 0.01  # of each kernel, as a few simulations cannot show that its term is absent
_IMAGINARY_ROWS = 20  # pseudo-observations that shrink the noise covariance towards the low-fidelity one


@dataclass(frozen=True, eq=False)
class Place(Rows):
    """The inputs of the Gaussian process: points of parameter space, and the low-fidelity moments there.

    Attributes:
        points: the standardised parameters, of shape (rows, parameters).
        means: the standardised low-fidelity means, of shape (rows, summaries).
        known: the standardised known quantities, of shape (rows, any). It may have no columns.
        variances: the low-fidelity noise variances in the units of the residuals, of shape (rows, summaries).
    """

    BY_ROW = ("points", "means", "known", "variances")

    points: Tensor
    means: Tensor
    known: Tensor
    variances: Tensor

    @property
    def _linear(self) -> list[Tensor]:
        """Return the inputs of the linear kernels, without any that has no columns."""
        return [each for each in (self.points, self.means, self.known) if each.shape[1]]

    def kernels(self, other: "Place") -> Tensor:
        """Return each kernel between these rows and the `other` ones, of shape (kernels, rows, other rows)."""
        squares = torch.cdist(self.points, other.points).square() / self.points.shape[1] ** 0.5
        linear = [ours @ theirs.T / ours.shape[1] for ours, theirs in zip(self._linear, other._linear, strict=True)]
        return torch.stack(
            [torch.ones_like(squares), *linear, *((-0.5 * squares / length**2).exp() for length in _LENGTHS)]
        )

    def diagonals(self) -> Tensor:
        """Return each kernel between a row and itself, of shape (kernels, rows)."""
        ones = torch.ones_like(self.points[:, 0])
        return torch.stack([ones, *(each.square().mean(1) for each in self._linear), *[ones] * len(_LENGTHS)])


@dataclass(frozen=True, eq=False)
class Discrepancy:
    """A fitted Gaussian process for each summary's discrepancy.

    Attributes:
        place: the inputs of the high-fidelity simulations.
        amounts: the variance of each kernel, of shape (summaries, kernels).
        noise: the ratio of the high- to the low-fidelity standard deviation, of shape (summaries,).
        precision: the inverse covariance of the residuals, of shape (summaries, rows, rows).
        weights: the precision times the residuals, of shape (summaries, rows).
        present: a mask (rows, summaries) of the values that are not missing.
    """

    place: Place
    amounts: Tensor
    noise: Tensor
    precision: Tensor
    weights: Tensor
    present: Tensor

    @classmethod
    def of(cls, place: Place, residuals: Tensor, present: Tensor) -> "Discrepancy":
        """Fit the kernels' variances and the noise by marginal likelihood, with a log-normal prior on the noise.

        Args:
            place: the inputs of the high-fidelity simulations.
            residuals: their summaries less the low-fidelity mean, of shape (rows, summaries).
            present: a mask (rows, summaries) of the values that are not missing.
        """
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
        """Return the posterior mean and standard deviation of the discrepancy, each of shape (rows, summaries)."""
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
        """Return a Cholesky factor (summaries, summaries) of the standardised leave-one-out residuals' covariance.

        That covariance is shrunk towards the identity, and inflated for its own estimation error.
        """
        z = self.leave_one_out_residuals * self.precision.diagonal(dim1=1, dim2=2).sqrt().T
        scatter = shrunk_to_identity(z * self.present, self.present.sum(0), _IMAGINARY_ROWS)
        # A variance that is known from few rows makes new ones scatter more, as in Student's distribution.
        return cholesky(scatter) * math.sqrt(1 + (z.shape[1] + 1) / (len(z) + _IMAGINARY_ROWS))
