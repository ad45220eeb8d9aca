"""How a posterior differs between equally good fits of the likelihood, found by reweighting its samples."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.stats.linalg import identity, whitening
from torchdelfi.stats.moments import covariance, quantile, z_scores
from torchdelfi.stats.regression import LeastSquares, quadratic_features

_QUARTILES = 1.35  # the interquartile range of a standard normal, which is the widest that log-weights may have
_LARGEST_WEIGHT = 3.0  # in nats above the median, so that one sample in a tail does not decide
_FEWEST_INFORMED = 0.5  # parameters; a likelihood that informs fewer has next to no width to measure a shift by
_MOST_CURVED = 4  # parameters, up to which a regression of the changes is quadratic
_FEWEST_POINTS, _POINTS_A_TERM = 30, 4  # of that regression


@dataclass(frozen=True, eq=False)
class Variation:
    """The change in a posterior under each member of a fit.

    Attributes:
        shifts: of its mean, in whitened coordinates, with shape (members, parameters).
        marginal_shifts: likewise, in units of each parameter's standard deviation.
        nats: the KL divergence (members,) between the Gaussians with the two means and covariances.
    """

    shifts: Tensor
    marginal_shifts: Tensor
    nats: Tensor

    @classmethod
    def of(cls, changes: Tensor, points: Tensor) -> "Variation":
        """Reweight samples (rows, parameters) by each member's `changes` (members, rows) of the log-likelihood.

        A change that is too large for reweighting is scaled down first, and its effect is scaled up again.
        """
        varied = points[:, points.amax(0) > points.amin(0)]  # a discrete parameter may be certain
        z = (varied - varied.mean(0)) @ whitening(covariance(varied)).T if varied.numel() else varied
        factors = ((quantile(changes.T, 0.75) - quantile(changes.T, 0.25)) / _QUARTILES).clamp_min(1.0)
        centred = (changes - changes.median(1, keepdim=True).values) / factors[:, None]
        weights = centred.clamp_max(_LARGEST_WEIGHT).softmax(1)
        shifts = weights @ z
        covariances = (z.T * weights[:, None]) @ z - shifts[:, :, None] * shifts[:, None]
        ratios = torch.linalg.eigvalsh(covariances + 1e-3 * identity(z.shape[1], z))
        nats = (shifts.square().sum(1) + (ratios - 1 - ratios.log()).sum(1)) / 2
        return cls(shifts * factors[:, None], weights @ z_scores(points) * factors[:, None], nats * factors.square())


def smoothed_changes(changes: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    """Evaluate costly `changes` at a few of the samples, and return their regression at all: (members, rows).

    A sum over many objects has a narrow posterior, across which a member's error is nearly linear.
    """
    terms = quadratic_features(z_scores(points), products=points.shape[1] <= _MOST_CURVED)
    count = max(_FEWEST_POINTS, _POINTS_A_TERM * terms.shape[1])
    return (terms @ LeastSquares(terms[:count]).coefficients(changes(points[:count]).T)).T


def informed_parameters(log_likelihood: Tensor, log_posterior: Tensor) -> float:
    """Return the effective number of parameters that a likelihood constrains, from its values at posterior samples.

    That is tr(F C) for a Fisher matrix F and a Gaussian posterior of covariance C, as in Handley and Lemos (2019).
    """
    return max(_FEWEST_INFORMED, 2 * float(torch.cov(torch.stack([log_likelihood, log_posterior]))[0, 1]))
