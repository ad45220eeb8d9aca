"""The criterion for choosing features, compressors and densities: a paired test on held-out simulations."""

from collections.abc import Callable, Iterable
from typing import TypeVar

from torch import Tensor

from torchdelfi.core.groups import standard_error

T = TypeVar("T")

# Thresholds of the test, in standard errors. `CLEAR` is for adding flexibility to a density, whose misfit may bias the
# posterior; it accepts a needless addition about one time in forty. `LIKELY` is for choices that can only cost a little
# information.
CLEAR, LIKELY = 2.0, 0.5
_NEGLIGIBLE = 2e-3  # a mean gain in nats too small to affect a posterior, however significant it is
_LARGEST_CHANGE = 10.0  # each simulation's gain is clipped at this many nats, so that one outlier cannot decide


def choose(candidates: Iterable[T], heldout: Callable[[T], Tensor], groups: Tensor, sigmas: float = CLEAR) -> T:
    """Select a candidate, starting at the simplest and switching only if a one-sided paired test prefers a later one.

    The error of the mean gain is cluster-robust (Liang and Zeger 1986), so rows that share their noise count once.

    Args:
        candidates: the simplest first.
        heldout: gives a candidate's score in nats for each row, from a fit that did not see that row. A row with NaN
            is left out of the comparison.
        groups: of shape (rows,), the same number for rows that share their noise.
        sigmas: the standard errors that a gain must exceed.

    Examples:
        >>> import torch
        >>> scores = {"line": torch.tensor([0.0, 1.0, 2.0]), "curve": torch.tensor([0.5, 1.6, 2.4])}
        >>> choose(scores, scores.get, torch.arange(3))
        'curve'
    """
    best, *others = candidates
    if not others:
        return best
    record = heldout(best)
    for candidate in others:
        scores = heldout(candidate)
        paired = ~(scores - record).isnan()
        gains = (scores - record)[paired].clamp(-_LARGEST_CHANGE, _LARGEST_CHANGE)
        if len(gains) > 1 and gains.mean() > max(_NEGLIGIBLE, sigmas * standard_error(gains, groups[paired])):
            best, record = candidate, scores
    return best


def is_better(new: Tensor, old: Tensor, groups: Tensor, sigmas: float = CLEAR) -> bool:
    """Test whether the held-out scores `new` exceed `old`, both of shape (rows,), by the paired test of `choose`."""
    return choose([old, new], lambda scores: scores, groups, sigmas) is new
