"""The missing-data mechanism: the probability of each gap, given the parameters, known quantities and earlier gaps.

A band that was never observed tells nothing about the parameters, but a non-detection does. The simulations show
which is which.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchdelfi.core.seeding import Random
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import in_chunks
from torchdelfi.estimators.conditional.location_scale import Folded, Regressors
from torchdelfi.selection.rule import LIKELY, choose, is_better
from torchdelfi.stats import soap

_HIDDEN, _RATE = (32, 32), 0.02  # layer widths, enough for a few decision boundaries, and the learning rate
# Multiples of the usual weight decay, tried in turn. The first suits gaps that fall at random, and the last the sharp
# edge of a detection limit.
_DECAYS = 4.0, 0.2, 0.01
_GAIN = 3.0  # multiplies the weights of the earlier gaps, as two gaps may always or never come together
# Multiplies the linear weights of the parameters, which frees them of the decay. That would flatten the far tail of the
# probability, in which a wide prior has much of its mass.
_LINEAR_GAIN = 10.0


@storable("gap_chances")
@dataclass(frozen=True, eq=False)
class GapChances:
    """An autoregressive logistic model of the gaps. Member 0 was fitted to all simulations, and each other to folds.

    Attributes:
        layers: of a network, which gives each gap an intercept, and a slope on the mean of the earlier gaps. A common
            cause of gaps may matter more at some parameters than at others.
        earlier: the weights of the earlier gaps, of shape (members, gaps, gaps) and strictly lower triangular.
        linear: the weights (members, gaps, any) of the first inputs, which are the parameters.
    """

    layers: tuple[Tensor, ...]
    earlier: Tensor
    linear: Tensor

    @classmethod
    def of(cls, x: Regressors, groups: Tensor, folded: Folded, random: Random) -> "GapChances":
        """Choose the weight decay and the form by held-out likelihood. The parameters stay only if they clearly help.

        Args:
            x: the covariates and the gap indicators of each simulation.
            groups: of shape (rows,), the same number for rows that share their noise.
            folded: the folds and the training schedule.
            random: draws the initial weights.
        """
        inputs, gaps = x.of_the_scale.float(), x.gaps.float()
        count, base = gaps.shape[1], (gaps.sum(0) + 0.5).div(len(gaps) + 1).logit()

        def fitted(form: _Form, decay: float) -> GapChances:
            layers = soap.perceptron(folded.members, [inputs.shape[1], *_HIDDEN, 2 * count], random)
            start = [*(gaps.new_zeros(folded.members, count, size) for size in (count, x.theta.shape[1])), *layers]

            def built(weights: Sequence[Tensor]) -> GapChances:
                found = form(cls(tuple(weights[2:]), _GAIN * weights[0].tril(-1), _LINEAR_GAIN * weights[1]))
                last = found.layers[-1].clone()
                last[:, :count, 0] += base
                return replace(found, layers=(*found.layers[:-1], last))

            def objective(weights: Sequence[Tensor]) -> Tensor:
                rows = folded.batch()
                return built(weights)._at(inputs[rows].mT, gaps[rows].mT, slice(None)).mean(1).sum()

            soap.ascend(start, objective, folded.steps // 2, _RATE, decay * folded.decay)
            return built(start)

        def heldout(chances: GapChances) -> Tensor:
            def each(inputs: Tensor, gaps: Tensor) -> Tensor:
                inputs, gaps = (rows.T.expand(folded.members, -1, -1) for rows in (inputs, gaps))
                return chances._at(inputs, gaps, slice(None)).T

            return folded.held_out(in_chunks(each, inputs, gaps)).double()

        decay, best = _DECAYS[0], fitted(_separate, _DECAYS[0])
        for weaker in _DECAYS[1:]:
            if not is_better(heldout(sharper := fitted(_separate, weaker)), heldout(best), groups, LIKELY):
                break
            decay, best = weaker, sharper
        if count > 1:
            best = choose([fitted(_alike, decay), best, fitted(lambda each: each, decay)], heldout, groups, LIKELY)
        return choose([fitted(_without_parameters, decay), best], heldout, groups)

    def _logits(self, inputs: Tensor, members: slice) -> Callable[[Tensor], Tensor]:
        """Return the function from gaps to the logit of each given the earlier ones. All are (members, any, rows)."""
        intercepts, slopes = soap.outputs([layer[members] for layer in self.layers], inputs).chunk(2, 1)
        intercepts = torch.baddbmm(intercepts, self.linear[members], inputs[:, : self.linear.shape[2]])
        before = torch.arange(slopes.shape[1], device=inputs.device).clamp_min(1)[:, None]

        def given(gaps: Tensor) -> Tensor:
            signs = 2 * gaps - 1
            return torch.baddbmm(intercepts + slopes * (signs.cumsum(1) - signs) / before, self.earlier[members], gaps)

        return given

    def _at(self, inputs: Tensor, gaps: Tensor, members: slice) -> Tensor:
        """Return the log probability (members, rows) of `gaps` at `inputs`, both of shape (members, any, rows)."""
        return logsigmoid((2 * gaps - 1) * self._logits(inputs, members)(gaps)).sum(1)

    def log_prob(self, x: Regressors, members: slice) -> Tensor:
        """Return the log probability of each row's gaps under a slice of the members, of shape (members, rows)."""
        count = len(self.earlier[members])
        inputs, gaps = (rows.T.float().expand(count, -1, -1) for rows in (x.of_the_scale, x.gaps))
        return self._at(inputs, gaps, members).double()

    def sample(self, x: Regressors, random: Random) -> Tensor:
        """Draw gap indicators (rows, gaps) from member 0, each given the earlier ones. `x.gaps` is ignored."""
        logits = self._logits(x.of_the_scale.T.float()[None], slice(1))
        gaps = self.earlier.new_zeros(1, self.earlier.shape[1], len(x))
        for place, noise in enumerate(random.uniform(*gaps.shape[1:]).logit()):
            gaps[0, place] = logits(gaps)[0, place] > noise
        return gaps[0].T.double()


_Form = Callable[[GapChances], GapChances]  # constrains the weights


def _separate(chances: GapChances) -> GapChances:
    """Give each gap its own curve, and constant weights for the earlier gaps."""
    intercepts, slopes = chances.layers[-1].chunk(2, 1)
    return replace(chances, layers=(*chances.layers[:-1], torch.cat([intercepts, 0 * slopes], 1)))


def _alike(chances: GapChances) -> GapChances:
    """Make the gaps independent, with one curve for all of their logits, as for repeats of one measurement."""
    last, linear = (each[:, :1].expand_as(each) for each in (chances.layers[-1], chances.linear))
    return _separate(GapChances((*chances.layers[:-1], last), 0 * chances.earlier, linear))


def _without_parameters(chances: GapChances) -> GapChances:
    """Make the gaps depend on the known quantities and on each other alone."""
    first = chances.layers[0].clone()
    first[..., 1 : 1 + chances.linear.shape[2]] = 0.0
    return _separate(GapChances((first, *chances.layers[1:]), chances.earlier, 0 * chances.linear))
