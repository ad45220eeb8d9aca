"""Maximum likelihood for any torch module that is a conditional density, with early stopping (Prechelt 1998)."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchdelfi.core.progress import progress
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Context
from torchdelfi.core.tensors import in_chunks
from torchdelfi.estimators.network import Frame
from torchdelfi.estimators.protocol import Examples
from torchdelfi.stats.densities import log_mean_exp
from torchdelfi.stats.module_training import train_module

State = dict[str, Tensor]
LogProb = Callable[[nn.Module, Tensor, Tensor], Tensor]  # of a module, at scaled parameters and residuals

MEMBERS = 3  # the fewest whose scatter says anything
_PARTS = 6  # each member stops early on one of them
_BATCH = 256  # a step costs hardly less with fewer
_PATIENCE = 3  # checks; the start is close, and the held-out score is steady


def fit_members(
    new: Callable[[int, int], nn.Module], log_prob: LogProb, examples: Examples, random: Random
) -> tuple[Frame, tuple[State, ...]]:
    """The weights of several modules for the trend's whitened residuals. `new` takes the two dimensions."""
    trend = examples.start.trend
    frame = Frame(trend, trend.whiten[0], trend.origin.new_zeros(len(trend.exponents), 0))
    x, r = frame(examples.x, examples.theta)
    states = []
    with progress("Fitting", MEMBERS) as advance:
        fold = examples.folds(_PARTS, random)
        for heldout in (fold == number for number in range(MEMBERS)):
            states.append(_train(new(x.shape[1], r.shape[1]), log_prob, x, r, heldout, random))
            advance(1)
    return frame, tuple(states)


class ModuleDensity:
    """The average density of several modules for the residuals in a `frame`. Subclasses say how one is evaluated."""

    frame: Frame

    def _log_probs(self, x: Tensor, r: Tensor) -> list[Tensor]:
        raise NotImplementedError

    def _draws(self, x: Tensor, random: Random) -> list[Tensor]:
        raise NotImplementedError

    def members(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        values = in_chunks(lambda x, r: torch.stack(self._log_probs(x, r), 1), *self.frame(summary, theta))
        return values.T.double() + self.frame.log_jacobian

    def log_prob(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        return log_mean_exp(self.members(summary, theta))

    def sample(self, theta: Tensor, random: Random, context: Context | None = None) -> Tensor:
        draws = torch.stack(self._draws(self.frame(None, theta)[0], random))
        member = random.integers(len(draws), (1, len(theta), 1))
        return self.frame.summary(draws.take_along_dim(member, 0)[0], theta)


def _train(module: nn.Module, log_prob: LogProb, x: Tensor, r: Tensor, is_held: Tensor, random: Random) -> State:
    heldout, training = is_held.nonzero()[:4000, 0], (~is_held).nonzero()[:, 0]

    def batch_loss() -> Tensor:
        rows = training[random.integers(len(training), (_BATCH,))]
        return -log_prob(module, x[rows], r[rows]).mean()

    def held_out_loss() -> float:
        return -float(log_prob(module, x[heldout], r[heldout]).nan_to_num(-1e30).mean())

    optimiser = torch.optim.AdamW(module.parameters(), lr=3e-3, fused=True)
    train_module(module, optimiser, batch_loss, held_out_loss, _PATIENCE, longest_gradient=2.0)
    return copy.deepcopy(dict(module.state_dict()))
