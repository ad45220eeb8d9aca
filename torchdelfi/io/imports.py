"""An object in a user's Python file."""

import hashlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from torchdelfi.core.errors import InputError, unknown

_FILES: dict[str, Path] = {}  # by the name of the module that each became


def imported(reference: str) -> Any:
    """The object that `FILE.py:NAME` names. The file may import its neighbours, and all travel to workers by value."""
    file, _, name = reference.rpartition(":")
    path = Path(file).absolute()
    if path.suffix != ".py":
        raise InputError(f"expected FILE.py:NAME, a file and the name of something in it; got {reference}")
    if not path.is_file():
        raise InputError(f"cannot import {path}: no such file")
    key = f"{path.stem}_{hashlib.sha256(bytes(path) + path.read_bytes()).hexdigest()[:8]}".replace(".", "_")
    if key not in sys.modules:
        spec = importlib.util.spec_from_file_location(key, path)
        assert spec is not None
        sys.modules[key] = importlib.util.module_from_spec(spec)
        sys.path.insert(0, str(path.parent))
        try:
            exec(compile(path.read_bytes(), path, "exec"), vars(sys.modules[key]))  # leaves no stale bytecode
        except Exception as error:
            del sys.modules[key]
            raise InputError(f"cannot import {path}: {type(error).__name__}: {error}") from None
        finally:  # from now on, a neighbour such as random.py must not hide a library from us or from a worker
            sys.path.remove(str(path.parent))
            sys.path.append(str(path.parent))
        _FILES[key] = path
        for module in list(sys.modules.values()):
            if Path(getattr(module, "__dict__", {}).get("__file__") or "/").parent == path.parent:
                _send_by_value(module, must=module is sys.modules[key])
    members = {member: value for member, value in vars(sys.modules[key]).items() if not member.startswith("__")}
    if name not in members:
        raise InputError(f"{path}: {unknown('name', name, members)}")
    return members[name]


def reference_of(value: Any) -> str | None:
    """The inverse of `imported`, for what has a name in such a file and belongs to it or to no module."""
    for key, path in _FILES.items():
        if getattr(value, "__module__", key) in (key, "functools", "ctypes"):
            names = [name for name, member in vars(sys.modules[key]).items() if member is value]
            if names and not names[0].startswith("__"):
                return f"{path}:{names[0]}"
    return None


def _send_by_value(module: ModuleType, must: bool) -> None:
    """A neighbour that holds something like a loaded library cannot travel, and workers import it themselves."""
    cloudpickle.register_pickle_by_value(module)
    if not must and any(
        type(value).__module__.lstrip("_").startswith(("ctypes", "cffi")) for value in vars(module).values()
    ):
        cloudpickle.unregister_pickle_by_value(module)
