"""A survey's table, with a row for each object: its columns as the parts of a layout, and its ids as they are."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchdelfi.core.errors import InputError, unknown
from torchdelfi.data.labels import places, shown, spelling
from torchdelfi.data.layout import Layout, Part
from torchdelfi.io import selection
from torchdelfi.io.formats import opened
from torchdelfi.io.index import as_labels
from torchdelfi.io.reference import Reference
from torchdelfi.io.table import Table

_USUAL_IDS = ("id", "objid", "object_id", "source_id", "targetid", "name", "index", "idx", "row")
_AFTER_A_PART = r"[-_. \[\d]"  # what follows its name in that of a column
_UNNAMED = "data"  # stands for the only part, if that has no name


@dataclass(frozen=True, eq=False)
class Objects:
    data: Any  # as `many_simulations` takes them
    id_name: str
    ids: np.ndarray
    notes: list[str]  # on what had to be guessed


def read_objects(reference: str, layout: Layout, id_column: str | None, chosen: Mapping[str, Sequence[str]]) -> Objects:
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
    with opened(source.path, [*ids, *own, *(name for names in chosen.values() for name in names)]) as whole:
        content, steps = selection.narrowed(whole, source.steps)
        table = selection.one_table(source.path, content, "data", steps).without_spacers()
    if steps:
        raise InputError(f"{source.path} has no table named {steps[0]!r}; --columns picks columns")
    if not len(table):
        raise InputError(f"{source} has no rows")
    id_name, labels, table = _without_ids(table, ids, is_required=bool(id_column))
    notes = ["No column of ids was found, so the rows are numbered; --id names one."] * (labels is None)
    labels = np.arange(len(table)) if labels is None else labels
    if table.columns is None and not chosen:
        return Objects(table.simulations(), id_name, labels, notes)
    data, orders = {}, dict[frozenset[str], list[str]]()
    for name, part in parts.items():
        if name not in chosen and (field := _field(table, name, part)) is not None:
            data[part.name] = list(field) if field.dtype == object else field
            continue
        if name in chosen:
            found = _among(list(map(str, table.columns or ())), chosen[name], f"column of {source.path.name}")
        elif part.has_names and len(part.shape) == 1:
            found = _by_name(table, part, layout)
        else:
            found = _in_order(table, name, list(parts) if layout.names else [])
            notes += [f"{name} is read from {shown(_names(table, found))}, in that order."] * (len(found) > 1)
            endings = [_letters(str(column)).removeprefix(_letters(name)) for column in _names(table, found)]
            if orders.setdefault(frozenset(endings), endings) != endings:
                raise InputError(f"the columns of {name} in {source} have another order than the rest; give --columns")
        if part.varies or len(found) != math.prod(part.shape):
            raise InputError(
                f"the model needs {part}, for which {source} has {len(found)} column(s) among "
                f"{shown(table.columns or ())}; name them in order, as in --columns {name}=FIRST,SECOND"
            )
        data[part.name] = table.with_columns(found).numbers().reshape(len(table), *part.shape)
    return Objects(data.get(None, data), id_name, labels, notes)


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
        return "id", None if table.index is None else np.array(table.index), table
    found = _among(columns, names, "column for the ids")
    place = found[0]
    entries = table.texts.get(place) or table.exact.get(place) or as_labels(table.with_columns([place]).numbers()[:, 0])
    return columns[place], _as_ids(entries), table.without_columns(found)


def _as_ids(entries: Sequence[Any]) -> np.ndarray:
    """Whole numbers stay exact: in 64 bits with or without a sign, or else as text."""
    if all(isinstance(entry, int) for entry in entries):
        low, high = min(entries), max(entries)
        kinds = [each for each in (np.int64, np.uint64) if np.iinfo(each).min <= low <= high <= np.iinfo(each).max]
        return np.array(entries, kinds[0] if kinds else str)
    return np.array(entries)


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


def _in_order(table: Table, name: str, parts: Sequence[str]) -> list[int]:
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
