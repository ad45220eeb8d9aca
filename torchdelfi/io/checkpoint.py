"""One safetensors file for one storable object, with a kind, a format version and a checksum."""

import json
import re
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from torchdelfi.core.errors import CheckpointError
from torchdelfi.core.state import UnknownContent, decode, digest, encode
from torchdelfi.io.atomic import write_atomically

FORMAT_VERSION = 2


def write(path: Path, kind: str, value: Any) -> None:
    tensors: dict[str, Tensor] = {}
    state = json.dumps(encode(value, tensors))
    metadata = {
        "format": f"torchdelfi {kind}",
        "format_version": str(FORMAT_VERSION),
        "state": state,
        "sha256": digest(state, tensors),
    }
    write_atomically(path, save(tensors, metadata))


def read(path: Path, kind: str, device: torch.device) -> Any:
    if not path.is_file():
        raise CheckpointError(f"{path}: no such file")
    try:
        with safe_open(path, framework="np") as file:
            metadata = file.metadata() or {}
            _check_format(path, kind, metadata)
            tensors = {key: torch.from_numpy(file.get_tensor(key)) for key in file.keys()}  # noqa: SIM118
    except (SafetensorError, OSError, TypeError, ValueError, AttributeError) as error:
        raise CheckpointError(f"{path} is truncated or is not a safetensors file ({error})") from None
    state = metadata.get("state", "")
    if digest(state, tensors) != metadata.get("sha256"):
        raise CheckpointError(f"{path} is damaged: its content does not match its checksum")
    try:
        return decode(json.loads(state), {key: tensor.to(device, copy=True) for key, tensor in tensors.items()})
    except UnknownContent as error:
        raise CheckpointError(
            f"{path} holds something that this version does not know ({error}); upgrade torchdelfi"
        ) from None
    except (CheckpointError, ValueError, RecursionError) as error:  # the last two from JSON
        raise CheckpointError(f"{path} is damaged: {error}") from None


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
