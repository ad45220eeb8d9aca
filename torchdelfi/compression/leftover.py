"""What the data still tell about the parameters once the summaries are known.

A witness is any other summary of the same simulations. Its conditional mutual information with the parameters is a
lower bound on what compression has lost.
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

FEWEST = 40  # simulations near the posterior, on which a loss of a nat would show


def leftover(task: Task, summaries: Tensor, witnesses: Iterable[Tensor], **facts: bool) -> Leftover | None:
    """By the witness that shows most. Each has a row for each simulation, with NaN for those that it lacks."""
    found = []
    for witness in witnesses:
        rows = task.near & finite_rows(summaries) & finite_rows(witness)
        if rows.sum() >= FEWEST:
            trial, ours, both = task[rows], summaries[rows], torch.cat([summaries, witness], 1)[rows]
            # A witness may be the better of the two by itself, where side by side they are too many for the bound.
            scored = [(each, trial.information(each)) for each in (both, witness[rows])]
            best, information = max(scored, key=lambda pair: float(pair[1].nanmean()))
            gains = information - trial.information(ours)
            gains, groups = gains[gains.isfinite()], trial.groups[gains.isfinite()]
            narrowing = _errors(trial, best) / _errors(trial, ours)
            found.append(Leftover(max(0.0, float(gains.mean())), standard_error(gains, groups), narrowing, **facts))
    return max(found, key=lambda each: each.nats - each.error, default=None)


def _errors(task: Task, summaries: Tensor) -> Tensor:
    """The usual error of each parameter, predicted by a regression that left its simulation out."""
    terms = torch.cat([quadratic_features(normal_scores(summaries), False), summaries / spread(summaries)], 1)
    points, known = task.points_apart()
    return regress(torch.cat([terms, known], 1), points, task.groups)[1].abs().mean(0)
