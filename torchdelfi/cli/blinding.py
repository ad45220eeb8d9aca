"""A blind run folder: its true results are sealed in one file, and what can be read shows no central value.

A folder is marked as blind before anything else is written to it, and stays so until `unblind`.
"""

import copy
import io
import re
import tempfile
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchdelfi.core.errors import DelfiError, InputError
from torchdelfi.core.names import SIMULATIONS
from torchdelfi.storage.atomic import write_atomically
from torchdelfi.storage.retired.run_folders import was_asked_blind

MARKER, SEALED = "BLIND", "sealed.bin"
NOTE = "This run is blind: central values are hidden, and plots count each parameter from a hidden origin."
WIDTHS = ("std", "mean_error")  # the figures of a parameter that may be shown

# Where a message begins to quote a call: its parameters, or the simulator's own words, which may repeat them.
_QUOTE = re.compile(r"The first:|Call \d+|was run again")
_NUMBER = re.compile(r"(?<![\w.])(?<!line )(?<!seed )(?<!status )(?<!limit of )[-+]?\.?\d[\d.]*(?:[eEdD][-+]?\d+)?")


def is_blind(path: Path) -> bool:
    """Return whether a run folder is blind, given the folder, its store, or a file in it."""
    path = path.resolve()
    is_inside = not path.is_dir() or path.name.startswith(SIMULATIONS)
    return _is_marked(path) or (is_inside and _is_marked(path.parent))


def _is_marked(folder: Path) -> bool:
    return (folder / MARKER).is_file() or (folder / SEALED).is_file() or was_asked_blind(folder)


def settle(out: Path, is_asked: bool, sources: Iterable[Path] = ()) -> bool:
    """Return whether the folder `out` is blind, after marking it if that is asked for or any of its sources is."""
    if blind := is_asked or any(map(is_blind, (out, *sources))):
        write_atomically(out / MARKER, f"{NOTE}\nTo end that, run: torchdelfi unblind FOLDER\n")
    return blind


def require_all_or_none(paths: Sequence[Path]) -> bool:
    """Return whether some results are blind. An open one among them is refused, as it would give the others away."""
    blind = list(map(is_blind, paths))
    if any(blind) and not all(blind):
        raise InputError(
            f"{paths[blind.index(True)]} is blind, and the open result {paths[blind.index(False)]} beside it would "
            "give it away; unblind it first"
        )
    return any(blind)


def seal(source: Path, folder: Path) -> None:
    """Pack the true results into the folder, compressed, so that no search of the text finds a value."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for path in sorted(source.iterdir()):
            archive.write(path, path.name)
    write_atomically(folder / SEALED, content.getvalue())


@contextmanager
def true_results(folder: Path) -> Iterator[Path]:
    """Yield a folder that has the true results: the run's own, or a temporary one if they are sealed."""
    if not (folder / SEALED).is_file():
        yield folder
        return
    with tempfile.TemporaryDirectory() as scratch:
        try:
            with zipfile.ZipFile(folder / SEALED) as archive:
                archive.extractall(scratch)
        except (zipfile.BadZipFile, OSError, EOFError) as error:
            raise InputError(f"{folder / SEALED} is damaged ({error}); train again, which resumes") from None
        yield Path(scratch)


def without_numbers(text: str) -> str:
    """Hide every number but those of lines, seeds, exit statuses and time limits.

    Examples:
        >>> without_numbers("line 3: no solution at omega_2 = -0.31, h = 7e-1")
        'line 3: no solution at omega_2 = #, h = #'
    """
    return _NUMBER.sub("#", text)


def without_points(text: str) -> str:
    """Hide the numbers that a message quotes from a failed or lost call, as after rounds it lies near the posterior."""
    quote = _QUOTE.search(text)
    return text if quote is None else text[: quote.end()] + without_numbers(text[quote.end() :])


@contextmanager
def errors_hidden(blind: bool) -> Iterator[None]:
    """Apply `without_points` to the message of an error."""
    try:
        yield
    except DelfiError as error:
        if blind:
            raise type(error)(without_points(str(error))) from None
        raise


def blinded(summary: dict[str, Any]) -> dict[str, Any]:
    """Return the content of summary.json with the widths and the checks alone.

    The width of a discrete parameter is hidden too, as it would give its probabilities away.
    """
    discrete = summary.get("probabilities", ())
    summary = {key: copy.deepcopy(value) for key, value in summary.items() if key not in ("bands", "probabilities")}
    summary["parameters"] = {
        name: {key: values[key] for key in WIDTHS if key in values and name not in discrete}
        for name, values in summary["parameters"].items()
    }
    for finding in summary["diagnostics"]:
        for recovered in finding["values"].get("parameters", {}).values():  # of simulations near the posterior
            origin = sum(recovered["truth"]) / len(recovered["truth"])
            recovered |= {key: [value - origin for value in recovered[key]] for key in ("truth", "mean")}
    notes, warnings = ([without_points(text) for text in summary[key]] for key in ("notes", "warnings"))
    return summary | {"blind": True, "notes": [NOTE, *notes], "warnings": warnings}
