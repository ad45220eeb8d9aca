"""The score of an emulator's Gaussian likelihood near the posterior, as summaries with their predicted trend.

The first summaries are the generalised least-squares amplitudes of the directions in which the mean moves there. Their
noise is white. Where the parameters set the size of the noise, further summaries estimate it from what those leave.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdelfi.compression.compressor import Branches, Projection, Stage
from torchdelfi.compression.seeded.emulator import SeededEmulator
from torchdelfi.compression.seeded.trend import CubeRoots, EmulatedTrend, NoiseModes
from torchdelfi.compression.seeded.weights import methods_for, stacked_weights
from torchdelfi.core.state import storable
from torchdelfi.selection.effort import DRAFT, Effort
from torchdelfi.stats.covariance_shrinkage import tyler
from torchdelfi.stats.fisher_scoring import maximise
from torchdelfi.stats.linalg import identity, leading_axes, principal_axes, quartimax
from torchdelfi.stats.moments import spread, z_scores
from torchdelfi.stats.regression import regress, with_constant

# The usual chi-square of the mean in the directions that are left out, and of its part that is linear in theta. The
# rest is curvature, which matters less, as it is several times smaller in the posterior than across a round.
_LEAST_SIGNAL, _LEAST_SLOPE = 0.1, 0.005
_CONTROLS = 12  # faint directions that may cancel correlated noise; each costs a share 1 / samples of the information
_MOST_DIRECTIONS = 48  # bounds the time of each evaluation of the likelihood
_MOST_MODES, _LEAST_STRETCH = 6, 0.03  # a mode that changes no feature's noise by more is left out
_LEAST_NOISE_SIGNAL = 0.2  # as `_LEAST_SIGNAL`, for a mode of the noise. It is higher, as that summary is less Gaussian
_LEAST_CONTRAST = 0.1  # the share of a mode that must differ between features, for it to split them
_LEAST_RATE = 1e-6  # of a cube root, which is then the identity
_FREEDOM_A_MODE = 3  # of what the amplitudes leave, with fewer than which a mode's estimate is far from Gaussian


@storable("noise_level")
@dataclass(frozen=True, eq=False)
class NoiseLevel:
    """A stage that estimates the amount of each mode of the noise, by a gamma regression of the squared residuals.

    Attributes:
        amplitudes: gives those of the directions in which the mean moves.
        directions: of shape (amplitudes, features).
        scale: the inverse of the usual size of each feature's residual, or zero if it has none.
        loadings: the change (modes, features) in the logarithm of each feature's noise, for a unit of each mode.
        precision: of a weak prior (modes,), which keeps the estimate finite for data without noise.
    """

    amplitudes: Projection
    directions: Tensor
    scale: Tensor
    loadings: Tensor
    precision: Tensor
    steps: int = 30

    def residuals(self, rows: Tensor) -> Tensor:
        """Return the residuals (rows, features) of the least-squares fit of the directions."""
        return rows - self.amplitudes.centre - self.amplitudes(rows) @ self.directions

    def __call__(self, rows: Tensor) -> Tensor:
        squares, loadings = (self.residuals(rows) * self.scale).square(), self.loadings * (self.scale > 0)
        information = 2 * loadings @ loadings.T + torch.diag(self.precision)

        def expansion(some: Tensor, amounts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            logs, pull = amounts @ loadings, amounts * self.precision
            ratios = squares[some] * (-2 * logs).exp()
            value = -(logs + ratios / 2).sum(1) - (amounts * pull).sum(1) / 2
            return value, (ratios - 1) @ loadings.T - pull, information.repeat(len(some), 1, 1)

        # The regression of the logarithms is near the answer, however far that is from the usual size.
        start = torch.linalg.solve(information, loadings @ (squares + 1e-3 * squares.mean(1, True) + 1e-12).log().T).T
        return maximise(expansion, start, self.steps, least_expected=1e-8).points


@dataclass(frozen=True, eq=False)
class EmulatedScore:
    """The compression of the features by an emulator's Gaussian likelihood, and the trend of its summaries.

    Attributes:
        emulator: of the features.
        amplitudes: from the features to the first summaries.
        directions: of those in the features, with shape (amplitudes, features).
        signal: the variance (amplitudes,) of their mean near the posterior, in units of the noise.
        level: the stage for the further summaries, if there are any.
        trend: of the amplitudes alone.
        noise: the amplitudes of each sample of the noise, under weights that were fitted without it.
    """

    emulator: SeededEmulator
    amplitudes: Projection
    directions: Tensor
    signal: Tensor
    level: NoiseLevel | None
    trend: EmulatedTrend
    noise: Tensor

    @classmethod
    def of(cls, emulator: SeededEmulator, effort: Effort = DRAFT) -> "EmulatedScore":
        """Return the score for the region in which the emulator was fitted."""
        means, covariance = emulator.mean(emulator.cover), emulator.covariance()
        centre, (loadings, variances) = means.mean(0), principal_modes(emulator)
        moves = (_splits(loadings[2 * variances > _LEAST_NOISE_SIGNAL])[:, None] * (means - centre)).flatten(0, 1)
        white = covariance(moves)
        values, axes = leading_axes(white, _MOST_DIRECTIONS)
        count = _needed((white @ axes).unflatten(0, (-1, len(means))), emulator.cover)
        every = (white @ axes / values).T @ moves
        directions, samples = every[:count], (emulator.noise, emulator.least_noise)
        methods = methods_for(*samples, every[count : count + _CONTROLS])
        weights, noise = stacked_weights(
            methods[:1] if effort == DRAFT else methods, *samples, directions, effort.folds
        )
        amplitudes = Projection(centre, weights, directions.new_zeros(count))
        mean, modes = emulator.mean.mixed(weights, centre), noise_modes(emulator, loadings, weights, directions)
        trend = EmulatedTrend(emulator.points, mean, modes, 0 * amplitudes.offset)
        level = _noise_level(emulator, amplitudes, directions, loadings, variances)
        return cls(emulator, amplitudes, directions, amplitudes(means).square().mean(0), level, trend, noise)

    @property
    def errors(self) -> Tensor:
        """The emulator's leave-one-out errors (near points, amplitudes), in units of the noise."""
        return self.emulator.errors @ self.amplitudes.matrix

    @property
    def nats_lost(self) -> float:
        """The information that the usual error costs, as further noise on the amplitudes, in the worst mode."""

        def lost(errors: Tensor) -> float:
            noise = identity(len(self.signal), self.signal) + tyler(errors)
            return float(self.signal.log1p().sum() + noise.logdet() - (noise + torch.diag(self.signal)).logdet()) / 2

        return max(lost(self.errors[rows]) for rows in self.trend.mean.cells.masks(self.emulator.near))

    @property
    def stage(self) -> Stage:
        """The map from the features to all summaries."""
        return self.amplitudes if self.level is None else Branches(((self.amplitudes,), (self.level,)))

    def whole_trend(self) -> EmulatedTrend:
        """Return the trend of all summaries."""
        if self.level is None:
            return self.trend
        modes = self.trend.modes
        assert modes is not None
        count, more = len(self.signal), len(self.level.loadings)
        unit = identity(count + more, self.signal)
        axes = unit.repeat(len(modes.axes), 1, 1)
        axes[:, :count, :count] = modes.axes
        modes = replace(
            modes,
            axes=axes,
            rates=modes.rates @ unit[:count],
            shifts=identity(len(axes), unit)[:, :more] @ unit[count:],
        )
        turn = quartimax(self.level.loadings.T)
        pure = self.level.loadings.T @ turn  # each mode now moves one part of the data, if they have parts
        rates = 2 / 3 * pure.pow(3).sum(0) / pure.square().sum(0)
        roots = CubeRoots(unit[:, count:] @ turn, rates.where(rates.abs() > _LEAST_RATE, _LEAST_RATE))
        return EmulatedTrend(self.trend.points, self.trend.mean.mixed(unit[:count]), modes, 0 * unit[0], roots)


def _splits(loadings: Tensor) -> Tensor:
    """Return weights (any, features) that separate the features whose noise changes apart, such as two instruments'.

    Each part of the data then has directions of its own. One that spanned two parts would carry the noise of each into
    the residuals of the other. The weights are a constant, and the orthogonal contrasts among the `loadings`.
    """
    values, contrasts = principal_axes(loadings - loadings.mean(1, keepdim=True))
    constant = loadings.new_ones(1, loadings.shape[1])
    return torch.cat([constant, contrasts.T[values > _LEAST_CONTRAST] * loadings.shape[1] ** 0.5])


def _needed(amplitudes: Tensor, points: Tensor) -> int:
    """Return how many of the leading directions matter, from the amplitudes (splits, rows, directions) at points."""
    design = with_constant(z_scores(points))
    linear = torch.stack([each - regress(design, each)[1] for each in amplitudes])
    whole, slopes = (each.square().sum(0).flip(1).cumsum(1).median(0).values for each in (amplitudes, linear))
    most_linear = len(amplitudes) * points.shape[1]
    return max(1, int((whole > _LEAST_SIGNAL).sum()), min(int((slopes > _LEAST_SLOPE).sum()), most_linear))


def principal_modes(emulator: SeededEmulator) -> tuple[Tensor, Tensor]:
    """Return the principal components (modes, features) of the noise's log-size, and their variances (modes,)."""
    if emulator.log_scale is None:
        return emulator.noise[:0], emulator.noise[:0, 0]
    logs = emulator.log_scale(emulator.cover)
    values, axes = leading_axes(logs, _MOST_MODES)
    axes = axes[:, (values / len(logs)).sqrt() * axes.abs().amax(0) > _LEAST_STRETCH]
    return axes.T, (logs @ axes - (logs @ axes).mean(0)).square().mean(0)


def noise_modes(emulator: SeededEmulator, loadings: Tensor, weights: Tensor, directions: Tensor) -> NoiseModes | None:
    """Return the modes of the noise as they act on some linear summaries, or None if its size is constant.

    Args:
        emulator: of the features.
        loadings: its `principal_modes`.
        weights: of the summaries, with shape (features, summaries).
        directions: the move (summaries, features) of the features for a unit of each summary.
    """
    if emulator.log_scale is None or not len(loadings):
        return None
    stretches, amounts = (directions * loadings[:, None]) @ weights, emulator.log_scale.mixed(loadings.T)
    rates, turns = torch.linalg.eigh((stretches + stretches.mT) / 2)
    low, high = amounts(emulator.cover).aminmax(dim=0)
    limits = torch.stack([low - (high - low) / 2, high + (high - low) / 2])
    return NoiseModes(amounts, limits, turns, rates, 0 * rates)


def _noise_level(
    emulator: SeededEmulator, amplitudes: Projection, directions: Tensor, loadings: Tensor, variances: Tensor
) -> NoiseLevel | None:
    """Return the stage for those of the principal modes that the residuals measure, or None if there are none."""
    features = directions.shape[1]
    freedom = features - len(directions)
    count = min(int((2 * variances * freedom / features > _LEAST_NOISE_SIGNAL).sum()), freedom // _FREEDOM_A_MODE)
    if count < 1:
        return None
    sizes = (emulator.noise - emulator.noise @ amplitudes.matrix @ directions).square().mean(0).sqrt()
    scale = torch.where(sizes > 1e-3 * spread(emulator.noise), 1 / sizes, 0.0)
    return NoiseLevel(amplitudes, directions, scale, loadings[:count], 0.01 / variances[:count])
