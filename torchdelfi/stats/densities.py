"""Arithmetic on log densities."""

import math

import torch
from torch import Tensor

LOG_2PI = math.log(2 * math.pi)
_NEGLIGIBLE = -40.0  # the logarithm of a term that is lost to rounding when added to one in double precision


def standard_normal_log_prob(z: Tensor) -> Tensor:
    """Return the standard multivariate normal log density of `z` (..., dimensions), of shape (...)."""
    return -0.5 * (z.square().sum(-1) + z.shape[-1] * LOG_2PI)


def log_sum_exp(values: Tensor, dim: int) -> Tensor:
    """Return log(sum(exp(values))) along `dim`.

    Negligible terms are raised to a floor. Torch's own function lets them underflow, which is slow if there are many.
    """
    top = values.detach().amax(dim, keepdim=True)
    shares = torch.nn.functional.threshold(values - top.nan_to_num(0.0, 0.0, 0.0), _NEGLIGIBLE, _NEGLIGIBLE).exp()
    return shares.sum(dim).log() + top.squeeze(dim)


def log_mean_exp(values: Tensor, dim: int = 0) -> Tensor:
    """Return log(mean(exp(values))) along `dim`, without overflow."""
    return values.logsumexp(dim) - math.log(values.shape[dim])
