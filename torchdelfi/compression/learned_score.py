"""From a learned mean and covariance to summaries.

Each simulation gets the summary of a fit that did not see it, so that the estimator inherits no over-fitting.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto

import torch
from torch import Tensor

from torchdelfi.compression.best_fit import ROUGHLY_SETTLED, BestFit, starts_among
from torchdelfi.compression.compressor import Columns, Projection, Stage
from torchdelfi.compression.design import Simulations
from torchdelfi.compression.emulator import Emulator
from torchdelfi.compression.information import false_gain, gain, significant
from torchdelfi.compression.kernel import Basis
from torchdelfi.core.groups import numbered, sums
from torchdelfi.core.tensors import covariance, identity, leading_axes, principal_axes, spread, thinned, whitening

_CURVATURE_SIGNAL = 0.1  # a further direction is kept if the mean has this variance along it, in units of the noise
_CURVATURE_GAIN = 0.03  # and if it adds so many nats
_GUARD_DISTANCE = 3.0  # in units of the noise: how far the median distant simulation must lie along a guard
_MOST_ALIGNED = 2000  # simulations at which the means of two fits are compared


@dataclass(frozen=True, eq=False)
class CrossFit:
    stages: tuple[Stage, ...]  # from all simulations
    summaries: Tensor  # of each simulation, from the fit to the other folds
    guided: bool


class _Fits:
    """An emulator without each fold, and one of the whole. In a `trial` the first stands in for that, to save time."""

    def __init__(self, simulations: Simulations, folds: int, trial: bool) -> None:
        # The judged rows are dealt out first, so that every fold leaves enough of them.
        places = numbered(simulations.groups)
        turn = sums(simulations.judged.long(), places).clamp_max(1).argsort(stable=True).argsort()[places]
        self._features, self._held_out = simulations.features, [turn % folds == number for number in range(folds)]
        self._emulators = [Emulator.of(simulations[(~rows).nonzero()[:, 0]]) for rows in self._held_out]
        self.whole = self._emulators[0] if trial else Emulator.of(simulations)

    def summaries(self, summarise: Callable[[Emulator, Tensor], Tensor]) -> Tensor:
        """Of each simulation, by the emulator that did not see it."""
        held_out = [rows.nonzero()[:, 0] for rows in self._held_out]
        pieces = [summarise(fit, self._features[rows]) for fit, rows in zip(self._emulators, held_out, strict=True)]
        return torch.cat(pieces)[torch.cat(held_out).argsort()]


class Scope(Enum):
    """The simulations whose slopes and noise give a linear score. More are less apt, but fix them better."""

    ALL = auto()  # both are averaged over all
    NEAR = auto()  # both are those of the judged ones, on a mean that is fitted to all
    NEAR_ALONE = auto()  # the others are not used, as the mean misfits them by far more than the noise


def linear_score(
    simulations: Simulations, folds: int, guarded: bool = False, trial: bool = False, scope: Scope = Scope.NEAR
) -> CrossFit:
    """The score, averaged over the simulations in its scope, and the directions in which the mean curves among those.

    Distant parameters can have the same score. If `guarded`, further summaries tell those apart.
    """
    judged, is_alone = simulations.judged, scope is Scope.NEAR_ALONE
    whole, weights, summaries = _score(simulations.near() if is_alone else simulations, folds, trial, scope)
    if is_alone:
        summaries = ((simulations.features - whole.centre) @ weights).index_put((judged,), summaries)
    if guarded:
        guards = _guards(simulations.features - whole.centre, weights, judged, simulations.points.shape[1])
        # These come from the signal far away, which owes nothing to a row's own noise, so they need no folds.
        summaries = torch.cat([summaries, (simulations.features - whole.centre) @ guards], 1)
        weights = torch.cat([weights, guards], 1)
    return CrossFit((Projection(whole.centre, weights, weights.new_zeros(weights.shape[1])),), summaries, whole.guided)


def _score(simulations: Simulations, folds: int, trial: bool, scope: Scope) -> tuple[Emulator, Tensor, Tensor]:
    """The emulator of the whole, the weights of its score, and each row's summaries from a fit without it."""
    averaged = replace(simulations, judged=simulations.judged | (scope is Scope.ALL))
    fits = _Fits(averaged, folds, trial)
    whole, judged = fits.whole, simulations.judged
    points, functions = (
        thinned(inputs[averaged.judged], _MOST_ALIGNED) for inputs in (simulations.points, simulations.functions)
    )
    means = whole.mean(points, functions)
    directions, of_the_score = _directions(points, means - means.mean(0))
    target = means @ directions

    def aligned(fold: Emulator, features: Tensor) -> Tensor:
        """A fold's directions are mixed so that its summaries follow the parameters as the whole's do.

        Where the signal is weaker than the noise, the mixing tends to a rotation, which leaves the noise white.
        """
        fold_means = fold.mean(points, functions)
        centred = fold_means - fold_means.mean(0)
        overlap, gram = centred.T @ target / len(fold_means), centred.T @ centred / len(fold_means)
        left, _, right = torch.linalg.svd(overlap / target.std(0).clamp_min(1e-100), full_matrices=False)
        mixing = torch.linalg.solve(gram + identity(len(gram), gram), overlap + left @ right)
        return _projection(fold, mixing)(features) - fold_means.mean(0) @ mixing + target.mean(0)

    summaries = fits.summaries(aligned)
    kept = significant(
        summaries, whole.mean(simulations.points, simulations.functions) @ directions, simulations.groups
    )
    kept = _worth_keeping(kept, of_the_score, simulations.points[judged], summaries[judged], simulations.groups[judged])
    return whole, whole.weights @ directions[:, kept], summaries[:, kept]


def _guards(features: Tensor, weights: Tensor, judged: Tensor, most: int) -> Tensor:
    """Weights for what the summaries leave of the features, along which the other rows lie far from the judged."""
    summaries = features @ weights
    explained = torch.linalg.pinv(summaries[judged]) @ features[judged]
    unexplained = features - summaries @ explained
    scale = spread(features[judged])
    far = unexplained[~judged] / scale
    # Each counts alike, however far it lies, or the most extreme alone would set the directions.
    axes = leading_axes(far / far.norm(dim=1, keepdim=True).clamp_min(1.0), most)[1] / scale[:, None]
    along = unexplained @ axes
    width = spread(along[judged])
    is_telling = along[~judged].abs().median(0).values > _GUARD_DISTANCE * width
    return ((axes - weights @ (explained @ axes)) / width)[:, is_telling]


def iterated_score(simulations: Simulations, basis: Basis, folds: int, trial: bool = False) -> CrossFit:
    """Fisher scoring from each simulation's own data, which ends at its best fit."""
    starts = starts_among(simulations.points)
    functions = basis.kernel(starts) @ basis.mixing

    def stages(emulator: Emulator) -> tuple[Stage, BestFit]:
        best_fit = BestFit(basis.kernel, emulator.linear, basis.mixing @ emulator.curved, starts)
        return _projection(emulator, identity(emulator.weights.shape[1], starts)), best_fit

    def summarise(fold: Emulator, features: Tensor) -> Tensor:
        projection, best_fit = stages(fold)
        return best_fit.search(projection(features), fold.mean(starts, functions), ROUGHLY_SETTLED)

    fits = _Fits(simulations, folds, trial)
    whole, summaries = fits.whole, fits.summaries(summarise)
    kept = significant(summaries, simulations.points, simulations.groups)
    return CrossFit((*stages(whole), Columns(kept)), summaries[:, kept], whole.guided)


def _projection(emulator: Emulator, mixing: Tensor) -> Projection:
    return Projection(emulator.centre, emulator.weights @ mixing, mixing.new_zeros(mixing.shape[1]))


def _worth_keeping(real: Tensor, of_the_score: int, points: Tensor, summaries: Tensor, groups: Tensor) -> Tensor:
    """The score's `real` columns, and those of curvature that tell more of the parameters.

    Any other would only give the estimator more to fit, and its misfit would pass for information.
    """
    kept, needed = real.clone(), max(_CURVATURE_GAIN, false_gain(points))
    kept[of_the_score:] = False
    for column in range(of_the_score, len(kept)):
        more = kept.clone()
        more[column] = real[column]
        if not kept.any() or (
            real[column] and gain(points, summaries[:, kept], summaries[:, [column]], groups) > needed
        ):
            kept = more
    return kept


def _directions(points: Tensor, means: Tensor) -> tuple[Tensor, int]:
    """Orthonormal, so that the summaries' noise is white; and how many of them are the score's."""
    white = (points - points.mean(0)) @ whitening(covariance(points)).T
    score = principal_axes(white.T @ means / len(points))[1]
    values, curved = principal_axes((means - means @ score @ score.T) / len(points) ** 0.5)
    directions = torch.cat([score, curved[:, values > _CURVATURE_SIGNAL][:, : points.shape[1]]], 1)
    return (directions if directions.shape[1] else identity(means.shape[1], means)[:, :1]), score.shape[1]
