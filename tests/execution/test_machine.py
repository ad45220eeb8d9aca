"""Faults of the machine, lost calls, and simulators that are hard to run elsewhere."""

import errno
import math
import os
import re
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pyro
import pytest
import torch
from cases import PRIOR, ROOT, linear
from processes import has_ended
from pyro import distributions as dist

import torchdelfi as td
from torchdelfi.io.imports import imported
from torchdelfi.simulation.inspection import arguments_of, prefers_tensors, uses_pyro

pytestmark = pytest.mark.slow

NOISY = "BEGIN { srand({seed}); print {a} + rand(), {b} + rand() }"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("who", ["we", "the program", "nobody"])
def test_a_full_scratch_disk_stops_the_run_which_then_resumes(who, monkeypatch):
    """From the 25th call on. It is our own files that cannot be made, or the program's, which may not even say so."""
    said = {"the program": "echo 'No space left on device' >&2; exit 1", "nobody": "echo 0.5; exit", "we": ":"}[who]
    calls, full = Path("calls").absolute(), Path("full").absolute()
    script = f"echo >> {calls}; [ $(wc -l < {calls}) = 25 ] && touch {full} && {{ {said}; }}; awk '{NOISY}'"
    write = Path.write_bytes

    def limited(path, content):
        if full.exists() and "torchdelfi-" in str(path):
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, content)

    if who != "the program":
        monkeypatch.setattr(Path, "write_bytes", limited)
    with pytest.raises(td.SimulatorError, match="no fault of the simulator.*No space left"):
        td.train(td.Program(["sh", "-c", script]), PRIOR, 60, store="store")
    assert len(td.Store("store").read()["index"]) == 24
    full.unlink()
    assert td.train(td.Program(["sh", "-c", script]), PRIOR, 60, store="store").record.failures == 0


def test_a_function_s_full_disk_stops_the_run_and_its_lack_of_memory_loses_the_call():
    def simulate(error, theta, rng):
        if theta[0] > 1.5:
            raise error
        return linear(theta, rng)

    with pytest.raises(td.SimulatorError, match="Disk quota"):
        td.train(lambda theta, rng: simulate(OSError(errno.EDQUOT, "Disk quota exceeded"), theta, rng), PRIOR, 100)
    record = td.train(lambda theta, rng: simulate(MemoryError(), theta, rng), PRIOR, 100).record
    assert record.lost > 0 == record.failures


def test_on_lost_on_the_command_line_needs_no_new_run(cli, small_triangles):
    Path("f.py").write_text(
        "import os\ndef f(theta, rng):\n    return x if (x := rng.normal(theta)) < 0.5 else os._exit(1)"
    )
    Path("config.yaml").write_text("simulator: f.py:f\nobserved: [0]\nprior: {a: {normal: [0, 1]}}\nsimulations: 60")
    assert "on_lost" in cli("train", "config.yaml", "--out", "run")
    assert "count as failed" in cli("train", "config.yaml", "--out", "run", "--on-lost", "fail")


@pytest.mark.parametrize(
    "simulator",
    [
        "lambda theta: (os.system(f'echo {os.getpid()} > pid'), ctypes.PyDLL(None).sleep(600))",
        "td.Program(['sh', '-c', f'setsid sleep 600 & echo $! > {os.getcwd()}/pid; wait # {{a}}'])",
    ],
    ids=["a worker holds the interpreter lock", "a program has its own group"],
)
def test_what_a_killed_run_has_started_ends(simulator):
    code = "import ctypes, os, scipy.stats, torchdelfi as td\n"
    code += f"td.train({simulator}, {{'a': scipy.stats.norm()}}, timeout=900)"
    with subprocess.Popen([sys.executable, "-c", code]) as run:
        while not (Path("pid").exists() and Path("pid").read_text()):
            assert run.poll() is None
            time.sleep(0.05)
        time.sleep(0.2)
        started = [process.pid for process in psutil.Process(run.pid).children(recursive=True)]
        run.kill()
    survivors = [pid for pid in started if not has_ended(pid)]
    for pid in survivors:
        os.kill(pid, signal.SIGKILL)
    assert int(Path("pid").read_text()) in started and survivors == []


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_script_s_simulator_may_have_its_own_pool(method):
    Path("script.py").write_text(
        f"""
import multiprocessing

def piece(value):
    return 2 * value

def simulate(theta, rng):
    with multiprocessing.get_context({method!r}).Pool(1) as pool:
        return rng.normal(pool.map(piece, theta[0].tolist()), 1, (len(theta), 1)) + theta

if __name__ == "__main__":
    import scipy.stats, torchdelfi as td
    print(td.train(simulate, {{"a": scipy.stats.norm()}}, 40, workers=2, batched=20, timeout=100).record.failures)
"""
    )
    assert subprocess.check_output([sys.executable, "script.py"], text=True).strip() == "0"


def test_a_file_that_loads_a_library_is_imported_by_a_worker_that_cannot_be_a_copy(monkeypatch):
    Path("compiled.py").write_text(
        "import ctypes\nLIBRARY = ctypes.CDLL(None)\n"
        "def simulate(theta, rng):\n    return rng.normal(theta * LIBRARY.abs(-2))"
    )
    monkeypatch.setattr("torchdelfi.execution.worker._UNSAFE_TO_FORK", ("numpy",))
    with ThreadPoolExecutor(1) as executor:
        for options in ({}, {"executor": executor}):
            assert (
                td.train(imported("compiled.py:simulate"), PRIOR, 20, timeout=math.inf, **options).record.failures == 0
            )


def test_imports_within_a_function_are_seen_and_no_annotation_is_evaluated():
    def tensors(theta):
        import torch

        return torch.normal(theta, 1.0)

    def model(x=None):
        from pyro import sample

        return sample

    assert prefers_tensors(tensors) and uses_pyro(model) and not uses_pyro(tensors)
    lazy = "" if sys.version_info >= (3, 14) else "from __future__ import annotations\n"
    exec(f"{lazy}def annotated(theta: Tensor, rng: Unknown): pass", names := {})
    assert [argument.name for argument in arguments_of(names["annotated"])] == ["theta", "rng"]
    assert prefers_tensors(names["annotated"])


@pytest.mark.parametrize("batched", [False, 5])
def test_a_pyro_site_of_several_values_does_not_collapse_to_one(batched):
    def model(size):
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        b = pyro.sample(
            "b", dist.Normal(a[..., None] * torch.ones(size), 1.0).to_event(1) if size else dist.Normal(a, 1.0)
        )
        return pyro.sample("x", dist.Normal(torch.stack([a, b], -1), 0.1))

    assert td.train(lambda: model(0), PRIOR, 30, batched=batched).record.failures == 0
    with pytest.raises(td.SimulatorError, match="site 'b' has 3 values, but the prior gives it 1"):
        td.train(lambda: model(3), PRIOR, 30, batched=batched)


@pytest.mark.parametrize("refuses", [False, True])
def test_the_job_array_recipe_submits_in_chunks_and_stops_if_it_is_refused(refuses):
    page = (ROOT / "docs" / "clusters.md").read_text()
    scripts = dict(re.findall(r"^```bash\n#!/bin/bash\n# (\S+)\n(.*?)^```", page, re.M | re.S))
    scripts["sim"] = '[[ $6 = */5.txt ]] && exit 1\nawk "BEGIN { srand($4); print $2 + 0.04 * rand() }" > $6'
    scripts["scontrol"] = "echo 'MaxArraySize            = 11'"
    scripts["sbatch"] = f"""
last=$(grep -oP -- '--array=1-\\K\\d+' <<< "$*")
(( last < {1 if refuses else 11} )) || {{ echo 'sbatch: error: Invalid job array specification' >&2; exit 1; }}
echo 42
for task in $(seq $last); do SLURM_ARRAY_TASK_ID=$task bash one.sh "${{@: -1}}" || status=1; done
exit ${{status:-0}}"""
    for name, script in scripts.items():
        Path(name).write_text(f"#!/bin/bash\n{script}")
        Path(name).chmod(0o755)
    Path("config.yaml").write_text("observed: [0.3]\nprior: {omega_m: {uniform: [0.1, 0.5]}}\nsimulations: 25")
    path = os.pathsep.join([str(Path.cwd()), str(Path(sys.executable).parent), os.environ["PATH"]])
    assert bool(subprocess.run(["./rounds.sh"], env=os.environ | {"PATH": path}).returncode) == refuses
    if refuses:
        assert not list(Path("run/simulations").glob("shard-*"))
    else:
        rows = td.Store("run/simulations").read()
        assert rows["index"][rows["lost"]].tolist() == [5] and np.nanmax((rows["data"] - rows["theta"]).abs()) < 0.05


def test_make_run_installs_no_development_tools():
    commands = subprocess.check_output(
        ["make", "--dry-run", "--always-make", "run", "TORCH_INDEX=cpu"], cwd=ROOT, text=True
    )
    assert "[dev]" not in commands and re.search(r"pip install .*torch==\S+ --index-url cpu\n.*pip install", commands)
