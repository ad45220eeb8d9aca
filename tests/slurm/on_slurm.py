"""The recipes of docs/clusters.md on a real SLURM. `make test-slurm` starts one and runs these."""

import json
import re
import subprocess
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from dask_jobqueue import SLURMCluster
from distributed import Client
from scipy import stats

import torchdelfi as td

PRIOR = {"omega_m": stats.uniform(0.1, 0.4)}
PAGE = (Path(__file__).parents[2] / "docs" / "clusters.md").read_text()


def test_dask_jobqueue_with_a_worker_cancelled_in_mid_run(tmp_path):
    def simulator(theta, rng):
        import os

        with (tmp_path / "jobs").open("a") as log:
            log.write(os.environ["SLURM_JOB_ID"] + "\n")
        time.sleep(0.1)
        return rng.normal(theta, 0.05)

    def jobs():
        return (tmp_path / "jobs").read_text().split() if (tmp_path / "jobs").exists() else []

    def cancel_one():
        while len(jobs()) < 30 or len(set(jobs())) < 2:
            time.sleep(0.05)
        subprocess.run(["scancel", jobs()[-1]], check=True)

    options = {"cores": 1, "processes": 1, "memory": "2GB", "walltime": "00:10:00", "log_directory": str(tmp_path)}
    options |= {"scheduler_options": {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}}
    options |= {"worker_extra_args": ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]}
    with SLURMCluster(**options) as cluster, Client(cluster) as client:
        cluster.scale(jobs=2)
        threading.Thread(target=cancel_one, daemon=True).start()
        model = td.train(simulator, PRIOR, 200, observed=[0.3], rounds=2, executor=client, store=tmp_path / "store")
    assert len(set(jobs())) == 2 and len(set(jobs()[-50:])) == 1
    serial = td.train(lambda theta, rng: rng.normal(theta, 0.05), PRIOR, 200, observed=[0.3], rounds=2)
    assert model.record.lost == 0 and torch.equal(model.training.x, serial.training.x)


def test_a_job_array_with_ask_and_tell(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, script in re.findall(r"^```bash\n#!/bin/bash\n# (\S+)\n(.*?)^```", PAGE, re.M | re.S):
        Path(name).write_text(f"#!/bin/bash\n{script}")
    Path("config.yaml").write_text(
        "observed: [0.3]\nprior: {omega_m: {uniform: [0.1, 0.5]}}\nsimulations: 60\nrounds: 2"
    )
    # Noise of standard deviation 0.02 from the seed. One job dies without a result.
    Path("sim").write_text(
        "#!/bin/bash\n[[ $6 = */5.txt ]] && kill -SEGV $$\n"
        'awk -v m=$2 -v s=$4 "BEGIN { srand(s); print m + 0.04 * (rand() + rand() + rand() - 1.5) }" > $6'
    )
    Path("sim").chmod(0o755)
    subprocess.run(["bash", "rounds.sh"], check=True, timeout=500)
    summary = json.loads(Path("run/summary.json").read_text())
    assert (summary["simulations"], summary["rounds"], summary["lost"]) == (60, 2, 1)
    assert summary["parameters"]["omega_m"]["mean"] == pytest.approx(0.3, abs=0.012)
    assert summary["parameters"]["omega_m"]["std"] == pytest.approx(0.02, rel=0.35)
    rows = td.Store("run/simulations").read()
    assert np.nanmax((rows["data"] - rows["theta"]).abs()) < 0.06
