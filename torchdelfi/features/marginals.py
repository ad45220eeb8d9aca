"""Marginal Gaussianisation: the transform of each channel's elements to normal scores."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.core.state import storable

_KNOTS = 65  # of the quantile function, which is then smooth at the scale of a mixture's components
_FARTHEST = 4.0  # the largest normal score, which is about that of the most extreme of 30,000 values
_STRAIGHT = 2.5  # the normal score up to which a nearly symmetric channel is only shifted and scaled
_LOPSIDED = 3.0  # the ratio of the lengths of the two tails above which a channel counts as skewed


@storable("marginals")
@dataclass(frozen=True, eq=False)
class Marginals:
    """A piecewise linear map from each channel's values to normal scores.

    Attributes:
        knots: the values at evenly spaced normal scores, of shape (channels, knots).
        farthest: the score of the last knot, and minus that of the first.
    """

    knots: Tensor
    farthest: float = _FARTHEST

    @classmethod
    def of(cls, channels: list[Tensor], keeps_lines: Sequence[bool]) -> "Marginals":
        """Fit the knots to the empirical quantiles.

        Args:
            channels: the sorted values of each channel.
            keeps_lines: for each, whether to make the map linear over its bulk if it is nearly symmetric and
                continuous, so that a linear trend stays linear.
        """
        scores = torch.linspace(-_FARTHEST, _FARTHEST, _KNOTS, dtype=torch.float64, device=channels[0].device)
        knots = [values[(torch.special.ndtr(scores) * len(values)).long()] for values in channels]
        pairs = zip(knots, keeps_lines, strict=True)
        return cls(torch.stack([_linearise_knots(each, scores) if is_kept else each for each, is_kept in pairs]))

    def __call__(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the lower and the upper normal score of `values` (simulations, channels, sites), each of that shape.

        The two are equal for a continuous value. A value that equals several knots spans the scores of them all.
        """
        knots, last = self.knots, self.knots.shape[1] - 1
        flat = values.transpose(0, 1).flatten(1).clamp(knots[:, :1], knots[:, -1:]).contiguous()
        above = torch.searchsorted(knots, flat).clamp_max_(last)
        repeats = torch.searchsorted(knots, knots, right=True) - torch.searchsorted(knots, knots)
        lengths = knots.diff(prepend=knots[:, :1]).clamp_min(1e-300).gather(1, above)
        short = ((knots.gather(1, above) - flat) / lengths).float()
        tied = (repeats * (repeats > 1)).float().gather(1, above).mul_(short == 0)
        begin = above - short - 0.5 * tied.sign()
        low, high = (
            (end * (2 * self.farthest / last) - self.farthest).unflatten(1, (len(values), -1)).transpose(0, 1)
            for end in (begin, begin + tied)
        )
        return low, high


def _linearise_knots(quantiles: Tensor, scores: Tensor) -> Tensor:
    """Return knots that are linear in the score, except where they bend to reach heavy tails.

    A skewed or discrete channel keeps its quantiles.
    """
    lower, low, middle, high, upper = quantiles[torch.searchsorted(scores, scores.new_tensor([-2, -1, 0, 1, 2]))]
    tails = middle - lower, upper - middle
    if max(tails) > _LOPSIDED * min(tails) or (quantiles.diff()[scores[1:].abs() < _STRAIGHT] == 0).any():
        return quantiles
    line = scores * (high - low) / 2
    growth = ((quantiles - middle).abs().max() / line[-1]).clamp_min(1.0)
    return middle + line * growth ** ((scores.abs() - _STRAIGHT).clamp_min(0) / (_FARTHEST - _STRAIGHT))
