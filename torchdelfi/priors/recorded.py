"""Reading what an earlier result has used, from the result itself or from the files beside its chain."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchdelfi.chains.sources import read_chain
from torchdelfi.core.errors import CheckpointError
from torchdelfi.core.tensors import CPU
from torchdelfi.data.labels import spelling
from torchdelfi.io.reference import Reference
from torchdelfi.priors.usage import Usage, as_own_nuisances
from torchdelfi.storage import checkpoint
from torchdelfi.storage.retired.run_folders import usage_of_its_model

USAGE = "chain.usage.safetensors"  # beside chain.txt in a run folder


def write_usage(folder: Path, used: Usage) -> None:
    checkpoint.write(folder / USAGE, "usage", used)


def usage_as_prior(source: Any, names: Sequence[str], own_nuisances: Any, distinct: bool) -> Usage | None:
    """Return what is behind the parameters `names` of an earlier result. Its others count as averaged over."""
    if (used := recorded_usage(source)) is None:
        return None
    whole = read_chain(source, None)
    taken = {*map(spelling, names), *map(spelling, whole.derived)}
    left_out = tuple(name for name in whole.names or () if spelling(name) not in taken)
    used = Usage.of_all([used, Usage(nuisances=left_out)])
    return used.declared(as_own_nuisances(own_nuisances, used.nuisances), distinct)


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
    return usage_of_its_model(folder)
