"""The missing-data mechanism: the probability of each gap, given the parameters, known quantities and earlier gaps.

A band that was never observed tells nothing about the parameters, but a non-detection does. The simulations show
which is which.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchdelfi.core.seeding import Random
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import in_chunks
from torchdelfi.estimators.conditional.location_scale import Folded, Regressors
from torchdelfi.selection.rule import LIKELY, is_better
from torchdelfi.stats import soap

_HIDDEN, _RATE = (32, 32), 0.02  # layer widths, enough for a few decision boundaries, and the learning rate
# Multiples of the usual weight decay, tried in turn. The first suits gaps that fall at random, and the last the sharp
# edge of a detection limit.
_DECAYS = 4.0, 0.2, 0.01
_GAIN = 3.0  # multiplies the weights of the earlier gaps, as two gaps may always or never come together


@storable("gap_chances")
@dataclass(frozen=True, eq=False)
class GapChances:
    """An autoregressive logistic model of the gaps, whose logits are a network plus a linear term in the earlier gaps.

    Member 0 was fitted to all simulations, and each other without one fold.
    """

    layers: tuple[Tensor, ...]
    earlier: Tensor  # (members, gaps, gaps), strictly lower triangular

    @classmethod
    def of(cls, x: Regressors, groups: Tensor, folded: Folded, random: Random) -> "GapChances":
        """Fit the model with and without the parameters, and keep them only if held-out gaps are clearly likelier.

        Args:
            x: the covariates and the gap indicators of each simulation.
            groups: of shape (rows,), the same number for rows that share their noise.
            folded: the folds and the training schedule.
            random: draws the initial weights.
        """
        inputs, gaps, size = x.of_the_scale.float(), x.gaps.float(), x.theta.shape[1]
        base = (gaps.sum(0) + 0.5).div(len(gaps) + 1).logit()

        def fitted(inputs: Tensor, decay: float) -> GapChances:
            layers = soap.perceptron(folded.members, [inputs.shape[1], *_HIDDEN, gaps.shape[1]], random)
            earlier = gaps.new_zeros(folded.members, len(base), len(base))

            def built(weights: Sequence[Tensor]) -> GapChances:
                last = torch.cat([weights[-1][..., :1] + base[:, None], weights[-1][..., 1:]], 2)
                return cls((*weights[1:-1], last), _GAIN * weights[0].tril(-1))

            def objective(weights: Sequence[Tensor]) -> Tensor:
                rows = folded.batch()
                return built(weights)._at(inputs[rows].mT, gaps[rows].mT, slice(None)).mean(1).sum()

            soap.ascend([earlier, *layers], objective, folded.steps // 2, _RATE, decay * folded.decay)
            return built([earlier, *layers])

        def heldout(chances: GapChances, inputs: Tensor) -> Tensor:
            def each(inputs: Tensor, gaps: Tensor) -> Tensor:
                inputs, gaps = (rows.T.expand(folded.members, -1, -1) for rows in (inputs, gaps))
                return chances._at(inputs, gaps, slice(None)).T

            return folded.held_out(in_chunks(each, inputs, gaps)).double()

        decay, with_theta = _DECAYS[0], fitted(inputs, _DECAYS[0])
        for weaker in _DECAYS[1:]:
            sharper = fitted(inputs, weaker)
            if not is_better(heldout(sharper, inputs), heldout(with_theta, inputs), groups, LIKELY):
                break
            decay, with_theta = weaker, sharper
        without = fitted(inputs.index_fill(1, torch.arange(size, device=inputs.device), 0.0), decay)
        without.layers[0][..., 1 : 1 + size] = 0.0
        return with_theta if is_better(heldout(with_theta, inputs), heldout(without, inputs), groups) else without

    def _at(self, inputs: Tensor, gaps: Tensor, members: slice) -> Tensor:
        """Return the log probability (members, rows) of `gaps` at `inputs`, both of shape (members, any, rows)."""
        logits = torch.baddbmm(
            soap.outputs([layer[members] for layer in self.layers], inputs), self.earlier[members], gaps
        )
        return logsigmoid((2 * gaps - 1) * logits).sum(1)

    def log_prob(self, x: Regressors, members: slice) -> Tensor:
        """Return the log probability of each row's gaps under a slice of the members, of shape (members, rows)."""
        count = len(self.earlier[members])
        inputs, gaps = (rows.T.float().expand(count, -1, -1) for rows in (x.of_the_scale, x.gaps))
        return self._at(inputs, gaps, members).double()

    def sample(self, x: Regressors, random: Random) -> Tensor:
        """Draw gap indicators (rows, gaps) from member 0, each given the earlier ones. `x.gaps` is ignored."""
        logits = soap.outputs([layer[:1] for layer in self.layers], x.of_the_scale.T.float()[None])[0]
        gaps = torch.zeros_like(logits)
        for place, noise in enumerate(random.uniform(*gaps.shape).logit()):
            gaps[place] = logits[place] + self.earlier[0, place] @ gaps > noise
        return gaps.T.double()
