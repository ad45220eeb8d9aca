"""The scorecard's problems, its measures and its errors."""

import json

import numpy as np
import pytest
import scorecard
import stated_error
import torch
from benchmarks import cases, hard_problems, many_parameters, scoring
from cases import OBSERVED, PRIOR, ROOT, draws, exact
from scipy import stats

import torchdelfi as td
from torchdelfi.cli.main import run

pytestmark = pytest.mark.slow

BOXES = hard_problems.NOISE_AND_CATALOGUES | hard_problems.CURVES | hard_problems.BLIND_SPOTS
BOXES |= many_parameters.MANY_PARAMETERS | many_parameters.NOT_ADDITIVE | many_parameters.THIN_MODES


@pytest.mark.parametrize("name", [name for name in BOXES if name != "uniform_noise"])
def test_each_likelihood_is_that_of_its_simulator(name):
    """By Bartlett's identities: at the truth, the score has mean zero, and its variance is the mean curvature."""
    box, rng = BOXES[name], np.random.default_rng(0)
    low, high = np.array(list(box.bounds.values())).T
    theta, steps = low + 0.6 * (high - low), np.diag(1e-4 * (high - low))
    points = np.vstack([theta, theta + steps, theta - steps])
    values = np.array([box.likelihood_of(box.simulator(theta, rng))(points) for _ in range(1500)])
    centre, (above, below) = values[:, :1], np.split(values[:, 1:], 2, 1)
    score, curvature = (above - below) / 2, above + below - 2 * centre
    for vanishing in (score, score**2 + curvature):
        assert np.abs(stats.ttest_1samp(vanishing, 0).statistic).max() < 4


def test_the_exact_posterior_of_bounded_noise_is_that_of_rejection():
    box, rng = BOXES["uniform_noise"], np.random.default_rng(0)
    data = box.observation(0)
    found = box.exact(data, 4000).numpy()
    theta = rng.uniform(*(found.mean(0) + k * found.std(0) for k in (-8, 8)), (400_000, 3))
    fits = np.abs(data - theta[:, :1] - theta[:, 1:2] * np.linspace(-1, 1, 50)).max(1) < theta[:, 2]
    weights = fits * box.prior.log_prob(theta).exp().numpy() / theta[:, 2] ** 50
    assert np.abs((np.average(theta, 0, weights) - found.mean(0)) / found.std(0)).max() < 0.15
    np.testing.assert_allclose(np.cov(theta.T, aweights=weights).diagonal() ** 0.5, found.std(0), rtol=0.1)


def test_the_measures_against_closed_forms():
    posterior = td.fit(*draws(8000), PRIOR, observed=OBSERVED).posterior()
    samples = posterior.sample((20_000,), seed=1)
    mean, covariance = samples.mean(0), samples.T.cov()
    information = float(0.5 * (covariance.trace() + mean @ mean - 2 - covariance.logdet()))
    np.testing.assert_allclose(mean, exact()[0], atol=0.03)

    right = {"lost": 0, "gain": information, "in 68%": 0.68, "in 95%": 0.95, "stated": 0, "warned": 0}
    assert scoring.measures(posterior, samples) == pytest.approx(right, abs=0.025)
    # On target means within the 99% contour of the truth, which is here half as wide.
    gaussian, narrow = torch.distributions.MultivariateNormal(mean, covariance), (samples + mean) / 2
    assert scoring.measures(posterior, narrow, gaussian.log_prob)["on target"] == pytest.approx(
        1 - 0.01**0.25, abs=0.02
    )
    # Against a truth that is half as wide in both parameters.
    wide = scoring.measures(posterior, (samples + mean) / 2)
    assert wide["lost"] == pytest.approx(2 * np.log(2) - 0.75, abs=0.03)
    assert wide["in 68%"] == pytest.approx(0.953, abs=0.01)
    assert scoring.measures(posterior, torch.randn(100, 2).double() + 9)["gain"] == pytest.approx(np.log(1e-3))


@pytest.mark.parametrize("shift", [0.0, 0.5, 1.0, 3.0])
def test_a_change_is_judged_by_the_paired_t_test(shift):
    first, second = np.random.default_rng(1).normal(shift, 1, (2, 8))
    mean, error, is_clear = scoring.paired_change([first])
    assert (mean, error) == pytest.approx((first.mean(), stats.sem(first)))
    assert is_clear == (stats.ttest_1samp(first, 0).pvalue < 0.05)
    welch = stats.ttest_ind(first, -second, equal_var=False)
    mean, error, is_clear = scoring.paired_change([first, second])
    assert mean / error == pytest.approx(welch.statistic) and is_clear == (welch.pvalue < 0.05)


def test_pairs_cancel_what_the_observations_share_and_skip_runs_that_raised():
    def rows(lost):
        return [{"lost": value, "gain": 1, "in 68%": 0.7, "in 95%": 0.9, "warned": 0, "seconds": 2} for value in lost]

    before, after = [*rows([0.1, 5.0, 2.0]), {"error": "no"}], rows([0.2, 5.11, 2.09, 0.6])
    line = scoring.summary({"a": after}, {"a": before})
    assert (line["lost"], line["gain"]) == ("2.00 (+0.10 ± 0.01 *)", "1.00 (+0.00 ± 0.00)")
    assert scoring.summary({"a": after}, {})["lost"] == "2.00"


def test_alarms_are_counted_by_what_a_run_loses():
    runs = [{"lost": 0.1, "warned": 0.0, "flags": flags} for flags in ([], [], ["coverage"])]
    runs += [{"lost": 2.0, "warned": 1.0, "flags": ["rounds"]}, {"error": "no"}]
    assert [[*row.values()][1:] for row in scoring.alarms({"a": runs})] == [[3, 0, 1], [0, 0, 0], [1, 1, 1]]


def test_the_stated_errors_are_plotted_and_counted(tmp_path, capsys):
    pairs = [(0.01, 0.09, 0.0), (0.1, 0.5, 1.0), (0.5, 0.2, 0.0), (4.0, 1.5, 1.0)]
    rows = [dict(zip(("lost", "stated", "warned"), each, strict=True)) for each in pairs]
    (tmp_path / "runs.json").write_text(json.dumps({"a": [*rows, {"error": "no"}]}))
    stated_error.stated_error([f"1000={tmp_path / 'runs.json'}"], tmp_path / "plot.png")
    assert "| 1,000 | 4 | 0.30 | 75% | 1 of 2 | 0 of 1 | 1 of 1 |" in capsys.readouterr().out
    assert (tmp_path / "plot.png").stat().st_size > 10_000


def test_the_baseline_has_every_case():
    baseline = json.loads((ROOT / "scripts" / "benchmarks" / "baseline.json").read_text())
    assert list(baseline) == [name for family in cases.families().values() for name in family]


def test_a_run_is_a_baseline_for_the_next(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("os.environ", dict(scorecard.os.environ))
    options = ["--only", "known_errors", "--seeds", "2", "--workers", "1", "--out", str(tmp_path)]
    with pytest.raises(SystemExit, match="0"):
        run(scorecard.app, options)
    runs = json.loads((tmp_path / "runs.json").read_text())
    worse = {"known_errors": [row | {"gain": row["gain"] - 0.25} for row in runs["known_errors"]]}
    (tmp_path / "worse.json").write_text(json.dumps(worse))
    with pytest.raises(SystemExit, match="0"):
        run(scorecard.app, [*options, "--baseline", str(tmp_path / "worse.json")])
    assert "(+0.25 ± 0.00 *)" in (table := (tmp_path / "scorecard.md").read_text()) and "(× 1.00 ± 0.00)" in table

    for wrong, cause in (
        (["--only", "sir"], "--data"),
        (["--only", "?"], "no case"),
        (["--baseline", "."], "runs.json"),
    ):
        with pytest.raises(SystemExit, match="2"):
            run(scorecard.app, wrong)
        assert cause in capsys.readouterr().err
