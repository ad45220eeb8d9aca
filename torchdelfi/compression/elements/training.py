"""Maximum-likelihood training of the density of elements, with one ensemble member for each held-out fold."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from torchdelfi.compression.elements.density import ElementDensity, Logistics
from torchdelfi.compression.protocol import Task
from torchdelfi.core.groups import sums
from torchdelfi.core.seeding import Random
from torchdelfi.core.tensors import thinned
from torchdelfi.features.elements import Elements, ElementTable
from torchdelfi.selection.effort import scaled
from torchdelfi.selection.rule import is_better
from torchdelfi.stats.linalg import identity
from torchdelfi.stats.regression import with_constant
from torchdelfi.stats.shrinkage import denoised
from torchdelfi.stats.soap import ascend

_HIDDEN, _COMPONENTS, _EMBEDDING = (32, 32), 8, 4  # larger networks gained almost nothing from 1,000 simulations
_BATCH, _RATE = 512, 0.02
_ENOUGH_STEPS, _LARGEST_BATCH = 1200, 2048  # further draws go into larger batches, which cost less for each element
# The weight decay for a unit learning rate is `_DECAY` over the number of elements, as under a Gaussian prior, up to
# `_MOST_DECAY`. Without it a network identifies the simulations by their parameters, and memorises their noise.
_DECAY, _MOST_DECAY = 2e4, 3.0
# Multiples of the learning rate; each place occurs in few batches, and most need no embedding.
_EMBEDDING_RATE, _EMBEDDING_DECAY = 2.0, 0.3
_INPUT_GAIN = 0.4  # the first layer starts small, so that uninformative inputs add little noise
# Limits on the training sample of elements with their contexts, which then takes 100 MB.
_MOST_VALUES, _MOST_SIMULATIONS = 25_000_000, 5000
_CHUNK, _MOST_TESTED = 50_000, 30_000  # elements extracted at once, and the most held-out elements tested in a fold
_FREEDOM, _TREND_STEPS = 4, 5  # degrees of freedom of the Student-t errors about the trend, and EM steps
# A hard edge appears as a high density between the tail probabilities `_TAIL`. Relative to the median density, this is
# 0.09 for a Gaussian, and under 0.2 for a density that falls to zero continuously.
_TAIL, _DENSE_TAIL = (0.005, 0.025), 0.22


def fit_density(
    elements: Elements, task: Task, fold: Tensor, steps: int, random: Random, epochs: float = 0.0
) -> tuple[ElementDensity, bool] | None:
    """Fit the density of the elements of one part of the data, once without each fold.

    Args:
        elements: extracts the part's elements.
        task: the simulations.
        fold: each simulation's fold, of shape (simulations,).
        steps: the fewest training steps.
        random: the source of every random choice.
        epochs: the fewest passes over the training elements.

    Returns:
        The density, and whether it has a hard edge. None if there are too few elements, or if no channel depends
        detectably on the parameters.
    """
    # Evenly spaced simulations could all lie in one fold.
    rows = slice(None) if len(task) <= _MOST_SIMULATIONS else random.permutation(len(task))[:_MOST_SIMULATIONS]
    table, points, fold = _sample(elements, task.x[rows], random), task.points[rows], fold[rows]
    is_held_out = [fold[table.simulation] == number for number in range(int(fold.max()) + 1)]
    held_out, taught = _stack_indices(is_held_out, random), _stack_indices([~mask for mask in is_held_out], random)
    if held_out.shape[1] < _BATCH // 4:
        return None
    trend = torch.stack([_trend(table[each], points, elements.places) for each in taught]).float()
    density, points = _initial_density(elements, trend, table.context.shape[1], len(task), random), points.float()
    _train(density, table, taught, points, max(steps * _BATCH, round(epochs * taught.shape[1])), random)

    tests = table[held_out[:, :_MOST_TESTED]]
    mixtures, others = density(tests, points[tests.simulation]), points[random.permutation(len(points))]
    gains = (mixtures.log_prob() - density(tests, others[tests.simulation]).log_prob()).double()
    gains *= held_out.shape[1] / tests.place.shape[1]
    scored = torch.stack(
        [_depends_on_parameters(gains * (tests.channel == each), tests) for each in range(len(density.scored))]
    )
    has_edge = any(_has_edge(mixtures, tests, tests.channel == each) for each in scored.nonzero()[:, 0])
    return (replace(density, scored=scored), has_edge) if scored.any() else None


def _sample(elements: Elements, rows: Tensor, random: Random) -> ElementTable:
    """Return a random subsample of the elements of `rows`, of bounded size."""
    size, pieces = max(1, _CHUNK // elements.varies.numel()), []
    examples = thinned(rows, size)
    share = _MOST_VALUES * len(examples) / (len(rows) * elements(examples).context.numel() + 1)
    for start in range(0, len(rows), size):
        table = elements(rows[start : start + size])
        pieces.append(replace(table, simulation=table.simulation + start)[random.uniform(len(table)) < share])
    return ElementTable.joined(pieces)


def _stack_indices(masks: list[Tensor], random: Random) -> Tensor:
    """Return the shuffled indices under each mask, truncated to a common length, of shape (masks, length)."""
    numbers = [mask.nonzero()[:, 0] for mask in masks]
    return torch.stack([each[random.permutation(len(each))[: min(map(len, numbers))]] for each in numbers])


def _trend(table: ElementTable, points: Tensor, places: int) -> Tensor:
    """Fit a Student-t linear regression at each place, shrunk towards the mean over places by empirical Bayes.

    Return the log-scale, the intercept and the slopes, of shape (places, 2 + parameters).
    """
    x, y = with_constant(points), (table.low + table.high).double() / 2
    cell, rounding = table.place * len(x) + table.simulation, ((table.high - table.low) / 4).square() + 1e-8

    def totals(values: Tensor) -> Tensor:
        return y.new_zeros(places * len(x)).index_add_(0, cell, values).view(places, -1)

    weights, counts = torch.ones_like(y), totals(torch.ones_like(y)).sum(1).clamp_min(1)
    for _ in range(_TREND_STEPS):
        gram = (totals(weights) @ (x[:, :, None] * x[:, None]).flatten(1)).unflatten(1, (x.shape[1], -1))
        inverse = torch.linalg.inv(gram + 1e-2 * identity(x.shape[1], x))
        fit = (inverse @ (totals(weights * y) @ x)[..., None])[..., 0]
        squares = (y - (fit @ x.T).flatten()[cell]).square() + rounding
        variance = totals(weights * squares).sum(1) / counts + 1e-12
        weights = (_FREEDOM + 1) / (_FREEDOM + squares / variance[table.place])
    values = torch.cat([variance.log()[:, None] / 2, fit], 1)
    errors = torch.cat([1 / counts[:, None], variance[:, None] * inverse.diagonal(0, 1, 2)], 1)
    errors = (errors * (_FREEDOM + 3) / (_FREEDOM + 1)).sqrt()  # the Fisher information of Student errors
    seen = (counts > 2 * x.shape[1])[:, None]
    centre = (values * seen).sum(0) / seen.sum().clamp_min(1)
    return centre + errors * denoised((values - centre) / errors * seen)


def _initial_density(
    elements: Elements, trend: Tensor, context: int, simulations: int, random: Random
) -> ElementDensity:
    """Return the initial density: the trend, with evenly spaced mixture components around it."""
    members, sizes = len(trend), [trend.shape[2] - 1 + _EMBEDDING + context, *scaled(_HIDDEN, simulations)]
    first, *hidden = (random.normal(members, out, 1 + size).float() / math.sqrt(size) for size, out in pairwise(sizes))
    last = trend.new_zeros(members, 2 + elements.predictors + 3 * _COMPONENTS, 1 + sizes[-1])
    last[:, -2 * _COMPONENTS : -_COMPONENTS, 0] = torch.linspace(-1, 1, _COMPONENTS, device=trend.device)
    last[:, -_COMPONENTS:, 0] = -1.0
    embedding, scored = trend.new_zeros(members, elements.places, _EMBEDDING), elements.varies.any(1)
    return ElementDensity(elements, scored, trend, embedding, (_INPUT_GAIN * first, *hidden, last))


class _PooledRMSProp:
    """RMSProp for the embedding of the places. Each place is in few batches, so they share one scale."""

    def __init__(self, weights: Tensor) -> None:
        self.weights, self._squares, self._steps = weights, torch.zeros_like(weights[:, :1]), 0

    def step(self, gradient: Tensor, rate: float, decay: float) -> None:
        """Take one ascent step in place. `decay` is ignored, as the embedding has its own weight decay."""
        self._steps += 1
        self._squares.lerp_(gradient.square().mean(1, keepdim=True), 1 / min(self._steps, 50))
        self.weights.mul_(1 - rate * _EMBEDDING_DECAY)
        self.weights.addcdiv_(gradient, (self._squares + 1e-20).sqrt(), value=rate * _EMBEDDING_RATE)


def _train(
    density: ElementDensity, table: ElementTable, taught: Tensor, points: Tensor, draws: int, random: Random
) -> None:
    """Maximise each member's likelihood in place, on so many `draws` of the elements that `taught` indexes for it."""
    size = min(_LARGEST_BATCH, max(_BATCH, draws // _ENOUGH_STEPS))

    def objective(weights: Sequence[Tensor]) -> Tensor:
        batch = table[taught[:, random.integers(taught.shape[1], (size,))]]
        trainee = replace(density, layers=tuple(weights[:-1]), embedding=weights[-1])
        return trainee(batch, points[batch.simulation]).log_prob().sum() / size

    decay = min(_MOST_DECAY, _DECAY / taught.shape[1])
    ascend(density.layers, objective, draws // size, _RATE, decay, [_PooledRMSProp(density.embedding)])


def _depends_on_parameters(gains: Tensor, tests: ElementTable) -> Tensor:
    """Test whether held-out elements are clearly likelier under their own parameters than another simulation's."""
    each = sums(gains.flatten(), tests.simulation.flatten())
    return torch.tensor(is_better(each, 0 * each, tests.simulation.unique()), device=gains.device)


def _has_edge(mixtures: Logistics, tests: ElementTable, chosen: Tensor) -> bool:
    """Test whether the density of the `chosen` continuous elements ends abruptly in either tail."""
    continuous = chosen & (tests.low == tests.high)
    log_prob, below = mixtures.log_prob()[continuous], mixtures.cdf()[continuous]
    tails = [log_prob[(_TAIL[0] < share) & (share < _TAIL[1])] for share in (below, 1 - below)]
    return any(len(tail) > _BATCH // 16 and tail.median() > log_prob.median() + math.log(_DENSE_TAIL) for tail in tails)
