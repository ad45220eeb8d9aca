"""What can be told of a user's function without calling it."""

import dis
import hashlib
import inspect
import sys
from collections.abc import Callable
from functools import partial
from numbers import Number
from pathlib import PurePath
from types import CodeType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdelfi.core.seeding import GENERATORS

LIBRARIES = {"numpy", "scipy", "torch", "pyro", "torchdelfi", *sys.stdlib_module_names} - {"__main__"}
_SYSTEM_LIBRARIES = {"ctypes", "_ctypes", "cffi", "_cffi_backend", "os", "posix", "signal", "faulthandler"}
_CONSTANTS = (Number, str, bytes, tuple, frozenset, range, PurePath, type(None), np.ndarray, np.generic, Tensor)
_ASSIGNMENTS = {"STORE_GLOBAL", "STORE_ATTR", "STORE_SUBSCR", "STORE_DEREF"}
_DEEPEST = 6  # steps from a function to what it holds, such as helper, object, attribute and dict
_LARGEST_CONTAINER = 1000  # one with more items holds data, and no generators


# From Python 3.14 on, annotations are evaluated when they are asked for, and may name what was never imported.
_AS_WRITTEN: dict[str, Any] = {}
if sys.version_info >= (3, 14):
    import annotationlib

    _AS_WRITTEN = {"annotation_format": annotationlib.Format.FORWARDREF}


class Names(NamedTuple):
    globals: set[str]
    attributes: set[str]
    imports: set[str]  # the top-level packages


def names_in(code: CodeType) -> Names:
    """Those that some code uses, with its comprehensions and inner functions."""
    names, codes = Names(set(), set(), set()), [code]
    for each in codes:
        for step in dis.get_instructions(each):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                names.globals.add(step.argval)
            elif step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
                names.attributes.add(step.argval)
            elif step.opname == "IMPORT_NAME":
                names.imports.add(step.argval.partition(".")[0])
        codes += [constant for constant in each.co_consts if isinstance(constant, CodeType)]
    return names


def arguments_of(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(getattr(function, "forward", function), **_AS_WRITTEN).parameters.values())
    except (TypeError, ValueError):  # compiled functions may have no signature
        return [inspect.Parameter("theta", inspect.Parameter.POSITIONAL_ONLY)]


def _python_function(function: Any) -> Any:
    while isinstance(function, partial):
        function = function.func
    return function if inspect.isroutine(function) else getattr(function, "forward", type(function).__call__)


def _mentions(function: Any) -> list[Any]:
    """The globals and enclosed values that a function's code refers to."""
    try:
        seen = inspect.getclosurevars(_python_function(function))
    except (TypeError, ValueError):
        return []
    imported = [sys.modules[name] for name in sorted(_imports(function)) if name in sys.modules]
    return [*seen.nonlocals.values(), *seen.globals.values(), *imported]


def _imports(function: Any) -> set[str]:
    """The packages that a function imports within itself, which may not have been loaded yet."""
    code = getattr(_python_function(function), "__code__", None)
    return set() if code is None else names_in(code).imports


def library_of(value: Any) -> str:
    name = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    return str(name or type(value).__module__).partition(".")[0]


def prefers_tensors(function: Callable[..., Any]) -> bool:
    first = arguments_of(function)[:1]
    annotation = str(first[0].annotation) if first else ""
    if "Tensor" in annotation or "ndarray" in annotation.lower():
        return "Tensor" in annotation
    values = [function, *_mentions(function)]
    return uses_pyro(function) or any(
        isinstance(v, Tensor | torch.nn.Module) or library_of(v) in ("torch", "pyro") for v in values
    )


def code_digest(function: Any) -> str:
    """Changes with a function's statements, and with the reals, arrays and neighbouring functions that it uses.

    Stores and checkpoints know functions by it, so it is part of the file format. `fingerprint.py` sees more.
    """
    module = getattr(_python_function(function), "__module__", None)

    def parts(value: Any, depth: int) -> Any:
        if isinstance(value, CodeType):
            constants = [parts(c, depth) if isinstance(c, CodeType) else c for c in value.co_consts]
            return [value.co_code, value.co_names, [c for c in constants if not isinstance(c, frozenset)]]
        if isinstance(value, float | np.ndarray | Tensor):
            array = np.asarray(value.detach().cpu() if isinstance(value, Tensor) else value)
            return f"{np.abs(array).sum():.6e}" if array.dtype.kind == "f" else None
        if depth and isinstance(value, tuple):
            return [parts(item, depth - 1) for item in value]
        if depth and isinstance(value, partial):
            return parts((value.func, *value.args, *value.keywords.values()), depth)
        inner = _python_function(value) if depth and callable(value) else None
        if not hasattr(inner, "__code__") or getattr(inner, "__module__", None) != module:
            return None
        attributes = getattr(getattr(value, "__self__", value), "__dict__", {}).values()
        used = (*_mentions(value), *(getattr(inner, "__defaults__", None) or ()), *attributes)
        return [parts(inner.__code__, depth), sorted(repr(p) for p in parts(used, depth) if p is not None)]  # type: ignore[union-attr]

    return hashlib.sha256(repr(parts(function, 4)).encode()).hexdigest()[:16]


def uses_pyro(function: Any) -> bool:
    return "pyro" in _imports(function) or any(library_of(value) == "pyro" for value in _mentions(function))


def generators_of(function: Any) -> list[Any]:
    """The random generators that a function keeps between calls: in globals, closures, attributes or its helpers."""
    return [value for value in within_reach(function) if isinstance(value, GENERATORS)]


def is_risky_and_stateless(function: Any) -> bool:
    """Whether a function uses compiled code or system calls, and holds nothing that a call could change.

    The first can end its process. Given the second, no one can tell if it runs in a copy of that process.
    """
    held = within_reach(function)

    def is_risky(value: Any) -> bool:
        is_extension = str(getattr(value, "__file__", "") if isinstance(value, ModuleType) else "").endswith(".so")
        return library_of(value) in _SYSTEM_LIBRARIES or (is_extension and library_of(value) not in LIBRARIES)

    def has_state(value: Any) -> bool:
        if inspect.isfunction(value) and library_of(value) not in LIBRARIES:
            return any(step.opname in _ASSIGNMENTS for step in dis.get_instructions(value))
        is_code = inspect.isroutine(value) or isinstance(value, type | ModuleType | partial)
        return not (is_code or isinstance(value, _CONSTANTS + GENERATORS) or library_of(value) in _SYSTEM_LIBRARIES)

    return any(map(is_risky, held)) and not any(map(has_state, held))


def within_reach(function: Any) -> list[Any]:
    level, seen = [function], dict[int, Any]()
    for _ in range(_DEEPEST):
        fresh = {id(value): value for value in level if id(value) not in seen}
        seen |= fresh
        level = [held for value in fresh.values() for held in _held(value)]
    return list(seen.values())


def _held(value: Any) -> list[Any]:
    if isinstance(value, dict | list | tuple) and len(value) <= _LARGEST_CONTAINER:
        return _by_name(value) if isinstance(value, dict) else list(value)
    if isinstance(value, partial):
        return [value.func, *value.args, *_by_name(value.keywords)]
    if inspect.ismethod(value):
        return [value.__self__, value.__func__]
    if isinstance(value, (type, ModuleType, *GENERATORS)) or library_of(value) in LIBRARIES:
        return []
    if not inspect.isfunction(value):
        return [*_by_name(getattr(value, "__dict__", {})), *filter(inspect.isfunction, _by_name(vars(type(value))))]
    names, codes = set[str](), [value.__code__]
    for code in codes:  # comprehensions and inner functions have their own
        names.update(code.co_names)
        codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    held = [*_by_name(value.__globals__, names), *_mentions(value), *(value.__defaults__ or ())]
    modules = [value for value in held if isinstance(value, ModuleType) and library_of(value) not in LIBRARIES]
    return held + [member for module in modules for member in _by_name(vars(module), names)]


def _by_name(members: Any, wanted: set[str] | None = None) -> list[Any]:
    """In an order that is the same in every process."""
    return [members[name] for name in sorted(members, key=str) if wanted is None or name in wanted]
