"""A start for this round's networks from the last round's, whose trend and scaled parameters were others."""

import torch
from torch import Tensor

from torchdelfi.core import frozen, networks
from torchdelfi.core.networks import FOLDS, Layers, Weights
from torchdelfi.core.tensors import regress, thinned, with_constant
from torchdelfi.estimators.network import Frame, MixtureNetwork

_MOST_ROWS = 2000  # at which the two means are matched


def carried_over(earlier: MixtureNetwork, frame: Frame, theta: Tensor) -> Weights | None:
    """Weights that give nearly the earlier density at `theta`. None if it would be as quick to start anew."""
    if "scale" not in earlier.weights and "gate" not in earlier.weights:
        return None
    theta = thinned(theta, _MOST_ROWS)
    old, new = (each.trend.inputs(theta) for each in (earlier.frame, frame))
    mapping = regress(with_constant(new), old)[0].float()
    offset, matrix = frozen.INPUT_GAIN * mapping[:1], mapping[1:]
    weights = {part: _fed(layers, matrix, offset) for part, layers in earlier.weights.items() if part != "mixture"}
    growth = (frame.matrix.diagonal() / earlier.frame.matrix.diagonal()).float()  # of the residuals
    if "scale" in weights:
        *rest, bias = weights["scale"]
        weights["scale"] = (*rest, bias - torch.nn.functional.pad(growth.log(), (0, bias.shape[2] - len(growth))))
    weights["shift"] = _with_the_same_mean(weights["shift"], growth, earlier, frame, theta)
    return {"mixture": earlier.weights["mixture"], **weights}


def _fed(layers: Layers, matrix: Tensor, offset: Tensor) -> Layers:
    """The network that gives at x what this one gives at x @ matrix + offset, without the trend's terms."""
    skip, first, first_bias, *rest, bias = layers
    skip = skip[:, : len(matrix)]
    return matrix @ skip, matrix @ first, first_bias + offset @ first, *rest, bias + offset @ skip


def _with_the_same_mean(layers: Layers, growth: Tensor, earlier: MixtureNetwork, frame: Frame, theta: Tensor) -> Layers:
    """The hidden layers stay, and the linear part takes up the change of trend."""
    skip, *hidden, matrix, bias = layers
    old_inputs, inputs = (each(None, theta)[0] for each in (earlier.frame, frame))
    shifts = networks.forward(earlier.weights["shift"], old_inputs.expand(FOLDS, -1, -1)).mT
    wanted = torch.stack([frame(earlier.frame.summary(shift, theta), theta)[1] for shift in shifts])
    curved = networks.forward((0 * skip, *hidden, matrix * growth, 0 * bias), inputs.expand(FOLDS, -1, -1)).mT
    features = with_constant(inputs).double()
    linear = torch.stack([regress(features, rest.double())[0] for rest in wanted - curved]).float()
    return linear[:, 1:], *hidden, matrix * growth, linear[:, :1]
