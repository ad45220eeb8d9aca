from dataclasses import replace

import numpy as np
import pytest
import torch
from cases import MATRIX, NOISE, OBSERVED, PRIOR, draws, exact, flagged, linear
from sbi.diagnostics.sbc import _run_sbc
from sbi.diagnostics.tarp import _run_tarp
from scipy import stats

import torchdelfi as td
from torchdelfi.checks import calibration, measures
from torchdelfi.core.seeding import Random
from torchdelfi.data.reading import many_simulations
from torchdelfi.problems.tasks import TASKS
from torchdelfi.validation import check as checking

pytestmark = pytest.mark.slow


def test_ranks_and_coverage_match_sbi():
    generator = torch.Generator().manual_seed(0)
    truths, references = torch.randn(2, 150, 3, generator=generator)
    samples = 0.6 * torch.randn(150, 100, 3, generator=generator)
    theirs = _run_sbc(truths, truths, samples.transpose(0, 1), "marginals", False)
    assert torch.equal(calibration.ranks(truths, samples), theirs.long())
    curve = _run_tarp(samples.transpose(0, 1), truths, references, num_bins=101, z_score_theta=False)[0]
    counts = calibration.coverage(truths, samples, references).bincount(minlength=101)
    np.testing.assert_allclose(counts.cumsum(0) / 150, curve[1:], atol=1e-5)


def test_a_sound_model_passes_every_check(model):
    assert {finding.passed for finding in td.check(model)} == {True}
    assert flagged(td.check(model, *draws(200, 1))) == set()


def test_a_model_from_rounds_is_calibrated_on_its_proposal():
    model = td.train(linear, PRIOR, 900, observed=OBSERVED, rounds=3)
    found = {finding.name: finding for finding in td.check(model)}
    assert found["calibration"].passed and "last round" in found["calibration"].message
    found = {finding.name: finding for finding in td.check(model, *draws(200, 1))}
    assert found["calibration"].passed is None and "not drawn from the last proposal" in found["calibration"].message


def test_each_test_is_held_out_once_and_no_refit_lacks_much_of_the_last_round(monkeypatch):
    model, kept = td.train(linear, PRIOR, 900, observed=OBSERVED, rounds=3), []
    monkeypatch.setattr(checking, "_refit", lambda model, rows, random: kept.append(rows) or model.likelihood)
    td.check(model)
    lacking = ~torch.stack(kept[:-2])  # the last two are the halves
    assert lacking.sum() == lacking.any(0).sum() == 900 / 5
    assert lacking.sum(1).max() <= (model.training.round == 2).sum() / 5


def test_a_faint_mode_that_one_half_has_is_no_alarm(model, monkeypatch):
    divergences = iter([20.0, 0.1])
    monkeypatch.setattr(td.Posterior, "divergence", lambda *_: next(divergences))
    assert checking._halves(model, Random(0, model.device)).passed


@pytest.mark.parametrize(("noise", "offset", "words"), [(NOISE / 2, 0, "over-confident"), (NOISE, 0.25, "biased")])
def test_a_wrong_model_is_flagged(noise, offset, words):
    theta, data = draws(1000, 0, MATRIX, noise)
    findings = td.check(td.fit(theta, data + offset, PRIOR), *draws(200, 1))
    assert {"calibration", "coverage"} & flagged(findings)
    assert words in findings[0].message


def test_an_undertrained_model_is_flagged():
    task = TASKS["damped_wave"]
    model = td.train(task.simulator, task.prior(), 60, observed=task.observation(), rounds=1, batched=True)
    findings = td.check(model)
    assert {"halves", "error"} <= flagged(findings)


@pytest.mark.parametrize("fault", ["noisier", "outlier", "step", "too quiet"])
def test_data_from_another_model_are_flagged_from_a_checkpoint(fault, jla, jla_model, tmp_path):
    jla_model.save(tmp_path / "model")
    fit = jla.simulator.mean(jla_model.compressor.fisher.fiducial).numpy()
    index, residual = np.arange(740), jla.observed - fit
    changed = {
        "noisier": 1.3 * residual,
        "outlier": residual + 2.0 * (index == 300),
        "step": residual + 0.2 * (index // 64 == 5),
        "too quiet": 0.5 * residual,
    }
    with pytest.warns(td.DelfiWarning, match="raw data do not look like"):
        td.load(tmp_path / "model").posterior(fit + changed[fault])


def test_lossy_compression_is_flagged():
    matrix = np.tile(MATRIX, (5, 1))
    model = td.fit(*draws(600, 0, matrix), PRIOR, compressor=lambda data: data[:2])
    assert "compression" in flagged(td.check(model))
    assert "compression" not in flagged(td.check(td.fit(*draws(600, 0, matrix), PRIOR)))


def test_a_sampler_in_trouble_is_flagged(model):
    with pytest.warns(td.DelfiWarning, match="sampler had trouble"):
        model.posterior(log_likelihood=lambda theta: 5000 * np.sin(1e4 * theta).sum(1))


def test_the_evidence_error_covers_and_alarms_are_rare():
    posteriors = [td.fit(*draws(300, seed), PRIOR, seed=seed).posterior(OBSERVED) for seed in range(20)]
    errors = [(own.log_evidence.value - exact()[2]) / own.log_evidence.error for own in posteriors]
    assert 0.55 < np.sqrt(np.mean(np.square(errors))) < 1.6
    assert sum(bool(own.warnings) for own in posteriors) <= 1


def test_evidences_of_different_observations_are_refused(model):
    with pytest.raises(td.InputError, match="different observations"):
        td.bayes_factor(
            model, replace(model, observation=replace(model.observation, values=model.observation.values + 1))
        )


def test_the_measures():
    first, second = torch.randn(2, 2000, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    moved = second + torch.tensor([1.0, 0.0])
    assert measures.c2st(first, second) == pytest.approx(0.5, abs=0.03)
    assert measures.c2st(first, moved) == pytest.approx(stats.norm.cdf(0.5), abs=0.03)
    assert measures.shift(moved, torch.zeros(2), torch.full((2,), 2.0)) == pytest.approx(0.5, abs=0.05)
    assert measures.width(moved, torch.tensor([1.0, 2.0])) == pytest.approx(0.5, abs=0.05)


@pytest.mark.slow
def test_a_catalogue_with_an_edge_and_interlopers_seldom_raises_a_false_alarm():
    """Its quantiles have heavy tails, as the interlopers sometimes reach them."""

    def catalogue(theta, rng):
        edge, slope, share = theta
        size = rng.poisson(150)
        mass = edge + rng.exponential(1 / slope, size)
        members, is_other = np.column_stack([mass, rng.normal(0.3 * mass, 0.2)]), rng.random((size, 1)) < share
        return np.where(is_other, np.column_stack([rng.uniform(-3, 10, size), rng.normal(0, 3, size)]), members)

    prior = {"edge": stats.uniform(0, 2), "slope": stats.uniform(0.5, 2), "share": stats.uniform(0, 0.15)}
    model, rng = td.train(catalogue, prior, 250, seed=1), np.random.default_rng(5)
    data = many_simulations([catalogue(theta, rng) for theta in model.prior.sample((1500,), seed=9).numpy()], "data")
    white = model.check_data.cloud.white(model.compressor.summaries(data).x)
    alarms = sum(each.misfits(each.statistics(data, white)).any(1) for each in model.check_data.references)
    assert (alarms > 0).double().mean() < 0.015
