import os

import pytest
import torch
from cases import OBSERVED, PRIOR, ROOT, linear
from hypothesis import HealthCheck, settings
from pretend_gpu import pretend_gpu

import torchdelfi as td
from torchdelfi.cli.main import main

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def no_call_is_late(monkeypatch):
    """Whether a call has run too long to be tried in another form must not depend on the machine's load."""
    monkeypatch.setattr("torchdelfi.simulation.forms._EARLY_SECONDS", 60.0)


@pytest.fixture(scope="session")
def jla():
    return td.problem("jla")


@pytest.fixture(scope="session")
def jla_samples(jla):
    """From the exact posterior. Their means have an error of 0.004 sigma."""
    return jla.exact(jla.observed).sample((60_000,), seed=0).numpy()


@pytest.fixture(scope="session")
def jla_model(jla):
    return jla.train(2000, rounds=1)


@pytest.fixture(scope="session")
def model():
    return td.train(linear, PRIOR, 1000, observed=OBSERVED, rounds=1)


@pytest.fixture
def small_triangles(monkeypatch):
    """Each panel takes a fifth of a second to draw. The tests of the command line draw whole triangles."""
    monkeypatch.setattr("torchdelfi.report.plots._MOST_PARAMETERS", 2)


@pytest.fixture
def gpu():
    """The real one if there is one. Otherwise every torch call of ours is held to CUDA's rules on the CPU."""
    if torch.cuda.is_available():
        yield
        return
    with pretend_gpu(f"{ROOT / 'torchdelfi'}/"):
        yield


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    if request.param == "cuda":
        request.getfixturevalue("gpu")
    return request.param


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs the command line in an empty folder, checks its exit status, and returns what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "200")

    def run(*arguments, status=0):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert (stop.value.code or 0) == status, printed
        if status:
            assert len(printed.err.splitlines()) <= 2
        return printed.err if status else printed.out

    return run
