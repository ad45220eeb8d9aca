"""A survey's table, with a row for each object: its columns as the parts of a layout, and its ids as they are."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchdelfi.core.errors import InputError, unknown
from torchdelfi.data import bands
from torchdelfi.data.labels import places, shown, spelling
from torchdelfi.data.layout import Layout, Part
from torchdelfi.io import selection
from torchdelfi.io.formats import opened
from torchdelfi.io.index import as_ids, require_plain_first_row
from torchdelfi.io.reference import Reference
from torchdelfi.io.table import Archive, Table

_USUAL_IDS = ("id", "objid", "object_id", "source_id", "targetid", "name", "index", "idx", "row")
_AFTER_A_PART = r"[-_. \[\d]"  # what follows its name in that of a column
_UNNAMED = "data"  # stands for the only part, if that has no name


@dataclass(frozen=True, eq=False)
class ObjectTable:
    data: Any  # as `many_simulations` takes them
    id_name: str
    ids: np.ndarray
    notes: list[str]  # on how it was read


def read_objects(
    reference: str, layout: Layout, id_column: str | None, chosen: Mapping[str, Sequence[str]]
) -> ObjectTable:
    """Columns that the layout does not need are passed over.

    Args:
        reference: the file, perhaps as FILE:EXTENSION.
        id_column: by default one with a usual name, or else the table's index, or else the number of the row.
        chosen: the columns of some parts, by name and in order.
    """
    source, parts = Reference.parse(reference), {_name(part): part for part in layout.parts}
    chosen = dict(zip(map(list(parts).__getitem__, _among(list(parts), chosen, "part")), chosen.values(), strict=True))
    own = [*parts, *(name for part in layout.parts if part.has_names for name in part.columns or ())]
    ids = [id_column] if id_column else [name for name in _USUAL_IDS if name not in map(spelling, own)]
    needed = [*map(str, own), *(name for names in chosen.values() for name in names)]
    with opened(source.path, [*ids, *needed]) as whole:
        content, steps = selection.narrowed(whole, source.steps)
        if steps:
            raise InputError(f"{source.path} has no table named {steps[0]!r}; --columns picks columns")
        table = content if isinstance(content, Table) else _of_archive(source, content, layout, ids, needed)
    table = require_plain_first_row(table, source)
    if not len(table):
        raise InputError(f"{source} has no rows")
    id_name, labels, table = _without_ids(table, ids, is_required=bool(id_column))
    notes = ["No column of ids was found, so the rows are numbered; --id names one."] * (labels is None)
    labels = np.arange(len(table)) if labels is None else labels
    if table.columns is None and not chosen:
        return ObjectTable(table.simulations(), id_name, labels, notes)
    data = {}
    for name, part in parts.items():
        if name not in chosen and (field := _field(table, name, part)) is not None:
            data[part.name] = list(field) if field.dtype == object else field
            continue
        if name in chosen:
            found = _among(list(map(str, table.columns or ())), chosen[name], f"column of {source.path.name}")
        elif part.has_names and len(part.shape) == 1:
            found = _by_name(table, part, layout)
        else:
            found = _owned(table, name, list(parts) if layout.names else [])
            if len(found) == math.prod(part.shape):
                found = _in_order(source, table, found, name, is_whole_table=not layout.names)
            notes += [f"{name} is read from {shown(_names(table, found))}, in that order."] * (len(found) > 1)
        if part.varies or len(found) != math.prod(part.shape):
            raise InputError(
                f"the model needs {part}, for which {source} has {len(found)} column(s) among "
                f"{shown(table.columns or ())}; name them in order, as in --columns {name}=FIRST,SECOND"
            )
        data[part.name] = table.with_columns(found).numbers().reshape(len(table), *part.shape)
    return ObjectTable(data.get(None, data), id_name, labels, notes)


def _of_archive(
    source: Reference, archive: Archive, layout: Layout, ids: Sequence[str], needed: Sequence[str]
) -> Table:
    """Return the archive's table, or else make one of the arrays that are needed, each of which is a column."""
    stems = {key: _letters(selection.last_name(key)) for key in archive}
    labels = {key: read for key, read in archive.items() if stems[key] in map(_letters, ids)}
    arrays = {key: read for key, read in selection.without_parameters(archive).items() if key not in labels}
    keys = selection.usual_keys(arrays, "data") or list(arrays)
    if len(keys) == 1 and (table := arrays[keys[0]]()).columns is not None:
        return table
    if layout.names or layout.parts[0].has_names or len(needed) > 1:
        keys = [key for key in arrays if any(_letters(str(name)) in stems[key] for name in needed)]
    if not keys:
        arrays_held = f"{source} holds the arrays {shown(list(archive))}"
        raise InputError(f"{arrays_held}, but the model needs {layout}; pick a table as FILE:NAME, or give --columns")
    return selection.as_columns(source.path, labels | {key: arrays[key] for key in keys})


def _name(part: Part) -> str:
    return _UNNAMED if part.name is None else str(part.name)


def _names(table: Table, found: Sequence[int]) -> list[Any]:
    return [(table.columns or ())[place] for place in found]


def _among(names: Sequence[str], wanted: Any, kind: str) -> list[int]:
    """The places of some names, which match in any letter case if that leaves no doubt."""
    found = []
    for name in wanted:
        matches = [place for place, each in enumerate(names) if each == name]
        matches = matches or [place for place, each in enumerate(names) if spelling(each) == spelling(name)]
        if len(matches) > 1:
            raise InputError(f"more than one {kind} is named {name!r}")
        if not matches:
            raise unknown(kind, name, names)
        found += matches
    return found


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _without_ids(table: Table, names: Sequence[str], is_required: bool) -> tuple[str, np.ndarray | None, Table]:
    columns = list(map(str, table.columns or ()))
    if not is_required:
        names = [column for name in names for column in columns if _letters(column) == _letters(name)]
    if not names:
        return "id", None if table.index is None else as_ids(table.index), table
    found = _among(columns, names, "column for the ids")
    table = table.without_spacers()  # a row of gaps would have an id
    return columns[found[0]], as_ids(table.labels(found[0])), table.without_columns(found)


def _field(table: Table, name: str, part: Part) -> np.ndarray | None:
    """A column with an array in each row, which has the part's name or is the only one for the only part."""
    named = [values for field, values in table.fields.items() if spelling(field) == spelling(name)]
    if not named and part.name is None and not part.has_names:
        named = list(table.fields.values())
    return named[0] if len(named) == 1 else None


def _by_name(table: Table, part: Part, layout: Layout) -> list[int]:
    """The part `flux` finds its column `g` as flux_g or g_flux, or as g if no other part has such a column."""
    columns, own = list(table.columns or ()), list(map(str, part.columns or ()))
    is_alone = not any(set(each.columns or ()) & set(own) for each in layout.parts if each is not part)
    forms = ["{part}_{column}", "{column}_{part}", "{part}[{column}]", "{part}.{column}", *["{column}"] * is_alone]
    for form in forms:
        names = [form.format(part=_name(part), column=column) for column in own]
        if set(map(spelling, names)) <= set(map(spelling, columns)):
            return list(places(columns, names, "the table"))
    return []  # named values are never taken in the order in which they come


def _owned(table: Table, name: str, parts: Sequence[str]) -> list[int]:
    """The column with a part's name, or those whose names begin with it; or, with no named `parts`, all numbers."""
    columns = [spelling(column) for column in table.columns or ()]
    if not parts:
        return [place for place in range(len(columns)) if place not in table.texts]
    if spelling(name) in columns:
        return [columns.index(spelling(name))]

    def owner(column: str) -> str | None:
        fitting = [part for part in parts if re.match(re.escape(spelling(part)) + _AFTER_A_PART, column)]
        return max(fitting, key=len, default=None)

    return [place for place, column in enumerate(columns) if owner(column) == name]


def _in_order(source: Reference, table: Table, found: Sequence[int], part: str, *, is_whole_table: bool) -> list[int]:
    """Put the columns of a part whose values have no names in the simulator's order, or refuse them."""
    names = list(map(str, _names(table, found)))
    order = bands.ordered(names, is_whole_table=is_whole_table, has_order=table.ordered)
    if order is None:
        raise InputError(
            f"the simulator gave no names to the values of {part}, so the order of the columns {shown(names)} in "
            f"{source} is unknown; name them in the simulator's order, as in --columns {part}=FIRST,SECOND"
        )
    return [found[place] for place in order]
