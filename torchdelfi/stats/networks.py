"""Ensembles of small neural networks, trained in parallel. Each member holds out its own cross-validation fold.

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

Layers = tuple[Tensor, ...]  # the matrix of a linear skip connection, then each layer's matrix and bias
Weights = dict[str, Layers]
# From weights and row indices (members, batch) to log-likelihoods of that shape.
LogLikelihood = Callable[[Weights, Tensor], Tensor]

FOLDS = 5  # each member trains on four fifths of the rows, and five members cost little more than one
_BATCHES = 128, 256  # the smallest and the largest batch; a smaller one would hardly make a step quicker
_STEPS = 10, 20  # the fewest and the most steps between two held-out checks; a check costs about one or two steps
_PASSES = 1.25  # epochs between two checks, where those limits allow it
_STRIDE = 0.2  # the learning rate times the steps between checks. It is high; averaging the weights removes the noise
_MOMENTA = 0.85, 0.99  # Adam's decay rates: short memories, for short runs
_AVERAGED_STEPS = 25  # the memory of the weights' moving average: a little more than the steps between two checks
_WARMING_STEPS = 10  # the warm-up of the learning rate, as Adam's first steps would undo a good initialisation
_PATIENCE = 4  # checks without progress that count as a stall
_FALL = 0.02  # in nats per row; a held-out score that falls by this twice in succession is past its peak
_MOST_CHECKED = 2000  # the most held-out rows of each fold that a check uses
_DECAY = 0.1  # the L2 penalty on a network's inner weights, relative to the penalty on its inputs and outputs


def new_layers(
    inputs: int, hidden: Sequence[int], outputs: int, members: int, random: Random, linear: int = 0
) -> Layers:
    """Initialise an ensemble of multilayer perceptrons with a linear skip connection. Their output starts at zero.

    Args:
        inputs: the number of inputs to the first hidden layer.
        hidden: the width of each hidden layer.
        outputs: the number of outputs.
        members: the number of networks.
        random: draws the weights of the hidden layers.
        linear: the number of further inputs, after the others, that only the skip connection uses.
    """

    def zeros(rows: int, columns: int) -> Tensor:
        return torch.zeros(members, rows, columns, dtype=torch.float32, device=random.device)

    layers = [zeros(inputs + linear, outputs)]
    for before, after in zip([inputs, *hidden], hidden, strict=False):
        layers += [random.normal(members, before, after).float() / math.sqrt(before)]
        layers += [0.5 * random.normal(members, 1, after).float()]
    return (*layers, zeros(hidden[-1], outputs), zeros(1, outputs))


def forward(layers: Layers, x: Tensor) -> Tensor:
    """Evaluate the networks on `x` (members, rows, inputs), and return outputs of shape (members, outputs, rows).

    The rows come last because arithmetic along a short last axis is several times as slow.
    """
    skip, *hidden, matrix, bias = layers
    units = x[..., : hidden[0].shape[1]].mT
    for weight, offset in zip(hidden[::2], hidden[1::2], strict=True):
        units = torch.nn.functional.hardswish(torch.baddbmm(offset.mT, weight.mT, units))
    return torch.baddbmm(bias.mT, matrix.mT, units).baddbmm_(skip.mT, x[..., : skip.shape[1]].mT)


def unpacked(vector: Tensor, like: Weights) -> Weights:
    """Invert `packed`: return views of `vector` (members, weights) with the names and shapes of `like`."""
    parts = iter(vector.split([tensor[0].numel() for layers in like.values() for tensor in layers], 1))
    return {name: tuple(next(parts).unflatten(1, layer.shape[1:]) for layer in layers) for name, layers in like.items()}


def packed(weights: Weights) -> Tensor:
    """Concatenate all weights into one matrix, of shape (members, weights)."""
    return torch.cat([tensor.flatten(1) for layers in weights.values() for tensor in layers], 1)


def _add_sparsity(gradients: Layers, layers: Layers, strength: float) -> None:
    """Add the gradient of the sparsity penalty to `gradients`, in place.

    A group lasso on the first and last matrices lets a network ignore whole inputs and leave whole outputs constant.
    The skip connection has a lasso penalty, and the inner matrices a ridge penalty.
    """
    for place, axis in ((1, 2), (-2, 1)):
        length = torch.linalg.vector_norm(layers[place], dim=axis, keepdim=True)
        gradients[place].addcdiv_(layers[place], length.add_(1e-3), value=strength)
    gradients[0].addcdiv_(layers[0], layers[0].abs().add_(1e-3), value=strength)
    for place in range(3, len(layers) - 2, 2):
        gradients[place].add_(layers[place], alpha=2 * _DECAY * strength)


@dataclass(frozen=True, eq=False)
class Folds:
    """The cross-validation split of an ensemble. Short folds are padded by repeating rows.

    Attributes:
        training, heldout: each member's row indices, of shape (members, any).
        groups: the group label of each row, of shape (rows,).
    """

    training: Tensor
    heldout: Tensor
    groups: Tensor

    @classmethod
    def of(cls, groups: Tensor) -> "Folds":
        """Split the rows into `FOLDS` folds, keeping each group within one fold."""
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
        """Return each row's log-likelihood under the member that held it out, or minus infinity if it is not finite."""
        values = torch.cat([score(weights, rows) for rows in self.heldout.split(4096, 1)], 1)
        scores = values.new_empty(len(self.groups))
        scores[self.heldout] = values
        return scores.double().nan_to_num(-math.inf, -math.inf, -math.inf)


class _Descent:
    """Adam with an exponential moving average of the weights.

    The weights are views of one matrix, so that a step takes few operations.
    """

    def __init__(self, start: Weights, rate: float) -> None:
        self.flat, self.rate = packed(start), rate
        self.weights, self.average = unpacked(self.flat, start), self.flat.clone()
        self._adam, self._gradient = Adam(self.flat, _MOMENTA), torch.zeros_like(self.flat)
        self._gradients = unpacked(self._gradient, start)

    def step(self, score: LogLikelihood, rows: Tensor, penalties: Mapping[str, float]) -> None:
        """Take one step on the penalised mean log-likelihood of `rows` (members, batch), with gradient clipping."""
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
    """Test whether the last three held-out scores lie below the record and fall clearly from each to the next."""
    first, second, third = curve[-3:]
    return first < record and first - second > _FALL and second - third > _FALL


@dataclass(frozen=True)
class Stopping:
    """The early-stopping criteria of `descend`.

    Attributes:
        checks: the most evaluations of the held-out score. It is seldom reached below 10,000 simulations.
        progress: the least gain that counts as progress, in nats per row; less would not move a posterior. It is scaled
            down for more than 1,000 training rows.
        may_stay: whether the initial weights are returned if no step improves on them.
        length: a factor on the largest batch, and on the most steps between two checks.
    """

    checks: int = 200
    progress: float = 4e-3
    may_stay: bool = True
    length: float = 1.0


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
    """Train an ensemble by penalised maximum likelihood, with Adam and early stopping.

    The learning rate drops once, when the held-out score stalls or few checks remain. A run that never improved on its
    start ends at the first stall, and any run ends once the score keeps falling.

    Args:
        start: the initial weights of each network, by name.
        score: gives the log-likelihood (members, batch) of the rows with some indices (members, batch).
        sparsity: the strength of the sparsity penalty, for each network that has one.
        folds: each member's training and held-out rows.
        random: draws the batches.
        stopping: the early-stopping criteria.

    Returns:
        The moving average of the weights at the check with the best held-out score.
    """
    checked = folds.heldout[:, :: math.ceil(folds.heldout.shape[1] / _MOST_CHECKED)]

    def check(vector: Tensor) -> float:
        values = score(unpacked(vector, start), checked)
        return float(values.nan_to_num(-1e30).clamp_min(values.nanmedian() - 50).mean())

    members, size = folds.training.shape
    independent = size * group_count(folds.groups) / len(folds.groups)
    penalties = {name: strength / independent for name, strength in sparsity.items()}
    batch = min(max(size // 16, _BATCHES[0]), round(_BATCHES[1] * stopping.length))
    steps = min(max(round(_PASSES * size / batch), _STEPS[0]), round(_STEPS[1] * stopping.length))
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
