"""A GPU that cannot be used, and the failures that CUDA does not report."""

import pytest
import torch
from cases import PRIOR, ROOT, draws

import torchdelfi as td
from torchdelfi.core import devices
from torchdelfi.core.tensors import resolve_device
from torchdelfi.stats.linalg import cholesky


@pytest.fixture
def unusable_gpu(monkeypatch):
    """Torch counts a card, but cannot compute on it."""
    if torch.cuda.is_available():
        pytest.skip("this machine's GPU works")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)


def test_auto_falls_to_the_cpu_with_a_note(unusable_gpu, caplog):
    assert td.fit(*draws(60), PRIOR, device="auto").device.type == "cpu"
    assert sum("the GPU cannot be used" in message for message in caplog.messages) == 1


def test_a_named_gpu_that_cannot_be_used_is_refused(unusable_gpu):
    with pytest.raises(td.InputError, match="'cuda' cannot be used"):
        td.fit(*draws(60), PRIOR, device="cuda")


def test_auto_takes_a_gpu_that_works(gpu, caplog):
    assert resolve_device("auto").type == "cuda" and not caplog.messages


@pytest.mark.slow
def test_a_new_process_tells_whether_a_device_works():
    assert devices._works_in_a_new_process("cpu") and not devices._works_in_a_new_process("cuda:99")


def test_nan_in_a_covariance_is_an_error(device):
    matrices = torch.eye(3, dtype=torch.float64).repeat(2, 1, 1)
    matrices[1, 2, 0] = matrices[1, 0, 2] = torch.nan
    with pytest.raises(td.InputError, match="not positive definite"):
        cholesky(matrices.to(device))


def test_no_code_relies_on_torch_to_raise_for_a_cholesky_factor():
    sources = (ROOT / "torchdelfi").rglob("*.py")
    assert not [path.name for path in sources if "torch.linalg.cholesky(" in path.read_text("utf-8")]
