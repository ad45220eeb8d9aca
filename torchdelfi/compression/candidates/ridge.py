"""Ridge regression of the parameters on features, with leave-one-out predictions."""

import torch
from torch import Tensor

from torchdelfi.compression.compressor import Projection
from torchdelfi.stats.linalg import principal_axes, whitening
from torchdelfi.stats.moments import covariance


class Ridge:
    """A ridge regression of each canonical direction of theta, with its penalty chosen by leave-one-out validation.

    A fit is judged by its correlation with the target and then rescaled, as scaling a summary loses no information.

    Args:
        features: of shape (rows, features).
        theta: of shape (rows, parameters).

    Attributes:
        canonical: the map from theta to its whitened canonical directions.
        targets: the training rows in those directions, of shape (rows, parameters).
        predicted: the leave-one-out predictions of the targets.
        projection: the fitted map from the features to the targets.
    """

    def __init__(self, features: Tensor, theta: Tensor) -> None:
        centre = features.mean(0)
        centred = features - centre
        wide = centred.shape[1] > len(centred)  # then the dual form, over the rows, is faster and equivalent
        values, axes = principal_axes(centred.T if wide else centred)
        basis = axes if wide else centred @ (axes / values.sqrt())
        penalties = values[:1].sum() * torch.logspace(-11, 0, 34, dtype=values.dtype, device=values.device)
        shares = values / (values + penalties[:, None])
        leverages = shares @ basis.square().T + 1 / len(theta)
        stable = leverages.amax(1) < 1 - 1e-7  # nearer to interpolation, rounding would pass for a perfect prediction
        shares, leverages = shares[stable], leverages[stable]

        def best(target: Tensor) -> tuple[Tensor, Tensor]:
            """Return the coefficients and the leave-one-out predictions of one target, at its best penalty."""
            amounts = shares * (target @ basis)
            # The last term removes the left-out row's effect on the intercept, which would leak its theta.
            predicted = target - (target - amounts @ basis.T) / (1 - leverages) + target / (len(target) - 1)
            overlap, length = predicted @ target, predicted.norm(dim=1).clamp_min(1e-100)
            chosen = (overlap / length).argmax()
            gain = (overlap / length**2)[chosen].clamp_min(1.0)
            weights = axes @ (amounts[chosen] / values) @ centred if wide else axes @ (amounts[chosen] / values.sqrt())
            return gain * weights, gain * predicted[chosen]

        whiten = whitening(covariance(theta))
        white = (theta - theta.mean(0)) @ whiten.T
        errors = white - torch.stack([best(target)[1] for target in white.T], 1)
        directions = torch.linalg.eigh(errors.T @ errors).eigenvectors
        self.canonical = Projection(theta.mean(0), whiten.T @ directions, torch.zeros_like(theta[0]))
        self.targets = self.canonical(theta)
        matrix, self.predicted = (torch.stack(part, 1) for part in zip(*map(best, self.targets.T), strict=True))
        self.projection = Projection(centre, matrix, matrix.new_zeros(matrix.shape[1]))
