"""The gradient of `network.residual_log_prob`, written out.

The networks are so small that autograd's bookkeeping takes longer than their arithmetic. The symbols are those of
`network.py`, and `by_x` is the derivative of the summed log-likelihood by x. Rows come last in every tensor.
"""

import torch
from torch import Tensor

from torchdelfi.core.networks import Layers, Weights
from torchdelfi.estimators.network import Components, Standardised


def residual_gradient(weights: Weights, x: Tensor, r: Tensor) -> Weights:
    """With the shapes of the `weights`. `x` and `r` have shape (members, rows, ·)."""
    noise = Standardised(weights, x, r)
    gradients, by_u = _of_the_mixture(Components(weights, x), noise.u)
    if "scale" in weights:
        gradients["scale"], by_u = _of_the_scale(noise, by_u)
    if "shift" in weights:
        gradients["shift"] = noise.passes["shift"].gradient(by_u.neg_())
    return {part: gradients[part] for part in weights}


def _of_the_scale(noise: Standardised, by_u: Tensor) -> tuple[Layers, Tensor]:
    """The gradient of the covariance's network, and the derivative by the shifted residuals."""
    by_pair = torch.bmm(noise.put.mT, by_u)
    by_scaled = by_u.baddbmm_(noise.take.mT, noise.lower * by_pair)
    by_log_scale = noise.scaled.mul_(by_scaled).add_(1.0).mul_(noise.log_scale == noise.free_log_scale)
    by_output = torch.cat([by_log_scale, by_pair.mul_(noise.taken)], 1)
    return noise.passes["scale"].gradient(by_output), by_scaled.mul_(noise.scale)


def _of_the_mixture(components: Components, u: Tensor) -> tuple[Weights, Tensor]:
    """The gradients of the mixture and of its network, and the derivative by u."""
    z, logits = components.white(u), components.logits
    squares = z * z
    by_logits, by_offsets, by_log_scales = torch.zeros_like(logits), z.mul_(components.scales), 1 - squares
    if logits.shape[1] > 1:
        shares = (logits + torch.add(components.log_scales, squares, alpha=-0.5).sum(2, keepdim=True)).softmax(1)
        by_logits, by_offsets, by_log_scales = shares - logits.softmax(1), by_offsets * shares, by_log_scales * shares
    by_turned = -by_offsets.flatten(1, 2)
    by_lower = torch.bmm(by_turned, u.mT).view_as(components.unit).tril_(-1)
    gradients: Weights = {"mixture": (by_logits.sum((2, 3)), by_offsets.sum(3), by_log_scales.sum(3), by_lower)}
    if components.gate is not None:
        by_log_scales.mul_(components.log_scale == components.free_log_scale)
        gradients["gate"] = components.gate.gradient(torch.cat([by_logits, by_offsets, by_log_scales], 2).flatten(1, 2))
    return gradients, torch.bmm(components.unit.flatten(1, 2).mT, by_turned)
