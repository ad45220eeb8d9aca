"""The linear score of a learned Gaussian (MOPED: Heavens, Jimenez and Lahav 2000), as a candidate compressor."""

from dataclasses import replace

import torch
from torch import Tensor

from torchdelfi.compression.candidates.blocks import Blocks, described, in_order
from torchdelfi.compression.candidates.screening import significant
from torchdelfi.compression.emulation.emulator import Emulator, FoldEmulators
from torchdelfi.compression.emulation.regression import Regression
from torchdelfi.compression.protocol import NARROW, CrossFit, Task
from torchdelfi.core.simulations import Context
from torchdelfi.core.tensors import thinned
from torchdelfi.stats.linalg import identity, principal_axes, whitening
from torchdelfi.stats.moments import covariance, quantile

_CURVATURE_SIGNAL = 0.1  # the variance of the mean, relative to the noise, above which a further direction is offered
_MOST_ALIGNED = 2000  # the most simulations at which the means of two fits are compared


def linear_score(task: Task, folds: int) -> CrossFit:
    """Fit the linear score of the selected features, with optional summaries along directions of curvature.

    The mean is fitted to all simulations. Its slopes and the noise are averaged over those near the posterior.
    """
    simulations = Regression.of(task)
    fits = FoldEmulators(simulations, folds)
    whole = fits.whole
    points, functions = (
        thinned(rows[task.near], _MOST_ALIGNED) for rows in (simulations.points, simulations.functions)
    )
    means = whole.mean(points, functions)
    directions, of_the_score = _directions(points, means - means.mean(0))
    target = means @ directions

    def aligned(fold: Emulator, features: Tensor) -> Tensor:
        """Return a fold's summaries, mapped linearly so that their mean matches that of the fit to all simulations.

        Where the signal is weaker than the noise, the mixing tends to a rotation (orthogonal Procrustes), which
        leaves the noise white.
        """
        fold_means = fold.mean(points, functions)
        centred = fold_means - fold_means.mean(0)
        overlap, gram = centred.T @ target / len(fold_means), centred.T @ centred / len(fold_means)
        left, _, right = torch.linalg.svd(overlap / target.std(0).clamp_min(1e-100), full_matrices=False)
        mixing = torch.linalg.solve(gram + identity(len(gram), gram), overlap + left @ right)
        return fold.projection(mixing)(features) - fold_means.mean(0) @ mixing + target.mean(0)

    summaries = fits.summaries(aligned)
    kept = significant(summaries, whole.mean(simulations.points, simulations.functions) @ directions, task.groups)
    return CrossFit(
        score_words(task, "a learned linear map,"),
        (Blocks(task.selected), whole.projection(directions[:, kept])),
        summaries[:, kept],
        optional=min(int(kept[of_the_score:].sum()), int(kept.sum()) - 1),
    )


def local_score(task: Task, folds: int) -> CrossFit | None:
    """Fit the linear score to the simulations near the posterior only, avoiding misfit of the mean far from it.

    That misfit may have kept the data values from being selected, so short blocks of them are always included. Return
    None if all simulations are near the posterior, or if those that are would understate a feature's noise.
    """
    short = [block for block in task.values if block.feature_set.width <= NARROW and block not in task.selected]
    task = replace(task, selected=in_order([*task.selected, *short]))
    if task.near.all() or _hides_noise(task.features(task.selected), task.near):
        return None
    points = task.points[task.near]
    white = (points - points.mean(0)) @ whitening(covariance(points)).T
    fit = linear_score(replace(task[task.near], theta=white, context=Context.empty(white)), folds)
    return replace(fit.extended(task), description=f"{fit.description} near the posterior")


def _hides_noise(features: Tensor, near: Tensor) -> bool:
    """Test whether a varying feature has a single value in most simulations near the posterior, as a count may."""
    is_stuck = (features[near] == quantile(features[near], 0.5)).double().mean(0) > 0.5
    return bool((is_stuck & (features.amax(0) > features.amin(0))).any())


def score_words(task: Task, method: str) -> str:
    """Return the description of a score compressor: its features, its `method` and its number of simulations."""
    words = f"{described(task.selected)}, then {method} the score of a mean and a covariance"
    words += f" from {len(task):,} simulations"
    return words if task.near.all() else f"{words} ({int(task.near.sum()):,} near the posterior)"


def _directions(points: Tensor, means: Tensor) -> tuple[Tensor, int]:
    """Return the score's directions followed by those of curvature, as columns, and the number of the former.

    They are orthonormal, so that the noise of the summaries stays white.
    """
    white = (points - points.mean(0)) @ whitening(covariance(points)).T
    score = principal_axes(white.T @ means / len(points))[1]
    values, curved = principal_axes((means - means @ score @ score.T) / len(points) ** 0.5)
    directions = torch.cat([score, curved[:, values > _CURVATURE_SIGNAL][:, : points.shape[1]]], 1)
    return (directions if directions.shape[1] else identity(means.shape[1], means)[:, :1]), score.shape[1]
