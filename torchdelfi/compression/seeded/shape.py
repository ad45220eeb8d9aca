"""Maximum-likelihood summaries for noise that is skewed or heavy-tailed: an adaptive M-estimator (Bickel 1982).

Least squares loses half of the information in Student noise with three degrees of freedom. The samples of the noise
give its shape, pooled over the features. The estimates shift with the signal, so the emulator's trend still holds.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.compression.compressor import Stage
from torchdelfi.compression.seeded.score import EmulatedScore
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import in_chunks, thinned
from torchdelfi.stats.fisher_scoring import maximise
from torchdelfi.stats.linalg import identity
from torchdelfi.stats.mixture import EM, Mixture
from torchdelfi.stats.moments import covariance

_STARTS = (-0.5, 0.5), (0.5, 0.5), (0.0, 2.0), (0.0, 20.0)  # the mean and the variance of each component, before EM
_MOST_POOLED, _EM_STEPS = 20_000, 60  # values of the noise, which give its shape to a percent
_NARROWEST = 0.01  # added to each component's variance, so that none settles on one value of a count
_MOST_TESTED = 400  # samples of the noise on which the estimates are compared with least squares
_LEAST_GAIN = 0.02  # nats for each amplitude; a smaller gain may be chance


@storable("shaped_fit")
@dataclass(frozen=True, eq=False)
class ShapedFit:
    """A stage that fits the amplitudes of the mean and the modes of the noise, for independent noise of one shape.

    Attributes:
        start: gives both by least squares.
        centre, directions: the features' mean is the centre plus the amplitudes times the directions.
        scale: the inverse of the usual size of each feature's noise, or zero if it has none.
        loadings, precision: as in `NoiseLevel`. They are empty if the size of the noise is not estimated.
        shape: the density of the scaled noise, in one dimension.
        information: the Fisher information of that density, for its location and for its log-scale.
    """

    start: Stage
    centre: Tensor
    directions: Tensor
    scale: Tensor
    loadings: Tensor
    precision: Tensor
    shape: Mixture
    information: Tensor
    steps: int = 40

    def __call__(self, rows: Tensor) -> Tensor:
        return in_chunks(self._fit, rows, size=250)

    def _fit(self, rows: Tensor) -> Tensor:
        directions, loadings = self.directions * self.scale, self.loadings * (self.scale > 0)
        scaled, sizes = (rows - self.centre) * self.scale, [len(directions), len(loadings)]
        of_levels = self.information[1] * loadings @ loadings.T + torch.diag(self.precision)
        usual = torch.block_diag(self.information[0] * directions @ directions.T, of_levels)

        def expansion(some: Tensor, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            amplitudes, amounts = points.split(sizes, 1)
            logs, pull = amounts @ loadings, amounts * self.precision
            z = (scaled[some] - amplitudes @ directions) * (shrink := (-logs).exp())
            log_density, score = _log_density(self.shape, z)
            value = (log_density - logs).sum(1) - (amounts * pull).sum(1) / 2
            gradient = torch.cat([(score * shrink) @ directions.T, (score * z - 1) @ loadings.T - pull], 1)
            factors = (shrink.square() @ directions.square().T / directions.square().sum(1)).sqrt()
            factors = torch.cat([factors, torch.ones_like(amounts)], 1)
            return value, gradient, usual * factors[:, :, None] * factors[:, None]

        return maximise(expansion, self.start(rows), self.steps, least_expected=1e-4).points


def _log_density(shape: Mixture, z: Tensor) -> tuple[Tensor, Tensor]:
    """Return the log-density of a one-dimensional mixture at each value, up to a constant, and minus its slope."""
    weights, means, variances = (
        each.reshape(-1, *[1] * z.dim()) for each in (shape.log_weights, shape.means, shape.covariances)
    )
    pulls = (z - means) / variances
    logs = weights - (pulls * (z - means) + variances.log()) / 2
    highest = logs.amax(0)
    shares = (logs - highest).clamp_min(-60).exp()
    return highest + shares.sum(0).log(), (shares * pulls).sum(0) / shares.sum(0)


def shaped_fit(score: EmulatedScore) -> ShapedFit | None:
    """Return the fit under the shape of the noise, unless least squares does as well on the samples of that noise."""
    noise, centre, level = score.emulator.noise, score.amplitudes.centre, score.level
    sizes = noise.abs().mean(0)
    scale = torch.where(sizes > 0, 1 / sizes, 0.0)
    z = thinned((noise * scale)[:, sizes > 0].flatten(), _MOST_POOLED)
    means, variances = z.new_tensor(_STARTS).T
    start = Mixture((0 * means).log_softmax(0), means[:, None], variances[:, None, None])
    shape = EM(z[:, None], floor=_NARROWEST).fit(start, _EM_STEPS)
    slopes = _log_density(shape, z)[1]
    information = torch.stack([slopes, slopes * z - 1]).square().mean(1)
    if information[0] * z.var() < 1 + 2 * _LEAST_GAIN:  # the ratio of the variances, if the features are independent
        return None
    loadings, precision = (score.directions[:0], scale[:0]) if level is None else (level.loadings, level.precision)
    fit = ShapedFit(score.stage, centre, score.directions, scale, loadings, precision, shape, information)
    count = len(score.signal)
    found = covariance(fit(centre + thinned(noise, _MOST_TESTED))[:, :count])
    by_squares = covariance(thinned(noise, _MOST_TESTED) @ score.amplitudes.matrix)
    least = 1e-9 * identity(count, noise)
    return fit if ((by_squares + least).logdet() - (found + least).logdet()) / 2 > _LEAST_GAIN * count else None
