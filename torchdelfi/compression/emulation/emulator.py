"""An emulator of the mean and the covariance of the features, learned from simulations.

In whitened coordinates the mean is a linear function of the parameters, plus a Gaussian process along each of the few
directions with detectable curvature. Every estimate is shrunk according to its sampling noise.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.compression.compressor import Projection
from torchdelfi.compression.emulation.regression import Design, Regression
from torchdelfi.compression.protocol import TRIAL_FOLDS
from torchdelfi.core.groups import fold_numbers, numbered, sums
from torchdelfi.stats.covariance import SparseWhitening, SpikedCovariance
from torchdelfi.stats.linalg import identity, leading_axes, principal_axes, whitening
from torchdelfi.stats.regression import with_constant
from torchdelfi.stats.shrinkage import signal_shares, smoothed

_MOST_CURVED = 60  # the most directions of curvature; a narrow line that moves across the data needs some tens
_EDGE_MARGIN = 1.1  # factor on the largest eigenvalue that pure noise gives (the Marchenko-Pastur edge)
_EDGE_SCATTER = 4.0  # further margin in units of the noise variance, as that edge is not sharp for few features
_LEAST_SHARE = 1e-4  # signal fraction below which a basis function is skipped, as it would not change the directions
_FLOOR = 0.01  # added to the variance of each direction, which noiseless features would leave at zero
_ROWS_A_DIRECTION = 5  # with fewer rows for each direction, the sample covariance is worse than its diagonal


@dataclass(frozen=True, eq=False)
class Emulator:
    """A Gaussian model of the features, in which (features − centre) @ weights has white noise about `mean`.

    Attributes:
        centre: of shape (features,).
        weights: projects onto the whitened directions, of shape (features, directions).
        linear: the intercept and the slopes of the mean, of shape (1 + parameters, directions).
        curved: the coefficients of the basis functions, of shape (functions, directions).
    """

    centre: Tensor
    weights: Tensor
    linear: Tensor
    curved: Tensor

    def mean(self, points: Tensor, functions: Tensor) -> Tensor:
        """Return the mean (rows, directions), given the points and the basis functions' values (rows, functions)."""
        return with_constant(points) @ self.linear + functions @ self.curved

    def projection(self, mixing: Tensor) -> Projection:
        """Return the stage that whitens the features and then multiplies by `mixing`, of shape (directions, any)."""
        return Projection(self.centre, self.weights @ mixing, mixing.new_zeros(mixing.shape[1]))

    @classmethod
    def of(cls, simulations: Regression) -> "Emulator":
        """Fit the mean to all simulations, and the covariance of the noise to those near the posterior."""
        design, near = Design(simulations), simulations.near
        residuals, row_freedom = design.residuals()
        freedom, error = float(row_freedom[near].sum()) / design.inflation, design.inflation**0.5
        local = SparseWhitening.of(residuals[near], design.noise(residuals), freedom)
        noise = local(residuals[near])
        modes, size = SpikedCovariance.of(noise, freedom), max(1, int(noise.any(0).sum()))

        linear, curved = (modes.damped(local(design.projections)) / error).tensor_split([design.linear.shape[1]])
        # The slopes are rotated to their principal axes in parameter space, as each is shrunk separately.
        turn = torch.linalg.eigh(linear[1:] @ linear[1:].T).eigenvectors
        slopes = smoothed(linear[1:].T @ turn)
        bends, amounts = _curvature(curved, design.variances, size)

        slopes, bends = modes.restored(slopes.T), modes.restored(bends.T)
        axes = _white_axes(torch.cat([slopes, bends]), noise, freedom, len(modes.widths))
        linear = torch.cat([modes.restored(linear[:1]), turn @ slopes]) @ axes
        coefficients = design.coefficients(error * linear, error * amounts @ (bends @ axes))
        return cls(design.centre, local.weights(axes), *coefficients)


class FoldEmulators:
    """The emulators for cross-fitting: one fitted without each fold, and one fitted to all simulations.

    Attributes:
        whole: the emulator of all simulations. In a trial fit, the first fold's is used instead, to save time.
    """

    def __init__(self, simulations: Regression, folds: int) -> None:
        # The folds are stratified, so that each leaves enough rows near the posterior for training.
        places = numbered(simulations.groups)
        turn = sums(simulations.near.long(), places).clamp_max(1).argsort(stable=True).argsort()[places]
        fold = fold_numbers(turn, folds)
        self._features, self._held_out = simulations.features, [fold == number for number in range(folds)]
        self._emulators = [Emulator.of(simulations[(~rows).nonzero()[:, 0]]) for rows in self._held_out]
        self.whole = self._emulators[0] if folds <= TRIAL_FOLDS else Emulator.of(simulations)

    def summaries(self, summarise: Callable[[Emulator, Tensor], Tensor]) -> Tensor:
        """Return the cross-fitted summaries (simulations, any), in the order of the simulations.

        `summarise` is called for each fold, with the emulator fitted without it and the fold's features.
        """
        held_out = [rows.nonzero()[:, 0] for rows in self._held_out]
        parts = [summarise(fit, self._features[rows]) for fit, rows in zip(self._emulators, held_out, strict=True)]
        return torch.cat(parts)[torch.cat(held_out).argsort()]


def _curvature(coefficients: Tensor, variances: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Return the directions (features, any) in which the mean curves, and its coefficients (functions, any)."""
    if not len(variances):
        return coefficients[:0].T, coefficients[:, :0]
    axes, strengths = _significant_axes(coefficients, variances, size)
    amounts = coefficients @ axes
    return smoothed(axes * strengths) / strengths, amounts * signal_shares(amounts.square(), variances)


def _significant_axes(coefficients: Tensor, variances: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Return the principal axes that exceed noise in `size` dimensions, and their singular values in its units."""
    shares = signal_shares(coefficients.square().sum(1, keepdim=True) / size, variances)
    shares = shares / shares.max()
    values, axes = leading_axes((shares.sqrt() * coefficients)[shares[:, 0] > _LEAST_SHARE], _MOST_CURVED)
    real = values > _EDGE_MARGIN * (size**0.5 + shares.sum().sqrt()) ** 2 + _EDGE_SCATTER
    return axes[:, real], values[real].sqrt()


def _white_axes(signal: Tensor, noise: Tensor, freedom: float, modes: int) -> Tensor:
    """Return directions (features, any) that span the rows of `signal` and whiten the `noise`.

    They include the noise's other shared modes, whose values help to cancel the noise along
    the signal. That is safer than damping a mode, whose own error would leak into the signal.
    """
    lengths = signal.norm(dim=1, keepdim=True)
    axes = (
        principal_axes(signal / lengths.clamp_min(1e-100))[1]
        if lengths.any()
        else identity(1, signal).expand(signal.shape[1], 1)
    )
    if modes:  # the part of the noise beside the signal cannot have more than the whole has
        axes = torch.cat([axes, SpikedCovariance.of(noise - noise @ axes @ axes.T, freedom, modes).axes], 1)
    along = noise @ axes
    trust = min(1.0, freedom / (_ROWS_A_DIRECTION * axes.shape[1]))
    unit = identity(axes.shape[1], axes)
    covariance = along.T @ along / len(along)
    return axes @ whitening(trust * covariance + (1 - trust) * torch.diag(covariance.diagonal()) + _FLOOR * unit).T
