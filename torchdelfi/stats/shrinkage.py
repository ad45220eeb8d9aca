"""Empirical Bayes shrinkage of estimates with unit noise, under a scale mixture of normals (Stephens 2017)."""

import torch
from torch import Tensor

_VARIANCES = (0.0, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 1e3, 1e4, 1e6, 1e9, 1e13)  # of the prior's components
_EM_STEPS = 30  # the shrinkage settles long before the mixture's weights do


def denoised(loadings: Tensor, known: Tensor) -> tuple[Tensor, bool]:
    """Return the posterior means of noisy estimates, under an empirical Bayes prior for each column.

    The prior is a scale mixture of zero-mean normals, whose weights are fitted to the column. A sparse signal thus
    loses the noise of all the other features, and a faint, dense one is shrunk evenly.

    Args:
        loadings: estimates with unit noise, of shape (features, columns).
        known: orthonormal directions (features, any) in which the signal may lie. The component along them is left
            unshrunk if that lowers the expected squared error.

    Returns:
        The posterior means (features, columns), and whether the `known` directions were used.
    """
    plain, error = _posterior_means(loadings)
    if not known.shape[1]:
        return plain, False
    inside = known @ (known.T @ loadings)
    outside, error_outside = _posterior_means(loadings - inside)
    guided = bool(error_outside + known.shape[1] * loadings.shape[1] < error)
    return inside + outside if guided else plain, guided


def _posterior_means(loadings: Tensor) -> tuple[Tensor, Tensor]:
    """Fit each column's prior by EM. Return the posterior means, and an estimate of their total squared error."""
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
