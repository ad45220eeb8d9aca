"""Small networks, trained side by side, each with its own fold of the rows held out.

Weights are plain tensors whose first axis runs over the members, so one batched product serves them all.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain

import torch
from torch import Tensor

from torchdelfi.core.groups import fold_numbers, group_count
from torchdelfi.core.seeding import Random
from torchdelfi.stats.descent import Adam

Layers = tuple[Tensor, ...]  # a linear skip, then each layer's matrix and bias
Weights = dict[str, Layers]
LogLikelihood = Callable[[Weights, Tensor], Tensor]  # the log-likelihood of rows (members, batch)

FOLDS = 5  # each member sees four fifths, and five cost little more than one
_BATCHES = 128, 256  # the least and the most rows in a step; below the first, a step costs little less
_STEPS = 10, 20  # the least and the most between two checks, each of which costs about as much as one or two
_PASSES = 1.25  # over the training rows between two checks, where those limits allow it
_STRIDE = 0.2  # Adam's rate times those steps. It is high, and the running average of the weights takes out the noise
_MOMENTA = 0.85, 0.99  # both are short, as runs are
_AVERAGED_STEPS = 25  # a little more than the time between two checks
_WARMING_STEPS = 10  # over which the rate rises, as Adam's first steps would undo a good start
_PATIENCE = 4  # checks without progress
_FALL = 0.02  # nats for each row; a score that falls by this twice running is past its peak
_MOST_CHECKED = 2000  # rows of each fold
_DECAY = 0.1  # on the squares of a network's inner weights, relative to the penalty on its inputs and outputs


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
    """From (members, rows, inputs) to (members, outputs, rows).

    The rows come last because arithmetic along a short last axis is several times as slow.
    """
    skip, *hidden, matrix, bias = layers
    units = x[..., : hidden[0].shape[1]].mT
    for weight, offset in zip(hidden[::2], hidden[1::2], strict=True):
        units = torch.nn.functional.hardswish(torch.baddbmm(offset.mT, weight.mT, units))
    return torch.baddbmm(bias.mT, matrix.mT, units).baddbmm_(skip.mT, x[..., : skip.shape[1]].mT)


def unpacked(vector: Tensor, like: Weights) -> Weights:
    """Views of flat weights, of shape (members, all), as layers."""
    parts = iter(vector.split([tensor[0].numel() for layers in like.values() for tensor in layers], 1))
    return {name: tuple(next(parts).unflatten(1, layer.shape[1:]) for layer in layers) for name, layers in like.items()}


def packed(weights: Weights) -> Tensor:
    return torch.cat([tensor.flatten(1) for layers in weights.values() for tensor in layers], 1)


def _add_sparsity(gradients: Layers, layers: Layers, strength: float) -> None:
    """The gradient of a group penalty, which lets a network ignore whole inputs and leave whole outputs constant."""
    for place, axis in ((1, 2), (-2, 1)):
        length = torch.linalg.vector_norm(layers[place], dim=axis, keepdim=True)
        gradients[place].addcdiv_(layers[place], length.add_(1e-3), value=strength)
    gradients[0].addcdiv_(layers[0], layers[0].abs().add_(1e-3), value=strength)
    for place in range(3, len(layers) - 2, 2):
        gradients[place].add_(layers[place], alpha=2 * _DECAY * strength)


@dataclass(frozen=True, eq=False)
class Folds:
    """Each member's training and held-out rows. Short folds are padded by repeating rows."""

    training: Tensor
    heldout: Tensor
    groups: Tensor

    @classmethod
    def of(cls, groups: Tensor) -> "Folds":
        fold = fold_numbers(groups, FOLDS)

        def padded(masks: list[Tensor]) -> Tensor:
            parts = [mask.nonzero()[:, 0] for mask in masks]
            places = torch.arange(max(map(len, parts)), device=groups.device)
            return torch.stack([part[places % len(part)] for part in parts])

        return cls(
            padded([fold != number for number in range(FOLDS)]),
            padded([fold == number for number in range(FOLDS)]),
            groups,
        )

    @torch.no_grad()
    def scores(self, score: LogLikelihood, weights: Weights) -> Tensor:
        """Each row's log-likelihood under the member that did not train on it; minus infinity if that diverged."""
        values = torch.cat([score(weights, rows) for rows in self.heldout.split(4096, 1)], 1)
        scores = values.new_empty(len(self.groups))
        scores[self.heldout] = values
        return scores.double().nan_to_num(-math.inf, -math.inf, -math.inf)


class _Descent:
    """Adam with a running average, on weights that are views of one matrix, so that a step takes few operations."""

    def __init__(self, start: Weights, rate: float) -> None:
        self.flat, self.rate = packed(start), rate
        self.weights, self.average = unpacked(self.flat, start), self.flat.clone()
        self._adam, self._gradient = Adam(self.flat, _MOMENTA), torch.zeros_like(self.flat)
        self._gradients = unpacked(self._gradient, start)

    def step(self, score: LogLikelihood, rows: Tensor, penalties: Mapping[str, float]) -> None:
        leaves = {name: tuple(w.detach().requires_grad_() for w in layers) for name, layers in self.weights.items()}
        with torch.enable_grad():
            total = score(leaves, rows).sum()
        slopes = torch.autograd.grad(total, list(chain(*leaves.values())), materialize_grads=True)
        gradient = torch.cat([slope.flatten(1) for slope in slopes], 1, out=self._gradient).div_(-rows.shape[1])
        for name, strength in penalties.items():
            _add_sparsity(self._gradients[name], self.weights[name], strength)
        length = torch.linalg.vector_norm(gradient.nan_to_num_(0.0, 0.0, 0.0), dim=1, keepdim=True)
        gradient.div_(length.div_(4.0).clamp_min_(1.0))  # one outlier must not throw a member far
        self._adam.step(gradient, self.rate * min(1.0, (self._adam.steps + 1) / _WARMING_STEPS))
        self.average.lerp_(self.flat, max(1 / _AVERAGED_STEPS, 4 / (self._adam.steps + 4)))


def _is_falling(curve: list[float], record: float) -> bool:
    """Whether the last three held-out scores lie below the record, each clearly below the one before."""
    first, second, third = curve[-3:]
    return first < record and first - second > _FALL and second - third > _FALL


@dataclass(frozen=True)
class Stopping:
    """When a descent ends."""

    checks: int = 200  # the most; seldom reached below 10,000 simulations
    progress: float = 4e-3  # nats for each row, less than which would not move a posterior
    may_stay: bool = True  # at the start, if no step improves on it


_USUAL = Stopping()


@torch.no_grad()
def descend(
    start: Weights,
    score: LogLikelihood,
    sparsity: Mapping[str, float],
    folds: Folds,
    random: Random,
    stopping: Stopping = _USUAL,
) -> Weights:
    """Raise the log-likelihood, less a penalty of some `sparsity` on the networks that it names.

    Returns the running average of the weights that did best on held-out rows. The rate drops once, when that
    score stalls or the checks run short. A run that never beat its start ends at the first stall, and any run ends
    once the score keeps falling.
    """
    checked = folds.heldout[:, :: math.ceil(folds.heldout.shape[1] / _MOST_CHECKED)]

    def check(vector: Tensor) -> float:
        values = score(unpacked(vector, start), checked)
        return float(values.nan_to_num(-1e30).clamp_min(values.nanmedian() - 50).mean())

    members, size = folds.training.shape
    independent = size * group_count(folds.groups) / len(folds.groups)
    penalties = {name: strength / independent for name, strength in sparsity.items()}
    batch = min(max(size // 16, _BATCHES[0]), _BATCHES[1])
    steps = min(max(round(_PASSES * size / batch), _STEPS[0]), _STEPS[1])
    adam = _Descent(start, _STRIDE / steps)
    best, curve = adam.flat.clone(), [check(adam.flat) if stopping.may_stay else -math.inf]
    record, stalled, has_dropped = -math.inf, 0, False
    while len(curve) <= stopping.checks:
        for rows in folds.training.gather(1, random.integers(size, (members, steps * batch))).split(batch, 1):
            adam.step(score, rows, penalties)
        curve.append(check(adam.average))
        stalled = 0 if curve[-1] > record + stopping.progress * min(1.0, 1000 / size) else stalled + 1
        record = record if stalled else curve[-1]
        if curve[-1] >= max(curve):
            best = adam.average.clone()
        if stalled > 2 and _is_falling(curve, record):
            break
        if stalled >= _PATIENCE + len(curve) // 16 or (len(curve) > 0.8 * stopping.checks and not has_dropped):
            if has_dropped or record <= curve[0]:
                break
            stalled, has_dropped, adam.rate = 1, True, adam.rate / 4
    return {name: tuple(layer.clone() for layer in layers) for name, layers in unpacked(best, start).items()}
