"""A run knows what it was made from, and refuses what is stale or foreign."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from cases import OBSERVED, PRIOR, draws, linear

import torchdelfi as td
from torchdelfi.simulation import fingerprint

CONFIG = "observed: observed.txt\nprior: {a: {normal: [0, 1]}, b: {normal: [0, 1]}}\nsimulations: 50\nrounds: 1\n"
SOURCE = """
import numpy as np
SETTING = {}

def helper():
    return [SETTING for _ in range(1)]

def simulate(theta, rng):
    helper()
    return rng.normal(theta)
"""

pytestmark = pytest.mark.usefixtures("small_triangles")


def simulator_with(setting, source=SOURCE):
    exec(source.format(setting), names := {"__name__": "__main__"})
    return names["simulate"]


def warnings_of(simulator, store):
    return [
        text
        for text in td.train(simulator, PRIOR, 30, store=td.Store(store, verify=False)).record.warnings
        if "changed" in text
    ]


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("0.5", "-0.5"),
        ("np.array([1.0, 2.0])", "np.array([2.0, 1.0])"),
        ("np.arange(5000.0)", "np.arange(5000.0)[[1, 0, *range(2, 5000)]]"),
        ("np.array([70, 2e-9])", "np.array([70, 2.1e-9])"),
        ("3", "4"),
        ("123456789", "123456790"),
        ("True", "False"),
        ("None", "'linear'"),
        ("[1, 2]", "[1, 2, 3]"),
        ("list(range(500))", "list(range(1, 501))"),
        ("{'nonlinear': {'k': 1}}", "{'nonlinear': {'k': 2}}"),
        ("np.sin", "np.cos"),
        ("__import__('scipy.stats').stats.norm(0, 1)", "__import__('scipy.stats').stats.norm(0, 2)"),
        ("__import__('pandas').DataFrame({'z': [1, 2]})", "__import__('pandas').DataFrame({'z': [2, 1]})"),
    ],
)
@pytest.mark.slow
def test_a_changed_global_is_named(before, after, tmp_path):
    assert warnings_of(simulator_with(before), tmp_path) == warnings_of(simulator_with(before), tmp_path) == []
    (warning,) = warnings_of(simulator_with(after), tmp_path)
    assert "code has changed in helper.SETTING" in warning


@pytest.mark.parametrize(
    ("before", "after"),
    [("np.linspace(1, 2, 99)", "np.linspace(1, 2, 99) * (1 + 1e-12)"), ("'/here/data.txt'", "'/moved/data.txt'")],
)
def test_rounding_and_a_move_are_no_change(before, after, tmp_path):
    assert warnings_of(simulator_with(before), tmp_path) == warnings_of(simulator_with(after), tmp_path) == []


def test_what_the_simulator_changes_itself_is_no_change(tmp_path):
    simulator = simulator_with("[]", SOURCE.replace("    helper()", "    SETTING.append(1)"))
    assert warnings_of(simulator, tmp_path) == warnings_of(simulator, tmp_path) == []


def test_a_new_python_is_no_change_and_hides_none(tmp_path, monkeypatch):
    warnings_of(simulator_with("3"), tmp_path)
    store = td.Store(tmp_path)
    facts = {key.replace("code_python_3", "code_python_2"): value for key, value in store.facts().items()}
    fingerprint_file = store.path / "store.safetensors"
    fingerprint_file.unlink()
    for key, value in facts.items():
        store.revise(key, value)
    monkeypatch.setattr(fingerprint, "_PYTHON", "the code in Python 4.0")
    other_bytecode = SOURCE.replace("    helper()", "    helper(); helper()")
    assert warnings_of(simulator_with("3", other_bytecode), tmp_path) == []
    assert warnings_of(simulator_with("4", other_bytecode), tmp_path) != []


def test_a_suite_whose_data_were_corrected_is_refused(tmp_path):
    theta, data = draws(60)
    data[3] = np.nan
    for _ in range(2):
        td.Run(tmp_path, PRIOR, 40, observed=OBSERVED, suite=(theta, data.astype("f4"))).ask()
    data[7, 1] += 0.01
    with pytest.raises(td.StoreError, match="another pre-run suite .its data differ"):
        td.Run(tmp_path, PRIOR, 40, observed=OBSERVED, suite=(theta, data))


@pytest.mark.parametrize("missing", ["plan-000000000", "plan-000000050"])
def test_a_missing_plan_is_made_again_only_as_it_was(missing, tmp_path):
    options = {"observed": OBSERVED, "rounds": 2, "store": tmp_path}
    td.train(linear, PRIOR, 100, **options)
    before = td.Store(tmp_path).read()
    (tmp_path / f"{missing}.safetensors").unlink()
    with pytest.raises(td.StoreError, match=f"has lost {missing}"):
        td.train(linear, PRIOR, 160, **options)
    td.train(lambda theta: pytest.fail(), PRIOR, 100, **options | {"store": td.Store(tmp_path, verify=False)})
    assert torch.equal(td.Store(tmp_path).read()["data"], before["data"])


def test_the_shard_of_another_run_is_refused(tmp_path):
    for seed in range(2):
        td.train(linear, PRIOR, 30, seed=seed, store=tmp_path / str(seed))
    for path in (tmp_path / "0").glob("shard-*"):
        path.unlink()
    for path in (tmp_path / "1").glob("shard-*"):
        shutil.copy(path, tmp_path / "0")
    with pytest.raises(td.StoreError, match="another run's"):
        td.train(linear, PRIOR, 30, store=tmp_path / "0")


@pytest.fixture
def project(cli):
    Path("project").mkdir()
    Path("project/config.yaml").write_text(CONFIG)
    np.savetxt("project/observed.txt", OBSERVED)
    return lambda out, *options: cli("ask", "project/config.yaml", "--out", out, *options)


def answered(run):
    table = pd.read_csv(f"{run}/pending.csv")
    outputs = linear(table[["a", "b"]].to_numpy(), np.random.default_rng(0))
    return table.assign(x=outputs[:, 0], y=outputs[:, 1], z=outputs[:, 2])


@pytest.mark.parametrize("form", ["table", "seeds", "archive", "files"])
def test_another_run_s_results_are_refused_by_their_seeds_or_parameters(form, cli, project):
    project("ours"), project("theirs", "--seed", 1)

    def written(run):
        table, path = answered(run), {"archive": f"{run}.npz", "files": f"{run}_files"}.get(form, f"{run}.csv")
        if form == "archive":
            np.savez(path, id=table["id"], theta=table[["a", "b"]].to_numpy("f4"), data=table[["x", "y", "z"]])
        elif form == "files":
            Path(path).mkdir()
            for row in table.itertuples():
                np.savez(f"{path}/{row.id}.npz", a=row.a, data=[row.x, row.y, row.z])
        else:
            table.drop(columns=["seed"] if form == "table" else ["a", "b"]).to_csv(
                path, index=False, float_format="%.3g"
            )
        return path

    assert "another run's; nothing was kept" in cli("tell", "ours", written("theirs"), status=2)
    assert "ask again" in cli("tell", "ours", written("ours"))


@pytest.mark.slow
def test_a_budget_that_was_asked_for_stays(cli, project):
    project("run", "--simulations", 100)
    answered("run").to_csv("results.csv", index=False)
    cli("tell", "run", "results.csv")
    assert "budget stays at the 100" in project("run")
    assert json.loads(Path("run/summary.json").read_text())["simulations"] == 100


@pytest.mark.slow
def test_tell_needs_neither_torch_nor_the_project_nor_the_other_results(cli, project):
    project("project/run")
    table = answered("project/run")
    shutil.copytree("project", "a new place", copy_function=shutil.copy)
    shutil.rmtree("project")
    Path("0.txt").write_text("1 2")
    assert "do not fit the observation" in cli("tell", "a new place/run", "0.txt", status=2)
    table[1:].to_csv("results.csv", index=False)
    cli("tell", "a new place/run", "results.csv")
    Path("0.txt").write_text("1 2 3")
    code = "import sys\nfrom torchdelfi.cli.main import main\n"
    code += "try: main()\nfinally: print({'torch', 'scipy'} & {*sys.modules})"
    printed = subprocess.check_output([sys.executable, "-c", code, "tell", "a new place/run", "0.txt"], text=True)
    assert "ask again" in printed and "set()" in printed
    assert "ln evidence" in cli("ask", "a new place/config.yaml", "--out", "a new place/run")


def test_a_tell_reads_a_bounded_part_of_the_store(tmp_path, monkeypatch):
    from torchdelfi.simulation import shards

    run, rng = td.Run(tmp_path, PRIOR, 400), np.random.default_rng(0)
    for ids in np.split(run.ask().ids[:-2], [1, 100, 200, 300]):
        run.tell(ids, rng.normal(size=(len(ids), 5000)))
    read, rows = shards.Shards.read, []
    monkeypatch.setattr(
        shards.Shards, "read", lambda *arguments: rows.append(len((shard := read(*arguments)).index)) or shard
    )
    run.tell(399, rng.normal(size=5000))
    assert sum(rows) <= 101


def test_suggested_commands_are_quoted_and_a_formula_is_no_name(cli, project):
    assert "torchdelfi train 'my project/config.yaml'" in cli("init", "my project")
    assert "torchdelfi tell 'my run' RESULTS" in project("my run")
    Path("project/config.yaml").write_text(CONFIG.replace("b:", "'=1+1':"))
    assert "spreadsheet" in cli("ask", "project/config.yaml", "--out", "other", status=2) and not Path("other").exists()


@pytest.mark.parametrize(
    ("formula", "message"),
    [("2 * 3", "constant"), ("a - a", "constant"), ("sqrt(-1 - a ** 2)", "NaN"), ("9" * 400, "cannot read")],
)
def test_a_derived_parameter_is_checked_before_anything_runs(formula, message, cli, project):
    Path("project/simulator.py").write_text("def f(theta): raise SystemExit")
    Path("project/config.yaml").write_text(CONFIG + f"simulator: simulator.py:f\nderived: {{c: '{formula}'}}")
    assert message in cli("train", "project/config.yaml", "--out", "run", status=2) and not Path("run").exists()


@pytest.mark.slow
def test_the_model_is_saved_whatever_becomes_of_the_report(cli, project, monkeypatch):
    np.savez("project/suite.npz", theta=draws(200)[0], data=draws(200)[1])
    derived = "derived: {root: sqrt(b), more: root + 1, fine: sqrt(a + 2), sign: abs(a + 2) / (a + 2)}"
    Path("project/config.yaml").write_text(CONFIG + f"theta: suite.npz\ndata: suite.npz\n{derived}")
    printed = cli("train", "project/config.yaml", "--out", "run")
    assert "root is NaN or infinite on" in printed and "root is left out" in printed and "more is left out" in printed
    assert "fine" in json.loads(Path("run/summary.json").read_text())["parameters"]

    def broken(*_, **__):
        raise td.DelfiError("no plot")

    monkeypatch.setattr("torchdelfi.report.plots.png", broken)
    cli("train", "project/config.yaml", "--out", "other", status=2)
    assert td.load("other").prior.names == ("a", "b")
