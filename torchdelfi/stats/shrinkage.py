"""Empirical Bayes shrinkage of estimates with unit noise, under a scale mixture of normals (Stephens 2017)."""

import torch
from torch import Tensor

from torchdelfi.stats import wavelets

_VARIANCES = (0.0, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 1e3, 1e4, 1e6, 1e9, 1e13)  # of the prior's components
_EM_STEPS = 30  # the shrinkage settles long before the mixture's weights do
_FEWEST_SMOOTHED, _LEVELS = 64, 2  # features; and the finest wavelet levels, which each get a prior of their own
_LEAD = 5.0  # nats, by which those further priors may raise the marginal likelihood by chance


def denoised(loadings: Tensor) -> Tensor:
    """Return the posterior means of estimates (features, columns) with unit noise, under a prior for each column.

    The prior is a scale mixture of zero-mean normals, whose weights are fitted to the column by EM. A sparse signal
    thus loses the noise of all the other features, and a faint, dense one is shrunk evenly.
    """
    return _shrunk(loadings)[0]


def smoothed(loadings: Tensor) -> Tensor:
    """Return the estimates `denoised` as they stand or in a wavelet basis, whichever is likelier for each column.

    A column that varies smoothly along the features, as a spectrum's slope does, has few large wavelet coefficients
    (Johnstone and Silverman 2005). Both bases are orthonormal, so their marginal likelihoods can be compared.
    """
    plain, evidence = _shrunk(loadings)
    if len(loadings) < _FEWEST_SMOOTHED:
        return plain
    *details, coarse = wavelets.transform(loadings)
    levels = [_shrunk(each) for each in (*details[:_LEVELS], torch.cat([*details[_LEVELS:], coarse]))]
    shrunk = torch.cat([each for each, _ in levels]).split([len(each) for each in (*details, coarse)])
    is_smooth = sum(own for _, own in levels) > evidence + _LEAD
    return torch.where(is_smooth, wavelets.inverse(shrunk), plain)


def _shrunk(loadings: Tensor) -> tuple[Tensor, Tensor]:
    """Return the result of `denoised`, and each column's log marginal likelihood up to a constant for each feature."""
    variances = 1 + loadings.new_tensor(_VARIANCES)[:, None]
    log_likelihoods = -0.5 * (loadings.T.contiguous().square()[:, None] / variances + variances.log())
    likelihoods = (log_likelihoods - log_likelihoods.amax(1, keepdim=True)).clamp_min(-60).exp()
    mixture = loadings.new_ones(loadings.shape[1], 1, len(variances))  # each column's weights
    for _ in range(_EM_STEPS - 1):
        shares = torch.bmm(torch.bmm(mixture, likelihoods).reciprocal_(), likelihoods.mT)
        mixture = shares.mul_(mixture).add_(1e-12 * len(loadings))  # their sum does not matter
    totals = torch.bmm(mixture, likelihoods)
    kept = (torch.bmm(mixture * (1 - 1 / variances.T), likelihoods) / totals)[:, 0].T
    return loadings * kept, ((totals / mixture.sum(2, keepdim=True)).log()[:, 0] + log_likelihoods.amax(1)).sum(1)


def signal_shares(squares: Tensor, variances: Tensor) -> Tensor:
    """Return the Wiener shrinkage factor, signal / (signal + noise), of coefficients with unit noise.

    Args:
        squares: the squared coefficients, of shape (rows, columns).
        variances: the relative prior variance of each row's true values, of shape (rows,). Each column multiplies them
            by its own amplitude, which is fitted by maximum marginal likelihood on a grid.

    Returns:
        The factors, of shape (rows, columns).
    """
    amplitudes = torch.logspace(-3, 16, 58, dtype=squares.dtype, device=squares.device) / variances[0]
    totals = 1 + amplitudes[:, None] * variances
    best = (totals.log().sum(1, keepdim=True) + totals.reciprocal() @ squares).argmin(0)
    return 1 - totals[best].reciprocal().T
