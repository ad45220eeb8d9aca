"""Pre-run suites as they really are: grouped, small, cheap, incomplete, and tested on another."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from cases import MATRIX, NOISE, OBSERVED, PRIOR, assert_moments, draws, exact, flagged, linear
from scipy import stats

import torchdelfi as td
from torchdelfi.core.seeding import Random
from torchdelfi.core.tensors import CPU
from torchdelfi.stats.networks import Folds
from torchdelfi.stats.regression import regress

pytestmark = pytest.mark.slow

RESPONSE = np.random.default_rng(0).normal(size=(40, 2)) / 2


def mocks(runs=100, each=6, own_scatter=1.0):
    rng, groups = np.random.default_rng(1), np.arange(runs).repeat(each)
    theta = rng.normal(size=(runs, 2))[groups]
    return theta, rng.normal(theta @ RESPONSE.T + own_scatter * rng.normal(size=(runs, 40))[groups], 0.3), groups


def rms_error(model, theta, data):
    found = model.posteriors(data).constraints()
    z = [(own["mean"].numpy() - truth) / own["std"].numpy() for own, truth in zip(found.values(), theta.T, strict=True)]
    return np.sqrt(np.mean(np.square(z)))


def by_name(findings):
    return {finding.name: finding for finding in findings}


@pytest.mark.parametrize("named", [True, False])
def test_mocks_of_one_run_count_as_one(named):
    theta, data, groups = mocks()
    model = td.fit(theta, data, PRIOR, groups=[f"run {own}" for own in groups] if named else None)
    assert 0.85 < rms_error(model, *draws(200, 5, RESPONSE, np.hypot(1, 0.3))) < 1.15
    assert "600 from 100 independent runs" in str(model) and ("taken as 100 groups" in str(model)) != named
    assert "On 20 simulations" in by_name(td.check(model))["test set"].message


def test_groups_are_found_from_some_parameters_and_not_from_repeats_alone():
    theta, data, _ = mocks()
    other = np.random.default_rng(2).normal(size=len(theta))
    with pytest.warns(td.DelfiWarning, match="100 groups, as they repeat a and seem"):
        td.fit(np.c_[theta[:, 0], other], data + np.outer(other - theta[:, 1], RESPONSE[:, 1]), PRIOR)
    assert td.fit(*mocks(own_scatter=0.0)[:2], PRIOR).record.groups == 0
    rounded = draws(600)[0].round(1)
    assert td.fit(rounded, linear(np.sin(2 * rounded), np.random.default_rng(0)), PRIOR).record.groups == 0


def test_folds_and_left_out_fits_keep_a_group_together():
    theta, data, groups = map(torch.from_numpy, mocks(30, 3))
    folds = Folds.of(groups)
    assert not any(torch.isin(groups[a], groups[b]).any() for a, b in zip(folds.training, folds.heldout, strict=True))
    without = np.linalg.lstsq(theta[3:].numpy(), data[3:].numpy())[0]
    np.testing.assert_allclose(regress(theta, data, groups)[1][:3], data[:3].numpy() - theta[:3].numpy() @ without)


@pytest.mark.parametrize(("groups", "message"), [(range(5), "one label for each"), ([0, 1] * 50, "only 2 groups")])
def test_unusable_groups_are_refused(groups, message):
    with pytest.raises(td.InputError, match=message):
        td.fit(*draws(100), PRIOR, groups=list(groups))


def test_a_small_cloud_gives_no_false_modes_and_says_where_it_ends():
    def mean(theta):
        return (theta - 0.5) + 3 * (theta - 0.5) * np.roll(theta - 0.5, 1, -1) + 0.01 * np.sin(25 * theta)

    rng, prior = np.random.default_rng(0), dict.fromkeys("abc", stats.uniform())
    theta = rng.multivariate_normal([0.5] * 3, 0.04**2 * (0.9 + 0.1 * np.eye(3)), 2000)
    with pytest.warns(td.DelfiWarning, match="of the prior lies beyond the simulations"):
        model = td.fit(theta, rng.normal(mean(theta), 0.006), prior)
    observed, grid = mean(np.array([0.52, 0.51, 0.515])), rng.uniform(0.47, 0.56, (400_000, 3))
    weights = np.exp(-0.5 * np.square((mean(grid) - observed) / 0.006).sum(1))
    posterior = model.posterior(observed)
    assert_moments(posterior, np.average(grid, 0, weights), np.sqrt(np.cov(grid.T, aweights=weights).diagonal()))
    assert posterior.warnings == []
    with pytest.warns(td.DelfiWarning, match="posterior reaches beyond the simulations"):
        model.posterior(mean(np.array([0.56, 0.45, 0.5])))


def test_nuisances_need_not_follow_their_prior():
    rng = np.random.default_rng(0)
    theta = rng.uniform(-3, 3, (800, 2))
    prior = td.Parameters({"a": stats.norm(), "b": stats.norm(0, 0.2)}, nuisances=["b"])
    model = td.fit(theta, linear(theta, rng), prior)
    mean, std, evidence = exact(matrix=MATRIX * [1, 0.2])
    posterior = model.posterior(OBSERVED)
    assert_moments(posterior, mean[:1], std[:1])
    assert posterior.log_evidence.value == pytest.approx(evidence, abs=0.3)
    assert by_name(td.check(model))["calibration"].passed is None


@pytest.mark.parametrize("way", ["fit", "train", "masked"])
def test_values_that_the_observation_lacks_are_left_out(way, tmp_path):
    whole, lacking = draws(1, 3, RESPONSE, 1.0)[1][0], np.arange(40) % 8 == 3
    observed = np.where(lacking, np.nan, whole)

    def simulator(theta, rng):
        return np.where(lacking & (way == "masked"), np.nan, rng.normal(RESPONSE @ theta))

    with pytest.warns(td.DelfiWarning, match="lacks 5 value"):
        if way == "fit":
            model = td.fit(*draws(800, 0, RESPONSE, 1.0), PRIOR, observed=observed)
        else:
            model = td.train(simulator, PRIOR, 800, observed=observed, rounds=1, store=tmp_path / "store")
    assert_moments(model.posterior(), *exact(whole[~lacking], RESPONSE[~lacking], 1.0), shift=0.4)
    model.save(tmp_path / "model")
    compressor = td.load(tmp_path / "model").compressor
    assert torch.equal(compressor(observed), compressor(whole + 9 * lacking))
    assert way != "train" or td.Store(tmp_path / "store").read()["data"][:, lacking].std(0).min() > 0.9
    with pytest.raises(td.InputError, match="at index 0; to leave values out"):
        model.posterior(np.append(np.nan, whole[1:]))


def test_cheap_simulations_help_once_corrected_and_useless_ones_are_set_aside():
    costly, (theta, data) = draws(40, 1, RESPONSE, 1.0), draws(1000, 2, 0.8 * RESPONSE, 1.0)
    tests = draws(100, 3, RESPONSE, 1.0)
    helped, alone = td.fit(*costly, PRIOR, cheap=(theta, data + RESPONSE[:, 0])), td.fit(*costly, PRIOR)
    gains = [float(model.posteriors(tests[1]).gain(tests[0]).mean()) for model in (helped, alone)]
    best = 0.5 * np.linalg.slogdet(np.eye(2) + RESPONSE.T @ RESPONSE)[1]
    assert gains[0] > max(best - 0.4, gains[1] + 0.2) and 0.8 < rms_error(helped, *tests) < 1.2
    assert "1,000 cheap simulations taught" in str(helped) and by_name(td.check(helped))["test set"].passed
    useless = td.fit(*costly, PRIOR, cheap=(theta, data[::-1]))
    assert "were not used" in str(useless)
    assert torch.equal(useless.log_likelihood(theta[:5], data[0]), alone.log_likelihood(theta[:5], data[0]))


def test_cheap_simulations_serve_rounds_and_must_have_the_same_shape():
    def simulator(theta, rng):
        return rng.normal(RESPONSE @ theta)

    (theta, data), observed = draws(1000, 2, RESPONSE, 1.0), draws(1, 3, RESPONSE, 1.0)[1][0]
    model = td.train(simulator, PRIOR, 60, observed=observed, rounds=2, cheap=(theta, data + 1))
    assert_moments(model.posterior(), *exact(observed, RESPONSE, 1.0), shift=0.7, width=0.3)
    with pytest.raises(td.InputError, match="each cheap simulation must have 40 values"):
        td.train(simulator, PRIOR, 60, cheap=(theta, data[:, 1:]))


def test_many_posteriors_are_each_the_closed_form(model):
    theta, data = draws(60, seed=4)
    posteriors, (means, stds, evidences) = model.posteriors(data), map(np.array, zip(*map(exact, data), strict=True))
    samples = posteriors.sample((3000,)).numpy()
    assert samples.shape == (60, 3000, 2) and posteriors.sample().shape == (60, 2)
    assert np.abs((samples.mean(1) - means) / stds).max() < 0.35 and np.abs(samples.std(1) / stds - 1).max() < 0.12
    np.testing.assert_allclose(posteriors.constraints()["b"]["high_68"], means[:, 1] + stds[:, 1], atol=0.1)
    assert np.median(np.abs(posteriors.log_evidence.numpy() - evidences)) < 0.1
    one = model.posterior(data[7])
    np.testing.assert_allclose(posteriors.log_prob(theta)[7], one.log_prob(theta[7]), atol=0.04)
    np.testing.assert_allclose(posteriors.log_prob(samples[:, :4])[7], one.log_prob(samples[7, :4]), atol=0.04)
    with pytest.raises(td.InputError, match="observation 1 has NaN"):
        model.posteriors([OBSERVED, OBSERVED * np.nan])


def test_many_posteriors_keep_both_modes():
    model = td.train(lambda theta, rng: rng.normal(theta**2, 0.02), {"a": stats.uniform(-1, 2)}, 300)
    samples = model.posteriors(np.linspace(0.3, 0.8, 10)[:, None]).sample((2000,))
    assert ((samples > 0).double().mean(1) - 0.5).abs().max() < 0.12


def test_a_test_set_shows_the_gain_and_the_bias_of_another_code(model):
    theta, data = draws(300, seed=6)
    same = by_name(td.check(model, theta, data))["test set"]
    best = 0.5 * np.linalg.slogdet(np.eye(2) + MATRIX.T @ MATRIX / NOISE**2)[1]
    assert same.passed and same.values["gain"] == pytest.approx(best, abs=3 * same.values["gain_error"])
    assert same.values["within_68"] == pytest.approx(0.68, abs=0.06)
    other = td.check(model, theta, data + 0.2 * MATRIX[:, 0])
    assert {"test set", "calibration"} <= flagged(other) and "a is biased high" in by_name(other)["test set"].message
    poorer = td.fit(*draws(500), PRIOR, compressor=lambda values: values[:1])
    assert by_name(td.check(poorer, theta, data))["test set"].values["gain"] < best - 0.8


def test_no_advice_tells_the_owner_of_a_suite_to_simulate():
    findings = td.check(td.fit(*draws(24, 0, RESPONSE, 1.0), PRIOR, observed=np.zeros(40)))
    messages = [finding.message for finding in findings if finding.passed is False]
    assert messages and not any(words in text for text in messages for words in ("Run more", "Give it more", "again"))


def test_groups_cheap_and_a_test_set_from_the_command_line(cli):
    (theta, data, groups), cheap = mocks(40, 2), draws(500, 2, RESPONSE, 1.0)
    pd.DataFrame({"a": theta[:, 0], "box": [f"box{own}" for own in groups], "b": theta[:, 1]}).to_csv("theta.csv")
    np.save("data.npy", data)
    np.savez("cheap.npz", theta=cheap[0], data=cheap[1] + 1)
    Path("config.yaml").write_text(
        "theta: theta.csv\ndata: data.npy\ngroups: theta.csv:box\nobserved: data.npy:0\n"
        "cheap: {theta: cheap.npz, data: cheap.npz}\nprior: {a: {normal: [0, 1]}, b: {normal: [0, 1]}}"
    )
    cli("train", "config.yaml", "--out", "run")
    assert "another code" in cli("check", "run", "--theta", "cheap.npz", "--data", "cheap.npz")
    page = Path("run/report.html").read_text()
    assert "80 from 40 independent runs" in page and "left-out costly" in page and "The plot for test set" in page
    assert any("gain" in own["values"] for own in json.loads(Path("run/summary.json").read_text())["diagnostics"])


def test_a_test_set_that_was_fitted_is_flagged_and_one_at_the_same_points_is_not():
    theta, data = draws(200)
    model = td.fit(theta, data, PRIOR)
    assert "test set" in flagged(td.check(model, theta, data))
    assert "test set" not in flagged(td.check(model, theta, linear(np.asarray(theta), np.random.default_rng(5))))


def test_cheap_simulations_help_with_known_errors_and_take_their_gaps_from_the_costly_ones():
    """The last value is a gap below zero, where the cheap simulator's bias would put the limit in the wrong place."""

    def suite(size, bias):
        rng = np.random.default_rng(size)
        theta, error = rng.uniform(-2, 2, (size, 1)), rng.uniform(0.1, 0.5, (size, 1))
        x = rng.normal(mean(theta) + bias, error)
        x[x[:, -1] < 0, -1] = np.nan
        return theta, {"x": x, "error": error}

    def mean(theta):
        return np.c_[np.sin(7 * theta), np.cos(4 * theta), theta]

    options = {"given": "error", "gaps": True, "cheap": suite(3000, 0.6)}
    model = td.fit(*suite(200, 0.0), {"t": stats.uniform(-2, 4)}, **options)
    assert "taught the compressor" in model.record.notes[0]
    theta, data = suite(300, 0.0)
    alone = td.fit(*suite(200, 0.0), {"t": stats.uniform(-2, 4)}, **options | {"cheap": None})
    with_cheap, without = (each.posteriors(data).gain(theta).mean() for each in (model, alone))
    assert with_cheap > without + 0.3
    posterior = model.posterior({"x": [0.0, 0.0, np.nan], "error": [0.2]})
    context = posterior.summaries.context.expand(4000)
    gaps = model.likelihood.with_new_gaps(torch.linspace(-2, 2, 4000).double()[:, None], Random(0, CPU), context).gaps
    assert gaps[:, -1].mean() > 0.43  # the cheap simulator has 0.35, and the costly one 0.5
