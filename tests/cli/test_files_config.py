"""Configs and labels, the identity of a run's files, damaged checkpoints, and files through the command line."""

import hashlib
import io
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.mathtext import MathTextParser
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from torch.distributions import Normal

import torchdelfi as td
from torchdelfi.cli import terminal
from torchdelfi.cli.config import as_yaml, load_config
from torchdelfi.cli.folder import identity_of, observation_identity
from torchdelfi.core.state import digest
from torchdelfi.core.tensors import CPU
from torchdelfi.io.chains import quiet, typed_label, write_chain
from torchdelfi.storage import checkpoint

PRIOR = "prior: {a: {uniform: [0, 1]}, b: {uniform: [0, 1]}}\n"
SIMULATED = "simulator: sim.py:f\n" + PRIOR
FIXTURES = Path(__file__).parents[1] / "fixtures" / "format_1"


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def config_of(text, path="config.yaml", encoding="utf-8"):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_text(text, encoding)
    return load_config(path, {})


def test_the_forms_of_observed_and_data():
    assert config_of(SIMULATED + "observed: [[1, 1e-3], [2, 3]]").observed == [[1, 0.001], [2, 3]]
    text = "theta: t.csv\ndata: {m: maps, p: p.npz:x}\nobserved: {m: m.fits, p: [1, 2], h: 7e1}\n"
    config, home = config_of(PRIOR + text, "project/config.yaml"), Path("project").absolute()
    assert config.data == {"m": str(home / "maps"), "p": str(home / "p.npz:x")}
    assert config.observed == {"m": str(home / "m.fits"), "p": [1, 2], "h": 70}
    assert config_of(as_yaml(config)) == config


def multiplying_aliases(template):
    return "".join(f"k{i}: &a{i} {template.format(', '.join([f'*a{i - 1}'] * 9))}\n" for i in range(1, 12))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SIMULATED + "observed: [[1, .nan]]", "observed: expected a finite number"),
        (SIMULATED + "observed: {x: {y: 1}}", "observed: expected a finite number"),
        (SIMULATED + "observed: {}", "a name and a value for each part"),
        ("problem: jla\ndata: {x: a.csv}", "goes with theta"),
        ("k0: &a0 [1]\n" + multiplying_aliases("[{}]"), "aliases repeat over 100,000"),
        ("k0: &a0 {x: 1}\n" + multiplying_aliases("{{<<: [{}]}}"), "aliases repeat over 100,000"),
        ("problem: jla\ncompressor: &c [*c, none]", "line 2.*inside its own anchor"),
        ('problem: jla\nprior: {a: {uniform: [0, 1], label: "\\nu"}}', "control character.*single quotes"),
        ('problem: jla\nprior: {a: {uniform: [0, 1], label: "\\Lambda"}}', "control character.*single quotes"),
    ],
    ids=range(9),
)
def test_a_wrong_config_names_its_cause(text, message):
    with pytest.raises(td.InputError, match=message):
        config_of(text)


def test_aliases_and_encodings_that_are_sound():
    text = "simulator: sim.py:f\nobserved: [1]\nprior:\n  a: &unit {uniform: [0, 1], label: Größe}\n  b: *unit"
    for encoding in ("utf-8-sig", "utf-16"):
        assert config_of(text, encoding=encoding).prior["b"].label == "Größe"
    with pytest.raises(td.InputError, match="save the file as UTF-8"):
        config_of(text, encoding="cp1252")


def test_the_identity_of_released_runs_is_kept():
    shutil.copytree(FIXTURES / "project", "project")
    stored = json.loads(Path("project/run/summary.json").read_text())["identity"]
    assert identity_of(load_config("project/config.yaml", {"simulations": stored["simulations"]})) == stored
    Path("all.npz").write_bytes(b"content")
    identity = identity_of(config_of(PRIOR + "theta: all.npz\ndata: all.npz:x\nobserved: [1]"))
    assert identity["data"] == f"all.npz:x {hashlib.sha256(b'content').hexdigest()[:16]}"
    assert identity_of(config_of("problem: des\ndata: project"))["data"] == str(Path("project").absolute())


def test_folders_and_mappings_count_by_their_content():
    Path("first/runs").mkdir(parents=True)
    for name in ("theta.txt", "seen.txt", "runs/0.txt", "runs/1.txt"):
        Path("first", name).write_text(name)
    text = PRIOR + "theta: theta.txt\ndata: {x: runs}\nobserved: {x: seen.txt}"
    identity = identity_of(config_of(text, "first/config.yaml"))
    for changed in ("runs/README", "runs/1.txt", "runs/2.txt", "seen.txt"):
        shutil.copytree("first", "moved")
        Path("moved", changed).write_text("other")
        assert (identity_of(load_config("moved/config.yaml", {})) == identity) == (changed == "runs/README")
        shutil.rmtree("moved")
    assert len({observation_identity(f"first/{name}") for name in ("seen.txt", "seen.txt:1", "runs:0", "runs:1")}) == 4


@pytest.mark.parametrize("text", ["A", "H_0", r"\Omega_m", r"\log_{10} A", "a + b", "fNL", "M/M_{sun}"])
def test_latex_labels_stay_as_they_are(text):
    assert typed_label(text) == typed_label(f"${text}$") == text


def test_typed_labels_can_be_drawn_and_survive_the_chain_files():
    typed = {
        "Matter density": r"\text{Matter density}",
        "$H_0$ [km/s/Mpc]": r"H_0\text{ [km/s/Mpc]}",
        r"\log $M$": r"\log M",
        "gas (%) in $": r"\text{gas (\%) in \$}",
    }
    assert {text: typed_label(text) for text in typed} == typed
    labels = [*typed.values(), typed_label("bin #1!"), "\nu"]
    names = [f"p{i}" for i in range(len(labels))]
    prior = td.Prior(dict.fromkeys(names, Normal(0.0, 1.0)), labels=dict(zip(names, labels, strict=True)))
    write_chain(Path(), prior.sample((5,)), torch.zeros(5), prior)
    with quiet():
        from getdist import ParamNames

        read = [name.label for name in ParamNames("chain.paramnames").names]
    assert read[:4] == labels[:4] and len(read) == len(labels)
    assert all(MathTextParser("path").parse(f"${label}$").width > 0 for label in read)


def test_an_ascii_terminal_gets_ascii(cli, monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        terminal.show_table(("parameter", "mean ± std"), [("Ω", "0.30 ± 0.02")])
        terminal.say("3σ away")
        cli("init", "Größe")
    printed = stream.buffer.getvalue().decode()
    assert all(text in printed for text in ("0.30 +/- 0.02", r"\u03a9", "3sigma away", r"Gr\xf6\xdfe"))


def slots(node):
    """Every place in a JSON value, as its container and its key."""
    for key in range(len(node)) if isinstance(node, list) else node if isinstance(node, dict) else ():
        yield node, key
        yield from slots(node[key])


KEYS = st.sampled_from(["tensor", "map", "type", "fields", "t00000", "prior"])
JSON = st.recursive(
    st.none() | st.integers() | st.floats() | KEYS,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(KEYS, inner, max_size=2),
    max_leaves=4,
)


@settings(max_examples=100)
@given(st.integers(0, 10**6), JSON)
@pytest.mark.slow
def test_any_state_under_a_right_checksum_decodes_or_gives_our_error(place, value):
    assert td.load  # imports the classes that a model is made of
    with safe_open(FIXTURES / "model.safetensors", "pt") as file:
        metadata, tensors = file.metadata(), load_file(FIXTURES / "model.safetensors")
    places = list(slots(state := json.loads(metadata["state"])))
    container, key = places[place % len(places)]
    container[key] = value
    text = json.dumps(state)
    save_file(tensors, "changed", metadata | {"state": text, "sha256": digest(text, tensors)})
    try:
        checkpoint.read(Path("changed"), "model", CPU)
    except td.DelfiError as error:
        assert isinstance(error, td.CheckpointError) and str(error).startswith("changed")


@pytest.mark.parametrize(
    ("state", "message"),
    [("[" * 10**5, "damaged"), ('{"map": 1}', "damaged"), ('{"type": "new", "fields": {}}', "'new'.*upgrade")],
    ids=["nested", "malformed", "unknown"],
)
def test_a_damaged_state_is_told_from_a_newer_one(state, message):
    metadata = {"format": "torchdelfi model", "format_version": "1", "state": state, "sha256": digest(state, {})}
    save_file({}, "changed", metadata)
    with pytest.raises(td.CheckpointError, match=message):
        td.load("changed")


def means(run):
    parameters = json.loads(Path(run, "summary.json").read_text())["parameters"]
    return [parameters[name]["mean"] for name in ("a", "b")]


def simulations(count=200):
    rng = np.random.default_rng(0)
    theta = pd.DataFrame(rng.uniform(size=(count, 2)), columns=["a", "b"])
    theta.iloc[7] = 0.6, 0.2
    return theta, pd.DataFrame(rng.normal(theta, 0.03), columns=["p1", "p2"])


@pytest.mark.slow
def test_names_and_labels_reach_the_posterior_of_a_checkpoint(cli):
    theta, data = simulations()
    Table.from_pandas(theta[["b", "a"]].rename_axis("id"), index=True).write("theta.fits")
    data.sample(frac=1, random_state=0).to_parquet("data.parquet")
    Path("seen.csv").write_text("p2,p1\n0.7,0.3")
    Path("prior.yaml").write_text("a: {uniform: [0, 1], label: Matter density}\nb: {uniform: [0, 1]}")
    cli("fit", "--theta", "theta.fits", "--data", "data.parquet", "--observed", "seen.csv", "--prior", "prior.yaml")
    assert means("runs/fit") == pytest.approx([0.3, 0.7], abs=0.03)
    assert r"\text{Matter density}" in Path("runs/fit/chain.paramnames").read_text()
    cli("posterior", "runs/fit", "--observed", "data.parquet:7")
    assert means("runs/posterior") == pytest.approx(data.iloc[7].tolist(), abs=0.03)
    Path("other.csv").write_text("p2,p_1\n0.7,0.3")
    assert "p_1" in cli("posterior", "runs/fit", "--observed", "other.csv", "--out", "other", status=2)


@pytest.mark.slow
def test_a_config_of_named_parts_and_a_folder(cli):
    theta, data = simulations()
    theta.to_csv("theta.csv")
    data.to_csv("data.csv")
    Path("sims").mkdir()
    for number, value in enumerate(data["p1"]):
        np.save(f"sims/sim_{number}.npy", [value])
    text = "theta: theta.csv\ndata: {first: sims, second: data.csv:p2}\nobserved: {second: 0.7, first: [0.3]}"
    Path("config.yaml").write_text(PRIOR + text)
    cli("train", "config.yaml", "--out", "run")
    assert means("run") == pytest.approx([0.3, 0.7], abs=0.03)
