"""Reading what an earlier result has used, from the result itself or from the files beside its chain."""

import os
from pathlib import Path
from typing import Any

from torchdelfi.core.errors import CheckpointError
from torchdelfi.core.tensors import CPU
from torchdelfi.io import checkpoint
from torchdelfi.io.reference import Reference
from torchdelfi.priors.usage import Usage

USAGE = "chain.usage.safetensors"  # beside chain.txt in a run folder


def write_usage(folder: Path, used: Usage) -> None:
    checkpoint.write(folder / USAGE, "usage", used)


def recorded_usage(source: Any) -> Usage | None:
    """Return what is behind a posterior of ours, its GetDist object or its written chain; None for other samples."""
    if not isinstance(source, str | os.PathLike):
        return used if isinstance(used := getattr(source, "used", None), Usage) else None
    path = Reference.parse(Path(source)).path
    folder = path if path.is_dir() else path.parent
    if not path.is_dir() and path.name not in ("chain", "chain.txt", "chain.paramnames", "chain.ranges"):
        return None
    if (folder / USAGE).is_file():
        if not isinstance(used := checkpoint.read(folder / USAGE, "usage", CPU), Usage):
            raise CheckpointError(f"{folder / USAGE} is damaged: it does not say what the chain has used")
        return used
    # A run folder from before that file existed has the same facts in its model.
    from torchdelfi.model import MODEL, load

    return load(folder).used() if (folder / MODEL).is_file() and (folder / "chain.txt").is_file() else None
