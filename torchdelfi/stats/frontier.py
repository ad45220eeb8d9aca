"""The upper edge of the support of a variable, as a linear function of some features (Aigner and Chu 1968).

Where a density ends abruptly, the lowest surface above all N points finds that end to within a share 1/N of the range.
A fit of the mean and the scatter reaches only 1/√N.
"""

import torch
from torch import Tensor

from torchdelfi.stats.linalg import identity

_STEPS = 40  # at most, of the interior-point method; about twenty are usual
_CENTRING, _TO_THE_BOUNDARY = 0.15, 0.95  # the fall of the barrier in a step, and the longest step that stays feasible
_SETTLED = 1e-5  # the duality gap at which it stops, as a share of the mean slack


def frontiers(features: Tensor, values: Tensor, weights: Tensor) -> Tensor:
    """Return the coefficients (columns, features) of the lowest surface above each column of `values`.

    Each is a linear program, and a primal-dual interior-point method solves them all at once (Wright 1997).

    Args:
        features: of shape (rows, features), with a scale near one. The first is the constant.
        values: of shape (rows, columns), with a scale near one.
        weights: positive, of the same shape. The weighted sum of the surface's heights is minimised.
    """
    size, duals = features.shape[1], (weights / weights.sum(0)).T
    products = (features[:, :, None] * features[:, None]).flatten(1)
    coefficients = values.new_zeros(values.shape[1], size)
    coefficients[:, 0] = values.amax(0) + 1
    slack = coefficients @ features.T - values.T
    shares = duals.clone()
    for _ in range(_STEPS):
        gap = (duals * slack).sum(1, keepdim=True)
        least = _SETTLED * (shares * slack).sum(1, keepdim=True)
        if (gap < least).all():
            break
        pull, stiffness = _CENTRING * gap.maximum(least) / len(features) / slack - duals, duals / slack
        gram = (stiffness @ products).unflatten(1, (size, size))
        gram = gram + 1e-13 * gram.amax((1, 2), keepdim=True) * identity(size, gram)
        step = torch.linalg.solve(gram, pull @ features)
        rise = step @ features.T
        change, length = pull - stiffness * rise, _feasible(slack, rise)
        coefficients, slack = coefficients + length * step, slack + length * rise
        duals = duals + _feasible(duals, change) * change
    return coefficients


def _feasible(positive: Tensor, change: Tensor) -> Tensor:
    """Return the share (columns, 1) of a change, at most all of it, that leaves every value positive."""
    return _TO_THE_BOUNDARY / (-change / positive).amax(1, keepdim=True).clamp_min(_TO_THE_BOUNDARY)
