"""The linear score under a sparse polynomial model of each value, for a mean that curves in many parameters.

A Gaussian process must learn such a mean in all directions at once. But one value seldom depends on more than a few
parameters, as a channel of a spectrum depends only on the gases that absorb there.
"""

import torch
from torch import Tensor

from torchdelfi.compression.candidates.blocks import Blocks, described
from torchdelfi.compression.compressor import Projection
from torchdelfi.compression.emulation.regression import LEAST_NOISE
from torchdelfi.compression.protocol import TRIAL_FOLDS, CrossFit, Task
from torchdelfi.core.groups import group_count
from torchdelfi.core.tensors import thinned
from torchdelfi.stats import polynomial
from torchdelfi.stats.covariance import SparseWhitening
from torchdelfi.stats.linalg import identity
from torchdelfi.stats.moments import spread

_FEW = 6  # up to this many parameters, the Gaussian process's basis already spans all cubic terms
# Limits on values, simulations and folds, as selecting terms is slow.
_WIDEST, _MOST_SELECTING, _MOST_FOLDS = 300, 1500, 5
_ROWS_A_PARAMETER = 10  # rows needed near the posterior; with fewer, curvature is rarely detectable
_NUDGE = 1e-3  # the finite-difference step, in coordinates where the simulations span -1 to 1


def polynomial_score(task: Task, folds: int) -> CrossFit | None:
    """Fit the score of the data values, with the polynomials' slopes averaged over simulations near the posterior.

    The score's components are not mixed, so each also depends on few parameters, which helps the density estimator.
    Return None if there are few parameters or simulations, or too few or too many values.
    """
    count, near = task.points.shape[1], task.near
    if count <= _FEW or not task.values or group_count(task.groups[near]) < _ROWS_A_PARAMETER * count:
        return None
    if not count < (values := task.features(task.values)).shape[1] <= _WIDEST:
        return None
    (low, high), centre = task.points.aminmax(dim=0), values[near].mean(0)
    x, values = (2 * task.points - low - high) / (high - low).clamp_min(1e-100), values - centre
    nearby = thinned(x[near], _MOST_SELECTING)

    def weights(rows: Tensor) -> Tensor:
        """Fit the rows of a mask, and return the score's weights, of shape (values, parameters)."""
        points, targets, groups = (thinned(each[rows], _MOST_SELECTING) for each in (x, values, task.groups))
        terms = polynomial.select(points, count, targets, groups)
        fit = polynomial.PolynomialFit(x[rows], terms, values[rows])
        errors = (fit.residuals / (1 - fit.leverage()))[near[rows]]
        noise = errors.square().mean(0).sqrt().maximum(LEAST_NOISE * spread(values))
        white = SparseWhitening.of(errors, noise, group_count(task.groups[rows & near]))
        up, down = (
            torch.stack([polynomial.features(nearby + nudge, terms.exponents).mean(0) for nudge in nudges])
            for nudges in (_NUDGE * identity(count, x), -_NUDGE * identity(count, x))
        )
        slopes = white((up - down) @ fit.coefficients).T
        return white.weights(slopes / slopes.norm(dim=0).clamp_min(1e-100))

    fold = task.folds(min(folds, _MOST_FOLDS))
    fits = torch.stack([weights(fold != number) for number in range(int(fold.max()) + 1)])
    whole = fits[0] if folds <= TRIAL_FOLDS else weights(fold >= 0)
    summaries = (values @ fits)[fold, torch.arange(len(task), device=x.device)]
    if not (kept := whole.any(0) & fits.any(1).all(0)).any():  # a parameter that affects no value has no summary
        return None
    words = f"{described(task.values)}, then the score of a sparse polynomial for each, from {len(task):,} simulations"
    stage = Projection(centre, whole[:, kept], 0 * x[0, kept])
    return CrossFit(words, (Blocks(task.values), stage), summaries[:, kept])
