"""An estimate of the information about the parameters that compression loses.

Take any alternative summary of the same simulations. Its mutual information with the parameters, conditional on the
chosen summaries, is a lower bound on that loss.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchdelfi.compression.compressor import Leftover
from torchdelfi.compression.protocol import Task
from torchdelfi.core.groups import standard_error
from torchdelfi.core.tensors import finite_rows
from torchdelfi.stats.coordinates import normal_scores
from torchdelfi.stats.moments import spread
from torchdelfi.stats.regression import quadratic_features, regress

FEWEST = 40  # the fewest simulations near the posterior with which a loss of one nat can be detected


def leftover(task: Task, summaries: Tensor, witnesses: Iterable[Tensor], **facts: bool) -> Leftover | None:
    """Estimate the information that `summaries` lose, from the alternative summaries that reveal the largest loss.

    Args:
        task: the simulations.
        summaries: of shape (simulations, any), with NaN for simulations that have none.
        witnesses: alternative summaries, each in the same form.
        **facts: the boolean fields of the result.

    Returns:
        The estimate that is largest after subtracting its standard error, or None if there are too few simulations.
    """
    found = []
    for witness in witnesses:
        rows = task.near & finite_rows(summaries) & finite_rows(witness)
        if rows.sum() >= FEWEST:
            trial, ours, both = task[rows], summaries[rows], torch.cat([summaries, witness], 1)[rows]
            # The alternative may score higher alone, if the two together have too many columns for a tight bound.
            scored = [(each, trial.information(each)) for each in (both, witness[rows])]
            best, information = max(scored, key=lambda pair: float(pair[1].nanmean()))
            gains = information - trial.information(ours)
            gains, groups = gains[gains.isfinite()], trial.groups[gains.isfinite()]
            narrowing = _prediction_errors(trial, best) / _prediction_errors(trial, ours)
            found.append(Leftover(max(0.0, float(gains.mean())), standard_error(gains, groups), narrowing, **facts))
    return max(found, key=lambda each: each.nats - each.error, default=None)


def _prediction_errors(task: Task, summaries: Tensor) -> Tensor:
    """Return the mean absolute leave-one-out error of a regression of each parameter on the summaries."""
    terms = torch.cat([quadratic_features(normal_scores(summaries), False), summaries / spread(summaries)], 1)
    points, known = task.points_apart()
    return regress(torch.cat([terms, known], 1), points, task.groups)[1].abs().mean(0)
