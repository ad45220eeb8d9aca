"""A blind run folder: its true results are sealed in one file, and what can be read shows no central value."""

import copy
import io
import re
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchdelfi.core.errors import InputError
from torchdelfi.io.atomic import write_atomically

SEALED = "sealed.bin"
NOTE = "This run is blind: central values are hidden, and plots count each parameter from a hidden origin."
_WIDTHS = ("std", "mean_error")


def is_blind(path: Path) -> bool:
    """Of a run folder, or of the checkpoint in one."""
    return ((path if path.is_dir() else path.parent) / SEALED).is_file()


def seal(source: Path, folder: Path) -> None:
    """Compressed, so that no search of the text finds a value."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for path in sorted(source.iterdir()):
            archive.write(path, path.name)
    write_atomically(folder / SEALED, content.getvalue())


@contextmanager
def true_results(folder: Path) -> Iterator[Path]:
    """A folder that has them: the run's own, or a passing one if that is blind."""
    if not (folder.is_dir() and is_blind(folder)):
        yield folder
        return
    with tempfile.TemporaryDirectory() as scratch:
        try:
            with zipfile.ZipFile(folder / SEALED) as archive:
                archive.extractall(scratch)
        except (zipfile.BadZipFile, OSError, EOFError) as error:
            raise InputError(f"{folder / SEALED} is damaged ({error}); train again, which reruns nothing") from None
        yield Path(scratch)


def without_points(text: str) -> str:
    """A note on a lost call names its parameters, which after rounds lie near the posterior."""
    return re.sub(r"(Call \d+), at .*? with seed", r"\1, with seed", text)


def blinded(summary: dict[str, Any]) -> dict[str, Any]:
    """The content of summary.json, with the widths and the checks alone."""
    summary = copy.deepcopy(summary)
    summary["parameters"] = {
        name: {key: values[key] for key in _WIDTHS if key in values} for name, values in summary["parameters"].items()
    }
    for finding in summary["diagnostics"]:
        for recovered in finding["values"].get("parameters", {}).values():  # of simulations near the posterior
            origin = sum(recovered["truth"]) / len(recovered["truth"])
            recovered |= {key: [value - origin for value in recovered[key]] for key in ("truth", "mean")}
    return summary | {"blind": True, "notes": [NOTE, *map(without_points, summary["notes"])]}
