"""The learned compressor: select features, try each candidate, and fit the one that keeps the most information."""

from dataclasses import replace
from functools import cache

from torch import Tensor

from torchdelfi.compression.candidates import listing
from torchdelfi.compression.candidates.ancillary import ancillary
from torchdelfi.compression.candidates.blocks import Block
from torchdelfi.compression.candidates.feature_selection import with_selection
from torchdelfi.compression.candidates.linear_score import linear_score
from torchdelfi.compression.candidates.neural import network
from torchdelfi.compression.compressor import Compressor
from torchdelfi.compression.elements.score import ElementScore
from torchdelfi.compression.leftover import leftover
from torchdelfi.compression.protocol import TRIAL_FOLDS, Candidate, CrossFit, Task
from torchdelfi.selection.effort import FULL, Effort
from torchdelfi.selection.rule import LIKELY, choose, is_better


def fit_best_candidate(kind: str, task: Task, effort: Effort) -> tuple[Compressor, Tensor]:
    """The compressor, and each simulation's cross-fitted summaries. `kind` is "auto", "linear" or "neural"."""
    task = replace(task, selected=tuple(map(Block, task.feature_sets))) if kind == "linear" else with_selection(task)
    trial = cache(lambda candidate: candidate(task, TRIAL_FOLDS))
    best: Candidate = network if kind == "neural" else linear_score
    precision = ancillary(trial(linear_score), task) if kind == "auto" else None

    def information(candidate: Candidate) -> Tensor:
        return task.information(trial(candidate).beside(precision).summaries)

    if kind == "auto":
        best = choose(filter(trial, listing.CANDIDATES), information, task.groups, LIKELY)
    alone = (effort.folds > TRIAL_FOLDS and best(task, effort.folds)) or trial(best)
    if precision and best is not linear_score and alone.summaries.isfinite().all():
        precision = ancillary(alone, task)  # other summaries may be free of the noise that it predicted
    fit = _pruned(alone.beside(precision), task)
    start = fit if fit.summaries.isfinite().all() else trial(linear_score)
    elements = ElementScore.of(task, start, effort.folds) if kind == "auto" else None
    refined = elements and _refined(elements, fit)
    fit = refined or fit
    unlearned, left = _unlearned(best, alone, task, effort.folds) if effort == FULL else None, None
    if unlearned and refined:  # the elements have found some of that
        found = task.information(refined.summaries) - task.information(start.summaries)
        unlearned = max(0.0, unlearned - float(found.nanmean()))
    if effort == FULL and kind == "auto":  # the candidates that were not taken are the witnesses
        witnesses = [other.summaries for other in map(trial, listing.CANDIDATES) if other]
        has_edge = bool(elements and elements.has_edge)
        witnesses += [elements.estimates] if elements else []
        left = leftover(task, fit.summaries, witnesses, is_whole=task.is_whole, has_edge=has_edge)
    compressor = Compressor(
        fit.description, fit.stages, unlearned=unlearned, leftover=left, device=task.x.device, is_guided=fit.is_guided
    )
    return compressor, fit.summaries


def _refined(elements: ElementScore, fit: CrossFit) -> CrossFit | None:
    """The summaries of the likelihood of elements, if they tell more than those of the fit."""
    trial = elements.trial
    refined = _pruned(elements.on_trial(), trial)
    new, old = (trial.information(each) for each in (refined.summaries, fit.summaries[elements.tried]))
    return elements.completed(refined) if is_better(new, old, trial.groups, LIKELY) else None


def _pruned(fit: CrossFit, task: Task) -> CrossFit:
    """An optional summary must clearly add information, as the estimator's misfit of it would pass for some."""
    information = cache(lambda columns: task.information(fit.summaries[:, columns]))
    kept = tuple(range(fit.summaries.shape[1] - fit.optional))
    for column in range(len(kept), fit.summaries.shape[1]):
        kept = choose([kept, (*kept, column)], information, task.groups)
    return fit.keeping(kept) if fit.optional else fit


def _unlearned(candidate: Candidate, fit: CrossFit, task: Task, folds: int) -> float | None:
    """The nats that more simulations would add. What a fit loses falls as one over their number, so halves show it."""
    if fit.summaries.isnan().any() or (halves := candidate(task, 2)) is None:
        return None
    gain = float((task.information(fit.summaries) - task.information(halves.summaries)).nanmean())
    return max(0.0, gain / (2 - folds / (folds - 1)))
