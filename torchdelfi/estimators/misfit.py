"""A score test (after Breusch and Pagan 1979) of whether a network could improve on the Gaussian trend."""

import math

import torch
from scipy import stats
from torch import Tensor

from torchdelfi.core.seeding import Random
from torchdelfi.core.tensors import thinned
from torchdelfi.estimators import network
from torchdelfi.estimators.protocol import Examples
from torchdelfi.stats.moments import z_scores
from torchdelfi.stats.regression import with_constant

_FARTHEST = 8.0  # residuals are clipped at this many standard deviations
_FARTHEST_MOMENT = 3.0  # so are their powers, as one extreme value would otherwise pass for a trend
_WAVES, _WAVENUMBER = 48, 2.0  # the number and frequency of the Fourier features: about a period across the prior
_ROWS_A_FUNCTION = 4  # with fewer rows for each feature, the chi-square approximation fails
_FALSE_ALARM = 0.01  # the significance level; a false alarm costs only the time of a needless fit
_LEAST_SHARE = 2e-3  # of a moment's variance; explaining less would gain nothing, however significant it is


def noise_varies(examples: Examples, random: Random) -> bool:
    """Test whether the first three moments of the trend's residuals depend on theta. The rows must be independent."""
    trend = examples.start.trend
    white = thinned(examples.start.residuals) @ trend.whiten[0].T
    return moments_vary(trend.inputs(thinned(examples.theta)), white, random)


def moments_vary(inputs: Tensor, white: Tensor, random: Random) -> bool:
    """Test whether the first three moments of standardised residuals depend on the parameters.

    Each moment, and the products of pairs of residuals, are regressed on linear, quadratic and random Fourier features
    of the parameters. The explained sums of squares are compared with Bonferroni-corrected chi-square thresholds.

    Args:
        inputs: the scaled parameters, of shape (rows, inputs).
        white: residuals with unit variance, of shape (rows, summaries). The rows must be independent.
        random: draws the Fourier features.
    """
    x, z, size = z_scores(inputs), white.clamp(-_FARTHEST, _FARTHEST), len(inputs)
    row, column = network.pairs(z.shape[1], z.device)
    moments = z_scores(torch.cat([z, z**2, z**3 - 3 * z, z[:, row] * z[:, column]], 1))
    moments = z_scores(moments.clamp(-_FARTHEST_MOMENT, _FARTHEST_MOMENT))
    phases = x @ random.normal(x.shape[1], _WAVES) * _WAVENUMBER / x.shape[1] ** 0.5
    waves = torch.cos(phases + 2 * math.pi * random.uniform(_WAVES))
    functions = torch.linalg.qr(with_constant(torch.cat([x, x**2, waves], 1))[:, : size // _ROWS_A_FUNCTION]).Q[:, 1:]
    kurtosis, means_and_variances = (moments.square().square().mean(0) - 3).clamp_min(0), slice(2 * z.shape[1])
    chance = _FALSE_ALARM / moments.shape[1]

    def is_real(chi_square: Tensor, freedom: int, widening: Tensor) -> bool:
        """Test whether any statistic exceeds the threshold of a chi-square with `widening` times the variance."""
        scale = widening.numpy(force=True)
        by_chance = scale * stats.chi2.isf(chance, freedom / scale)
        return bool((chi_square.numpy(force=True) > by_chance.clip(min=freedom + _LEAST_SHARE * size)).any())

    # Test the linear and quadratic features, and then all: on each moment, and on the means and variances jointly.
    for some in (functions[:, : 2 * x.shape[1]], functions):
        explained, count = (some.T @ moments).square().sum(0), some.shape[1]
        # A round's few outlying rows have high leverage, and so pass their moments' heavy tails on to the statistic.
        widening = 1 + kurtosis * some.square().sum(1).square().sum() / (2 * count)
        together = explained[means_and_variances].sum(), 2 * z.shape[1] * count, widening[means_and_variances].mean()
        if is_real(explained, count, widening) or is_real(*together):
            return True
    return False
