"""Neural regression summaries (Fearnhead and Prangle 2012; Jiang et al. 2017): a network that predicts theta.

The network is trained on one half of the simulations and the density estimator on the other, so that the network's
overfitting does not reach the posterior.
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
from torchdelfi.selection.effort import scaled
from torchdelfi.stats import networks
from torchdelfi.stats.moments import spread
from torchdelfi.stats.networks import FOLDS, Folds, Layers, Weights

_HIDDEN = (48, 48)  # small enough for a few thousand simulations
_FEWEST, _WIDEST = 2000, 1000  # the fewest simulations and the most features for which a network is tried
_NOISE_RATE = 3.0  # speeds up the learning of the log-precisions, which must move farther than the weights


@storable("neural")
@dataclass(frozen=True, eq=False)
class Neural:
    """A stage that predicts canonical directions of theta and their squares: a linear map corrected by networks.

    Attributes:
        linear: the ridge regression of the canonical directions on the features.
        input_scale: the scales of the networks' inputs, which are the linear prediction and the features.
        layers: the weights of the ensemble of networks, whose outputs are averaged.
        output_scale: the scales of the corrections, of shape (2 * parameters,).
        kept: a mask of the outputs that serve as summaries.
        farthest: the number of standard deviations at which an input is clipped.
    """

    linear: Projection
    input_scale: Tensor
    layers: Layers
    output_scale: Tensor
    kept: Tensor
    farthest: float = 8.0

    def __call__(self, features: Tensor) -> Tensor:
        return self.corrected(self.linear(features), features)[:, self.kept]

    def corrected(self, linear: Tensor, features: Tensor) -> Tensor:
        """Return all predictions (rows, 2 * parameters), given the `linear` ones (rows, parameters)."""
        x = _network_inputs(linear, features, self.input_scale, self.farthest)
        outputs = networks.forward(self.layers, x.expand(len(self.layers[0]), -1, -1)).mT
        return torch.cat([linear, torch.zeros_like(linear)], 1) + self.output_scale * outputs.mean(0)


def _network_inputs(linear: Tensor, features: Tensor, scale: Tensor, farthest: float) -> Tensor:
    """Concatenate the linear prediction and the features, scaled and clipped, in single precision."""
    return (
        (torch.cat([linear, features[:, : len(scale) - linear.shape[1]]], 1) / scale).clamp(-farthest, farthest).float()
    )


def teaching_half(groups: Tensor) -> Tensor:
    """Return a mask of the half of the rows on which a network is trained. The density estimator gets the rest."""
    return fold_numbers(groups, 2) == 0


def halved(words: str, stages: tuple[Stage, ...], taught: Tensor, summaries: Tensor) -> CrossFit:
    """Return the `CrossFit` of a compressor that was trained on half of the simulations.

    Args:
        words: the start of its description.
        stages: the maps from the features to the summaries.
        taught: a mask of the training rows, whose summaries become NaN.
        summaries: those of the other rows, of shape (other rows, any).
    """
    words += f", trained on {int(taught.sum()):,} simulations that the estimator does not use"
    missing = summaries.new_full((len(taught), summaries.shape[1]), torch.nan)
    return CrossFit(words, stages, missing.index_put((~taught,), summaries))


def network(task: Task, folds: int) -> CrossFit:
    """Fit a neural regression of the parameters on the selected features and the data values.

    `folds` is ignored: training is too slow to cross-fit, so the simulations are split in half.
    """
    blocks, taught = in_order(list(dict.fromkeys([*task.selected, *task.values]))), teaching_half(task.groups)
    stages, summaries = _neural_summaries(task.inputs, task.features(blocks), task.groups, taught, task.random)
    return halved(f"{described(blocks)}, then a network", (Blocks(blocks), *stages), taught, summaries)


def network_if_many(task: Task, folds: int) -> CrossFit | None:
    """Fit `network` if there are enough independent simulations and not too many features, or else return None."""
    width = sum(block.feature_set.width for block in {*task.selected, *task.values})
    return network(task, folds) if group_count(task.groups) >= _FEWEST and width <= _WIDEST else None


def _neural_summaries(
    theta: Tensor, features: Tensor, groups: Tensor, taught: Tensor, random: Random
) -> tuple[tuple[Stage, ...], Tensor]:
    """Train on the rows in the mask `taught`. Return the stages, and the summaries of the other rows.

    A direction of theta whose sign the data do not determine is summarised by its predicted square.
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

    layers = networks.new_layers(x.shape[1], scaled(_HIDDEN, len(x)), 2 * count, FOLDS, random)
    start = {"network": layers, "noise": (torch.zeros_like(layers[-1]),)}
    trained = networks.descend(start, score, {"network": 1.0}, Folds.of(groups[taught]), random)
    neural = Neural(ridge.projection, input_scale, trained["network"], output_scale, signed)
    outputs = neural.corrected(linear[~taught], features[~taught])
    values, squares = significant(outputs, targets[~taught], groups[~taught]).split(count)
    kept = torch.cat([values, squares & ~values])
    return (standard, replace(neural, kept=kept)), outputs[:, kept]
