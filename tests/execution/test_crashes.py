"""Calls that crash or hang, and the processes that they run in."""

import ctypes
import logging
import math
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch
from cases import OBSERVED, PRIOR, ROOT, assert_moments, exact, flagged, linear
from distributed import Client, LocalCluster
from processes import has_ended
from scipy import stats

import torchdelfi as td
from torchdelfi.execution.pool import Pool
from torchdelfi.simulation.calls import Call, Outcome

pytestmark = pytest.mark.slow


def crashing(low, high=math.inf):
    def simulate(theta, rng):
        if low < theta[0] < high:
            ctypes.string_at(0)
        return linear(theta, rng)

    return simulate


@pytest.mark.parametrize("workers", [1, 2])
def test_a_crash_is_named_and_never_run_again(workers, tmp_path, cli):
    with pytest.warns(td.DelfiWarning, match="were lost.*at a = .*SIGSEGV"):
        model = td.train(crashing(1.5), PRIOR, 100, workers=workers, store=tmp_path / "store")
    rows, whole = td.Store(tmp_path / "store").read(), td.train(linear, PRIOR, 100).training
    assert torch.equal(rows["lost"], whole.theta[:, 0] > 1.5) and model.record.lost == rows["lost"].sum() > 0
    assert torch.equal(model.training.x, whole.x[~rows["lost"]])
    assert model.posterior(OBSERVED).warnings == []
    assert ", ".join(map(str, rows["index"][rows["lost"]].tolist())) in cli("status", "store")
    store = td.Store(tmp_path / "store", verify=False)
    assert td.train(lambda theta: pytest.fail(), PRIOR, 100, store=store).record.lost == model.record.lost


@pytest.mark.parametrize("estimator", ["mdn", "gmm"])
def test_losses_do_not_tilt_the_posterior_and_are_flagged_where_they_gather(estimator, tmp_path):
    run = td.Run(tmp_path, PRIOR, 1500, observed=OBSERVED, rounds=1, estimator=estimator)
    batch = run.ask()
    kept = (batch.theta[:, 0] < exact()[0][0]) | (batch.ids % 4 == 0)
    run.tell(batch.ids[kept], linear(batch.theta[kept], np.random.default_rng(0)))
    run.give_up()
    run.model().save(tmp_path / "model")
    model = td.load(tmp_path / "model")
    posterior = model.posterior()
    assert_moments(posterior, *exact())
    assert posterior.log_evidence.value == pytest.approx(exact()[2], abs=0.2)
    assert "lost calls" in flagged(model.posterior([1.2, -0.5, 0.8]).findings)
    assert "lost calls" not in flagged(model.posterior([-1.2, 0.5, -0.8]).findings)


@pytest.mark.parametrize("threads", [False, True])
def test_a_call_that_hangs_is_ended_with_its_children(threads, tmp_path):
    longest = float(td.train(linear, PRIOR, 30).training.theta[:, 0].max())

    def simulate(theta, rng):
        if theta[0] == longest:
            children = [subprocess.Popen(["sleep", "600"], start_new_session=own) for own in (False, True)]
            (tmp_path / "children").write_text(" ".join(str(child.pid) for child in children))
            ctypes.PyDLL(None).sleep(600)  # holds the interpreter's lock
        return linear(theta, rng)

    with ThreadPoolExecutor(2) as pool, pytest.warns(td.DelfiWarning, match="passed the time limit of 2 s"):
        assert td.train(simulate, PRIOR, 30, timeout=2, executor=pool if threads else None).record.lost == 1
    assert all(has_ended(int(pid)) for pid in (tmp_path / "children").read_text().split())


def test_a_run_in_which_everything_is_lost_stops_early(tmp_path):
    def simulate(theta):
        with (tmp_path / "calls").open("a") as file:
            file.write(".")
        os._exit(7)

    with pytest.raises(td.SimulatorError, match="first 10 calls was lost.*status 7"):
        td.train(simulate, PRIOR, 1000, timeout=math.inf, store=tmp_path / "store")
    assert len((tmp_path / "calls").read_text()) == 10
    assert td.train(linear, PRIOR, 30, store=tmp_path / "store").record.lost == 0


def test_a_simulator_with_state_stays_here_until_it_has_crashed(tmp_path):
    code = f"""
import ctypes, cases, torchdelfi
calls = []
def simulate(theta, rng):
    calls.append(theta)
    return ctypes.string_at(0) if theta[0] > 1.5 else cases.linear(theta, rng)
print(torchdelfi.train(simulate, cases.PRIOR, 100, store={str(tmp_path)!r}).record.lost)
"""
    first, second = (
        subprocess.run([sys.executable, "-c", code], cwd=ROOT / "tests", capture_output=True) for _ in "12"
    )
    assert first.returncode < 0 and "in simulate" in (tmp_path / "crash.log").read_text()
    assert int(second.stdout) == (td.Store(tmp_path).read()["theta"][:, 0] > 1.5).sum() > 0
    processes = set()
    td.train(lambda theta, rng: processes.add(os.getpid()) or linear(theta, rng), PRIOR, 30)
    assert processes == {os.getpid()}


@pytest.mark.parametrize("holder", ["neighbour", "simulator"])
def test_workers_cope_with_a_loaded_library_and_a_file_named_like_a_module(holder, cli):
    loading = "import ctypes\nlib = ctypes.CDLL(None)\nlib.atof.restype = ctypes.c_double\n"
    Path("random.py").write_text("raise SystemExit('the wrong random')")
    Path("compiled_part.py").write_text(loading)
    start = loading if holder == "simulator" else "from compiled_part import lib as _\nimport compiled_part\n"
    name = "lib" if holder == "simulator" else "compiled_part.lib"
    Path("sim.py").write_text(f"{start}def f(theta, rng): return rng.normal(theta + {name}.atof(b'7.5'), 0.1)")
    Path("config.yaml").write_text("simulator: sim.py:f\nobserved: [8]\nprior: {a: {normal: [0, 1]}}\nrounds: 1")
    cli("train", "config.yaml", "--workers", 2, "--simulations", 40, "--out", "run")
    rows = td.Store("run/simulations").read()
    assert (rows["data"] - rows["theta"] - 7.5).abs().max() < 0.5


def test_a_generator_in_a_dict_gives_each_call_its_own_noise():
    state = {"rng": np.random.default_rng(0)}
    training = td.train(lambda theta: state["rng"].normal(size=1), {"a": stats.norm()}, 40, workers=2).training
    assert len(training.x.unique()) == 40


def test_dask_waits_aloud_ships_once_and_survives_crashes_and_a_held_lock(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("torchdelfi.execution.remote._PATIENCE_SECONDS", 0.0)
    ballast, theta = np.random.default_rng(0).random(250_000), td.train(linear, PRIOR, 100).training.theta

    def simulate(own, rng):
        if own[0] > 1.5:
            ctypes.string_at(0)
        return rng.normal(own) + 0 * ballast[0], [os.getppid(), rng.random()]

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path, "silence_logs": 50}
    with LocalCluster(n_workers=0, threads_per_worker=1, **local) as cluster, Client(cluster) as client:

        class StartOnMessage(logging.Handler):
            def emit(self, record):
                threading.Thread(target=cluster.scale, args=(1,)).start()

        monkeypatch.setattr(logging.getLogger("torchdelfi"), "handlers", [StartOnMessage()])
        sent, submit = [], client.submit
        monkeypatch.setattr(client, "submit", lambda *own, **more: sent.append(own) or submit(*own, **more))
        td.train(simulate, PRIOR, 100, executor=client, store=tmp_path / "store")
        (worker,) = client.run(os.getpid).values()
        assert not psutil.Process(worker).children()
    rows = td.Store(tmp_path / "store").read()
    assert "no workers" in caplog.text and torch.equal(rows["lost"], theta[:, 0] > 1.5)
    # Calls ran in a child of Dask's worker, whose own interpreter therefore stays free to answer the scheduler.
    assert rows["data"][~rows["lost"], 2].unique().tolist() == [worker]
    assert sent and all(own[1].__reduce__()[1][1] is None for own in sent)


def test_a_worker_that_starts_beside_the_launch_of_another_does_not_block_it(monkeypatch):
    """As in the threads of a Dask worker. The first launch dawdles while its pipe is open, for a copy to inherit."""
    launching, launch = threading.Event(), subprocess._fork_exec

    def dawdling(*arguments):
        if not launching.is_set():
            launching.set()
            time.sleep(1)
        return launch(*arguments)

    def run(pool):
        return sum(map(len, pool.outcomes([Call(np.zeros(1), np.zeros(1), 0)], lambda: b"")))

    monkeypatch.setattr(subprocess, "_fork_exec", dawdling)
    first, second = (Pool(lambda call: Outcome(call, None), 1, math.inf, prefers_copies=True) for _ in range(2))
    with ThreadPoolExecutor(1) as thread, closing(first), closing(second):
        early = thread.submit(run, first)
        launching.wait()
        assert run(second) == 1 and early.result(timeout=60) == 1
