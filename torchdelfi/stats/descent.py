"""Minimising a smooth function of a few numbers. Torch's own optimisers take two seconds to import."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

_MOMENTUM, _SQUARES_MOMENTUM = 0.8, 0.95  # short memories, for runs of under a hundred steps


def minimise(loss: Callable[..., Tensor], start: Sequence[Tensor], steps: int, rate: float) -> list[Tensor]:
    """The arguments after so many steps of Adam, whose rate falls in a line to zero."""
    values = [value.clone().requires_grad_() for value in start]
    means, squares = ([torch.zeros_like(value) for value in start] for _ in range(2))
    for step in range(1, steps + 1):
        with torch.enable_grad():
            gradients = torch.autograd.grad(loss(*values), values)
        size = rate * (1 - (step - 1) / steps) * (1 - _SQUARES_MOMENTUM**step) ** 0.5 / (1 - _MOMENTUM**step)
        for value, gradient, mean, square in zip(values, gradients, means, squares, strict=True):
            mean.lerp_(gradient, 1 - _MOMENTUM)
            square.lerp_(gradient.square(), 1 - _SQUARES_MOMENTUM)
            value.detach().sub_(size * mean / (square.sqrt() + 1e-8))
    return [value.detach() for value in values]
