"""What a referee asks for: scale cuts, results side by side, blinding, profiles, forecasts and figures."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import MATRIX, NOISE, OBSERVED, PRIOR, assert_moments, draws, exact, flagged, linear
from released import Counted
from scipy import stats

import torchdelfi as td
from torchdelfi.checks.calibration import _ranks_finding
from torchdelfi.checks.panels import panels_of_overview
from torchdelfi.cli.template.spectra.simulator import simulate
from torchdelfi.report import page, plots
from torchdelfi.report.bands import against_draws

pytestmark = pytest.mark.slow

LONG = np.random.default_rng(0).normal(size=(40, 2)) / 2
SEEN = draws(1, 5, LONG)[1][0]


def two_parts(theta, rng):
    return {"long": rng.normal(LONG @ theta, NOISE), "short": linear(theta, rng)}


def test_a_cut_reruns_nothing_and_owes_nothing_to_what_it_cuts(tmp_path):
    simulator, kept = Counted(two_parts), np.arange(40) < 25
    options = {"rounds": 1, "store": td.Store(tmp_path, verify=False)}
    td.train(simulator, PRIOR, 1000, observed={"long": SEEN, "short": OBSERVED}, **options)
    spoiled = {"long": np.where(kept, SEEN, 99.0), "short": OBSERVED + 50}
    models = [
        td.train(simulator, PRIOR, 1000, observed=each, keep={"long": kept, "short": False}, **options)
        for each in ({"long": SEEN, "short": OBSERVED}, spoiled)
    ]
    assert simulator.calls == 1000 and "The cut leaves out all of short." in models[0].record.notes
    assert_moments(models[0].posterior(), *exact(SEEN[kept], LONG[kept]), shift=0.35)
    assert models[0].posterior().constraints() == models[1].posterior().constraints()
    models[0].save(tmp_path / "model")
    assert td.load(tmp_path / "model").posterior(spoiled).warnings == []


def test_a_cut_that_leaves_the_simulated_region_is_flagged(tmp_path):
    def simulator(theta, rng):
        return {"sharp": rng.normal(theta, 0.02), "blunt": linear(theta, rng)}

    options = {"observed": {"sharp": [0.8, -0.4], "blunt": OBSERVED}, "store": tmp_path}
    assert td.train(simulator, PRIOR, 400, **options).posterior().warnings == []
    with pytest.warns(td.DelfiWarning):
        assert "valid region" in flagged(
            td.train(simulator, PRIOR, 400, keep={"sharp": False}, **options).posterior().findings
        )


@pytest.mark.parametrize("keep", [np.array([True, False, True]), [slice(0, 1), slice(2, None)], {"y": False}])
def test_the_forms_of_a_cut_in_fit(keep):
    theta, data = draws(1000)
    model = td.fit(theta, pd.DataFrame(data, columns=list("xyz")), PRIOR, keep=keep)
    assert_moments(model.posterior(OBSERVED + [0, 9, 0]), *exact(OBSERVED[::2], MATRIX[::2]))


def test_a_whole_catalogue_is_cut():
    def simulator(theta, rng):
        return {"objects": rng.normal(theta[0], 0.1, rng.poisson(30)), "short": linear(theta, rng)}

    observed = {"objects": np.full(30, -2.0), "short": OBSERVED}
    assert_moments(
        td.train(simulator, PRIOR, 800, observed=observed, rounds=1, keep={"objects": False}).posterior(), *exact()
    )


@pytest.mark.parametrize(
    ("keep", "error"),
    [
        (np.ones(40, bool), "must be a dict"),
        ({"lang": True}, "part named 'lang'"),
        ({"long": np.ones(39, bool)}, r"has shape \(39,\)"),
        ({"long": [3, 4]}, "a mask that is true"),
        ({"long": False, "short": False}, "none of the data"),
    ],
)
def test_cuts_that_do_not_fit(keep, error):
    with pytest.raises(td.InputError, match=error):
        td.train(two_parts, PRIOR, 50, keep=keep)


def test_results_side_by_side(model):
    other = OBSERVED + MATRIX @ [0.5, 0]
    chain = {"a": np.array([0.0, 1.0, 2.0] * 400) + np.linspace(0, 1e-3, 1200), "weight": np.array([0, 1.0, 3.0] * 400)}
    both = td.overlay(
        {"all": model, "moved_50%": model.posterior(other), "nested": model.posterior(fixed={"b": 0}), "theirs": chain}
    )
    (mean, std, _), moved = exact(), exact(other)[0]
    assert list(both.shifts["moved_50%"].values()) == pytest.approx((moved - mean) / std, abs=0.15)
    assert both.shifts["theirs"] == pytest.approx({"a": (1.75 - mean[0]) / std[0]}, rel=0.08)
    assert re.search(r"^\| b \| -0\.\d+ ± 0\.\d+ \| .* σ\) \| – \| – \|$", both.table(), re.M)
    latex = both.table("latex")
    assert r"moved\_50\%" in latex and latex.isascii() and latex.count("&") == 12
    figure = both.plot(truths={"a": 0.25})
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["all", "moved_50%", "nested", "theirs"]
    assert any(np.array_equal(line.get_xdata(), [0.25, 0.25]) for line in figure.axes[0].lines)
    with pytest.raises(td.InputError, match="shares no parameter"):
        td.overlay([model, {"c": chain["a"]}])


def test_angles_on_both_sides_of_the_cut_lie_side_by_side():
    prior = td.Prior({"angle": stats.uniform(0, 360)}, periodic=["angle"])
    model = td.train(
        lambda angle, rng: rng.normal([np.cos(np.radians(angle)), np.sin(np.radians(angle))], 0.1), prior, 1000
    )
    both = td.overlay([model.posterior([np.cos(each), np.sin(each)]) for each in (-0.1, 0.1)])
    assert both.shifts["result 2"]["angle"] == pytest.approx(2, abs=0.4)


def test_a_plot_takes_parameters_and_truths(model):
    (axes,) = model.posterior().plot(parameters=["b"], truths={"b": -0.5}).axes
    assert "b" in axes.get_xlabel() and any(np.array_equal(line.get_xdata(), [-0.5, -0.5]) for line in axes.lines)
    for options in ({"parameters": ["c"]}, {"truths": {"c": 1}}):
        with pytest.raises(td.InputError, match="unknown parameter"):
            model.posterior().plot(**options)


def test_samples_go_to_arviz(model):
    posterior = model.posterior().derived(total=lambda p: p["a"] + p["b"])
    np.testing.assert_array_equal(posterior.to_arviz().posterior["total"][0], posterior.chain[:5000, 2])


def test_the_profile_is_that_of_least_squares_and_ignores_the_prior():
    matrix, observed = np.array([[1.0, 0.8], [0.6, 1.0], [0.3, 0.2]]), np.array([0.5, 0.2, 0.1])
    model = td.fit(*draws(8000, 0, matrix, 0.2), PRIOR)
    values, delta_chi2 = model.posterior(observed).profile("a")
    best, variance = np.linalg.lstsq(matrix, observed)[0][0], 0.2**2 * np.linalg.inv(matrix.T @ matrix)[0, 0]
    np.testing.assert_allclose(delta_chi2, (values - best) ** 2 / variance, rtol=0.1, atol=0.15)


def test_a_profile_stops_at_the_bounds_of_the_others():
    prior = {"a": stats.uniform(-2, 4), "b": stats.uniform(0, 0.5)}
    posterior = td.train(lambda a, b, rng: rng.normal(a + b, 0.2), prior, 4000).posterior([1.0])
    np.testing.assert_allclose(posterior.profile("a", [0.1, 0.6, 0.9, 1.2])[1], [4, 0, 0, 1], atol=0.3)
    with pytest.raises(td.InputError, match="only within"):
        posterior.profile("a", [3.0])


def test_a_forecast_has_the_closed_form(model):
    truth, std = np.array([1.0, -0.5]), exact()[1]
    gain = np.linalg.solve(np.eye(2) * NOISE**2 + MATRIX.T @ MATRIX, MATRIX.T)
    found = pd.DataFrame(model.forecast({"b": -0.5, "a": 1.0})).T
    np.testing.assert_allclose(found["std"], std, rtol=0.06)
    np.testing.assert_allclose(found["mean"], gain @ MATRIX @ truth, atol=0.07)
    np.testing.assert_allclose(found["scatter"], NOISE * np.linalg.norm(gain, axis=1), rtol=0.15)
    with pytest.warns(td.DelfiWarning, match="forecast lies outside"):
        model.forecast([4.5, 0.0])


def test_a_noise_free_observation_is_recognised():
    posterior = td.fit(*draws(800, 0, LONG), PRIOR).posterior(LONG @ [0.5, -0.3])
    assert posterior.warnings == [] and any("taken for a forecast" in each.message for each in posterior.findings)


def test_too_few_costly_runs_are_refused_in_the_words_of_cheap():
    with pytest.raises(td.InputError, match="cheap simulations must be corrected by 20 or more costly ones.*got 13"):
        td.fit(*draws(13), PRIOR, cheap=draws(500, 1))
    with pytest.raises(td.InputError, match="cheap simulations must be corrected"):
        td.train(linear, PRIOR, 13, cheap=draws(500, 1))


def test_check_passes_sound_rounds_on_spectra_and_shows_their_region():
    bounds = {"A": (0.8, 1.2), "n": (0.85, 1.1), "l": (290, 312), "R": (0.1, 0.4), "D": (1100, 1500), "p": (0.8, 1.2)}
    prior = {name: stats.uniform(low, high - low) for name, (low, high) in bounds.items()}
    model = td.train(simulate, prior, 1000, observed=simulate([1, 0.96, 301, 0.25, 1300, 1], np.random.default_rng(0)))
    findings = {finding.name: finding for finding in td.check(model)}
    assert not flagged(findings.values()) & {"calibration", "coverage", "test set"}
    assert np.ptp(findings["test set"].values["parameters"]["l"]["truth"]) < 2
    observed, simulated = (kept := model.check_data.neighbours).beside(model.posterior())
    figure = against_draws(panels_of_overview(observed.numpy(), simulated.numpy(), kept.overview, None))
    assert [axes.get_title() for axes in figure.axes[::2]] == ["TT", "EE", "TE"]


@pytest.mark.parametrize("column", [0, 2])
def test_a_flagged_calibration_leaves_the_band_of_its_plot(column):
    scores = np.random.default_rng(0).normal(size=(200, 3))
    scores[:, column] *= 1.3
    finding = _ranks_finding(stats.norm.cdf(scores), ("a", "b"))
    axes = page._plot_of(vars(finding), td.Prior(PRIOR)).axes[0]
    grid, excess = next(line for line in axes.lines if "flagged" in line.get_label()).get_data()
    assert not finding.passed and (abs(excess) > 2.3 * np.sqrt(grid * (1 - grid) / 200) + 1e-9).any()


@pytest.mark.parametrize(
    ("scale", "passes", "words"), [(0.8, True, "a little"), (0.5, False, "are too wide"), (1.25, False, "over-")]
)
def test_only_a_mild_excess_of_width_is_forgiven(scale, passes, words):
    scores = np.random.default_rng(0).normal(size=(1000, 3)) * [scale, 1, 1]
    finding = _ranks_finding(stats.norm.cdf(scores), ("a", "b"))
    assert finding.passed is passes and words in finding.message


SIMULATOR = """
def simulator(theta, rng):
    return {"x": rng.normal(theta[0], 0.5, 12), "y": rng.normal(theta[0] + theta[1], 0.5, 3)}
"""
CONFIG = """
simulator: simulator.py:simulator
observed: observed.npz
prior: {a: {uniform: [700, 800]}, b: {uniform: [0, 30]}}
derived: {twice: 2 * a}
simulations: 400
rounds: 2
"""


def leaks(*texts):
    """Any number near a or twice a, which lie far from every width and count."""
    numbers = np.array(
        [float(each) for text in texts for each in re.findall(r"\d+\.\d+", re.sub(r"base64,\S+", "", text))]
    )
    return numbers[(abs(numbers - 763) < 5) | (abs(numbers - 1526) < 10)].tolist()


def texts_in(folder):
    return [
        path.read_text()
        for path in Path(folder).iterdir()
        if path.suffix in (".txt", ".json", ".html", ".tex", ".md", ".yaml", ".ranges")
    ]


def test_a_blind_analysis_from_the_run_to_the_table(cli, monkeypatch):
    rng, ticks, png = np.random.default_rng(0), [], plots.png
    np.savez("observed.npz", x=rng.normal(763, 0.5, 12), y=rng.normal(775, 0.5, 3))
    Path("simulator.py").write_text(SIMULATOR)
    Path("config.yaml").write_text(CONFIG)
    printed = [cli("train", "config.yaml", "--out", "all", "--blind"), cli("check", "all")]
    monkeypatch.setattr("torchdelfi.execution.collector._fulfil", lambda *_: pytest.fail("simulated"))
    printed.append(cli("train", "config.yaml", "--out", "cut", "--reuse", "all", "--keep", "x=:8"))
    printed.append(cli("posterior", "all", "--fixed", "b=12", "--out", "nested"))
    monkeypatch.setattr(
        plots,
        "png",
        lambda figure, **options: ticks.extend(axes.get_xlim() for axes in figure.axes) or png(figure, **options),
    )
    printed.append(cli("overlay", "all scales=all", "cut", "--out", "both"))
    assert np.abs(ticks).max() < 10 and not leaks(
        *printed, *(text for run in ("all", "cut", "nested", "both") for text in texts_in(run))
    )
    assert "hidden ± 0.1" in printed[0] and "calibration" in printed[1] and not Path("all/chain.txt").exists()
    assert "is blind" in cli("profile", "all", "a", status=2) and "is blind" in cli(
        "overlay", "all", "cut", "--truth", "a=763", status=2
    )

    monkeypatch.setattr("torchdelfi.inference.learning.learn_stages", lambda *_: pytest.fail("fitted"))
    assert leaks(cli("unblind", "all")) and "was unblinded at" in cli("unblind", "all", status=2)
    assert "is blind" in cli("overlay", "all", "cut", status=2)
    summary = json.loads(Path("all/summary.json").read_text())
    assert summary["parameters"]["twice"]["mean"] == pytest.approx(np.loadtxt("all/chain.txt")[:, 4].mean())
    assert summary["unblinded"][0] in Path("all/report.html").read_text() and leaks(
        Path("all/constraints.tex").read_text()
    )
    images = {path.name for path in Path("all").glob("*.png")}
    assert Path("all/report.html").read_text().count("<img") == len(images) == 5
    assert "delta chi2" in cli("profile", "all", "a") and "scatter" in cli("forecast", "all", "a=763", "b=12")


def test_the_latex_table_has_the_limits():
    values = {"mean": 0.05, "std": 0.04, "low_68": 0.01, "high_68": 0.09, "low_95": 0.0, "high_95": 0.15}
    summary = {"parameters": {"a": values, "b": values | {"upper_68": 0.062, "upper_95": 0.131}}}
    rows = page.latex(td.Prior(PRIOR), summary).splitlines()[3:5]
    assert rows[0].endswith(r"$0.000\mbox{ to }0.150$ \\") and rows[1].endswith(r"$< 0.062$ & $< 0.131$ \\")
