"""Neural regression summaries (Fearnhead and Prangle 2012; Jiang et al. 2017): a network that predicts theta.

It trains on half of the simulations and the estimator gets the rest, so that none of its over-fitting is passed on.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdelfi.compression.candidates.blocks import Blocks, described, in_order
from torchdelfi.compression.candidates.ridge import Ridge
from torchdelfi.compression.candidates.screening import significant
from torchdelfi.compression.compressor import Projection, Stage
from torchdelfi.compression.protocol import CrossFit, Task
from torchdelfi.core.groups import fold_numbers, group_count, leaders
from torchdelfi.core.seeding import Random
from torchdelfi.core.state import storable
from torchdelfi.features.transforms import Standardised
from torchdelfi.stats import networks
from torchdelfi.stats.moments import spread
from torchdelfi.stats.networks import FOLDS, Folds, Layers, Weights

_HIDDEN = (48, 48)  # small enough for a few thousand simulations
_FEWEST, _WIDEST = 2000, 1000  # simulations and features for which a network is worth a trial
_NOISE_RATE = 3.0  # the log-precisions move so much faster than the weights, as they have far to go


@storable("neural")
@dataclass(frozen=True, eq=False)
class Neural:
    """A linear map, and networks that correct it."""

    linear: Projection
    input_scale: Tensor
    layers: Layers
    output_scale: Tensor
    kept: Tensor
    farthest: float = 8.0  # standard deviations at which an input is clipped

    def __call__(self, features: Tensor) -> Tensor:
        return self.corrected(self.linear(features), features)[:, self.kept]

    def corrected(self, linear: Tensor, features: Tensor) -> Tensor:
        x = _network_inputs(linear, features, self.input_scale, self.farthest)
        outputs = networks.forward(self.layers, x.expand(len(self.layers[0]), -1, -1)).mT
        return torch.cat([linear, torch.zeros_like(linear)], 1) + self.output_scale * outputs.mean(0)


def _network_inputs(linear: Tensor, features: Tensor, scale: Tensor, farthest: float) -> Tensor:
    return (
        (torch.cat([linear, features[:, : len(scale) - linear.shape[1]]], 1) / scale).clamp(-farthest, farthest).float()
    )


def teaching_half(groups: Tensor) -> Tensor:
    """A mask of the rows on which a network trains. The estimator gets the others."""
    return fold_numbers(groups, 2) == 0


def halved(words: str, stages: tuple[Stage, ...], taught: Tensor, summaries: Tensor) -> CrossFit:
    """From the `summaries` of the rows that a network was not `taught`."""
    words += f", trained on {int(taught.sum()):,} simulations that the estimator does not use"
    missing = summaries.new_full((len(taught), summaries.shape[1]), torch.nan)
    return CrossFit(words, stages, missing.index_put((~taught,), summaries))


def network(task: Task, folds: int) -> CrossFit:
    """A regression of the parameters on the selected features and the values. It is too slow for folds."""
    blocks, taught = in_order(list(dict.fromkeys([*task.selected, *task.values]))), teaching_half(task.groups)
    stages, summaries = _neural_summaries(task.inputs, task.features(blocks), task.groups, taught, task.random)
    return halved(f"{described(blocks)}, then a network", (Blocks(blocks), *stages), taught, summaries)


def network_if_many(task: Task, folds: int) -> CrossFit | None:
    width = sum(block.feature_set.width for block in {*task.selected, *task.values})
    return network(task, folds) if group_count(task.groups) >= _FEWEST and width <= _WIDEST else None


def _neural_summaries(
    theta: Tensor, features: Tensor, groups: Tensor, taught: Tensor, random: Random
) -> tuple[tuple[Stage, ...], Tensor]:
    """The stages, and their summaries of the rows that are not `taught`.

    A direction whose sign the data do not tell gets its square.
    """
    standard = Standardised.of(features[taught], theta[taught])
    features, count = standard(features), theta.shape[1]
    alone = taught & leaders(groups)
    ridge = Ridge(features[alone], theta[alone])
    linear, targets = ridge.projection(features), ridge.canonical(theta)
    targets = torch.cat([targets, targets.square() - 1], 1)
    errors = targets - torch.cat([linear, torch.zeros_like(linear)], 1)
    input_scale, output_scale = spread(torch.cat([linear, features], 1)[taught]), spread(errors[taught])
    x, y = (
        _network_inputs(linear, features, input_scale, Neural.farthest)[taught],
        (errors / output_scale).float()[taught],
    )
    signed = significant(ridge.predicted, ridge.targets, groups[alone])
    wanted = torch.cat([torch.ones_like(signed), ~signed]).float()

    def score(weights: Weights, rows: Tensor) -> Tensor:
        log_precision = _NOISE_RATE * weights["noise"][0]
        z = (y[rows] - networks.forward(weights["network"], x[rows]).mT) * log_precision.exp()
        return (log_precision - 0.5 * z.square()) @ wanted

    layers = networks.new_layers(x.shape[1], _HIDDEN, 2 * count, FOLDS, random)
    start = {"network": layers, "noise": (torch.zeros_like(layers[-1]),)}
    trained = networks.descend(start, score, {"network": 1.0}, Folds.of(groups[taught]), random)
    neural = Neural(ridge.projection, input_scale, trained["network"], output_scale, signed)
    outputs = neural.corrected(linear[~taught], features[~taught])
    values, squares = significant(outputs, targets[~taught], groups[~taught]).split(count)
    kept = torch.cat([values, squares & ~values])
    return (standard, replace(neural, kept=kept)), outputs[:, kept]
