"""The likelihood of summaries that take few values, such as low counts or yes-or-no answers.

A smooth density fits those badly. Here each summary is a rounded latent variable, whose mean and width a network gives.
The latent variable is the square root of the count, in which Poisson noise is nearly Gaussian.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import log_ndtr

from torchdelfi.core import frozen, networks
from torchdelfi.core.networks import FOLDS, Folds, Layers, Weights
from torchdelfi.core.seeding import Random
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import in_chunks, log_mean_exp, spread
from torchdelfi.estimators.likelihood import Training
from torchdelfi.estimators.protocol import Fit
from torchdelfi.estimators.trend import Inputs

_MOST_LEVELS = 300  # with more, a smooth density does as well
_COMMON = 0.08  # the share of the simulations that a value must have


@storable("levels")
@dataclass(frozen=True, eq=False)
class Levels:
    """Each summary takes the values low + k step, for k from 0 to top, which may be infinite."""

    low: Tensor
    step: Tensor
    top: Tensor
    centre: Tensor
    scale: Tensor

    @classmethod
    def of(cls, summary: Tensor, step: Tensor) -> "Levels | None":
        """None unless the values are evenly spaced, and few enough for the spacing to matter."""
        if not (step > 0).all():
            return None
        least = summary.amin(0)
        low = torch.where(least > 0, least - step * (least / step + 1e-6).floor().clamp_max(_MOST_LEVELS // 3), least)
        exact = (summary - low) / step
        index = exact.round()
        if (exact - index).abs().max() > 0.01 or index.max() > _MOST_LEVELS:
            return None
        if (index == index.mode(0).values).double().mean() < _COMMON:
            return None
        highest, roots = index.amax(0), (index + 0.5).sqrt()
        top = torch.where((index == highest).double().mean(0) > _COMMON / 2, highest, torch.inf)
        return cls(low, step, top, roots.mean(0), spread(roots))

    def index(self, summary: Tensor) -> Tensor:
        return ((summary - self.low) / self.step).round().clamp_min(0).minimum(self.top)

    def latent(self, index: Tensor) -> Tensor:
        """Level k reaches from latent(k) to latent(k + 1)."""
        return (index.sqrt() - self.centre) / self.scale

    def rounded(self, latent: Tensor) -> Tensor:
        return (self.centre + self.scale * latent).clamp_min(0).square().floor().minimum(self.top)


def _components(weights: Weights, levels: Levels, x: Tensor, index: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Log-weights, means and widths of shape (members, rows, summaries, K). A mean depends on the earlier summaries."""
    mean, log_width = networks.forward(weights["network"], x).mT.double().chunk(2, -1)
    logits, offsets, log_widths, lower = (tensor.double() for tensor in weights["noise"])
    expected = mean.maximum(levels.latent(0 * levels.low + 0.5)).minimum(levels.latent(levels.top + 0.5))
    mean = mean + (levels.latent(index + 0.5) - expected) @ lower.triu(1)
    width = (log_width.clamp(-8, 4) - 1).exp()[..., None]
    return logits.log_softmax(-1), mean[..., None] + width * offsets, width * log_widths.exp()


def _log_mass(weights: Weights, levels: Levels, x: Tensor, index: Tensor) -> Tensor:
    log_weights, means, widths = _components(weights, levels, x, index)
    edges = (
        levels.latent(index).where(index > 0, -frozen.OPEN_EDGE),
        levels.latent(index + 1).where(index < levels.top, frozen.OPEN_EDGE),
    )
    below, above = (((edge[..., None] - means) / widths).clamp(-frozen.OPEN_EDGE, frozen.OPEN_EDGE) for edge in edges)
    flip = below + above > 0  # the lower tail keeps its precision
    below, above = log_ndtr(torch.where(flip, -above, below)), log_ndtr(torch.where(flip, -below, above))
    return (log_weights + above + (-torch.expm1((below - above).clamp_max(-1e-12))).log()).logsumexp(-1).sum(-1)


@storable("counts")
@dataclass(frozen=True, eq=False)
class Counts:
    """The average of several networks. Its density is the mass of a level over the step."""

    levels: Levels
    inputs: Inputs
    weights: Weights

    def _x(self, theta: Tensor) -> Tensor:
        return 2 * self.inputs(theta).clamp(-1.5, 1.5).float().expand(len(self.weights["noise"][0]), -1, -1)

    def members(self, summary: Tensor, theta: Tensor) -> Tensor:
        def evaluate(summary: Tensor, theta: Tensor) -> Tensor:
            return _log_mass(self.weights, self.levels, self._x(theta), self.levels.index(summary)).T

        return in_chunks(evaluate, summary, theta, size=1024).T - self.levels.step.log().sum()

    def log_prob(self, summary: Tensor, theta: Tensor) -> Tensor:
        return log_mean_exp(self.members(summary, theta))

    def sample(self, theta: Tensor, random: Random) -> Tensor:
        rows, x = torch.arange(len(theta), device=theta.device), self._x(theta)
        member, index = random.integers(len(x), rows.shape), theta.new_zeros(len(theta), len(self.levels.low))
        for column in range(index.shape[1]):
            log_weights, means, widths = _components(self.weights, self.levels, x, index)
            at = member, rows, column, random.choice(log_weights[member, 0, column], 1)[:, 0]
            latent = means[at] + widths[at] * random.normal(len(theta))
            index[:, column] = self.levels.rounded(latent[:, None])[:, column]
        return self.levels.low + self.levels.step * index


def _for_each(layers: Layers, summaries: int) -> Layers:
    """From a network with one mean and one width to a network that gives them to every summary."""
    skip, *hidden, matrix, bias = layers
    skip, matrix, bias = (weight.repeat_interleave(summaries, -1) for weight in (skip, matrix, bias))
    return (skip, *hidden, matrix, bias)


def fit_counts(successful: Training, levels: Levels, inputs: Inputs, random: Random) -> tuple[Fit, Tensor]:
    """Independent Gaussians, then correlated mixtures if those do better. Also gives the held-out scores.

    Summaries are often repeats of one measurement. One curve for all then has far less noise, so that is tried too.
    """
    x, index, size = 2 * inputs(successful.theta).float(), levels.index(successful.summary), successful.summary.shape[1]
    folds, penalty = Folds.of(successful.groups), {"network": 1.0}
    zeros = x.new_zeros(FOLDS, 1, size, 1)
    plain = zeros, zeros, zeros, x.new_zeros(FOLDS, size, size)

    def score(weights: Weights, rows: Tensor) -> Tensor:
        return _log_mass(weights, levels, x[rows], index[rows]) - levels.step.log().sum()

    def with_few_correlations(weights: Weights, rows: Tensor) -> Tensor:
        return score(weights, rows) - weights["noise"][-1].abs().sum((1, 2))[:, None] / len(x)

    def independent(curves: int) -> tuple[Weights, Tensor]:
        def whole(weights: Weights) -> Weights:
            return {"network": _for_each(weights["network"], size // curves), "noise": plain}

        start = {"network": networks.new_layers(x.shape[1], (32, 32), 2 * curves, FOLDS, random)}
        weights = whole(
            networks.descend(start, lambda trained, rows: score(whole(trained), rows), penalty, folds, random)
        )
        return weights, folds.scores(score, weights)

    (weights, heldout), description = independent(size), "MDN: a network for the chance of each discrete value"
    if size > 1 and not networks.gains(heldout, (pooled := independent(1))[1], successful.groups, 0.0):
        (weights, heldout), description = pooled, f"{description}, the same for all summaries"
    split = zeros.expand(-1, -1, -1, 3)
    start = weights | {"noise": (split, split + x.new_tensor([-0.7, 0.0, 0.7]), split - 0.2, plain[-1])}
    richer = networks.descend(start, with_few_correlations, penalty, folds, random)
    if networks.gains(better := folds.scores(score, richer), heldout, successful.groups):
        weights, heldout, description = richer, better, f"{description}, with correlations"
    return Fit(Counts(levels, inputs, weights), description, frozen.SHARED_DATA), heldout
