"""A folder is blind from its first moment, and so is everything that is made from it."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from stored import FIXTURES

from torchdelfi.cli.main import main

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("small_triangles")]

SIMULATOR = """
import os
def f(theta, rng):
    chance = rng.random() if abs(theta[0] - 763) < 4 else 1
    if chance < 0.05:
        raise ValueError(f"no solution at a = {theta[0]}")
    return os._exit(3) if chance < 0.1 else rng.normal(theta, 0.5)
"""
CONFIG = "simulator: f.py:f\nobserved: [763.0]\nprior: {a: {uniform: [750, 780]}}\nsimulations: 200\nrounds: 2\n"


def leaks(*texts):
    """The numbers near the posterior, which lies far from every width and count. The observation is 763."""
    numbers = re.findall(r"\d+\.\d+", re.sub(r"base64,\S+", "", " ".join(texts)))
    return [number for number in numbers if 0 < abs(float(number) - 763) < 5]


def results_in(folder):
    paths = Path(folder).iterdir()
    return [path.read_text() for path in paths if path.suffix in (".txt", ".json", ".html", ".tex")]


def write_project():
    Path("f.py").write_text(SIMULATOR)
    Path("config.yaml").write_text(CONFIG)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """A project with a blind run, in which some calls near the posterior failed or were lost, and an open one."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("runs"))
        write_project()
        Path("other.yaml").write_text(CONFIG.replace("763.0", "763.3"))
        for arguments in ("config.yaml --out blind --blind", "other.yaml --out open"):
            with pytest.raises(SystemExit, match="0"):
                main(["train", *arguments.split()])
    return folder


@pytest.fixture
def project(runs, cli):
    shutil.copytree(runs, ".", dirs_exist_ok=True)


def answer(cli, folder, config):
    """Tell and ask, with no flag, until the run is complete."""
    printed = []
    while Path(folder, "pending.csv").exists():
        table = pd.read_csv(f"{folder}/pending.csv")
        noise, outputs = np.random.default_rng(len(printed)), {"x": table["a"]}
        outputs |= {"y": table["a"] + table["b"]} if "b" in table else {}
        outputs = {name: noise.normal(mean, 0.5) for name, mean in outputs.items()}
        table[["id"]].assign(**outputs).to_csv("results.csv", index=False)
        printed += [cli("tell", folder, "results.csv"), cli("ask", config, "--out", folder)]
    return printed


def test_a_plain_ask_after_a_blind_one_stays_blind(cli):
    write_project()
    cli("ask", "config.yaml", "--out", "run", "--blind")
    assert not leaks(*answer(cli, "run", "config.yaml"), *results_in("run")) and leaks(cli("unblind", "run"))
    assert leaks(cli("ask", "config.yaml", "--out", "run"))


def test_a_folder_of_format_2_that_was_asked_blind_stays_blind(cli):
    shutil.copytree(FIXTURES / "format_2_final" / "project", ".", dirs_exist_ok=True)
    assert not leaks(*answer(cli, "asked", "config.yaml"), *results_in("asked")) and leaks(cli("unblind", "asked"))


def test_a_blind_run_that_was_killed_resumes_blind(cli, monkeypatch):
    write_project()
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("torchdelfi.inference.learning.learn_stages", lambda *_: 1 / 0)
        cli("train", "config.yaml", "--out", "run", "--blind")
    printed = [cli("train", "config.yaml", "--out", out, "--reuse", "run") for out in ("reusing", "run")]
    assert all("hidden" in text for text in printed) and not leaks(*printed, *results_in("run"))


def test_calls_that_failed_or_were_lost_do_not_show_their_parameters(cli, project):
    assert leaks(cli("status", "open"))
    printed = [cli("status", "blind"), cli("status", "blind/simulations"), cli("evidence", "blind", "blind")]
    printed += [cli("train", "config.yaml", "--out", "blind"), cli("check", "blind")]
    printed.append(cli("posterior", "blind/model.safetensors", "--out", "again"))
    assert all("no solution" in text for text in printed) and "were lost" in printed[3]
    assert not leaks(*printed, *results_in("blind"), *results_in("again"))


def test_a_blind_run_is_not_joined_with_an_open_one(cli, project):
    assert "would give it away" in cli("joint", "open", "blind", "--out", "both", status=2)
    assert not Path("both").exists()


def test_a_run_with_the_compressor_of_a_blind_one_is_blind(cli, project):
    printed = cli("train", "config.yaml", "--out", "second", "--compressor", "blind")
    assert "hidden" in printed and not leaks(printed, *results_in("second"))


def test_the_table_of_many_objects_has_widths_alone(cli, project):
    Path("objects.csv").write_text("name,x\nfirst,763.0\nsecond,762.5\n")
    for run in ("open", "blind"):
        printed = cli("posteriors", run, "--observed", "objects.csv", "--out", f"{run}.csv")
        assert bool(leaks(printed, Path(f"{run}.csv").read_text())) == (run == "open")
    np.testing.assert_allclose(pd.read_csv("blind.csv")["a_std"], 0.5, rtol=0.3)


def test_a_blind_run_is_refused_as_a_prior_by_that_name(cli, project):
    Path("next.yaml").write_text(CONFIG.replace("{uniform: [750, 780]}", "{chain: blind}"))
    assert "blind is blind" in cli("train", "next.yaml", "--out", "next", status=2)
