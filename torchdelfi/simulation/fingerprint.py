"""What a simulator's output depends on besides its arguments: its code, and the values that the code refers to.

Each entry is named by the way to it, such as `helper.SETTINGS['bias']`. Two fingerprints are compared where both have
an entry, so what one version of Python or one state of a cache has alone never counts as a change.
"""

import hashlib
import inspect
import os
import sys
import sysconfig
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import Enum
from functools import partial
from numbers import Integral, Number
from pathlib import PurePath
from types import CodeType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from torchdelfi.core.arrays import as_numpy, is_tensor
from torchdelfi.simulation.inspection import LIBRARIES, arguments_of, library_of, names_in

Entry = tuple[str, tuple[float, ...], tuple[float, ...]]  # what must be equal; sums of reals; and the size of each sum
Fingerprint = dict[str, Entry]

_MOST_ENTRIES = 5000  # the nearest to the simulator, which bounds the time and the size of the store's file
_LARGEST_NAMED = 100  # a container with more items is one entry
_BLOCKS = 32  # in which an array is summed, so that small values are not hidden by large ones
_ROUNDING, _CANCELLATION = 1e-6, 1e-14  # of a block's size, and of the largest's: what another machine may change
_PYTHON = f"the code in Python {sys.version_info.major}.{sys.version_info.minor}"  # bytecode differs between versions
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_IRRELEVANT_MEMBERS = ("__dict__", "__doc__", "__module__", "__weakref__", "__firstlineno__", "_abc_impl")


def fingerprint(simulator: Any) -> Fingerprint:
    """It follows the user's own functions, classes and modules, and none of another library."""
    home = library_of(simulator.func if isinstance(simulator, partial) else simulator)
    entries: Fingerprint = {}
    waiting, seen = deque([("", simulator)]), dict[int, Any]()
    while waiting and len(entries) < _MOST_ENTRIES:
        name, value = waiting.popleft()
        if (entry := _entry(value)) is not None:
            entries[name.lstrip(".")] = entry
        if id(value) not in seen:
            seen[id(value)] = value
            waiting.extend((name + step, member) for step, member in _members(value, home))
    return entries


def changes(old: Mapping[str, Entry], new: Mapping[str, Entry]) -> list[str]:
    """The names of the entries that differ."""

    def differ(first: Entry, second: Entry) -> bool:
        if first[0] != second[0]:
            return True
        sizes = np.array(first[2])
        slack = _ROUNDING * sizes + _CANCELLATION * sizes.max(initial=0)
        return bool((np.abs(np.subtract(first[1], second[1])) > slack).any())

    return [name for name in old if name in new and differ(old[name], new[name])]


def _entry(value: Any) -> Entry | None:
    if isinstance(value, CodeType):
        return _exactly(_statements(value))
    if isinstance(value, str | PurePath) and os.path.isabs(value):  # noqa: PTH117 (a project may move)
        return _exactly(PurePath(value).name if PurePath(value).suffix else "")
    if isinstance(value, Enum):
        return _exactly(value.name)
    if value is None or isinstance(value, bool | str | bytes | PurePath | range | slice):
        return _exactly(str(value))
    if isinstance(value, Integral) and abs(int(value)) > 1 / _ROUNDING / 10:  # such as a seed, in which a digit counts
        return _exactly(int(value))
    if isinstance(value, Number | np.ndarray | np.generic) or is_tensor(value):
        return _of_an_array(value)
    if isinstance(value, set | frozenset):
        return _exactly(sorted(repr(item) for item in value if isinstance(item, Number | str)))
    if isinstance(value, Mapping | list | tuple):
        items = list(value.values() if isinstance(value, Mapping) else value)
        keys = [key for key in value if isinstance(key, Number | str)] if isinstance(value, Mapping) else []
        text, sums, sizes = _exactly((len(items), keys))
        if len(items) > _LARGEST_NAMED and all(isinstance(item, Number | str) for item in items):
            content, sums, sizes = _of_an_array(np.array(items)) or ("", (), ())
            text += content
        return text, sums, sizes
    if inspect.isroutine(value) or isinstance(value, np.ufunc):
        return _exactly(getattr(value, "__name__", "")) if _is_installed(value) or isinstance(value, np.ufunc) else None
    return None


def _exactly(value: Any) -> Entry:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:16], (), ()


def _statements(code: CodeType) -> list[Any]:
    constants = [
        _statements(item)
        if isinstance(item, CodeType)
        else sorted(map(repr, item))
        if isinstance(item, frozenset)
        else item
        for item in code.co_consts
    ]
    return [code.co_code, code.co_names, constants]


def _of_an_array(value: Any) -> Entry | None:
    """Each value has a weight of its own in the sum of its block, so that its sign and its place both count."""
    if is_tensor(value) and (value.is_sparse or value.is_meta):
        return None
    array = as_numpy(value)
    if array.dtype.kind in "SU":
        return _exactly(array.tolist())
    if array.dtype.kind not in "biufc":
        return None
    sums, sizes, special = [], [], hashlib.sha256()
    for block in np.array_split(array.reshape(-1), max(1, min(_BLOCKS, array.size))):
        reals = np.concatenate([block.real, block.imag]) if block.dtype.kind == "c" else block.astype(float)
        special.update(np.nan_to_num(np.where(np.isfinite(reals), 0.0, reals), nan=1.0).tobytes())
        reals = np.nan_to_num(reals, posinf=0.0, neginf=0.0)
        sums.append(float(reals @ np.cos(np.arange(len(reals)) ** 1.5)))
        sizes.append(float(np.abs(reals).max(initial=0) * len(reals) ** 0.5))
    return _exactly((array.shape, special.hexdigest()))[0], tuple(sums), tuple(sizes)


def _members(value: Any, home: str) -> Iterator[tuple[str, Any]]:
    """What a value refers to, each with the step that leads there."""
    if isinstance(value, Mapping | list | tuple):
        items = value.items() if isinstance(value, Mapping) else enumerate(value)
        if len(value) <= _LARGEST_NAMED:
            yield from ((f"[{key!r}]", item) for key, item in items if isinstance(key, Number | str))
    elif isinstance(value, partial):
        yield from (("", value.func), (".args", value.args), (".keywords", value.keywords))
    elif inspect.ismethod(value):
        yield from ((".self", value.__self__), ("", value.__func__))
    elif isinstance(value, np.ndarray):
        yield from ((f"[{name!r}]", value[name]) for name in value.dtype.names or ())
    elif library_of(value) == "pandas" and hasattr(type(value), "to_numpy"):
        columns = value.items() if value.ndim == 2 else [("values", value)]
        yield from ((f"[{name!r}]", column.to_numpy()) for name, column in columns)
    elif library_of(value) == "scipy" and hasattr(value, "kwds"):  # a frozen distribution
        yield from ((".dist", value.dist.name), (".args", value.args), (".kwds", value.kwds))
    elif inspect.isfunction(value) and _is_the_users(value, home):
        yield from _of_a_function(value, home)
    elif isinstance(value, type) and _is_the_users(value, home):
        members = {
            name: member
            for base in value.__mro__[::-1]
            if _is_the_users(base, home)
            for name, member in vars(base).items()
        }
        yield from ((f".{name}", member) for name, member in members.items() if name not in _IRRELEVANT_MEMBERS)
    elif not isinstance(value, type | ModuleType) and not inspect.isroutine(value):
        if hasattr(type(value), "named_parameters"):  # a torch module
            yield ".state_dict()", dict(value.state_dict())
        if _is_the_users(type(value), home) or isinstance(value, SimpleNamespace):
            # An attribute that is None has yet to be filled, as a cache has.
            attributes = getattr(value, "__dict__", {}).items()
            yield from ((f".{name}", member) for name, member in attributes if member is not None)
            yield f".{type(value).__name__}", type(value)


def _of_a_function(function: Any, home: str) -> Iterator[tuple[str, Any]]:
    yield f".({_PYTHON})", function.__code__
    for argument in arguments_of(function):
        if argument.default is not argument.empty:
            yield f".{argument.name}", argument.default
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it has yet to be assigned
            yield f".{name}", cell.cell_contents
    names = names_in(function.__code__)
    for name in sorted(names.globals & function.__globals__.keys()):
        yield f".{name}", (value := function.__globals__[name])
        if isinstance(value, ModuleType) and _is_the_users(value, home):
            yield from ((f".{name}.{key}", vars(value)[key]) for key in sorted(names.attributes & vars(value).keys()))


def _is_installed(value: Any) -> bool:
    module = value if isinstance(value, ModuleType) else sys.modules.get(getattr(value, "__module__", None) or "")
    if module is None or module.__name__ == "__main__":
        return False
    path = getattr(module, "__file__", None)
    return path is None or path.startswith(_INSTALLED) or "site-packages" in path


def _is_the_users(value: Any, home: str) -> bool:
    """Ours never is, as a new release changes its code and not its output."""
    library = library_of(value)
    return library != "torchdelfi" and (not _is_installed(value) or (library == home and home not in LIBRARIES))
