"""The outputs of simulations that a user has run, with their ids."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchdelfi.core.errors import InputError
from torchdelfi.data.labels import spelling
from torchdelfi.io import folders, selection
from torchdelfi.io.formats import opened
from torchdelfi.io.outputs import Output, together
from torchdelfi.io.reference import Reference
from torchdelfi.io.table import Archive, Table

_OWN_COLUMNS = ("id", "seed")
_FORMULA_MARKS = ("=", "+", "-", "@")  # a spreadsheet runs a cell that begins with one


def require_column_names(names: Sequence[str]) -> None:
    """Refuse the names of parameters that the table of simulations cannot have."""
    for name in names:
        if spelling(name) in _OWN_COLUMNS:
            raise InputError(f"a parameter cannot be called {name}, as the table of simulations has that column")
        if name.lstrip().startswith(_FORMULA_MARKS):
            raise InputError(f"a parameter cannot be called {name}, as a spreadsheet would take that for a formula")


def pending_table(ids: np.ndarray, seeds: np.ndarray, theta: np.ndarray, names: Sequence[str]) -> str:
    """CSV, with every digit of each value."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*_OWN_COLUMNS, *names])
    for number, seed, point in zip(ids, seeds, theta, strict=True):
        writer.writerow([number, seed, *(np.format_float_positional(value, trim="0") for value in point)])
    return text.getvalue()


@dataclass(frozen=True, eq=False)
class ToldResults:
    ids: np.ndarray
    outputs: Any  # as `many_simulations` takes them
    inputs: dict[str, np.ndarray]  # the seed and the parameters, as far as they stand beside those; NaN where not
    times: np.ndarray  # at which each was written


def read_results(reference: str, names: Sequence[str]) -> ToldResults:
    """From a folder or a glob of files named ID.EXT, one such file, or a table or an archive with `id`.

    The seed and the parameters, whose `names` are given, may stand beside the data and are no part of them.
    """
    source = Reference.parse(reference)
    stem = source.path.name.partition(".")[0]
    is_numbered = stem.isdecimal() and source.path.exists()
    if folders.is_collection(source.path) and (not is_numbered or folders.numbered_entries(source.path)):
        return _from_files(folders.numbered_files(source.path), source.steps, names)
    if is_numbered:
        return _from_files({int(stem): source.path}, source.steps, names)
    with opened(source.path, ["id"]) as content:
        if isinstance(content, Table):
            ids, outputs, inputs = _from_table(source, content.without_spacers(), names)
        else:
            ids, outputs, inputs = _from_archive(source, content, names)
    return ToldResults(ids, outputs, inputs, np.full(len(ids), source.path.stat().st_mtime))


def _from_files(files: dict[int, Path], steps: Sequence[str], names: Sequence[str]) -> ToldResults:
    """Whether their lengths may vary is for the run to say."""
    outputs = [Output.read(path, steps, names) for path in files.values()]
    keys = {key for output in outputs for key in output.inputs}
    inputs = {key: np.concatenate([output.inputs.get(key, [np.nan]) for output in outputs]) for key in keys}
    times = np.array([path.stat().st_mtime for path in files.values()])
    return ToldResults(np.array(list(files)), together(outputs, True), inputs, times)


_Read = tuple[np.ndarray, Any, dict[str, np.ndarray]]


def _from_archive(source: Reference, archive: Archive, names: Sequence[str]) -> _Read:
    found = selection.named_arrays(source.path, archive, ["id"]) or selection.named_arrays(
        source.path, archive, ["ids"]
    )
    if found is None:
        raise InputError(f"{source.path} has no array called id")
    ids = next(iter(found.values())).numbers().reshape(-1)
    arrays = {key: read for key, read in selection.without_parameters(archive, names).items() if key != "ids"}
    if source.steps or len(arrays) == 1:
        data = selection.one_table(source.path, selection.narrowed(arrays, source.steps)[0], "data").simulations()
    else:
        data = {key: read().simulations() for key, read in arrays.items()}
    return ids, data, selection.inputs_among(archive, names, len(ids))


def _from_table(source: Reference, table: Table, names: Sequence[str]) -> _Read:
    columns = [spelling(name) for name in table.columns or ()]
    if "id" not in columns:
        raise InputError(f"{source.path} has no column called id; give it one, or give a folder of files named ID.EXT")
    ids = table.with_columns([columns.index("id")]).numbers()[:, 0]
    inputs = selection.inputs_in(table, names)
    if source.selector:
        return ids, selection.column(source.path, table, source.selector).simulations(), inputs
    others = {*_OWN_COLUMNS, *map(spelling, names)}
    table = table.without_columns([place for place, name in enumerate(columns) if name in others])
    return ids, selection.unwrapped(replace(table, index=None)).simulations(), inputs
