"""Simulators that are commands."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from cases import PRIOR
from processes import has_ended
from scipy import stats

import torchdelfi as td

pytestmark = pytest.mark.slow

NOISY = "BEGIN { srand(seed); print a + rand(), b + rand() }"


@pytest.fixture
def script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(text):
        Path("sim").write_text(f"#!/bin/sh\n{text}\n")
        Path("sim").chmod(0o755)

    return write


def test_values_reach_a_program_exactly_and_each_call_has_its_own_folder(script):
    script('test -z "$(ls)" && touch mine && echo $1 $2 $3 > "$4"')
    td.train(td.Program(["./sim", "{b}", "{a}", "{seed}", "{output}"]), PRIOR, 40, workers=2, store="store")
    rows = td.Store("store").read()
    assert torch.equal(rows["data"], torch.cat([rows["theta"].flip(1), rows["seed"][:, None]], 1))
    assert sorted(path.name for path in Path().iterdir()) == ["sim", "store"]


def test_a_template_is_filled_and_its_other_braces_stay(script):
    Path("input.json").write_text('{"point": {"a": {a}, "b": {b:.2f}}, "seed": {seed}}')
    Path("sim.py").write_text(
        "import json, sys, numpy\nown = json.load(open(sys.argv[1]))\n"
        "numpy.savez('result', x=own['point']['a'], map=numpy.full((2, 3), own['point']['b']), n=own['seed'])"
    )
    command = [sys.executable, "sim.py", "input.json"]
    parts = td.Program(command, template="input.json", output="result.npz")({"a": -1e-7, "b": 0.126}, 5)
    assert parts["x"].values == -1e-7 and parts["map"].values.tolist() == [[0.13] * 3] * 2 and parts["n"].values == 5
    picked = td.Program(command, template="input.json", output="result.npz:map")({"a": 0, "b": 1}, 5)
    assert picked.values.shape == (2, 3)


def test_no_shell_reads_the_arguments(script):
    script("echo $# ${#1}")
    assert td.Program(["./sim", "{a}; touch $HOME *"])({"a": 1.0}).values.tolist() == [1, len("1.0; touch $HOME *")]


def test_a_failure_keeps_the_error_output_and_a_crash_is_lost(script):
    script(
        'case $1 in -1.*) echo "no convergence" >&2; exit 3;; 1.*) sleep 600 & echo $! >> $3; kill -SEGV $$;; esac\n'
        "echo $1 $2"
    )
    program = td.Program(["./sim", "{a}", "{seed}", f"{Path.cwd()}/children"])
    with pytest.warns(td.DelfiWarning) as caught:
        model = td.train(program, {"a": stats.uniform(-1.5, 3)}, 60, store="store")
    text, a = " ".join(str(own.message) for own in caught), td.Store("store").read()["theta"]
    assert "status 3. It said:\nno convergence" in text and "SIGSEGV" in text
    assert (model.record.failures, model.record.lost) == ((a < -1).sum(), (a > 1).sum())
    assert all(has_ended(int(pid)) for pid in Path("children").read_text().split())


@pytest.mark.parametrize(
    ("command", "options", "message"),
    [
        ("./sim {a} {b}", {}, "must be a list"),
        (["./absent", "{a}", "{b}"], {}, "no such program"),
        (["./sim", "{a}", "{bb}"], {}, r"has \{b\}, but there is \{bb\}"),
        (["./sim", "{a}", "{b}", "{template}"], {}, "no template was given"),
        (["./sim"], {"template": "absent.ini"}, "cannot read the template"),
        (["./sim", "{a}", "{b}"], {"output": "/tmp/out.txt"}, "overwrite each other"),
        (["./sim", "{a}", "{b}"], {"output": "out.txt"}, "there is no file out.txt. It said:\ncareful"),
        (["./sim", "{a}", "{b}"], {}, "cannot read what sim wrote"),
    ],
)
def test_a_mistake_is_named(command, options, message, script):
    script("echo careful >&2")
    with pytest.raises(td.DelfiError, match=message):
        td.train(td.Program(command, **options), PRIOR, 50)


def test_a_program_from_a_config(cli):
    Path("project").mkdir()
    Path("project/model.awk").write_text(NOISY)
    Path("project/config.yaml").write_text(
        "program: [awk, -v, 'a={a}', -v, 'b={b}', -v, 'seed={seed}', -f, model.awk]\nobserved: [1, 0]\ntimeout: 60\n"
        "prior: {a: {normal: [0, 1]}, b: {normal: [0, 1]}}\nsimulations: 100\nrounds: 1"
    )
    cli("train", "project/config.yaml", "--out", "run")
    means = [own["mean"] for own in json.loads(Path("run/summary.json").read_text())["parameters"].values()]
    np.testing.assert_allclose(means, [0.46, -0.46], atol=0.15)
    cli("train", "run/config.yaml", "--out", "run")
    assert "Finished, with 100 simulations" in cli("status", "run")
    Path("project/model.awk").write_text(NOISY.replace("a +", "a -"))
    assert "code has changed" in cli("train", "project/config.yaml", "--out", "run", status=2)
    Path("bad.yaml").write_text("program: [./sim, {a}]")
    assert "placeholder in quotes" in cli("train", "bad.yaml", status=2)
