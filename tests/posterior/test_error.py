"""The estimated error of a posterior, and the fit's share of its width."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import torchdelfi as td
from torchdelfi.core.seeding import Random
from torchdelfi.core.tensors import CPU
from torchdelfi.posterior.error import ErrorBudget, Shortfall
from torchdelfi.posterior.variation import Variation, informed_parameters


def linear_run(parameters, values, simulations, seed, trials=1):
    """Return a posterior of a linear Gaussian model, its true loss, and the exact one's mean square in its widths."""
    rng = np.random.default_rng(seed)
    matrix = np.linalg.qr(rng.normal(size=(values, parameters))).Q.T * 4
    theta, prior = rng.normal(size=(simulations, parameters)), {f"a{i}": stats.norm() for i in range(parameters)}
    model = td.fit(theta, rng.normal(theta @ matrix), prior, seed=seed)
    observed = rng.normal(rng.normal(size=parameters) @ matrix, size=(trials, values))
    posterior = model.posterior(observed if trials > 1 else observed[0], independent=trials > 1)
    variance, samples = 1 / (1 + 16 * trials), posterior.survey.numpy()
    ours, offset = np.cov(samples.T), samples.mean(0) - variance * matrix @ observed.sum(0)
    square = (offset @ np.linalg.solve(ours, offset) + variance * np.trace(np.linalg.inv(ours))) / parameters
    return posterior, (parameters * (square - 1) + np.linalg.slogdet(ours / variance)[1]) / 2, square


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sizes", "trials", "stage"),
    [((6, 6, 40), 1, "density"), ((3, 300, 150), 1, "compressor"), ((2, 2, 150), 150, "density")],
    ids=["few simulations", "many values", "many trials"],
)
def test_the_error_is_near_the_true_loss_and_the_widths_allow_for_it(sizes, trials, stage):
    posteriors, losses, squares = zip(*(linear_run(*sizes, seed, trials) for seed in range(10)), strict=True)
    assert 1 / 3 < np.median([each.error for each in posteriors]) / np.median(losses) < 3
    assert np.mean(losses) > 0.2 and 0.6 < np.mean(squares) < 1.5
    stages = posteriors[0].findings[0].values["stages"]
    assert max(stages, key=stages.get) == stage


def test_a_sound_run_states_a_small_error_and_a_poor_one_warns_once(tmp_path):
    sound, poor = (linear_run(6, 6, simulations, 0)[0] for simulations in (3000, 25))
    assert sound.error < 0.02 and not sound.warnings and "estimated error" in repr(sound)
    assert poor.warnings == [poor.findings[0].message] and "more simulations would halve it" in poor.warnings[0]


@pytest.mark.slow
def test_the_advised_simulations_halve_the_error():
    first = [linear_run(6, 6, 200, seed)[0] for seed in range(12)]
    more = round(np.median([each.findings[0].values["more_simulations"] for each in first]))
    second = [linear_run(6, 6, 200 + more, seed)[0] for seed in range(12)]
    assert 0.35 < np.median([each.error for each in second]) / np.median([each.error for each in first]) < 0.65


def test_the_error_of_a_combination_and_of_a_checkpoint_includes_each_compressor(tmp_path):
    first, second = (linear_run(2, 200, 150, seed)[0] for seed in range(2))
    both = first.error_budget.compressor + second.error_budget.compressor
    assert td.joint([first, second]).error > both > 0.1
    first.model.save(tmp_path / "model")
    assert td.load(tmp_path / "model").compressor.unlearned == first.error_budget.compressor


def test_only_a_move_that_the_other_errors_do_not_explain_counts():
    usual, unsettled = (ErrorBudget.of(0.05, 1.0, 3.0, [Shortfall(0.1, 0.0, move)]) for move in (0.7, 5.0))
    assert usual.total == pytest.approx(0.2) and unsettled.total > 1
    assert usual.growth_to_halve == pytest.approx(1 + math.exp(0.2 / 3))
    assert replace(usual, summaries=0.3).growth_to_halve is None


@pytest.mark.parametrize("shift", [0.2, 6.0])
def test_reweighting_gives_the_divergence_of_a_shift_however_large(shift):
    points = Random(0, CPU).normal(20_000, 3)
    scatter = Variation.of(shift * points[None, :, 0], 5 * points)
    assert float(scatter.shifts.norm()) == pytest.approx(shift, rel=0.05)
    assert float(scatter.nats) == pytest.approx(shift**2 / 2, rel=0.1)


def test_the_informed_parameters_are_the_shares_that_the_likelihood_has_of_the_precision():
    squares = Random(0, CPU).normal(20_000, 3).square() / 2
    log_likelihood = -squares @ torch.tensor([1.0, 0.5, 0.0]).double()
    assert informed_parameters(log_likelihood, -squares.sum(1)) == pytest.approx(1.5, rel=0.05)
