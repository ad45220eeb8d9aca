"""Arithmetic on log densities."""

import math

import torch
from torch import Tensor

LOG_2PI = math.log(2 * math.pi)
_NEGLIGIBLE = -40.0  # the logarithm of a share that double precision cannot add to one


def standard_normal_log_prob(z: Tensor) -> Tensor:
    return -0.5 * (z.square().sum(-1) + z.shape[-1] * LOG_2PI)


def log_sum_exp(values: Tensor, dim: int) -> Tensor:
    """For many terms that are negligible, where torch's own is slow: it lets them underflow."""
    top = values.detach().amax(dim, keepdim=True)
    shares = torch.nn.functional.threshold(values - top.nan_to_num(0.0, 0.0, 0.0), _NEGLIGIBLE, _NEGLIGIBLE).exp()
    return shares.sum(dim).log() + top.squeeze(dim)


def log_mean_exp(values: Tensor, dim: int = 0) -> Tensor:
    return values.logsumexp(dim) - math.log(values.shape[dim])
