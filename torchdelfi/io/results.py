"""The outputs of simulations that a user has run, with their ids."""

import csv
import io
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchdelfi.core.errors import InputError
from torchdelfi.data.labelled import Labelled
from torchdelfi.data.labels import spelling
from torchdelfi.io import folders, selection
from torchdelfi.io.formats import opened
from torchdelfi.io.reference import Reference
from torchdelfi.io.table import Table

_OWN_COLUMNS = ("id", "seed")


def pending_table(ids: np.ndarray, seeds: np.ndarray, theta: np.ndarray, names: Sequence[str]) -> str:
    """CSV, with every digit of each value."""
    if taken := [name for name in names if spelling(name) in _OWN_COLUMNS]:
        raise InputError(f"a parameter cannot be called {taken[0]}, as the table of simulations has that column")
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*_OWN_COLUMNS, *names])
    for number, seed, point in zip(ids, seeds, theta, strict=True):
        writer.writerow([number, seed, *(np.format_float_positional(value, trim="0") for value in point)])
    return text.getvalue()


def read_results(reference: str, names: Sequence[str]) -> tuple[np.ndarray, Any]:
    """From a folder of files named ID.EXT, one such file, or a table or an archive with `id`.

    The seed and the parameters, whose `names` are given, may stand beside the data and are no part of them.
    """
    source = Reference.parse(reference)
    if source.path.is_dir():
        files = folders.numbered_files(source.path)
        return np.array(list(files)), folders.read_simulations(list(files.values()), source.steps, names)
    if (stem := source.path.name.partition(".")[0]).isdecimal() and source.path.exists():
        return np.array([int(stem)]), folders.read_simulations([source.path], source.steps, names)
    with opened(source.path, ["id"]) as content:
        if isinstance(content, Table):
            return _from_table(source, content.without_spacers(), names)
        ids = selection.named_arrays(source.path, content, ["id"]) or selection.named_arrays(
            source.path, content, ["ids"]
        )
        if ids is None:
            raise InputError(f"{source.path} has no array called id")
        arrays = {key: read for key, read in selection.without_parameters(content, names).items() if key != "ids"}
        if source.steps or len(arrays) == 1:
            chosen = selection.narrowed(arrays, source.steps)[0]
            data: Any = _labelled(selection.one_table(source.path, chosen, "data"))
        else:
            data = {key: _labelled(read()) for key, read in arrays.items()}
        return next(iter(ids.values())).numbers().reshape(-1), data


def written_at(reference: str) -> np.ndarray:
    """When each of the results that `read_results` gives was last changed; one time if they share a file."""
    path = Reference.parse(reference).path
    return np.array(
        [file.stat().st_mtime for file in (folders.numbered_files(path).values() if path.is_dir() else [path])]
    )


def _from_table(source: Reference, table: Table, names: Sequence[str]) -> tuple[np.ndarray, Labelled]:
    columns = [spelling(name) for name in table.columns or ()]
    if "id" not in columns:
        raise InputError(f"{source.path} has no column called id; give it one, or give a folder of files named ID.EXT")
    ids = table.with_columns([columns.index("id")]).numbers()[:, 0]
    if source.selector:
        return ids, _labelled(selection.column(source.path, table, source.selector))
    others = {*_OWN_COLUMNS, *map(spelling, names)}
    table = table.without_columns([place for place, name in enumerate(columns) if name in others])
    return ids, _labelled(selection.unwrapped(replace(table, index=None)))


def _labelled(table: Table) -> Labelled:
    return Labelled(table.numbers(), table.columns)
