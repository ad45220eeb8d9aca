"""A quick score test of whether a network could improve on the Gaussian trend."""

import math

import torch
from scipy import stats

from torchdelfi.core.seeding import Random
from torchdelfi.core.tensors import thinned, with_constant, z_scores
from torchdelfi.estimators import network
from torchdelfi.estimators.protocol import Examples

_FARTHEST = 8.0  # standard deviations at which a residual is clipped
_WAVES, _WAVENUMBER = 48, 2.0  # random cosines of the parameters, with about a period across the prior
_ROWS_A_FUNCTION = 4  # with fewer, the chi-square approximation fails
_FALSE_ALARM = 0.01  # which costs only the time of a needless fit
_LEAST_SHARE = 2e-3  # of a moment's variance; explaining less would gain nothing, however sure it is


def noise_varies(examples: Examples, random: Random) -> bool:
    """Whether the first three moments of the trend's residuals depend on theta. The rows must be independent."""
    trend, theta = examples.start.trend, thinned(examples.theta)
    z = (thinned(examples.start.residuals) @ trend.whiten[0].T).clamp(-_FARTHEST, _FARTHEST)
    x, size, (row, column) = z_scores(trend.inputs(theta)), len(theta), network.pairs(z.shape[1], z.device)
    moments = z_scores(torch.cat([z, z**2, z**3 - 3 * z, z[:, row] * z[:, column]], 1))
    phases = x @ random.normal(x.shape[1], _WAVES) * _WAVENUMBER / x.shape[1] ** 0.5
    waves = torch.cos(phases + 2 * math.pi * random.uniform(_WAVES))
    functions = with_constant(torch.cat([x, x**2, waves], 1))[:, : size // _ROWS_A_FUNCTION]
    explained = (torch.linalg.qr(functions).Q.T @ moments).square().cumsum(0)
    # First the smooth functions, and then all: on the worst moment, and on the means and variances at once.
    for count in {min(2 * x.shape[1], len(explained) - 1), len(explained) - 1}:
        alone, together = float(explained[count].max()), float(explained[count, : 2 * z.shape[1]].sum())
        for chi_square, freedom in ((alone, count), (together, 2 * z.shape[1] * count)):
            by_chance = stats.chi2.isf(_FALSE_ALARM / moments.shape[1], freedom)
            if chi_square > max(by_chance, freedom + _LEAST_SHARE * size):
                return True
    return False
