"""The mean and the noise of the features near the posterior, by stochastic kriging with common random numbers.

The model is x = μ(θ) + σ(θ) z, where the seed alone decides z. Under the first seed x is a smooth function of θ, which
a Gaussian process interpolates. The difference between the two seeds is proportional to σ(θ). A simulation with a seed
of its own, less the first seed's value at its parameters, is a sample of the noise.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.compression.candidates.blocks import Blocks
from torchdelfi.compression.seeded.noise_size import (
    FEWEST_NEAR,
    JUDGED,
    confirmed,
    fit_log_scale,
    radii_in,
    scales_at,
    seed_differences,
)
from torchdelfi.compression.seeded.shared import SharedSeeds, twins
from torchdelfi.compression.seeded.trend import Points
from torchdelfi.core.simulations import Simulations
from torchdelfi.core.tensors import finite_rows, thinned
from torchdelfi.stats.covariance import StructuredCovariance
from torchdelfi.stats.experts import Experts, LocalInterpolators
from torchdelfi.stats.gaussian_process import GaussianProcess
from torchdelfi.stats.linalg import leading_axes
from torchdelfi.stats.moments import spread, z_scores
from torchdelfi.stats.partition import Partition
from torchdelfi.stats.region import Region
from torchdelfi.stats.regression import regress, with_constant

_MOST_COVERING = 1000  # points over which the directions of the mean are found
_TOLERANCE = 0.2  # of its summed error, in units of the noise, which would cost 0.02 nats
_LEAST_NOISE = 1e-5  # of a feature's spread, so that one without noise does not swamp the arithmetic
_ROUNDING = 1e-13  # of its size; a feature with less spread is constant, as a masked value is
_STEP = 0.3  # of a finite difference, in standard deviations of a parameter
_ROUGH = 2.0  # an emulator that explains under a third of the variation would lead to one mode among many
_WILD = 25.0  # times the median mean square: such a sample would swamp the covariance, and is left out


@dataclass(frozen=True, eq=False)
class SeededEmulator:
    """A Gaussian-process emulator of the features' mean and noise, accurate near the posterior.

    Attributes:
        points: gives the inputs of the processes.
        mean: of the features, with shape (rows, features).
        log_scale: the logarithm of each feature's noise, over its usual size near the posterior. None if constant.
        cover: the inputs of the simulations near the posterior, with whatever seed.
        near: the inputs at which the first seed was run, near the posterior.
        errors: the leave-one-out errors (near points, features) of the mean.
        rows: the indices of the independent simulations that gave a sample of the noise.
        noise: those samples, of shape (rows, features), at their usual size.
        paired: the parameters nearest the posterior at which both seeds were run.
        differences: the second seed's features there less the first's, at the noise's usual size.
    """

    points: Points
    mean: Experts
    log_scale: GaussianProcess | None
    cover: Tensor
    near: Tensor
    errors: Tensor
    rows: Tensor
    noise: Tensor
    paired: Tensor
    differences: Tensor

    def scales(self, points: Tensor) -> Tensor:
        """Return each feature's noise over its usual size, in a shape that broadcasts to (rows, features)."""
        return scales_at(self.log_scale, points)

    @property
    def is_rough(self) -> bool:
        """Whether the usual error is well above the variation that the emulator explains, as for a fast oscillation."""
        covariance, means = self.covariance(), self.mean(self.near)
        error, signal = (covariance(rows).square().sum(1).median() for rows in (self.errors, means - means.mean(0)))
        return bool(error > _ROUGH * signal)

    @property
    def has_a_pattern_parameter(self) -> bool:
        """Whether some parameter mostly changes the pattern of the noise, as a correlation length does.

        It moves each seed in a direction of its own, which says nothing of an observation. So where it moves the first
        seed, the difference between the two moves back by as much.
        """
        theta, white = self.paired, self.covariance()
        if len(theta) < 2 * theta.shape[1]:
            return False
        back = regress(with_constant(z_scores(theta)), white(self.differences))[0][1:]
        here, inwards, slopes = self.mean(self.points(theta)), (theta.mean(0) - theta).sign(), []
        for step, sign in zip(torch.diag(_STEP * spread(theta)), inwards.T[:, :, None], strict=True):
            slopes.append(((self.mean(self.points(theta + sign * step)) - here) * sign).mean(0) / _STEP)
        forth = white(torch.stack(slopes))
        sizes = forth.square().sum(1)
        return bool(((-(back * forth).sum(1) > sizes / 2) & (sizes > 1)).any())

    @property
    def least_noise(self) -> Tensor:
        """The smallest noise (features,) that is believed."""
        return _least_noise(self.mean(self.near))

    def covariance(self) -> StructuredCovariance:
        """Fit the covariance of the noise to its samples."""
        return StructuredCovariance.of(self.noise, self.least_noise)


def emulate(
    blocks: Blocks, shared: SharedSeeds, independent: Simulations, region: Region | None, periods: Tensor
) -> SeededEmulator:
    """Fit the emulator of some features.

    Args:
        blocks: select and transform the features.
        shared: the simulations with common seeds.
        independent: the successful simulations with seeds of their own.
        region: of the parameters, in which the emulator should be accurate. None is the whole prior.
        periods: of the parameters, with zero for one that is no angle.
    """
    first = shared.first[finite_rows(blocks(shared.first.x))]
    points = Points.of(torch.cat([each.theta[each.round == 0] for each in (shared.first, independent)]), periods)
    values, own = blocks(first.x), blocks(independent.x)
    inputs, radii = points(first.theta), radii_in(first.theta, region)
    near, log_scale = radii <= 1, fit_log_scale(blocks, shared, points, region)
    scales, twin = scales_at(log_scale, points(independent.theta)), twins(independent.theta, first.theta)

    # The process is tuned in units of the noise, which pairs at equal parameters show without it.
    is_paired, floor = (twin >= 0) & finite_rows(own), _least_noise(values[near])
    white = (values - values[near].mean(0)) / (spread(values[near]) / 10)
    if is_paired.sum() >= FEWEST_NEAR:
        differences = ((own - values[twin]) / scales)[is_paired]
        differences = differences[_is_tame(differences)]
        white = StructuredCovariance.of(differences - differences.mean(0), floor)(values - values[near].mean(0))
    judged = white @ leading_axes(white[near], JUDGED)[1]
    is_near = finite_rows(own) & (True if region is None else region.radii(independent.theta) <= 1)
    cover = thinned(torch.cat([inputs[near], points(independent.theta[is_near])]), _MOST_COVERING)
    cells = _modes(cover[:, : len(periods)], inputs[near, : len(periods)])
    interpolator = LocalInterpolators(cells, inputs, radii, judged, _TOLERANCE)

    # The independent simulations, less the first seed's value at their parameters, are samples of the noise.
    if log_scale is not None and is_near.sum() > is_paired.sum():  # distant pairs may have other noise
        is_paired &= is_near
    rows = (is_paired | is_near).nonzero()[:, 0]
    baseline = torch.where(
        (twin[rows] >= 0)[:, None], values[twin[rows]], interpolator.fit(values)[0](points(independent.theta[rows]))
    )
    differences, at = own[rows] - baseline, points(independent.theta[rows])
    log_scale = log_scale and confirmed(log_scale, at, differences, independent.groups[rows])
    samples = differences / scales_at(log_scale, at)
    is_tame = _is_tame(samples)
    offset = samples[is_tame].mean(0)  # which is minus the first seed's own noise
    process, errors = interpolator.fit(values + scales_at(log_scale, inputs) * offset)

    theta, of_pairs = seed_differences(blocks, shared)
    is_close = radii_in(theta, region) <= 1 if len(theta) else theta[:, 0].bool()
    pairs = theta[is_close], of_pairs[is_close] / scales_at(log_scale, points(theta[is_close]))
    noise = rows[is_tame], samples[is_tame] - offset
    return SeededEmulator(points, process, log_scale, cover, inputs[near], errors[near], *noise, *pairs)


def _least_noise(values: Tensor) -> Tensor:
    """Return a floor (features,) under the noise. A constant feature's rounding errors must not pass for a signal."""
    sizes, largest = spread(values), values.abs().amax(0)
    return _LEAST_NOISE * sizes.where(sizes > _ROUNDING * largest, largest)


def _modes(cover: Tensor, shared: Tensor) -> Partition:
    """Part the modes of the `cover`, or of the `shared` points alone if a mode has too few of those for a process."""
    cells = Partition.of(cover)
    return cells if cells.masks(shared).sum(1).min() > 2 * shared.shape[1] else Partition.of(shared)


def _is_tame(samples: Tensor) -> Tensor:
    """Return a mask of the samples of the noise that are not far larger than the rest."""
    sizes = (samples - samples.median(0).values).abs()
    squares = (sizes / sizes.median(0).values.where(sizes.median(0).values > 0, torch.inf)).square().mean(1)
    return squares <= _WILD * squares.median()
