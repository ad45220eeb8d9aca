"""A check that a compressor's stages reproduce the cross-fitted summaries of its simulations.

The likelihood is fitted to cross-fitted summaries, and an observation gets those of the stages. If the two differ in
their units, their origin or their order, the posterior is wrong and no later check can see why.
"""

from torch import Tensor

from torchdelfi.compression.compressor import Stage, through
from torchdelfi.compression.protocol import Task
from torchdelfi.core.errors import DelfiError
from torchdelfi.core.tensors import finite_rows, thinned
from torchdelfi.stats.moments import spread, z_scores
from torchdelfi.stats.regression import regress, with_constant

_ROWS = 100  # simulations compared; enough to detect a bias of a third of the scatter between fits
# The fit to all simulations differs from the folds' fits at random, and it overfits its own simulations. The systematic
# part of the difference may be up to `_SCATTERS` times its scatter plus `_SHARE` of a summary's spread.
_SCATTERS, _SHARE = 3.0, 0.05
# If the parameters explain more than the first fraction of a summary's variance, its direct and cross-fitted values
# must have at least the second as their correlation.
_INFORMATIVE, _LEAST_CORRELATION = 0.7, 0.5
# A summary of which they explain less than this is mostly the noise of each fold's fit, which their average lacks.
_IDLE = 0.2


def require_consistent(stages: tuple[Stage, ...], task: Task, summaries: Tensor, description: str) -> None:
    """Raise `DelfiError` unless the stages reproduce the cross-fitted summaries, up to the scatter between fits.

    Args:
        stages: of a learned compressor.
        task: from which it was learned.
        summaries: of the task's simulations, of shape (simulations, any), with NaN for those that have none.
        description: names the compressor in the error.
    """
    rows = (task.near & finite_rows(summaries)).nonzero()[:, 0]
    if len(rows) < _ROWS // 2:  # too few to tell a fault from the scatter
        return
    rows = thinned(rows, _ROWS)
    if fault := _find_disagreement(through(stages, task.x[rows]), summaries[rows], task.points[rows]):
        raise DelfiError(
            f"the stages of the compressor ({description}) do not reproduce its summaries of the simulations: {fault}. "
            "The posterior would be wrong. This is a fault of that compressor's code; your simulations are sound"
        )


def _find_disagreement(direct: Tensor, cross_fitted: Tensor, points: Tensor) -> str | None:
    """Regress each direct summary on its cross-fitted one. Return a description of any disagreement, or None."""
    if direct.shape != cross_fitted.shape or not direct.isfinite().all():
        return f"they give shape {tuple(direct.shape)} for {tuple(cross_fitted.shape)}, or NaN"
    z, difference = z_scores(cross_fitted), (direct - cross_fitted) / spread(cross_fitted)
    systematic = difference.mean(0) + z * (difference * z).sum(0) / (len(z) - 1)
    size, scatter = (each.square().mean(0).sqrt() for each in (systematic, difference - systematic))
    explained = 1 - regress(with_constant(z_scores(points)), z)[1].square().mean(0)
    correlation = (z * z_scores(direct)).mean(0)
    is_unrelated = (explained > _INFORMATIVE) & (correlation < _LEAST_CORRELATION) & (size + scatter > _SHARE)
    is_averaged = (explained < _IDLE) & (spread(direct) < spread(cross_fitted)) & (difference.mean(0).abs() < 1)
    is_wrong = is_unrelated | ((size > _SCATTERS * scatter + _SHARE) & ~is_averaged)
    if not is_wrong.any():
        return None
    column = int(is_wrong.nonzero()[0])
    return f"summary {column} is off by {float(difference[:, column].square().mean().sqrt()):.2g} times its spread"
