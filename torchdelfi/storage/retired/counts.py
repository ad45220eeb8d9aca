"""A network for the likelihood of summaries that take few values, such as low counts or yes-or-no answers.

Each summary is a rounded latent variable, whose mean and width a network gives.
The latent variable is the square root of the count, in which Poisson noise is nearly Gaussian.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import log_ndtr

from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Context
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import in_chunks
from torchdelfi.estimators.trend import Inputs
from torchdelfi.stats import networks
from torchdelfi.stats.densities import log_mean_exp
from torchdelfi.stats.networks import Weights

OPEN_EDGE = 1e3  # the latent edge of an end level


@storable("levels")
@dataclass(frozen=True, eq=False)
class Levels:
    """Each summary takes the values low + k step, for k from 0 to top, which may be infinite."""

    low: Tensor
    step: Tensor
    top: Tensor
    centre: Tensor
    scale: Tensor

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
        levels.latent(index).where(index > 0, -OPEN_EDGE),
        levels.latent(index + 1).where(index < levels.top, OPEN_EDGE),
    )
    below, above = (((edge[..., None] - means) / widths).clamp(-OPEN_EDGE, OPEN_EDGE) for edge in edges)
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

    def members(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        def evaluate(summary: Tensor, theta: Tensor) -> Tensor:
            return _log_mass(self.weights, self.levels, self._x(theta), self.levels.index(summary)).T

        return in_chunks(evaluate, summary, theta, size=1024).T - self.levels.step.log().sum()

    def log_prob(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        return log_mean_exp(self.members(summary, theta))

    def sample(self, theta: Tensor, random: Random, context: Context | None = None) -> Tensor:
        rows, x = torch.arange(len(theta), device=theta.device), self._x(theta)
        member, index = random.integers(len(x), rows.shape), theta.new_zeros(len(theta), len(self.levels.low))
        for column in range(index.shape[1]):
            log_weights, means, widths = _components(self.weights, self.levels, x, index)
            at = member, rows, column, random.choice(log_weights[member, 0, column], 1)[:, 0]
            latent = means[at] + widths[at] * random.normal(len(theta))
            index[:, column] = self.levels.rounded(latent[:, None])[:, column]
        return self.levels.low + self.levels.step * index
