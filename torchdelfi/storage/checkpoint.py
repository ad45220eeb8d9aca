"""One safetensors file for one storable object, with a kind, a format version and a checksum."""

import json
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from torchdelfi.core.errors import CheckpointError
from torchdelfi.core.state import UnknownContent, decode, digest, encode
from torchdelfi.storage.atomic import write_atomically
from torchdelfi.storage.migrations import Content, migrated

if TYPE_CHECKING:
    import torch

FORMAT_VERSION = 3
FACTS = "store.safetensors"  # the file of a store that says what its simulations depend on


def write(path: Path, kind: str, value: Any) -> None:
    """Write a storable object, whole or not at all. `kind` says what it is, such as "model" or "shard"."""
    tensors: dict[str, np.ndarray] = {}
    state = json.dumps(encode(value, tensors))
    metadata = {
        "format": f"torchdelfi {kind}",
        "format_version": str(FORMAT_VERSION),
        "state": state,
        "sha256": digest(state, tensors),
    }
    write_atomically(path, save(tensors, metadata))


def read(path: Path, kind: str, device: "torch.device | None", only: Collection[str] | None = None) -> Any:
    """Read the object in a file of any format up to today's.

    Args:
        path, kind: as in `write`.
        device: of its tensors. With None they are NumPy arrays, and torch is not imported.
        only: the names of some of its fields or keys. The result is then a dict of those.
    """
    root, arrays = _content(path, kind)
    tensors: dict[str, Any] = arrays
    if device is not None:
        import torch

        tensors = {key: torch.from_numpy(array).to(device, copy=True) for key, array in arrays.items()}
    try:
        if only is not None:
            root = {"map": {key: node for key, node in root.get("fields", root.get("map")).items() if key in only}}
        return decode(root, tensors)
    except UnknownContent as error:
        raise CheckpointError(
            f"{path} holds something that this version does not know ({error}); upgrade torchdelfi"
        ) from None
    except CheckpointError as error:
        raise CheckpointError(f"{path} is damaged: {error}") from None


def _content(path: Path, kind: str) -> tuple[Any, dict[str, np.ndarray]]:
    """Return the JSON tree and the arrays of a file, checked and brought to today's format."""
    with _opened(path, kind) as (file, metadata):
        arrays = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
    state = metadata.get("state", "")
    if digest(state, arrays) != metadata.get("sha256"):
        raise CheckpointError(f"{path} is damaged: its content does not match its checksum")

    def store_facts() -> dict[str, Any]:
        return _content(path.with_name(FACTS), "store")[0]["map"] if path.with_name(FACTS).exists() else {}

    try:
        root = json.loads(state)
        is_current = int(metadata["format_version"]) == FORMAT_VERSION
        return root if is_current else migrated(root, kind, Content(arrays, store_facts)), arrays
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise CheckpointError(f"{path} is damaged: its objects cannot be read ({error!r:.100})") from None


def peek(path: Path, kind: str, field: str) -> np.ndarray:
    """One array of a stored object. The rest is not read, so there is no checksum."""
    with _opened(path, kind) as (file, metadata):
        return file.get_tensor(json.loads(metadata["state"])["fields"][field]["tensor"])


def checksum(path: Path, kind: str) -> str:
    """As the file states it."""
    with _opened(path, kind) as (_, metadata):
        return metadata["sha256"]


@contextmanager
def _opened(path: Path, kind: str) -> Iterator[tuple[Any, dict[str, str]]]:
    if not path.is_file():
        raise CheckpointError(f"{path}: no such file")
    try:
        with safe_open(path, framework="np") as file:
            metadata = file.metadata() or {}
            _check_format(path, kind, metadata)
            yield file, metadata
    except (SafetensorError, OSError, TypeError, ValueError, AttributeError, KeyError) as error:
        raise CheckpointError(f"{path} is truncated or is not a safetensors file ({error})") from None


def _check_format(path: Path, kind: str, metadata: dict[str, str]) -> None:
    if metadata.get("format") != f"torchdelfi {kind}":
        raise CheckpointError(f"{path} is a safetensors file, but not a torchdelfi {kind}")
    version = metadata.get("format_version", "")
    if not re.fullmatch(r"[0-9]{1,9}", version):
        raise CheckpointError(f"{path} is damaged: its format version is {version[:20]!r}")
    if int(version) > FORMAT_VERSION:
        raise CheckpointError(
            f"{path} has format version {version}, newer than this torchdelfi reads ({FORMAT_VERSION}); "
            "upgrade torchdelfi"
        )
