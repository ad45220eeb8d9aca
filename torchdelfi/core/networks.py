"""Small networks, trained side by side, each with its own fold of the rows held out.

Weights are plain tensors whose first axis runs over the members, so one batched product serves them all.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.core.seeding import Random

Layers = tuple[Tensor, ...]  # a linear skip, then each layer's matrix and bias
Weights = dict[str, Layers]
Score = Callable[[Weights, Tensor], Tensor]  # the log-likelihood of rows (members, batch)

FOLDS = 5
_BATCHES = 96, 256  # the least and the most rows in a step
_RATE = 6e-3
_CHECK_EVERY = 25
_PATIENCE = 6  # checks
MOST_STEPS = 6000
_MOST_CHECKED = 2000  # rows of each fold


def new_layers(
    inputs: int, hidden: Sequence[int], outputs: int, members: int, random: Random, linear: int = 0
) -> Layers:
    """A network whose output starts at zero. After its `inputs` come `linear` more, which only the skip sees."""

    def zeros(rows: int, columns: int) -> Tensor:
        return torch.zeros(members, rows, columns, dtype=torch.float32, device=random.device)

    layers = [zeros(inputs + linear, outputs)]
    for before, after in zip([inputs, *hidden], hidden, strict=False):
        layers += [random.normal(members, before, after).float() / math.sqrt(before)]
        layers += [0.5 * random.normal(members, 1, after).float()]
    return (*layers, zeros(hidden[-1], outputs), zeros(1, outputs))


def forward(layers: Layers, x: Tensor) -> Tensor:
    """From (members, rows, inputs) to (members, rows, outputs)."""
    skip, *hidden, matrix, bias = layers
    h = x[..., : hidden[0].shape[1]]
    for weight, offset in zip(hidden[::2], hidden[1::2], strict=True):
        h = torch.nn.functional.hardswish(torch.baddbmm(offset, h, weight))
    return torch.baddbmm(torch.baddbmm(bias, h, matrix), x[..., : skip.shape[1]], skip)


def sparsity(layers: Layers) -> Tensor | float:
    """A group penalty that lets a network ignore whole inputs and leave whole outputs constant."""
    skip, first, *middle, last, _ = layers
    groups = first.square().sum(2), last.square().sum(1), skip.square()
    return sum(((group + 1e-6).sqrt().sum() for group in groups), 0.1 * sum(m.square().sum() for m in middle[1::2]))


@dataclass(frozen=True, eq=False)
class Folds:
    """Each member's training and held-out rows. Short folds are padded by repeating rows."""

    training: Tensor
    heldout: Tensor
    size: int

    @classmethod
    def of(cls, size: int, random: Random) -> "Folds":
        width = math.ceil(size / FOLDS)
        order = random.permutation(size)
        parts = [order[fold::FOLDS] for fold in range(FOLDS)]
        rests = [torch.cat(parts[:fold] + parts[fold + 1 :]) for fold in range(FOLDS)]
        heldout = torch.stack([part.repeat(2)[:width] for part in parts])
        return cls(torch.stack([rest[: size - width] for rest in rests]), heldout, size)

    @torch.no_grad()
    def scores(self, score: Score, weights: Weights) -> Tensor:
        """Each row's log-likelihood under the member that did not train on it."""
        values = torch.cat([score(weights, rows) for rows in self.heldout.split(4096, 1)], 1)
        scores = values.new_empty(self.size)
        scores[self.heldout] = values
        return scores.double()


def gains(new: Tensor, old: Tensor, sigmas: float = 2.0) -> bool:
    """Whether held-out scores have risen by more than chance, and by enough to matter."""
    change = (new - old).nan_to_num(-10.0).clamp(-10.0, 10.0)
    return bool(change.mean() > max(2e-3, sigmas * float(change.std()) / math.sqrt(len(change))))


@torch.enable_grad()
def descend(
    start: Weights,
    score: Score,
    penalty: Callable[[Weights], Tensor | float],
    folds: Folds,
    random: Random,
    steps: int = MOST_STEPS,
) -> tuple[Weights, list[float]]:
    """Adam on the penalised log-likelihood. Returns the best running average of the weights, and the held-out curve.

    The rate drops twice, when the held-out score stalls or the steps run short. A run that never beat its start ends
    at the first stall.
    """
    shapes = [tensor.shape for layers in start.values() for tensor in layers]

    def unpacked(vector: Tensor) -> Weights:
        parts = (part.view(s) for part, s in zip(vector.split([s.numel() for s in shapes]), shapes, strict=True))
        return {name: tuple(next(parts) for _ in layers) for name, layers in start.items()}

    def check(vector: Tensor) -> float:
        with torch.no_grad():
            values = score(unpacked(vector), folds.heldout[:, :_MOST_CHECKED])
        return float(values.nan_to_num(-1e30).clamp_min(values.nanmedian() - 50).mean())

    best = torch.cat([tensor.reshape(-1) for layers in start.values() for tensor in layers])
    current, average = best.clone().requires_grad_(), best.clone()
    optimiser = torch.optim.Adam([current], lr=_RATE, betas=(0.9, 0.99), fused=True)
    members, size = folds.training.shape
    batch = min(max(size // 16, _BATCHES[0]), _BATCHES[1])
    curve = [check(best)]
    record, stalled, drops = curve[0], 0, 0
    for step in range(1, steps + 1):
        rows = folds.training.gather(1, random.integers(size, (members, batch)))
        weights = unpacked(current)
        loss = penalty(weights) / size - score(weights, rows).mean(1).sum()
        (gradient,) = torch.autograd.grad(loss, current)
        current.grad = gradient.nan_to_num_(0.0, 0.0, 0.0) / (gradient.norm() / (2 * members)).clamp_min(1.0)
        optimiser.step()
        average.lerp_(current.detach(), max(0.02, 4 / (step + 4)))
        if step % _CHECK_EVERY:
            continue
        curve.append(check(average))
        stalled = 0 if curve[-1] > record + 1e-3 else stalled + 1
        record = record if stalled else curve[-1]
        if curve[-1] >= max(curve):
            best = average.clone()
        if stalled >= _PATIENCE + len(curve) // 16 or step > steps * (0.7 + 0.15 * drops):
            if drops == 2 or record < curve[0] + 5e-3:
                break
            stalled, drops = 0, drops + 1
            optimiser.param_groups[0]["lr"] /= 3
    return unpacked(best), curve
