"""The tests on a pretended GPU show something only if it refuses what CUDA refuses, and nothing else."""

import pytest
import torch
from pretend_gpu import pretend_gpu

REFUSED = [
    "there + here",
    "here.add_(there[0])",
    "torch.stack([there[0], here[0]])",
    "here[there > 0]",
    "there.__setitem__(here > 0, here)",
    "there.exp().T.numpy()",
    "there.long() @ there.long()",
    "torch.randn(3, device='cuda', generator=torch.Generator())",
    "torch.func.vmap(lambda row: row * here)(there[None])",
    "torch.nn.Linear(3, 1)(there)",
]
ALLOWED = [
    "there * here[0]",
    "there[here > 0]",
    "here.to(there) + there.new_tensor([1, 2, 3])",
    "torch.nn.Linear(3, 1).to('cuda')(there)",
    "torch.as_tensor(there.cpu().numpy(), device=there.device)",
]


def evaluate(text):
    with pretend_gpu("<string>"):
        here, there = torch.ones(3), torch.ones(3, device="cuda")
        return eval(text, {"torch": torch, "here": here, "there": there}).device.type, here.device.type


@pytest.mark.filterwarnings("ignore:The use of `x.T`")
@pytest.mark.parametrize("text", REFUSED)
def test_what_cuda_refuses(text):
    with pytest.raises((RuntimeError, TypeError), match="cuda|generator"):
        evaluate(text)


@pytest.mark.parametrize("text", ALLOWED)
def test_what_cuda_allows(text):
    assert evaluate(text) == ("cuda", "cpu")


def test_cuda_reports_no_failure_of_a_cholesky_factor_with_nan():
    matrix = torch.tensor([[1.0, 0.0], [0.0, torch.nan]])
    with pretend_gpu("<string>"):
        assert torch.linalg.cholesky_ex(matrix).info and not torch.linalg.cholesky_ex(matrix.to("cuda")).info
