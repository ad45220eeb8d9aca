"""The noise level of each simulation, as a feature for parameters that set it, such as an intrinsic scatter."""

from dataclasses import dataclass, field
from typing import ClassVar

import torch
from torch import Tensor

from torchdelfi.core.state import TRANSIENT, storable
from torchdelfi.stats.moments import z_scores
from torchdelfi.stats.regression import LeastSquares, quadratic_features, regress

_LEAST_SHARE = 0.2  # the fraction of the variance of the log scatter that the parameters must explain
_ABOVE_NOISE = 1.5  # a direction is signal if its singular value is this multiple of the largest that noise would give


@storable("scatter")
@dataclass(frozen=True, eq=False)
class Scatter:
    """A transform to the rms residual of each row, outside the subspace in which the parameters move the mean.

    Attributes:
        centre: the mean of the data, of shape (columns,).
        basis: orthonormal directions that span that subspace, of shape (columns, directions).
        leverage: of the training rows, of shape (rows, 1). It is not stored.
    """

    centre: Tensor
    basis: Tensor
    leverage: Tensor | None = field(default=None, metadata=TRANSIENT)
    words: ClassVar[str] = "the scatter of {}"

    @classmethod
    def of(cls, z: Tensor, theta: Tensor) -> "Scatter | None":
        """Fit the subspace by iteratively reweighted least squares.

        Args:
            z: the data in units of their noise, of shape (rows, columns).
            theta: of shape (rows, parameters).

        Returns:
            The transform; or None if the scatter does not depend on theta, or if the subspace has more than half of the
                dimensions.
        """
        x = z_scores(theta)
        features, noise = quadratic_features(x, len(x) >= 5 * (x.shape[1] + 1) ** 2), torch.ones_like(x[:, :1])
        for _ in range(3):  # reweight, as rows with little noise determine the directions best
            fit = LeastSquares(features / noise)
            unit, rank = fit.basis, fit.basis.shape[1]
            amounts = (unit / noise).T @ z
            centre = features.mean(0) @ fit.to_basis @ amounts
            _, strengths, directions = torch.linalg.svd(amounts - (unit / noise).sum(0).outer(centre), False)
            real = strengths > _ABOVE_NOISE * (z.shape[1] ** 0.5 + rank**0.5)
            if 2 * real.sum() > z.shape[1]:
                return None
            share = real.sum() / rank
            scatter = cls(centre, directions[real].T, (share * fit.leverages).clamp_max(0.9))
            logarithm = scatter._size(z, torch.arange(len(z), device=z.device)).log()
            residuals = regress(features, logarithm)[1]
            if not residuals.var() < (1 - _LEAST_SHARE) * logarithm.var():
                return None
            noise = (logarithm - residuals).exp()
        return scatter

    def __call__(self, rows: Tensor, fitted: Tensor | None = None) -> Tensor:
        """Return the rms residual and its logarithm, of shape (rows, 2). `fitted` is as in `Transform`."""
        size = self._size(rows, fitted)
        return torch.cat([size, size.log()], 1)

    def _size(self, z: Tensor, fitted: Tensor | None) -> Tensor:
        """Return the rms residual (rows, 1). That of a training row is corrected for its leverage, which reduced it."""
        residuals = z - self.centre
        size = (
            residuals.addmm_(residuals @ self.basis, self.basis.T, alpha=-1).norm(dim=1, keepdim=True)
            / z.shape[1] ** 0.5
        )
        return (size if fitted is None or self.leverage is None else size / (1 - self.leverage[fitted])) + 1e-6
