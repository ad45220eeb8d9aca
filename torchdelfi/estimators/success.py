"""The probability that a simulation succeeds, as a function of the parameters."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchdelfi.core.seeding import Random
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import in_chunks
from torchdelfi.estimators.trend import Inputs
from torchdelfi.selection.rule import is_better
from torchdelfi.stats import networks
from torchdelfi.stats.networks import FOLDS, Folds, Layers, Weights

_HIDDEN = (32, 32)  # enough for a few decision boundaries
_SPARSITY = 0.1  # a slight penalty, as the edge of a region that fails is often sharp


@storable("success")
@dataclass(frozen=True, eq=False)
class Success:
    """A model of P(success | theta): a constant logit, plus an ensemble of classifiers if it varies with theta.

    Attributes:
        logit: the log-odds of the overall success rate.
        inputs: scales the parameters for the classifiers. None if the probability is constant.
        layers: the weights of the classifiers, whose outputs are added to the logit.
    """

    logit: Tensor
    inputs: Inputs | None = None
    layers: Layers = ()

    def members(self, theta: Tensor) -> Tensor:
        """Return ln P(success | theta) under each classifier, of shape (members, rows). A constant has one member."""
        if self.inputs is None:
            return logsigmoid(self.logit).expand(1, len(theta))
        x = 2 * self.inputs(theta).clamp(-1.0, 1.0).float()
        members = len(self.layers[0])
        logits = in_chunks(lambda rows: networks.forward(self.layers, rows.expand(members, -1, -1))[:, 0].T, x)
        return logsigmoid(self.logit + logits.T.double())


def fit_success(theta: Tensor, succeeded: Tensor, groups: Tensor, inputs: Inputs | None, random: Random) -> Success:
    """Fit the probability of success by neural classifiers, or by a constant unless they do better on held-out rows.

    Args:
        theta: of shape (rows, parameters).
        succeeded: a mask of shape (rows,).
        groups: of shape (rows,), the same number for rows that share their noise.
        inputs: scales the parameters. If None, only the constant is fitted.
        random: for the initial weights and the minibatches.
    """
    logit = succeeded.double().mean().logit()
    if inputs is None:
        return Success(logit)
    x, sign = 2 * inputs(theta).float(), torch.where(succeeded, 1.0, -1.0).float()

    def score(weights: Weights, rows: Tensor) -> Tensor:
        return logsigmoid(sign[rows] * (float(logit) + networks.forward(weights["logit"], x[rows])[:, 0]))

    folds = Folds.of(groups)
    start = {"logit": networks.new_layers(x.shape[1], _HIDDEN, 1, FOLDS, random)}
    weights = networks.descend(start, score, {"logit": _SPARSITY}, folds, random)
    varies = is_better(folds.scores(score, weights), folds.scores(score, start), groups)
    return Success(logit, inputs, weights["logit"]) if varies else Success(logit)
