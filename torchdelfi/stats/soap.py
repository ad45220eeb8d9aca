"""SOAP (Vyas et al. 2024): Adam in the eigenbasis of Shampoo's preconditioner.

It reaches a precise fit in far fewer steps than Adam, which matters where an element's noise is a small part of its
range. The perceptrons that it trains have a matrix of shape (members, outputs, 1 + inputs) for each layer.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Protocol

import torch
from torch import Tensor

from torchdelfi.core.seeding import Random
from torchdelfi.stats.linalg import identity

_MOMENTUM, _SQUARES_MOMENTUM = 0.9, 0.98  # decay rates: short memories, for runs of some hundred steps
_REFRESH = 20  # steps between two eigendecompositions, which cost several steps each
_WARMING_STEPS = 10  # the warm-up of the learning rate


class Optimiser(Protocol):
    """An optimiser that updates its `weights` in place by gradient ascent."""

    weights: Tensor

    def step(self, gradient: Tensor, rate: float, decay: float) -> None:
        """Take one ascent step with the learning rate `rate` and the weight decay `decay`."""


class Soap:
    """The SOAP optimiser for a batch of weight matrices (members, rows, columns), which it updates in place."""

    def __init__(self, weights: Tensor) -> None:
        self.weights, self._steps = weights, 0
        self._mean, self._squares = torch.zeros_like(weights), torch.zeros_like(weights)
        self._bases = [identity(size, weights).repeat(len(weights), 1, 1) for size in weights.shape[1:]]
        self._moments = [torch.zeros_like(basis) for basis in self._bases]

    def step(self, gradient: Tensor, rate: float, decay: float = 0.0) -> None:
        """Take one ascent step, with decoupled weight decay: the weights shrink by the fraction `decay` × `rate`."""
        gradient = gradient.nan_to_num(0.0, 0.0, 0.0)
        for moment, side in zip(self._moments, (gradient, gradient.mT), strict=True):
            moment.baddbmm_(side, side.mT, beta=_SQUARES_MOMENTUM)
        if self._steps % _REFRESH == 0 or self._steps == _REFRESH // 4:  # the first gradient spans few directions
            self._turn()
        self._steps += 1
        left, right = self._bases
        turned = torch.bmm(torch.bmm(left.mT, gradient), right)
        self._mean.lerp_(turned, 1 - _MOMENTUM)
        self._squares.lerp_(turned.square(), 1 - _SQUARES_MOMENTUM)
        size = rate * (1 - _SQUARES_MOMENTUM**self._steps) ** 0.5 / (1 - _MOMENTUM**self._steps)
        direction = torch.bmm(left, self._mean / (self._squares + 1e-14).sqrt_())
        self.weights.baddbmm_(direction, right.mT, beta=1 - rate * decay, alpha=size)

    def _turn(self) -> None:
        """Recompute the preconditioner's eigenbases, and rotate Adam's moments into them."""
        bases = [torch.linalg.eigh(moment.double()).eigenvectors.float() for moment in self._moments]
        left, right = (old.mT @ new for old, new in zip(self._bases, bases, strict=True))
        self._mean, self._squares = left.mT @ self._mean @ right, left.square().mT @ self._squares @ right.square()
        self._bases = bases


def perceptron(members: int, sizes: Sequence[int], random: Random) -> tuple[Tensor, ...]:
    """Initialise an ensemble of multilayer perceptrons whose outputs start at zero.

    Args:
        members: the number of networks.
        sizes: the number of inputs, of units in each hidden layer, and of outputs.
        random: draws the weights.

    Returns:
        A matrix (members, outputs, 1 + inputs) for each layer. Its first column is the bias.
    """
    *hidden, last = (random.normal(members, out, 1 + size).float() / math.sqrt(size) for size, out in pairwise(sizes))
    return (*hidden, torch.zeros_like(last))


def outputs(layers: Sequence[Tensor], inputs: Tensor) -> Tensor:
    """Evaluate perceptrons with SiLU activations, from (members, inputs, rows) to (members, outputs, rows)."""
    for place, layer in enumerate(layers):
        inputs = torch.baddbmm(layer[..., :1], layer[..., 1:], torch.nn.functional.silu(inputs) if place else inputs)
    return inputs


def schedule(step: int, steps: int) -> float:
    """Return the factor on the learning rate at `step`: a short warm-up, and a linear decay to zero at `steps`."""
    return min(1.0, (step + 1) / _WARMING_STEPS) * (1 - step / steps)


def ascend(
    layers: Sequence[Tensor],
    objective: Callable[[Sequence[Tensor]], Tensor],
    steps: int,
    rate: float,
    decay: float = 0,
    others: Sequence[Optimiser] = (),
) -> None:
    """Maximise a stochastic objective by SOAP, updating the layers in place.

    Args:
        layers: each of shape (members, rows, columns).
        objective: takes the layers, and then the weights of the `others`. It draws a new batch at each call, and sums
            over the members.
        steps: the number of steps.
        rate: the highest learning rate.
        decay: the weight decay per unit of the learning rate.
        others: the optimisers of further weights, for which SOAP would cost too much.
    """
    optimisers = [*map(Soap, layers), *others]
    for step in range(steps):
        leaves = [optimiser.weights.detach().requires_grad_() for optimiser in optimisers]
        with torch.enable_grad():
            gradients = torch.autograd.grad(objective(leaves), leaves)
        for optimiser, gradient in zip(optimisers, gradients, strict=True):
            optimiser.step(gradient, rate * schedule(step, steps), decay)
