"""Training a torch module by stochastic gradient descent, with early stopping (Prechelt 1998)."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

_CHECK_EVERY = 25  # steps between two evaluations of the held-out loss
_MOST_CHECKS = 160  # the limit on those evaluations, which is seldom reached
_DROPS, _DROP = 2, 3.0  # how often and by what factor the learning rate falls, before a stall ends the training


@torch.enable_grad()
def train_module(
    module: nn.Module,
    optimiser: torch.optim.Optimizer,
    batch_loss: Callable[[], Tensor],
    held_out_loss: Callable[[], float],
    patience: int,
    longest_gradient: float,
) -> float:
    """Train a module in place, and leave it with the weights that did best on held-out rows.

    Args:
        module: whose state holds all that the optimiser changes.
        optimiser: its first group of parameters has its gradient clipped.
        batch_loss: draws a new batch of training rows at each call.
        held_out_loss: is called without gradients, with the module in evaluation mode.
        patience: the number of checks without a new best loss that count as a stall.
        longest_gradient: the norm to which a gradient is clipped. A step with NaN is skipped.

    Returns:
        The best held-out loss, which is infinite if none was a number.
    """
    record, best, stalled, drops = math.inf, copy.deepcopy(module.state_dict()), 0, 0
    for _ in range(_MOST_CHECKS):
        module.eval()
        with torch.no_grad():
            loss = held_out_loss()
        if loss < record:
            record, best, stalled = loss, copy.deepcopy(module.state_dict()), 0
        elif (stalled := stalled + 1) == patience:
            if drops == _DROPS:
                break
            stalled, drops = 0, drops + 1
            for group in optimiser.param_groups:
                group["lr"] /= _DROP
        module.train()
        for _ in range(_CHECK_EVERY):
            optimiser.zero_grad()
            batch_loss().backward()
            if nn.utils.clip_grad_norm_(optimiser.param_groups[0]["params"], longest_gradient).isfinite():
                optimiser.step()
    module.load_state_dict(best)
    module.eval().zero_grad()
    return record
