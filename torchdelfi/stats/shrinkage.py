"""Empirical Bayes shrinkage of estimates with unit noise, under a scale mixture of normals (Stephens 2017)."""

import torch
from torch import Tensor

_VARIANCES = (0.0, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 1e3, 1e4, 1e6, 1e9, 1e13)  # that true values may have
_EM_STEPS = 30  # the shrinkage settles long before the mixture's weights do


def denoised(loadings: Tensor, known: Tensor) -> tuple[Tensor, bool]:
    """The expected true values of columns whose entries have unit noise, and whether `known` directions helped.

    Each column's entries are taken as draws from a mixture of Gaussians of many widths, whose weights are fitted. A
    signal in few features thus loses the noise of all the others, and a faint one in many is shrunk evenly.
    """
    plain, error = _shrunk(loadings)
    if not known.shape[1]:
        return plain, False
    inside = known @ (known.T @ loadings)
    outside, error_outside = _shrunk(loadings - inside)
    guided = bool(error_outside + known.shape[1] * loadings.shape[1] < error)
    return inside + outside if guided else plain, guided


def _shrunk(loadings: Tensor) -> tuple[Tensor, Tensor]:
    """Also returns the expected squared error that remains."""
    variances = 1 + loadings.new_tensor(_VARIANCES)[:, None]
    log_likelihoods = -0.5 * (loadings.T.contiguous().square()[:, None] / variances + variances.log())
    likelihoods = (log_likelihoods - log_likelihoods.amax(1, keepdim=True)).clamp_min(-60).exp()
    mixture = loadings.new_ones(loadings.shape[1], 1, len(variances))  # each column's weights
    for _ in range(_EM_STEPS - 1):
        shares = torch.bmm(torch.bmm(mixture, likelihoods).reciprocal_(), likelihoods.mT)
        mixture = shares.mul_(mixture).add_(1e-12 * len(loadings))  # their sum does not matter
    kept = (torch.bmm(mixture * (1 - 1 / variances.T), likelihoods) / torch.bmm(mixture, likelihoods))[:, 0].T
    return loadings * kept, kept.sum()


def signal_shares(squares: Tensor, variances: Tensor) -> Tensor:
    """For each column of squared coefficients with unit noise, the share that is signal.

    Their true values have the prior `variances`, one for each row, times the amplitude that is likeliest.
    """
    amplitudes = torch.logspace(-3, 16, 58, dtype=squares.dtype, device=squares.device) / variances[0]
    totals = 1 + amplitudes[:, None] * variances
    best = (totals.log().sum(1, keepdim=True) + totals.reciprocal() @ squares).argmin(0)
    return 1 - totals[best].reciprocal().T
