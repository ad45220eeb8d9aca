"""Finding out whether a GPU that torch counts can really be used."""

import inspect
import subprocess
import sys
from functools import cache

import torch

_PATIENCE = 120.0  # seconds for a new process to import torch and start the driver, even from a slow file system


def _compute_on(device: str) -> None:
    ones = torch.ones(2, 2, dtype=torch.float64, device=device)
    (ones @ ones).sum().item()


@cache
def _works_in_a_new_process(device: str) -> bool:
    script = f"import torch\n{inspect.getsource(_compute_on)}\n_compute_on({device!r})"
    try:
        child = subprocess.run([sys.executable, "-P", "-c", script], capture_output=True, timeout=_PATIENCE)
    except (OSError, subprocess.TimeoutExpired):
        return False
    return child.returncode == 0


def gpu_fault(device: torch.device) -> str | None:
    """Return the reason why a small computation fails on a GPU, or None if it works.

    Torch also counts cards whose driver is too old, for which it has no kernels, or that another job holds. A new
    process tries first, because once this one has started CUDA, it can no longer fork its workers.
    """
    if torch.backends.cuda.is_built() and not torch.cuda.is_initialized() and _works_in_a_new_process(str(device)):
        return None
    try:
        _compute_on(str(device))
    except Exception as error:  # torch raises several unrelated classes, by the stage that fails
        return str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__
    return None
