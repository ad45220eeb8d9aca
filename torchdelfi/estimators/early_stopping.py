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
LogProb = Callable[[nn.Module, Tensor, Tensor], Tensor]  # takes a module, scaled parameters and residuals

MEMBERS = 3  # the smallest ensemble whose scatter is informative
_PARTS = 6  # folds; each member uses a different one for early stopping
_BATCH = 256  # rows in a minibatch; a smaller one is hardly quicker
_PATIENCE = 3  # checks without progress; few, as training starts near the optimum and the held-out score is steady


def fit_members(
    new: Callable[[int, int], nn.Module], log_prob: LogProb, examples: Examples, random: Random
) -> tuple[Frame, tuple[State, ...]]:
    """Train an ensemble of modules on the trend's whitened residuals, each stopped early on its own validation fold.

    Args:
        new: builds a module, given the numbers of inputs and of summaries.
        log_prob: gives a module's log density (rows,) at inputs (rows, inputs) and residuals (rows, summaries).
        examples: the simulations, with their fitted trend.
        random: draws the folds and the minibatches.

    Returns:
        The frame that gives the inputs and the residuals, and the state dict of each module.
    """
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
    """The average density of several modules for the residuals in a `frame`. Subclasses evaluate and sample them."""

    frame: Frame

    def _log_probs(self, x: Tensor, r: Tensor) -> list[Tensor]:
        """Return each module's log density (rows,) of the residuals `r` at the inputs `x`."""
        raise NotImplementedError

    def _draws(self, x: Tensor, random: Random) -> list[Tensor]:
        """Draw residuals (rows, summaries) from each module at the inputs `x`."""
        raise NotImplementedError

    def members(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return each module's log density of the summaries, of shape (members, rows)."""
        values = in_chunks(lambda x, r: torch.stack(self._log_probs(x, r), 1), *self.frame(summary, theta))
        return values.T.double() + self.frame.log_jacobian

    def log_prob(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the log of the modules' average density, of shape (rows,)."""
        return log_mean_exp(self.members(summary, theta))

    def sample(self, theta: Tensor, random: Random, context: Context | None = None) -> Tensor:
        """Draw one vector of summaries for each row of `theta`, from a module that is chosen at random."""
        draws = torch.stack(self._draws(self.frame(None, theta)[0], random))
        member = random.integers(len(draws), (1, len(theta), 1))
        return self.frame.summary(draws.take_along_dim(member, 0)[0], theta)


def _train(module: nn.Module, log_prob: LogProb, x: Tensor, r: Tensor, is_held: Tensor, random: Random) -> State:
    """Train a module by AdamW, with early stopping on the rows of the mask `is_held`, and return its state dict."""
    heldout, training = is_held.nonzero()[:4000, 0], (~is_held).nonzero()[:, 0]

    def batch_loss() -> Tensor:
        rows = training[random.integers(len(training), (_BATCH,))]
        return -log_prob(module, x[rows], r[rows]).mean()

    def held_out_loss() -> float:
        return -float(log_prob(module, x[heldout], r[heldout]).nan_to_num(-1e30).mean())

    optimiser = torch.optim.AdamW(module.parameters(), lr=3e-3, fused=True)
    train_module(module, optimiser, batch_loss, held_out_loss, _PATIENCE, longest_gradient=2.0)
    return copy.deepcopy(dict(module.state_dict()))
