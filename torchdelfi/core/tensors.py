"""Conversion of users' inputs to float64 tensors on a device, and row-wise operations on tensors.

In the conversions, `what` names the input in error messages.
"""

import logging
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdelfi.core.devices import gpu_fault
from torchdelfi.core.errors import InputError

CPU = torch.device("cpu")
Device = str | torch.device
_RECYCLED_BYTES = 30 * 2**20  # just under the limit of glibc's adaptive mmap threshold

# glibc hands freed memory back to the system, unless the process has once freed a larger block. Asking for it again
# takes as long as the arithmetic on it. This block is never touched, so it costs nothing.
torch.empty(_RECYCLED_BYTES, dtype=torch.uint8, device=CPU)


def resolve_device(device: Device) -> torch.device:
    """Return the device that `device` names, after checking that it works. "auto" is CUDA if usable, else the CPU."""
    if device == "auto":
        # Unlike is_available(), this does not start the driver, after which no copy of the process could use it.
        if not torch.cuda.device_count():
            return CPU
        if fault := gpu_fault(torch.device("cuda")):
            logging.getLogger("torchdelfi").warning(
                "Note: the GPU cannot be used (%s), so this runs on the CPU.", fault
            )
            return CPU
        return torch.device("cuda")
    try:
        resolved = torch.device(device)
    except (RuntimeError, TypeError):
        resolved = None
    if resolved is None or resolved.type not in ("cpu", "cuda"):
        raise InputError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', got {device!r}")
    if resolved.type == "cuda" and (resolved.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device {str(device)!r} is not available: torch sees {torch.cuda.device_count()} CUDA devices"
        )
    if resolved.type == "cuda" and (fault := gpu_fault(resolved)):
        raise InputError(f"device {str(device)!r} cannot be used ({fault}); use the device 'cpu'")
    return resolved


def as_array(value: Any, what: str) -> np.ndarray:
    """Convert an array, a tensor, a number or nested lists of them to a float64 array. Masked values become NaN."""
    try:
        if isinstance(value, Tensor):
            value = value.detach().cpu().numpy()
        elif isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
            value = [as_array(item, what) for item in value]
        if value is None or np.iscomplexobj(value):
            raise TypeError("None" if value is None else "complex values")
        return np.ma.filled(value.astype(float), np.nan) if np.ma.isMA(value) else np.asarray(value, float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{what} must be an array of real numbers, got {type(value).__name__} ({error})") from None


def as_tensor(value: Any, what: str, device: torch.device | None = None) -> Tensor:
    """Convert a value to a float64 tensor. A tensor keeps its autograd graph, and its device unless one is given."""
    if isinstance(value, Tensor) and not value.is_complex():
        return value.to(device=device or value.device, dtype=torch.float64)
    array = np.require(as_array(value, what), requirements=["C", "W"])
    return torch.from_numpy(array).to(device or CPU)


def as_rows(value: Any, what: str, device: torch.device) -> Tensor:
    """Convert a value to a float64 matrix with one flattened row for each simulation."""
    rows = as_tensor(value, what, device).detach()
    if rows.ndim == 0 or rows.numel() == 0:
        raise InputError(f"{what} must have one row for each simulation, got shape {tuple(rows.shape)}")
    return rows.reshape(len(rows), -1)


def as_vector(value: Any, what: str, size: int | None, device: torch.device) -> Tensor:
    """Convert a value to a flat float64 vector. Check that it is finite, and has `size` values unless that is None."""
    vector = as_tensor(value, what, device).detach().reshape(-1).clone()
    if len(vector) == 0 or size not in (None, len(vector)):
        raise InputError(f"{what} must have {size or 'some'} values, got {len(vector)}")
    bad = (~vector.isfinite()).nonzero()
    if len(bad):
        raise InputError(f"{what} must be finite, but has NaN or infinity at index {int(bad[0])}")
    return vector


def in_chunks(function: Callable[..., Tensor], *rows: Any, size: int = 4096) -> Tensor:
    """Apply a row-wise function to tensors or tables, `size` rows at a time, to bound its working memory."""
    if len(rows[0]) <= size:
        return function(*rows)
    return torch.cat([function(*parts) for parts in zip(*(r.split(size) for r in rows), strict=True)])


def thinned(rows: Tensor, most: int = 40_000) -> Tensor:
    """Return at most `most` evenly spaced rows, for a decision that more rows would not change."""
    return rows[:: math.ceil(len(rows) / most)]


def finite_rows(rows: Tensor) -> Tensor:
    """Return a mask of the rows in which every value is finite."""
    return rows.isfinite().all(1)
