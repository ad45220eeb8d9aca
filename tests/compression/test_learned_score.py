"""Which features and which candidate give the learned compressor, against exact Fisher information."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from cases import detections, read, task_of
from scipy import stats

import torchdelfi as td
from torchdelfi.compression.candidates import listing
from torchdelfi.compression.candidates.best import fit_best_candidate
from torchdelfi.compression.candidates.blocks import Block
from torchdelfi.compression.candidates.feature_selection import with_selection
from torchdelfi.compression.candidates.linear_score import local_score
from torchdelfi.compression.candidates.screening import screened_values
from torchdelfi.compression.compressor import Projection
from torchdelfi.compression.protocol import CrossFit
from torchdelfi.features.by_part import FeatureSet
from torchdelfi.features.protocol import VALUES
from torchdelfi.selection.effort import INTERIM

pytestmark = pytest.mark.slow


def weights_of(task):
    """Of the compressor that is learned, if that is linear."""
    compressor, width = fit_best_candidate("auto", task, INTERIM)[0], task.x.shape[1]
    assert "linear map" in compressor.description
    return (compressor.rows(torch.eye(width).double()) - compressor.rows(torch.zeros(1, width).double())).numpy()


def test_yes_or_no_values_offer_no_squares():
    rng = np.random.default_rng(0)
    theta, block = torch.from_numpy(rng.normal(size=(200, 8))), Block(FeatureSet("the data", VALUES, 0, 120))
    binary = torch.from_numpy(detections(theta.numpy(), rng))
    for rows, has_squares in ((binary, False), (binary + binary.roll(1, 0), True)):
        assert any("squares" in moment.words for moment in block.second_moments(rows, theta)) == has_squares


def test_a_local_score_keeps_the_information_of_a_tiny_region():
    """The mean oscillates across the prior by thousands of times the noise, and is nearly straight in the region."""
    rng = np.random.default_rng(0)
    waves, noise = 2 * rng.normal(size=(4, 20)), 1e-3
    theta = np.vstack([rng.normal(0, 1e-3, (300, 4)), rng.normal(0, 0.03, (400, 4)), rng.normal(size=(300, 4))])
    task = task_of(theta, rng.normal(np.sin(theta @ waves + 1), noise), near=300)
    fit = local_score(replace(task, selected=(Block(task.feature_sets[0]),)), 8)
    kept = waves @ np.linalg.qr(fit.stages[1].matrix.numpy()).Q
    assert 0.5 * (np.linalg.slogdet(waves @ waves.T)[1] - np.linalg.slogdet(kept @ kept.T)[1]) < 0.05
    direct = fit.stages[1](task.x)
    torch.testing.assert_close(fit.summaries[300:], direct[300:])
    assert 0 < (fit.summaries - direct)[:300].std() < 0.3  # of the noise, as each fold has its own weights


@pytest.mark.parametrize("seed", range(4))
def test_the_local_score_is_taken_where_the_mean_is_too_rough_to_learn_elsewhere(seed):
    rng = np.random.default_rng(seed)
    waves = 20 * rng.normal(size=(3, 20))
    theta = np.vstack([rng.normal(0, 1e-3, (200, 3)), rng.normal(0, 0.1, (200, 3)), rng.normal(size=(200, 3))])
    task = task_of(theta, rng.normal(np.sin(theta @ waves + 1), 1e-3), near=200)
    exact = 0.5 * np.linalg.slogdet(np.eye(3) + np.cos(1) ** 2 * waves @ waves.T)[1]
    assert float(task.information(fit_best_candidate("auto", task, INTERIM)[1]).nanmean()) > 0.9 * exact


@pytest.mark.parametrize(("level", "applies"), [(50, True), (0, False)])
def test_distant_simulations_stay_where_the_near_ones_count_nothing(level, applies):
    rng = np.random.default_rng(0)
    theta = np.vstack([rng.uniform(0, 0.01, (300, 1)), rng.uniform(0, 1, (300, 1))])
    task = task_of(theta, rng.poisson(level + 1e4 * (theta - 0.0099).clip(0), (600, 20)), near=300)
    assert (local_score(replace(task, selected=(Block(task.feature_sets[0]),)), 3) is not None) == applies


def test_a_part_that_tells_of_another_parameter_is_kept_and_a_long_idle_one_is_not():
    rng = np.random.default_rng(0)
    theta = rng.normal(size=(400, 2))
    task = task_of(theta, rng.normal(theta[:, :1], 0.02), rng.normal(size=(400, 300)), rng.normal(theta[:, 1:], 0.5))
    assert [block.feature_set.source for block in with_selection(task).selected] == ["part 0", "part 2"]


def test_a_calibration_that_tells_nothing_alone_joins_long_data_whose_noise_it_cancels():
    rng = np.random.default_rng(0)
    theta, offsets = rng.normal(size=(600, 1)), rng.normal(size=(600, 12))
    signal = rng.normal((theta + offsets[:, -1:]) * np.ones(110))  # only the last offset moves it
    task = task_of(theta, signal, rng.normal(offsets, [3.0] * 11 + [0.3]))
    assert {block.feature_set for block in with_selection(task).selected} == set(task.feature_sets)


@pytest.mark.parametrize("words", [VALUES, "quantiles"])
def test_noise_that_multiplies_is_read_in_logarithms(words):
    rng = np.random.default_rng(0)
    theta = rng.normal(size=(400, 1))
    task = task_of(theta, rng.lognormal(theta, 1.5, (400, 20)))
    summaries = fit_best_candidate(
        "auto", replace(task, feature_sets=(FeatureSet("the data", words, 0, 20),)), INTERIM
    )[1]
    assert float(task.information(summaries).mean()) > 0.5 * np.log(1 + 20 / 1.5**2) - 0.12


def test_telling_columns_are_found_anywhere_in_wide_data():
    rng = np.random.default_rng(0)
    theta, values = rng.normal(size=(500, 2)), rng.normal(size=(500, 300))
    values[:, [5, 290]] += theta
    np.testing.assert_array_equal(screened_values(task_of(theta, values), 3).summaries, values[:, [5, 290]])


@pytest.mark.parametrize("is_apt", [True, False])
def test_a_new_candidate_needs_only_to_be_listed(is_apt, monkeypatch, tmp_path):
    """It knows the slopes, which 100 simulations cannot find among 300 values."""
    slopes = np.random.default_rng(0).normal(0, 0.2, (2, 300, 1))

    def known_weights(task, folds):
        weights = task.x.new_zeros(task.x.shape[1], 1)
        weights[:300] = torch.tensor(slopes[0 if is_apt else 1])
        stage = Projection(0 * task.x[0], weights, weights.new_zeros(1))
        return CrossFit("known weights", (stage,), stage(task.x))

    monkeypatch.setattr(listing, "CANDIDATES", (*listing.CANDIDATES, known_weights))
    td.train(lambda theta, rng: rng.normal(slopes[0] @ theta), {"a": stats.norm()}, 100).save(tmp_path / "model")
    assert (td.load(tmp_path / "model").compressor.description == "known weights") == is_apt


def test_a_network_is_taken_where_only_a_product_of_values_tells():
    """Three random signs have the sign of the parameter as their product, which tells ln 2 = 0.69 nats."""
    rng = np.random.default_rng(0)
    theta, signs = rng.uniform(-1, 1, (3000, 1)), rng.choice([-1.0, 1.0], (3000, 2))
    values = np.c_[signs, np.sign(theta[:, 0]) * signs.prod(1), rng.normal(size=(3000, 9))]
    compressor, summaries = fit_best_candidate("auto", task := task_of(theta, values), INTERIM)
    assert "a network" in compressor.description and float(task.information(summaries).nanmean()) > 0.4


def test_a_direction_of_curvature_stays_only_if_it_adds_information():
    """The mean of a second block is the square of the parameter. That is news only if the first is noisy."""
    rng = np.random.default_rng(0)
    theta = rng.normal(size=(600, 1))
    for noise, summaries in ((3.0, 2), (0.01, 1)):
        values = np.c_[rng.normal(theta, noise, (600, 10)), rng.normal(theta**2, 2.0, (600, 10))]
        assert fit_best_candidate("linear", task_of(theta, values), INTERIM)[1].shape[1] == summaries


def test_very_noisy_simulations_do_not_blur_the_score_of_the_quiet_ones():
    rng = np.random.default_rng(0)
    theta, slopes = rng.normal(size=(400, 1)), rng.normal(0, 0.3, 60)
    noise = np.where(rng.random((400, 1)) < 0.1, 30.0, 1.0)
    weights = (
        fit_best_candidate("linear", task_of(theta, rng.normal(theta * slopes, noise)), INTERIM)[0]
        .stages[1]
        .matrix[:, 0]
    )
    assert (weights.numpy() @ slopes) ** 2 > 0.85 * float(weights @ weights) * (slopes @ slopes)


def test_one_wild_statistic_moves_the_summary_little():
    rng = np.random.default_rng(0)
    theta = rng.normal(size=(400, 1))
    task = task_of(theta, rng.normal(theta, 1, (400, 20)))
    task = replace(task, feature_sets=(FeatureSet("the data", "band powers", 0, 20),))
    compressor, rows = fit_best_candidate("auto", task, INTERIM)[0], torch.zeros(2, 20).double()
    rows[1, 0] = -700  # the logarithm of no power
    assert abs(float(compressor.rows(rows).diff(dim=0))) < 3  # in units of its noise


def test_outliers_do_not_pull_the_summary():
    rng = np.random.default_rng(0)
    theta = rng.normal(size=(600, 1))
    task = read(theta, theta + rng.standard_t(1, (600, 30)))
    exact = 0.5 * np.log(1 + 30 / 2)  # a Cauchy value has the Fisher information 1 / 2
    assert float(task.information(fit_best_candidate("auto", task, INTERIM)[1]).mean()) > exact - 0.35


def test_the_scatter_about_a_moving_mean_is_read():
    """The mean moves each value by far more than the noise does, so their squares say nothing of that."""
    rng = np.random.default_rng(0)
    theta, slopes = rng.normal(size=(400, 2)), rng.normal(0, 30, 1500)
    task = task_of(theta, rng.normal(theta[:, :1] * slopes, np.exp(0.3 * theta[:, 1:])))
    summaries = fit_best_candidate("auto", task, INTERIM)[1].numpy()
    inputs = np.c_[np.ones(400), summaries]
    assert np.std(theta[:, 1] - inputs @ np.linalg.lstsq(inputs, theta[:, 1])[0]) < 2 * (2 * 1500) ** -0.5 / 0.3


def test_correlated_noise_is_whitened_before_the_score():
    rng, covariance = np.random.default_rng(0), 0.9 ** np.abs(np.subtract.outer(range(200), range(200)))
    theta, slopes = rng.normal(size=(300, 1)), rng.normal(0, 0.1, 200)
    weights = weights_of(task_of(theta, theta * slopes + rng.multivariate_normal(0 * slopes, covariance, 300)))[:, 0]
    kept = (weights @ slopes) ** 2 / (weights @ covariance @ weights)
    assert kept > 0.8 * slopes @ np.linalg.solve(covariance, slopes)
