"""How a simulator gets to a process that is no copy of this one."""

import ctypes
import inspect
import io
import sys
from types import ModuleType
from typing import Any

import cloudpickle

from torchdelfi.io.imports import imported, reference_of
from torchdelfi.simulation.inspection import within_reach


class _ByValue(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, ctypes.CDLL):  # which would seem to travel, and fail on arrival
            raise TypeError("it holds a loaded library")
        return super().reducer_override(value)


class _ByReference(_ByValue):
    def reducer_override(self, value: Any) -> Any:
        reference = reference_of(value) if callable(value) else None
        return super().reducer_override(value) if reference is None else (imported, (reference,))


def packed(value: Any) -> bytes:
    """A user's file travels by value. If it holds what cannot, such as a loaded library, the worker imports it."""
    try:
        _ByValue(buffer := io.BytesIO()).dump(value)
    except Exception:  # an object may refuse in any way
        _ByReference(buffer := io.BytesIO()).dump(value)
    return buffer.getvalue()


def make_importable(simulator: Any) -> None:
    """Put the functions and classes that came by value where pickle seeks them, as the simulator's own pool will."""
    for value in within_reach(simulator):
        if (inspect.isfunction(value) or isinstance(value, type)) and value.__qualname__.isidentifier():
            name = value.__module__ or ""
            if name.isidentifier() and name not in sys.modules:
                sys.modules[name] = ModuleType(name)
            if name in sys.modules and (name == "__main__" or not hasattr(sys.modules[name], "__file__")):
                vars(sys.modules[name]).setdefault(value.__qualname__, value)
