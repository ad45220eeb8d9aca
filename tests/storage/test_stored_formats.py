"""What was stored with a release opens whole, and gives the values that it gave then."""

import ast
import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import released
import released_2
import released_2_final
from cases import ROOT, assert_moments, exact, flagged
from own_estimator import Heteroscedastic
from safetensors import safe_open
from stored import FIXTURES, MODELS, VALUES, assert_values, opened

import torchdelfi as td
from torchdelfi.core import frozen
from torchdelfi.storage import checkpoint, migrations
from torchdelfi.storage.retired import counts, stages

RUN_AGAIN = 3  # calls, which show that the simulator is the same
FORMAT_1, FORMAT_2, FINAL_2 = FIXTURES / "format_1", FIXTURES / "format_2", FIXTURES / "format_2_final"


def test_every_stored_type_has_a_fixture():
    sources = "".join(path.read_text() for path in (ROOT / "torchdelfi").rglob("*.py"))
    kinds = {path: safe_open(path, "np").metadata()["format"] for path in FIXTURES.rglob("*.safetensors")}
    states = json.dumps(
        [checkpoint._content(path, kind.removeprefix("torchdelfi "))[0] for path, kind in kinds.items()]
    )
    assert set(re.findall(r'@storable\("(\w+)"\)', sources)) == set(re.findall(r'"type": "(\w+)"', states))


@pytest.mark.parametrize(("version", "name"), MODELS)
@pytest.mark.slow
def test_a_checkpoint_gives_its_values_also_when_saved_again(version, name, tmp_path):
    (model, other), values = opened(version, name), VALUES[version]["models"][name]
    model.save(tmp_path / "again")
    for own in (model, opened(version, name, tmp_path / "again")[0]):
        assert_values(own, values, other)
    of_the_data = {"extrapolation", "fit to the raw data"}
    assert flagged(model.posterior(other).findings) & of_the_data == set(values["flagged"]) & of_the_data


def test_the_frozen_numbers_are_those_of_the_release():
    for name, value in json.loads((FORMAT_2 / "frozen.json").read_text()).items():
        (now,) = (getattr(module, name) for module in (frozen, migrations, counts, stages) if hasattr(module, name))
        now = json.loads(json.dumps(now))
        assert ({tag: now[tag] for tag in value} if isinstance(value, dict) else now) == value, name


@pytest.mark.parametrize("path", sorted((FIXTURES / "added").glob("*.safetensors")), ids=lambda path: path.stem)
def test_a_checkpoint_with_types_that_were_added_to_the_format(path):
    values = json.loads(path.with_suffix(".json").read_text())
    code = {"estimator": Heteroscedastic} if path.stem == "user_estimator" else {}
    assert_values(td.load(path, **code), values, values["other"])


def retuned(source):
    """With every named number and every default of a field a little larger."""
    tree = ast.parse(source)
    fields = [node for each in tree.body if isinstance(each, ast.ClassDef) for node in each.body]
    for statement in (*tree.body, *fields):
        if isinstance(statement, ast.Assign | ast.AnnAssign) and statement.value is not None:
            for node in ast.walk(statement.value):
                if isinstance(node, ast.Constant) and type(node.value) in (int, float) and node.value:
                    node.value = node.value + 1 if isinstance(node.value, int) else node.value * 1.002
    return ast.unparse(tree)


@pytest.mark.slow
def test_tuning_every_constant_of_the_method_changes_no_saved_result(tmp_path):
    package = shutil.copytree(ROOT / "torchdelfi", tmp_path / "torchdelfi", ignore=shutil.ignore_patterns("*.pyc"))
    stages = ("selection", "features", "compression", "estimators")
    numerics = ("mixture", "networks", "region", "polynomial", "stepwise", "shrinkage", "covariance")
    paths = [path for stage in stages for path in (package / stage).rglob("*.py")]
    for path in (*paths, *(package / "stats" / f"{name}.py" for name in numerics)):
        path.write_text(retuned(path.read_text()))
    code = "import stored, torchdelfi as td; assert td.MDN().components == 17; stored.check_all()"
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests")}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, check=True)


def without_widening(density):
    if hasattr(density, "inner"):
        return replace(density, inner=without_widening(density.inner))
    return replace(density, uncertainty=None) if hasattr(density, "uncertainty") else density


@pytest.mark.parametrize("name", VALUES[1]["stores"])
@pytest.mark.slow
def test_a_store_of_format_1_resumes_with_what_it_has(name, tmp_path):
    (options, held), values = released.stores()[name], VALUES[1]["stores"][name]
    store = td.Store(shutil.copytree(FORMAT_1 / "stores" / name, tmp_path / "store"), raw="summaries" not in name)
    sums = {key: float(column.double().nansum()) for key, column in store.read().items()}
    assert sums == pytest.approx(values["sums"])
    for expected_calls in (options["simulations"] - held, 0):
        simulator = released.Counted(options["simulator"])
        model = td.train(**options | {"simulator": simulator, "store": store})
        assert 0 <= simulator.calls - expected_calls <= RUN_AGAIN
        if name == "matched_seeds_interrupted":  # its compressor is learned anew, and by today's method
            assert_moments(model.posterior(), *exact(options["observed"], released.LONG, 1.0), shift=0.6, width=0.25)
        else:  # the release did not widen a likelihood by the error of its fit
            plain = replace(model.likelihood, density=without_widening(model.likelihood.density))
            found = replace(model, likelihood=plain).log_likelihood(values["theta"])
            np.testing.assert_allclose(found, values["log_likelihood"], atol=0.05)


@pytest.mark.parametrize("name", VALUES[2]["stores"])
@pytest.mark.slow
def test_a_store_of_format_2_resumes_with_what_it_has(name, tmp_path):
    (options, held), values = released_2.stores()[name], VALUES[2]["stores"][name]
    store = td.Store(shutil.copytree(FORMAT_2 / "stores" / name, tmp_path / "store"), raw=name != "summaries")
    sums = {key: np.nansum([np.nansum(np.asarray(row, float)) for row in rows]) for key, rows in store.read().items()}
    assert sums == pytest.approx(values["sums"])
    for expected_calls in (options["simulations"] - held, 0):
        simulator = released.Counted(options["simulator"])
        model = td.train(**options | {"simulator": simulator, "store": store})
        assert 0 <= simulator.calls - expected_calls <= RUN_AGAIN
        assert not any("changed" in text for text in model.record.warnings)
    if name in ("finished", "interrupted"):
        assert_moments(model.posterior(), *exact(options["observed"], released.SHORT, 0.4), shift=0.4, width=0.2)


def test_a_half_finished_run_goes_on(tmp_path):
    run, values = released_2.run(shutil.copytree(FORMAT_2 / "run", tmp_path / "run")), VALUES[2]["run"]
    pending = run.ask()
    assert pending.ids.tolist() == values["pending"] and pending.theta.tolist() == values["pending_theta"]
    run.tell(pending.ids, released_2.outputs(pending))
    model = run.model()
    assert (model.record.simulations, model.record.lost) == (100, 5)
    assert_moments(model.posterior(), *exact(), shift=0.4, width=0.2)


@pytest.mark.parametrize(
    ("name", "key", "finding"), [("lost", "run", "lost calls"), ("suite", "suite", "valid region")]
)
def test_models_with_lost_calls_and_of_a_suite(name, key, finding):
    assert_values(model := td.load(FORMAT_2 / f"{name}.safetensors"), VALUES[2][key])
    assert {each.name: each.passed for each in model.posterior().findings}[finding]


def test_a_folder_that_was_asked_is_told_the_rest(cli):
    shutil.copytree(FORMAT_2 / "project", "project")
    Path("results").mkdir()
    for number, row in enumerate(td.Store("project/run/simulations").read()["data"][25:60], 25):
        np.savetxt(f"results/{number}.txt", row.numpy())
    cli("tell", "project/asked", "results")
    cli("ask", "project/config.yaml", "--out", "project/asked")
    assert td.Store("project/asked/simulations").read()["index"].tolist() == list(range(60))
    assert np.loadtxt("project/asked/pending.csv", delimiter=",", skiprows=1)[:, 0].tolist() == list(range(60, 120))


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.slow
def test_a_run_folder_is_checked_resumed_and_extended(cli, version):
    shutil.copytree(FIXTURES / f"format_{version}" / "project", "project")
    assert_values(td.load("project/run/model.safetensors"), VALUES[version]["project"])
    assert "calibration" in cli("check", "project/run")
    assert "amplitude" in cli("posterior", "project/run", "--observed", "project/observed.txt")
    shards = sorted(Path("project/run/simulations").glob("shard-*"))
    cli("train", "project/config.yaml", "--out", "project/run")
    assert sorted(Path("project/run/simulations").glob("shard-*")) == shards
    cli("train", "project/config.yaml", "--out", "project/run", "--simulations", 150)
    assert td.Store("project/run/simulations").read()["index"].tolist() == list(range(150))


@pytest.mark.parametrize("name", VALUES["2_final"]["stores"])
def test_a_store_of_the_last_release_of_format_2_resumes_to_the_same_posterior(name, tmp_path):
    (options, _), values = released_2_final.stores()[name], VALUES["2_final"]["stores"][name]
    store = td.Store(shutil.copytree(FINAL_2 / "stores" / name, tmp_path / "store"), raw="summaries" not in name)
    before = store.read()
    assert {key: float(rows.double().nansum()) for key, rows in before.items()} == pytest.approx(values["sums"])
    model = td.train(**options | {"simulator": released.Counted(options["simulator"]), "store": store})
    np.testing.assert_array_equal(store.read()["data"][: len(before["data"])], before["data"])
    then = ([each[key] for each in values["constraints"].values()] for key in ("mean", "std"))
    is_learned_anew = name == "matched_seeds_interrupted"  # by today's method, so the exact posterior is the judge
    assert_moments(model.posterior(), *(exact(options["observed"], released.LONG, 1.0) if is_learned_anew else then))


@pytest.mark.parametrize("name", ["lost", "suite"])
def test_the_last_models_of_format_2_with_lost_calls_and_of_a_suite(name):
    assert_values(td.load(FINAL_2 / f"{name}.safetensors"), VALUES["2_final"][name])


@pytest.mark.slow
def test_a_blind_folder_is_checked_and_resumed_blind_and_then_gives_its_values(cli):
    shutil.copytree(FINAL_2 / "project", "project")
    values = VALUES["2_final"]["blind"]
    assert_values(td.load("project/blind"), values)
    shutil.copytree("project/blind", "project/again")
    assert "hidden" in cli("train", "project/config.yaml", "--out", "project/again")
    assert "calibration" in cli("check", "project/blind") and not Path("project/blind/chain.txt").exists()
    cli("unblind", "project/blind")
    assert json.loads(Path("project/blind/summary.json").read_text())["parameters"] == values["parameters"]


def test_loading_alone_knows_every_type_of_a_model():
    """A type is registered when its module is imported, and a new process imports only what `load` does."""
    code = "import sys, torchdelfi as td; [td.load(path) for path in sys.argv[1:]]"
    paths = [path for path in (FIXTURES / "added").glob("*.safetensors") if path.stem != "user_estimator"]
    subprocess.run([sys.executable, "-c", code, *paths], check=True)
