"""The gradient of `network.residual_log_prob`, written out.

The networks are so small that autograd's bookkeeping takes longer than their arithmetic. The symbols are those of
`network.py`, and `by_x` is the derivative of the summed log-likelihood by x. Rows come last in every tensor.
"""

import torch
from torch import Tensor

from torchdelfi.core.networks import Pass, Weights
from torchdelfi.core.tensors import identity
from torchdelfi.estimators.network import limited, pair_matrices


def residual_gradient(weights: Weights, x: Tensor, r: Tensor) -> Weights:
    """With the shapes of the `weights`. `x` and `r` have shape (members, rows, ·)."""
    passes = {part: Pass(layers, x) for part, layers in weights.items() if part != "mixture"}
    u = r.mT.contiguous()
    if "shift" in passes:
        u = u - passes["shift"].output
    if "scale" in passes:
        gradients, by_u = _scaled(weights, passes, u)
    else:
        gradients, by_u = _mixed(weights, passes, u)
    if "shift" in passes:
        gradients["shift"] = passes["shift"].gradient(by_u.neg_())
    return {part: gradients[part] for part in weights}


def _scaled(weights: Weights, passes: dict[str, Pass], shifted: Tensor) -> tuple[Weights, Tensor]:
    """The gradients of the covariance's network and of the mixture, and the derivative by the shifted residuals."""
    members, size, _ = shifted.shape
    take, put = pair_matrices(members, size, shifted.device)
    free_log_scale, lower = passes["scale"].output.split([size, take.shape[1]], 1)
    log_scale = limited(free_log_scale)
    scale = log_scale.exp()
    scaled = shifted * scale
    taken = torch.bmm(take, scaled)
    gradients, by_u = _mixed(weights, passes, torch.baddbmm(scaled, put, lower * taken))

    by_pair = torch.bmm(put.mT, by_u)
    by_scaled = by_u.baddbmm_(take.mT, lower * by_pair)
    by_log_scale = scaled.mul_(by_scaled).add_(1.0).mul_(log_scale == free_log_scale)
    gradients["scale"] = passes["scale"].gradient(torch.cat([by_log_scale, by_pair.mul_(taken)], 1))
    return gradients, by_scaled.mul_(scale)


def _mixed(weights: Weights, passes: dict[str, Pass], u: Tensor) -> tuple[Weights, Tensor]:
    """The gradients of the mixture and of its network, and the derivative by u."""
    logits, offsets, log_scales, lower = weights["mixture"]
    count, size = offsets.shape[1:]
    logits, offsets, log_scales = logits[..., None, None], offsets[..., None], log_scales[..., None]
    if "gate" in passes:
        logit, offset, free_log_scale = passes["gate"].output.unflatten(1, (count, -1)).split([1, size, size], 2)
        log_scale = limited(free_log_scale)
        logits, offsets, log_scales = logits + logit, offsets + offset, log_scales + log_scale
    unit, scales = lower.tril(-1).add_(identity(size, lower)).flatten(1, 2), log_scales.exp()
    z = torch.bmm(unit, u).unflatten(1, (count, size)).sub_(offsets).mul_(scales)

    squares = z * z
    shares = (logits + torch.add(log_scales, squares, alpha=-0.5).sum(2, keepdim=True)).softmax(1)
    by_logits = shares - logits.softmax(1)
    by_offsets = z.mul_(scales).mul_(shares)
    by_log_scales = torch.addcmul(shares, shares, squares, value=-1)
    by_turned = -by_offsets.flatten(1, 2)
    by_lower = torch.bmm(by_turned, u.mT).view_as(lower).tril_(-1)
    gradients: Weights = {"mixture": (by_logits.sum((2, 3)), by_offsets.sum(3), by_log_scales.sum(3), by_lower)}
    if "gate" in passes:
        by_output = torch.cat([by_logits, by_offsets, by_log_scales.mul_(log_scale == free_log_scale)], 2)
        gradients["gate"] = passes["gate"].gradient(by_output.flatten(1, 2))
    return gradients, torch.bmm(unit.mT, by_turned)
