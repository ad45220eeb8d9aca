import json
import re
import subprocess
import sys
from pathlib import Path

import getdist
import numpy as np
import pytest
import yaml
from cases import OBSERVED, ROOT, draws, exact
from scipy.optimize import curve_fit

import torchdelfi as td
from torchdelfi.cli import config
from torchdelfi.estimators.by_name import ESTIMATORS
from torchdelfi.problems.supernovae.releases import RELEASES
from torchdelfi.problems.tasks import TASKS

pytestmark = pytest.mark.slow

SMALL = ("--simulations", 200, "--rounds", 1)


def summary(folder):
    return json.loads((Path(folder) / "summary.json").read_text())


def test_a_jla_run_from_start_to_finish(cli):
    printed = cli("train", "jla", "--simulations", "2e3")
    assert "omega_m" in printed and "ln evidence" in printed and "reconstruction" in printed
    first = summary("runs/jla")
    assert first["parameters"]["w0"]["mean"] == pytest.approx(-0.833, abs=0.04)
    assert first["log_evidence"]["value"] == pytest.approx(7.26, abs=0.15)
    assert first["simulations"] == 2000 and first["warnings"] == []
    chain = getdist.loadMCSamples("runs/jla/chain", no_cache=True)
    assert chain.numrows >= 10_000 and chain.ranges.getUpper("omega_m") == 0.6
    assert chain.mean("w0") == pytest.approx(first["parameters"]["w0"]["mean"])

    assert "No check found" in cli("check", "runs/jla")
    page = Path("runs/jla/report.html").read_text()
    assert "Calibration" in page and r"\begin{tabular}" in page and not re.search(r'(src|href)="(?!data:)', page)

    cli("train", "jla_lcdm", "--simulations", 2000, "--compressor", "runs/jla")
    assert "ln B" in cli("evidence", "runs/jla", "runs/jla_lcdm")
    assert "w0" not in summary("runs/jla_lcdm")["parameters"]


def test_a_new_project_runs_repeats_and_is_never_overwritten(cli):
    cli("init", "mine")
    assert "already has" in cli("init", "mine", status=2)
    cli("train", "mine/config.yaml")
    first = summary("runs/mine")["parameters"]
    for name, truth in (("amplitude", 2), ("rate", 1.2)):
        assert abs(first[name]["mean"] - truth) < 3 * first[name]["std"] < 0.5
    cli("train", "runs/mine/config.yaml", "--out", "again")
    assert summary("again")["parameters"] == first

    assert "differs in seed" in cli("train", "mine/config.yaml", "--seed", 1, status=2)
    assert summary("runs/mine")["parameters"] == first
    cli("train", "mine/config.yaml", "--seed", 1, *SMALL, "--overwrite")
    assert summary("runs/mine")["simulations"] == 200
    assert len(td.Store("runs/mine/simulations.1").read()["theta"]) == 1000
    checkpoints = "first=runs/mine/model.safetensors", "second=again/model.safetensors"
    assert "different compressors" in cli("evidence", *checkpoints, status=2)


@pytest.mark.parametrize("kind", ["program", "suite"])
def test_the_other_starting_projects_find_the_parameters_of_their_observation(kind, cli):
    cli("init", "mine", "--kind", kind)
    assert "Warning" not in cli("train", "mine/config.yaml", "--simulations", 400, "--rounds", 1)
    times, observed = np.linspace(0, 3, 30), np.loadtxt("mine/observed.txt")
    best, covariance = curve_fit(lambda t, a, r: a * np.exp(-r * t), times, observed, [2, 1], np.full(30, 0.2), True)
    found = np.array([(own["mean"], own["std"]) for own in summary("runs/mine")["parameters"].values()])
    np.testing.assert_allclose(found[:, 1], covariance.diagonal() ** 0.5, rtol=0.3)
    assert (np.abs(found[:, 0] - best) < 0.7 * found[:, 1]).all()


def write_files(names=("a", "b")):
    theta, data = draws(800)
    np.savetxt("theta.csv", theta[:, ::-1], delimiter=",", header=",".join(names[::-1]), comments="")
    np.save("data.npy", data)
    np.savetxt("observed.txt", OBSERVED)
    Path("prior.yaml").write_text(yaml.safe_dump({name: {"normal": [0, 1]} for name in names}, sort_keys=False))
    return ["fit", "--theta", "theta.csv", "--data", "data.npy", "--observed", "observed.txt", "--prior", "prior.yaml"]


def test_fit_then_posterior(cli):
    cli(*write_files())
    means = [values["mean"] for values in summary("runs/fit")["parameters"].values()]
    np.testing.assert_allclose(means, exact()[0], atol=0.08)
    np.savetxt("far.txt", OBSERVED + 60)
    assert "extrapolation" in cli("posterior", "runs/fit/model.safetensors", "--observed", "far.txt", "--samples", 500)
    assert len(np.loadtxt("runs/posterior/chain.txt")) == 500 and summary("runs/posterior")["warnings"]
    cli("posterior", "runs/fit", "--observed", "data.npy:7", "--samples", 100, "--out", "row")
    assert "differs in observed" in cli(
        "posterior", "runs/fit", "--observed", "data.npy:8", "--samples", 100, "--out", "row", status=2
    )
    for text, message in (("1 2", "must have 3"), ("1 nan 2", "NaN")):
        Path("bad.txt").write_text(text)
        assert message in cli("posterior", "runs/fit", "--observed", "bad.txt", "--out", "bad", status=2)
    assert "not a safetensors" in cli("posterior", "data.npy", "--out", "bad", status=2)
    assert not Path("bad").exists()


def test_odd_names_stay_text(cli):
    for out, names in (("one", ("<b>", "$x")), ("two", ("a b", "[red]"))):
        printed = cli(*write_files(names), "--out", out)
        assert all(name in printed for name in names)
        assert "<b>" not in Path(out, "report.html").read_text()
        assert getdist.loadMCSamples(f"{out}/chain", no_cache=True).n == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("problem: jla\nsimulatons: 100", "did you mean 'simulations'"),
        ("problem: jla\nsimulations: 1e99", "between 20 and"),
        ("problem: jla\nseed: 1\nseed: 2", "line 3.*twice"),
        ("problem: jla\nestimator: {kind: gmm, compnents: 3}", "did you mean 'components'"),
        ("problem: jla\ndevice: cuda:99", "not available"),
        ("problem: jla\nfixed: {w: -1}", "did you mean 'w0'"),
        ("problem: des", "--data"),
        ("simulator: s.py:f\nobserved: [1]\nprior: {a: {uniform: [1, 0]}}", "prior.a: expected low < high"),
        ("simulator: s.py:f\nobserved: [1]\nprior: {a: {uniform: [0, 1]}}", "s.py"),
        ("problem: jla\nprior: {a: [0, 1]}", r"prior.a: expected a form such as \{uniform"),
        ("problem: jla\nprior: {a: {uniform: [0, 1], label: x_{m}}}", "single quotes"),
        ("simulator: s.py\nobserved: [1]\nprior: {a: {uniform: [0, 1]}}", "a file and the name"),
        ("- a list", "key: value"),
    ],
)
def test_a_wrong_config_gets_a_short_error_and_leaves_nothing(cli, text, message):
    Path("config.yaml").write_text(text)
    assert re.search(message, cli("train", "config.yaml", status=2))
    assert [path.name for path in Path().iterdir()] == ["config.yaml"]


@pytest.mark.parametrize("arguments", [["--help"], ["train", "jla", "--estimator", "wrong"]])
def test_help_and_config_errors_do_not_import_torch(arguments):
    result = subprocess.run([sys.executable, "-X", "importtime", "-m", "torchdelfi", *arguments], capture_output=True)
    assert result.returncode == (0 if arguments == ["--help"] else 2)
    assert b"typer" in result.stderr and not re.search(rb"\| +torch$", result.stderr, re.M)


def test_each_name_stands_for_what_it_says():
    assert [task.simulator.__name__ for task in TASKS.values()] == list(TASKS)
    assert [release.title[:3].lower() for release in RELEASES.values()] == [name[:3] for name in RELEASES]
    assert ESTIMATORS["spline"] == td.Flow("spline") and ESTIMATORS["bayesian_mdn"] == td.BayesianMDN()
    for path in (ROOT / "configs").iterdir():
        assert config.load_config(path.stem, {}) == config.load_config(str(path), {})


def test_notebook_displays(model):
    posterior = model.posterior()
    assert "<table>" in model._repr_html_() and "ln evidence" in posterior._repr_html_()
    assert len(posterior.plot().axes) == 3
    assert posterior.to_getdist().mean("a") == pytest.approx(exact()[0][0], abs=0.06)
