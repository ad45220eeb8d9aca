"""Adam (Kingma and Ba 2015) on plain tensors. Torch's own optimisers take two seconds to import."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

_MOMENTA = 0.8, 0.95  # Adam's decay rates: short memories, for runs of under a hundred steps


class Adam:
    """The Adam optimiser for one tensor of `weights`, which it updates in place.

    `momenta` are the decay rates of the moving averages of the gradient and of its square.
    """

    def __init__(self, weights: Tensor, momenta: tuple[float, float]) -> None:
        self.weights, self.steps, self._momenta = weights, 0, momenta
        self._mean, self._squares = torch.zeros_like(weights), torch.zeros_like(weights)

    def step(self, gradient: Tensor, rate: float) -> None:
        """Take one descent step with the learning rate `rate`."""
        first, second = self._momenta
        self.steps += 1
        self._mean.lerp_(gradient, 1 - first)
        self._squares.mul_(second).addcmul_(gradient, gradient, value=1 - second)
        size = rate * math.sqrt(1 - second**self.steps) / (1 - first**self.steps)
        self.weights.addcdiv_(self._mean, self._squares.add(1e-16).sqrt_(), value=-size)


def minimise(loss: Callable[..., Tensor], start: Sequence[Tensor], steps: int, rate: float) -> list[Tensor]:
    """Minimise a smooth function by Adam, with a learning rate that falls linearly to zero.

    Args:
        loss: takes one argument for each tensor of `start`, and returns a scalar.
        start: the initial arguments, which are not changed.
        steps: the number of steps.
        rate: the initial learning rate.

    Returns:
        The arguments after the last step.
    """
    optimisers = [Adam(value.detach().clone(), _MOMENTA) for value in start]
    for step in range(steps):
        values = [optimiser.weights.detach().requires_grad_() for optimiser in optimisers]
        with torch.enable_grad():
            gradients = torch.autograd.grad(loss(*values), values)
        for optimiser, gradient in zip(optimisers, gradients, strict=True):
            optimiser.step(gradient, rate * (1 - step / steps))
    return [optimiser.weights for optimiser in optimisers]
