"""Objects as JSON plus tensors, with no pickle.

A class marked `@storable(tag)` is written as its tag and its fields, and only marked classes are ever
built on reading. Tags and field names are therefore part of the checkpoint format: a change to them
needs a migration in `storage`.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from torchdelfi.core.arrays import as_numpy, is_tensor
from torchdelfi.core.errors import CheckpointError

if TYPE_CHECKING:
    import torch

T = TypeVar("T")
TRANSIENT = {"stored": False}  # field metadata: kept in memory and left out of files
_LONGEST_SHOWN = 60  # characters of a file's content in an error

_CLASSES: dict[str, Any] = {}
_TAGS: dict[type, str] = {}


def storable(tag: str) -> Callable[[type[T]], type[T]]:
    """Register a dataclass, or a class with the methods `stored()` and `restore(**fields)`."""

    def register(cls: type[T]) -> type[T]:
        _CLASSES[tag], _TAGS[cls] = cls, tag
        return cls

    return register


def is_storable(value: object) -> bool:
    return type(value) in _TAGS


class NotStorable(TypeError):
    """An object's class is not marked `@storable`."""


def encode(value: Any, tensors: dict[str, np.ndarray]) -> Any:
    """The JSON form of `value`. Its tensors and arrays are added to `tensors` and referred to by key."""
    if is_tensor(value) or isinstance(value, np.ndarray):
        key = f"t{len(tensors):05d}"
        tensors[key] = np.asarray(as_numpy(value), order="C")
        return {"tensor": key}
    if isinstance(value, list | tuple):
        return [encode(item, tensors) for item in value]
    if isinstance(value, Mapping):
        return {"map": {key: encode(item, tensors) for key, item in value.items()}}
    if is_storable(value):
        if hasattr(value, "stored"):
            fields = value.stored()
        else:
            names = [f.name for f in dataclasses.fields(value) if f.metadata.get("stored", True)]
            fields = {name: getattr(value, name) for name in names}
        return {"type": _TAGS[type(value)], "fields": encode(fields, tensors)["map"]}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise NotStorable(f"a {type(value).__name__} cannot be stored")


class UnknownContent(CheckpointError):
    """A stored object has a tag or a field that a later version may have added."""


def decode(node: Any, tensors: Mapping[str, Any]) -> Any:
    """The inverse of `encode`. Sequences come back as tuples. Whatever `node` is, only `CheckpointError` is raised."""
    try:
        return _decoded(node, tensors)
    except RecursionError:
        raise CheckpointError("its objects are nested too deeply") from None


def _decoded(node: Any, tensors: Mapping[str, Any]) -> Any:
    match node:
        case list():
            return tuple(_decoded(item, tensors) for item in node)
        case {"tensor": str(key)} if key in tensors:
            return tensors[key]
        case {"map": dict(items)}:
            return {key: _decoded(item, tensors) for key, item in items.items()}
        case {"type": str(tag), "fields": dict(fields)}:
            return _built(tag, {key: _decoded(item, tensors) for key, item in fields.items()})
        case dict():
            raise CheckpointError(f"{str(node)[:_LONGEST_SHOWN]} is no tensor that it has, no map and no object")
    return node


def _built(tag: str, fields: dict[str, Any]) -> Any:
    if tag not in _CLASSES:
        raise UnknownContent(f"an object of the type {tag[:_LONGEST_SHOWN]!r}")
    build = getattr(_CLASSES[tag], "restore", _CLASSES[tag])
    try:
        return build(**fields)
    except Exception as error:  # a class may fail in any way on fields that it never wrote
        reason = (str(error) or type(error).__name__).splitlines()[0]
        if isinstance(error, TypeError) and "unexpected keyword" in reason:
            raise UnknownContent(f"a field of {tag!r}: {reason.rpartition(' ')[2][:_LONGEST_SHOWN]}") from None
        raise CheckpointError(f"its {tag!r} cannot be rebuilt: {reason[: 2 * _LONGEST_SHOWN]}") from None


def digest(text: str, tensors: Mapping[str, Any]) -> str:
    """The SHA-256 of a text and the names, shapes and bytes of some tensors."""
    sha = hashlib.sha256(text.encode())
    for key in sorted(tensors):
        array = as_numpy(tensors[key])
        sha.update(f"{key}{array.dtype}{array.shape}".encode())
        sha.update(array.tobytes())
    return sha.hexdigest()


def alike(first: Any, second: Any) -> bool:
    """Whether two objects are equal, but for rounding in their tensors."""
    tensors: tuple[dict[str, np.ndarray], dict[str, np.ndarray]] = ({}, {})
    if encode(first, tensors[0]) != encode(second, tensors[1]):
        return False
    for a, b in zip(tensors[0].values(), tensors[1].values(), strict=True):
        if a.shape != b.shape:
            return False
        a, b = a.astype(float), b.astype(float)
        if not np.allclose(a, b, 1e-6, 1e-9 * np.abs(a).max(initial=0, where=np.isfinite(a)), equal_nan=True):
            return False
    return True


def to_device(value: Any, device: "torch.device") -> Any:
    """A copy of nested dataclasses and containers, with every tensor on `device`.

    Tensors get the memory layout that they have when loaded, as rounding depends on it.
    """
    import torch

    if isinstance(value, torch.Tensor):
        return value.to(device).clone(memory_format=torch.contiguous_format)
    if isinstance(value, dict):
        return {key: to_device(item, device) for key, item in value.items()}
    if isinstance(value, torch.device):
        return device
    if isinstance(value, tuple):
        return tuple(to_device(item, device) for item in value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        moved = {f.name: to_device(getattr(value, f.name), device) for f in dataclasses.fields(value)}
        return dataclasses.replace(value, **moved)
    return value
