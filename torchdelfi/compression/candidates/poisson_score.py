"""Each simulation's best fit under a learned Poisson model of its counts (Cash 1979), as a candidate compressor.

A Gaussian score weights a spectrum's channels by their noise near one point, and misreads those with few counts. Here a
network of the parameters gives the log-rate of every channel, through a few patterns that all channels share.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdelfi.compression.candidates.blocks import Block, Blocks, described
from torchdelfi.compression.candidates.screening import SHORT, significant
from torchdelfi.compression.compressor import Columns
from torchdelfi.compression.emulation.best_fit import ROUGHLY_SETTLED, local_prior, starts_among
from torchdelfi.compression.protocol import CrossFit, Task
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import in_chunks
from torchdelfi.selection.effort import capacity, scaled
from torchdelfi.stats import soap
from torchdelfi.stats.fisher_scoring import maximise
from torchdelfi.stats.linalg import identity
from torchdelfi.stats.regression import with_constant

_MOST_CHANNELS = 4096  # which bounds the time
_MOST_FOLDS = 4  # each costs a network
_HIDDEN, _SPARE_PATTERNS = (32, 32), 2  # there is a pattern for each parameter, and so many more for curvature
_STEPS, _BATCH, _RATE = 750, 64, 0.02
_DECAY = 0.15  # on both factors of the log-rates, which favours few patterns
_PATTERN_RATE = 0.5  # of the learning rate, as each channel has few counts in a batch
_HEADROOM = 3.0  # in nats above the largest simulated count, at which a log-rate is cut off
_VALUES = 2_000_000  # derivatives that are held at once


@storable("poisson_fit")
@dataclass(frozen=True, eq=False)
class PoissonFit:
    """A stage that returns the maximum a posteriori parameters of rows of counts, in standard coordinates.

    Attributes:
        layers: of the networks that give the amount of each pattern, with a member for each fold.
        patterns: of the log-rates, of shape (members, channels, 1 + patterns). The first column is a constant.
        highest: the largest log-rate.
        starts: candidate starting points, of shape (starts, parameters). Their range bounds the search.
        centre, precision: of the Gaussian prior.
        steps: the most scoring steps.
        difference: the step of the finite differences.
    """

    layers: tuple[Tensor, ...]
    patterns: Tensor
    highest: float
    starts: Tensor
    centre: Tensor
    precision: Tensor
    steps: int = 12
    difference: float = 1e-4

    def member(self, number: int) -> "PoissonFit":
        """Return the stage that uses only the network fitted without fold `number`."""
        one = slice(number, number + 1)
        return replace(self, layers=tuple(layer[one] for layer in self.layers), patterns=self.patterns[one])

    def log_rates(self, points: Tensor) -> Tensor:
        """Return the members' mean log-rates (..., channels) at `points` (..., parameters)."""
        inputs = points.flatten(0, -2).T.expand(len(self.patterns), -1, -1)
        amounts = with_constant(soap.outputs(self.layers, inputs).mT)
        values = torch.einsum("mrk,mck->rc", amounts, self.patterns) / len(self.patterns)
        return values.clamp_max(self.highest).unflatten(0, points.shape[:-1])

    def __call__(self, counts: Tensor) -> Tensor:
        at_starts = self.log_rates(self.starts)
        offsets = self._log_prior(self.starts) - at_starts.exp().sum(1)
        starts = in_chunks(lambda rows: self.starts[(rows @ at_starts.T + offsets).argmax(1)], counts, size=512)
        return in_chunks(self._climb, counts, starts, size=max(1, _VALUES // (counts.shape[1] * starts.shape[1])))

    def _log_prior(self, points: Tensor) -> Tensor:
        return -0.5 * ((points - self.centre) @ self.precision * (points - self.centre)).sum(1)

    def _climb(self, counts: Tensor, starts: Tensor) -> Tensor:
        """Run Fisher scoring. A last step that ignores the range keeps estimates from piling up on its boundary."""
        moves = torch.cat([0 * starts[:1].nan_to_num(), self.difference * identity(starts.shape[1], starts)])

        def expansion(some: Tensor, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            logs, moved = self.log_rates(points[:, None] + moves).tensor_split([1], 1)
            rates, slopes, seen = logs.exp(), (moved - logs) / self.difference, counts[some, None]
            value = (seen * logs - rates).sum((1, 2)) + self._log_prior(points)
            gradient = (slopes * (seen - rates)).sum(2) + (self.centre - points) @ self.precision
            return value, gradient, slopes * rates @ slopes.mT + self.precision

        found = maximise(expansion, starts, self.steps, self.starts.aminmax(dim=0), ROUGHLY_SETTLED)
        return found.points + found.step() * found.at_edge[:, None]


def poisson_score(task: Task, folds: int) -> CrossFit | None:
    """Fit a `PoissonFit` to the parts of the data that are counts. Return None unless there are many such values."""
    if not (blocks := count_blocks(task)):
        return None
    counts, fold = task.features(blocks), task.folds(min(folds, _MOST_FOLDS))
    fit, summaries = fit_rates(task, counts, fold), torch.empty_like(task.points)
    for number in range(len(fit.patterns)):
        summaries[fold == number] = fit.member(number)(counts[fold == number])
    kept = significant(summaries, task.points, task.groups)
    words = f"{described(blocks)}, then each simulation's best fit under Poisson rates from {len(task):,} simulations"
    return CrossFit(words, (Blocks(blocks), fit, Columns(kept)), summaries[:, kept])


def count_blocks(task: Task) -> tuple[Block, ...]:
    """Return the parts of the data that are counts, or none if they have too few or too many values."""
    values = (Block(each) for each in task.feature_sets if each.is_values)
    blocks = tuple(block for block in values if _are_counts(block(task.x)))
    return blocks if SHORT < sum(block.feature_set.width for block in blocks) <= _MOST_CHANNELS else ()


def _are_counts(values: Tensor) -> bool:
    """Test whether values are whole numbers from zero up, and not merely flags."""
    return bool(values.min() >= 0 and values.max() > 1 and values.equal(values.round()))


def fit_rates(task: Task, counts: Tensor, fold: Tensor) -> PoissonFit:
    """Maximise the Poisson likelihood of `counts` (simulations, channels) without each fold.

    A simulation with more counts than those near the posterior gets less weight, so that its misfit cannot dominate.
    """
    random, points, totals = task.random, task.points.float(), counts.sum(1).clamp_min(1)
    weights = (totals[task.near].median() / totals).clamp_max(1).sqrt().float()
    taught = [(fold != number).nonzero()[:, 0] for number in range(int(fold.max()) + 1)]
    sizes = [points.shape[1], *scaled((*_HIDDEN, points.shape[1] + _SPARE_PATTERNS), len(task))]
    layers, highest = soap.perceptron(len(taught), sizes, random), float(counts.max().log()) + _HEADROOM
    patterns = random.normal(len(taught), counts.shape[1], 1 + sizes[-1]).float() / 100
    patterns[..., 1] = 1 / _PATTERN_RATE  # the first pattern starts as the overall brightness
    seen, usual = counts.float(), (counts[task.near].mean(0) + 0.01).log().float()

    def objective(leaves: Sequence[Tensor]) -> Tensor:
        rows = torch.stack([own[random.integers(len(own), (_BATCH,))] for own in taught])
        amounts = with_constant(soap.outputs(leaves[:-1], points[rows].mT).mT)
        logs = (usual + amounts @ (_PATTERN_RATE * leaves[-1].view_as(patterns)).mT).clamp_max(highest)
        return (weights[rows] * (seen[rows] * logs - logs.exp()).sum(2)).sum() / _BATCH

    soap.ascend(
        [*layers, patterns.view(-1, 1, patterns.shape[2])],
        objective,
        round(_STEPS * capacity(len(task))),
        _RATE,
        _DECAY,
    )
    patterns = _PATTERN_RATE * patterns.double()
    patterns[..., 0] += usual
    search = starts_among(task.points), *local_prior(task.points[task.near])
    return PoissonFit(tuple(layer.double() for layer in layers), patterns, highest, *search)
