"""The contract of a candidate compressor, which every one in the list must keep wherever it applies."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from cases import PRIOR, draws, task_of
from scipy import stats

import torchdelfi as td
from torchdelfi.compression.candidates.feature_selection import with_selection
from torchdelfi.compression.candidates.linear_score import linear_score
from torchdelfi.compression.candidates.listing import CANDIDATES
from torchdelfi.compression.compressor import Projection, through
from torchdelfi.compression.consistency import require_consistent
from torchdelfi.compression.protocol import CrossFit
from torchdelfi.core.state import encode
from torchdelfi.selection.effort import FULL


def simulate(theta, rng):
    """Eight values of a wave, and twelve that are idle unless there are further parameters."""
    wave = rng.normal(np.sin(2 * theta[:, :1] * np.linspace(0.2, 1, 8)), 0.05)
    return np.c_[wave, rng.normal(5 * theta[:, 1:] @ np.eye(theta.shape[1] - 1, 12))]


@cache
def task_with(parameters, simulate=simulate):
    rng = np.random.default_rng(0)
    theta = np.vstack([rng.normal(0.3, 0.1, (1000, parameters)), rng.uniform(-1.5, 1.5, (1000, parameters))])
    return with_selection(task_of(theta, simulate(theta, rng), near=1000))


def counts(theta, rng):
    return rng.poisson(200 * np.exp(theta[:, :1] * np.linspace(0.2, 1, 20))).astype(float)


def assert_the_contract(fit, task, simulate=simulate):
    assert isinstance(fit.stages, tuple), "the stages must be a tuple"
    encode(fit.stages, {})  # which refuses a stage that is not @storable
    theta = task.theta[task.near].numpy()
    new = through(fit.stages, torch.tensor(simulate(theta, np.random.default_rng(1))))
    for summaries in (fit.summaries[task.near], new):
        assert summaries.dtype == torch.float64 and summaries.ndim == 2, "summaries must be float64, with two axes"
    assert new.isfinite().all() and new.shape == fit.summaries[task.near].shape
    rows = fit.summaries[task.near].isfinite().all(1).numpy()
    assert rows.any(), "no simulation has a summary"
    for simulated, observed in zip(fit.summaries[task.near][rows].T.numpy(), new[rows].T.numpy(), strict=True):
        trend = np.polynomial.Polynomial.fit(theta[rows, 0], simulated, 3)(theta[rows, 0])
        distance = stats.ks_2samp(simulated - trend, observed - trend).statistic
        assert distance < 0.15, "the stages give new data other summaries than the simulations got"


@pytest.mark.parametrize("candidate", CANDIDATES, ids=lambda candidate: candidate.__name__)
def test_the_contract(candidate):
    for parameters, simulator in ((1, simulate), (7, simulate), (1, counts)):
        if fit := candidate(task := task_with(parameters, simulator), FULL.folds):
            break
    assert fit is not None, "it does not apply to these tasks; give it one here to which it does"
    assert_the_contract(fit, task, simulator)


@pytest.mark.parametrize("flaw", [lambda own, theta: 1.2 * own, lambda own, theta: (own + 2 * theta) / 2])
def test_summaries_that_the_stages_would_not_give_break_the_contract(flaw):
    task = task_with(1)
    stage = Projection(0 * task.x[0], torch.eye(20).double()[:, 7:8], task.x.new_zeros(1))
    fit = CrossFit("one value", (stage,), stage(task.x))
    assert_the_contract(fit, task)
    with pytest.raises(AssertionError, match="other summaries"):
        assert_the_contract(replace(fit, summaries=flaw(fit.summaries, task.theta)), task)


@pytest.mark.parametrize("flaw", [lambda own: 1.2 * own, lambda own: own + own.std() / 5, lambda own: own.flip(1)])
def test_training_refuses_stages_that_do_not_reproduce_the_summaries(flaw, monkeypatch):
    def flawed(task, folds):
        fit = linear_score(task, folds)
        return replace(fit, summaries=flaw(fit.summaries))

    theta, data = draws(300, matrix=np.random.default_rng(0).normal(size=(12, 2)) * 10)
    td.fit(theta, data, PRIOR, compressor="linear")
    monkeypatch.setattr("torchdelfi.compression.candidates.best.linear_score", flawed)
    with pytest.raises(td.DelfiError, match="do not reproduce its summaries"):
        td.fit(theta, data, PRIOR, compressor="linear")


def test_a_summary_that_is_constant_in_the_tested_rows_agrees_with_itself():
    task = task_of(*draws(100))
    task = replace(
        task, x=torch.cat([task.x, torch.linspace(1, 2, 20).double().log().expand(100, -1)], 1)
    )  # whose means round
    require_consistent((), task, task.x, "none")


def test_an_idle_summary_may_shrink_in_the_whole_fit_and_an_informative_one_may_not():
    task = task_of(*draws(100))
    task = replace(task, x=torch.cat([task.x, torch.from_numpy(np.random.default_rng(1).normal(size=(100, 1)))], 1))
    require_consistent((), task, task.x * torch.tensor([1, 1, 1, 4]), "none")
    with pytest.raises(td.DelfiError, match="summary 0 is off"):
        require_consistent((), task, task.x * torch.tensor([4, 1, 1, 1]), "none")
