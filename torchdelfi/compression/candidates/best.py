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
from torchdelfi.compression.candidates.second_score import with_second_score
from torchdelfi.compression.compressor import Compressor
from torchdelfi.compression.elements.score import ElementScore
from torchdelfi.compression.leftover import leftover
from torchdelfi.compression.protocol import TRIAL_FOLDS, Candidate, CrossFit, Task
from torchdelfi.selection.effort import FULL, Effort
from torchdelfi.selection.rule import LIKELY, choose, is_better


def fit_best_candidate(kind: str, task: Task, effort: Effort) -> tuple[Compressor, Tensor]:
    """Select the features and the compression method by held-out information, and fit that method.

    Args:
        kind: "linear" or "neural" for that method alone, or "auto" to compare all candidates. "linear" uses all
            features, without selection.
        task: the training set.
        effort: sets the number of folds. At `FULL` effort, the information that is lost is estimated too.

    Returns:
        The compressor, and the cross-fitted summaries (simulations, any), with NaN for simulations that have none.
    """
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
    fit = _prune_optional(alone.beside(precision), task)
    start = fit if fit.summaries.isfinite().all() else trial(linear_score)
    elements = ElementScore.of(task, start, effort.folds) if kind == "auto" else None
    fit, left = (elements and _refine(elements, fit)) or fit, None
    fit = with_second_score(fit, task, effort.folds) if kind == "auto" else fit
    if effort == FULL and kind == "auto":  # the loss is measured against the other candidates' summaries
        witnesses = [other.summaries for other in map(trial, listing.CANDIDATES) if other]
        has_edge = bool(elements and elements.has_edge)
        witnesses += [elements.estimates] if elements else []
        left = leftover(task, fit.summaries, witnesses, is_whole=task.is_whole, has_edge=has_edge)
    compressor = Compressor(fit.description, fit.stages, leftover=left, device=task.x.device)
    return compressor, fit.summaries


def _refine(elements: ElementScore, fit: CrossFit) -> CrossFit | None:
    """Return the fit based on the likelihood of the elements if it is more informative than `fit`, or else None."""
    trial = elements.trial
    refined = _prune_optional(elements.on_trial(), trial)
    new, old = (trial.information(each) for each in (refined.summaries, fit.summaries[elements.tried]))
    return elements.completed(refined) if is_better(new, old, trial.groups, LIKELY) else None


def _prune_optional(fit: CrossFit, task: Task) -> CrossFit:
    """Drop the optional summaries that do not clearly add information, by forward selection.

    The test is strict, as the density estimator's misfit of a needless summary would be mistaken for information.
    """
    information = cache(lambda columns: task.information(fit.summaries[:, columns]))
    kept = tuple(range(fit.summaries.shape[1] - fit.optional))
    for column in range(len(kept), fit.summaries.shape[1]):
        kept = choose([kept, (*kept, column)], information, task.groups)
    return fit.keeping(kept) if fit.optional else fit
