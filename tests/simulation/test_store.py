"""The store, and simulations in other processes."""

import errno
import fcntl
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from cases import OBSERVED, PRIOR, ROOT, linear
from distributed import Client, LocalCluster
from scipy import stats

import torchdelfi as td

pytestmark = pytest.mark.slow

RUN_AGAIN = 3  # calls, which show that the simulator is the same


class Counted:
    """Raises KeyboardInterrupt after `stop` simulations."""

    def __init__(self, stop=None):
        self.calls, self.stop = 0, stop

    def __call__(self, theta, rng):
        if self.calls == self.stop:
            raise KeyboardInterrupt
        self.calls += len(np.atleast_2d(theta))
        return linear(theta, rng)


def same(first, second):
    return torch.equal(*(model.posterior(OBSERVED).sample((20,)) for model in (first, second)))


@pytest.mark.parametrize(
    ("options", "stop"),
    [({}, 130), ({"rounds": 3}, 150), ({"rounds": 2, "batched": 25}, 200), ({"compressor": "score"}, 70)],
)
def test_an_interrupted_run_resumes_to_the_same_result(options, stop, tmp_path):
    options = {"observed": OBSERVED, "rounds": 1} | options
    with pytest.raises(KeyboardInterrupt):
        td.train(Counted(stop), PRIOR, 300, store=tmp_path, **options)
    resumed = td.train(rest := Counted(), PRIOR, 300, store=tmp_path, **options)
    assert rest.calls == 300 - stop + RUN_AGAIN * options.get("batched", 1)
    assert same(resumed, td.train(Counted(), PRIOR, 300, **options))
    assert resumed.record.warnings == ()


@pytest.mark.parametrize("rounds", [1, 2])
def test_a_larger_budget_runs_only_the_difference(rounds, tmp_path):
    td.train(Counted(), PRIOR, 200, observed=OBSERVED, rounds=rounds, store=tmp_path)
    grown = td.train(more := Counted(), PRIOR, 330, observed=OBSERVED, rounds=rounds, store=tmp_path)
    assert more.calls == 130 + RUN_AGAIN and len(grown.training) == 330
    assert rounds > 1 or same(grown, td.train(linear, PRIOR, 330))


def test_the_store_has_what_repeats_each_simulation(tmp_path):
    td.train(linear, PRIOR, 100, observed=OBSERVED, rounds=2, store=tmp_path)
    rows = td.Store(tmp_path).read()
    assert rows["round"].tolist() == [0] * 50 + [1] * 50
    for theta, seed, data in zip(rows["theta"].numpy(), rows["seed"].tolist(), rows["data"], strict=True):
        np.testing.assert_array_equal(linear(theta, np.random.default_rng(seed)), data)


def test_a_store_of_summaries_is_tied_to_its_compressor(tmp_path):
    store, options = td.Store(tmp_path, raw=False), {"compressor": lambda data: data[:2]}
    first = td.train(Counted(), PRIOR, 800, store=store, **options)
    assert store.read()["summary"][-1].shape == (2,) and store.read()["data"][-1].isnan().all()
    assert same(first, td.train(again := Counted(), PRIOR, 800, store=store, **options)) and again.calls == RUN_AGAIN
    with pytest.raises(td.StoreError, match="another compressor"):
        td.train(Counted(), PRIOR, 800, store=store, compressor=lambda data: data[1:])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, r"another seed \(0, not 1\)"),
        ({"prior": PRIOR | {"b": stats.norm(0, 2)}}, "another prior"),
        ({"observed": [0.0] * 4}, "data of length 3"),
        ({"simulator": lambda theta: np.ones(4), "simulations": 80}, "another output"),
    ],
)
def test_a_store_of_another_run_is_refused_and_left_alone(change, message, tmp_path):
    options = {"simulator": linear, "prior": PRIOR, "simulations": 50, "store": tmp_path}
    td.train(**options)
    before = td.Store(tmp_path).read()["data"]
    with pytest.raises(td.DelfiError, match=message):
        td.train(**options | change)
    assert torch.equal(td.Store(tmp_path).read()["data"], before)


def test_two_runs_cannot_share_a_store(tmp_path):
    with (
        td.Store(tmp_path).locked(),
        pytest.raises(td.StoreError, match=f"in use by another run .process {os.getpid()} on"),
    ):
        td.train(linear, PRIOR, 50, store=tmp_path)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, 524])
def test_without_flock_a_dead_job_is_named_and_its_lock_can_be_freed(code, tmp_path, monkeypatch):
    def unsupported(*arguments):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", unsupported)
    td.train(linear, PRIOR, 50, store=tmp_path)
    (tmp_path / ".lock").write_text("77\nnode-3\n")
    (tmp_path / ".holder").write_text("process 77 on node-3")
    with pytest.raises(td.StoreError, match=r"process 77 on node-3.*delete .*\.lock"):
        td.train(linear, PRIOR, 60, store=tmp_path)
    (tmp_path / ".lock").unlink()
    assert len(td.train(linear, PRIOR, 60, store=tmp_path).training) == 60


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="needs SciPy 1.15")
def test_a_changed_prior_of_any_class_is_refused(tmp_path):
    makers = {"new": lambda sigma: stats.Normal(mu=0.0, sigma=sigma), "scaled": lambda sigma: sigma * stats.Normal()}
    for name, make in makers.items():
        td.train(linear, PRIOR | {"b": make(0.5)}, 50, store=tmp_path / name).save(tmp_path / f"{name}.model")
        td.train(Counted(), PRIOR | {"b": make(0.5)}, 50, store=tmp_path / name)
        with pytest.raises(td.StoreError, match="another prior"):
            td.train(linear, PRIOR | {"b": make(3.0)}, 50, store=tmp_path / name)
    loaded = td.load(tmp_path / "new.model").prior
    assert loaded.log_prob([0.0, 0.3]) == pytest.approx(stats.norm.logpdf([0.0, 0.3], 0, [1, 0.5]).sum())


def test_a_truncated_gaussian_resumes_though_its_mass_is_noisy(tmp_path, monkeypatch):
    def prior():
        return td.Prior.truncated_gaussian([0, 0], [[1, 0.5], [0.5, 1]], [-1, -1], [2, 2])

    td.train(Counted(), prior(), 50, store=tmp_path)
    frozen = type(stats.multivariate_normal())
    monkeypatch.setattr(frozen, "cdf", lambda *own, cdf=frozen.cdf, **keywords: cdf(*own, **keywords) + 2e-5)
    assert len(td.train(Counted(), prior(), 50, store=tmp_path).training) == 50


def test_a_slow_simulator_leaves_few_files_and_a_cut_merge_no_copies(tmp_path, monkeypatch):
    def ragged(theta, rng):
        return rng.normal(theta, 1, (rng.poisson(20), 2)) if theta[0] < 1.5 else None

    td.train(ragged, PRIOR, 80, store=tmp_path / "quick", compressor=lambda rows: rows.mean(0))
    monkeypatch.setattr("torchdelfi.execution.request._FLUSH_SECONDS", 0.0)
    td.train(ragged, PRIOR, 80, store=tmp_path / "slow", compressor=lambda rows: rows.mean(0))
    assert len(shards := list((tmp_path / "slow").glob("shard-*"))) <= 13
    shutil.copy(shards[0], shards[0].with_stem(shards[0].stem + "0"))
    np.testing.assert_equal(*(td.Store(tmp_path / name).read()["data"] for name in ("quick", "slow")))


def test_a_full_disk_loses_nothing_that_was_written(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    td.train(Counted(), PRIOR, 50, store=tmp_path)
    with monkeypatch.context() as patch, pytest.raises(td.DelfiError, match="No space left"):
        patch.setattr(os, "fsync", full)
        td.train(Counted(), PRIOR, 90, store=tmp_path)
    assert not list(tmp_path.glob("*.partial"))
    assert same(td.train(rest := Counted(), PRIOR, 90, store=tmp_path), td.train(linear, PRIOR, 90))
    assert rest.calls == 40 + RUN_AGAIN


def test_a_killed_process_keeps_its_simulations(tmp_path):
    code = f"""
import time, torchdelfi, cases
slow = lambda theta, rng: time.sleep(0.05) or cases.linear(theta, rng)
torchdelfi.train(slow, cases.PRIOR, 2000, store={str(tmp_path)!r})
"""
    with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT / "tests") as process:
        while process.poll() is None and len(list(tmp_path.glob("shard-*"))) < 2:
            time.sleep(0.1)
        process.kill()
    kept = len(td.Store(tmp_path).read()["index"])
    assert same(td.train(rest := Counted(), PRIOR, 2000, store=tmp_path), td.train(linear, PRIOR, 2000))
    assert 0 < kept == 2000 + 16 - rest.calls  # so many run again, as the code is another


def unseeded(marker=None):
    """A closure that draws from the global generator. With a `marker`, it kills its process once, mid-run."""

    def simulate(theta):
        if marker and theta[0] > 2 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return np.append(theta + np.random.randn(2), np.random.randn())

    return simulate


@pytest.fixture(scope="module")
def serial():
    summary = td.train(unseeded(), PRIOR, 400).training.x
    assert len(summary[:, 2].unique()) == 400
    return summary


def test_local_workers_and_threads_give_the_serial_result(serial, tmp_path):
    model = td.train(unseeded(), PRIOR, 400, workers=4)
    assert torch.equal(model.training.x, serial)
    model.save(tmp_path / "model")
    with ThreadPoolExecutor(3) as pool:
        assert torch.equal(td.train(unseeded(), PRIOR, 400, executor=pool).training.x, serial)


def test_dask_survives_a_killed_worker(serial, tmp_path, cli):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path, "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=2, **local) as cluster, Client(cluster) as client:
        model = td.train(unseeded(tmp_path / "killed"), PRIOR, 400, executor=client)
        cli("init", "project")
        cli(
            "train",
            "project/config.yaml",
            "--simulations",
            100,
            "--rounds",
            1,
            "--scheduler",
            cluster.scheduler_address,
        )
    assert (tmp_path / "killed").exists()
    assert torch.equal(model.training.x, serial)
    assert len(td.Store("runs/project/simulations").read()["data"]) == 100
