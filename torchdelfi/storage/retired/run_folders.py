"""Facts that a run folder of format 2 keeps in other files than today's."""

from pathlib import Path
from typing import TYPE_CHECKING

from torchdelfi.core.names import SIMULATIONS
from torchdelfi.io.yaml_file import read_yaml

if TYPE_CHECKING:
    from torchdelfi.priors.usage import Usage


def was_asked_blind(folder: Path) -> bool:
    """Return whether a folder that still waits for simulations is blind. Only its config says so."""
    is_waiting = (folder / SIMULATIONS).is_dir() and not (folder / "summary.json").exists()
    return is_waiting and (folder / "config.yaml").is_file() and read_yaml(folder / "config.yaml").get("blind") is True


def usage_of_its_model(folder: Path) -> "Usage | None":
    """Return what a folder's chain has used. No file beside the chain says so, but a trained run's model does."""
    from torchdelfi.model.loading import MODEL, load

    return load(folder).used() if (folder / MODEL).is_file() and (folder / "chain.txt").is_file() else None
