"""Taking tensors without importing torch, which takes seconds. Files are read, and results told, without it."""

import sys
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np

if TYPE_CHECKING:
    from torch import Tensor


def is_tensor(value: object) -> TypeGuard["Tensor"]:
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)


def as_numpy(value: Any) -> np.ndarray:
    """An array from a tensor on any device, or from anything else. It may share the memory."""
    if not is_tensor(value):
        return np.asarray(value)
    return (value.float() if value.dtype == sys.modules["torch"].bfloat16 else value).numpy(force=True)
