"""Numbers that are no data: a column that labels the rows, and a row that names the columns.

Names decide, as a file is opened (`with_index`). Two forms have no name to go by, and each has its one rule here: a
first column that numbers the rows (`indexed`), and a first row of numbers (`under_first_row`).
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchdelfi.core.errors import InputError
from torchdelfi.data.labels import Label, are_positions, is_id_name, is_note_name, same_set, spelling
from torchdelfi.io.table import Table

_INDEX_NAMES = {"", "index", "idx", "id", "row", "unnamed: 0"}  # as the first column, whatever it holds
_FILE_SUFFIX = re.compile(r"(\.[A-Za-z][A-Za-z0-9]*)+$")
_MANY_ROWS = 20  # as a suite has; so many counts all differ, and fill half of their range, under once in 400 times


def without_suffix(label: Label) -> Label:
    """A row may be labelled with its file, and the 5 in sim_7.h5 is not its number."""
    return _FILE_SUFFIX.sub("", label) if isinstance(label, str) else label


def numbering(labels: Sequence[Label] | None) -> list[int] | None:
    """Return the numbers of labels that differ in one whole number and in nothing else.

    Examples:
        >>> numbering(["LH_2", "LH_10"]), numbering([3, 1]), numbering(["LH_1", "CV_2"]), numbering(["0.1", "0.2"])
        ([2, 10], [3, 1], None, None)
    """
    pattern = r"(?!-?\d*\.\d+$)(|.*\D)(\d{1,40})(\D*)"
    matches = [re.fullmatch(pattern, str(without_suffix(label))) for label in labels or ()]
    found = [match for match in matches if match is not None]
    if not found or len(found) < len(matches) or len({(match[1], match[3]) for match in found}) > 1:
        return None
    numbers = [int(match[2]) for match in found]
    return numbers if len(set(numbers)) == len(numbers) else None


def with_index(table: Table, wanted: Sequence[Label] = ()) -> Table:
    """Move the columns that are labels by their name or their text to the index, and drop those of notes.

    A column that is `wanted` stays.
    """
    if not table.is_tabular or table.form.ordering:
        return table
    kept, names = set(map(spelling, wanted)), dict(enumerate(table.columns or ()))
    notes = [at for at in table.texts if is_note_name(names.get(at, "")) and spelling(names[at]) not in kept]
    table = table.without_columns(notes)
    filled, places = table.without_spacers(), []
    for place in table.texts if table.columns is None else range(len(table.columns)):
        name = None if table.columns is None else spelling(table.columns[place])
        if name in kept:
            continue
        is_first = place == 0 and (place in table.texts or name in _INDEX_NAMES)
        is_numbered_text = place in table.texts and numbering(filled.texts[place]) is not None
        is_named_so = name is not None and (not name or is_id_name(name)) and _are_ids(filled, place)
        if is_first or is_numbered_text or is_named_so:
            places.append(place)
    return as_index(table, places) if 0 < len(places) < table.values.shape[1] else table


def _are_ids(table: Table, place: int) -> bool:
    """Whether a column has other whole numbers, or other text, in each row."""
    labels = table.labels(place)
    return len(set(labels)) == len(labels) and (place in table.faults or all(isinstance(each, int) for each in labels))


def as_index(table: Table, places: Sequence[int]) -> Table:
    """Make labels of some columns. Of several sets of labels, the first that says more than 0, 1, 2, ... is kept."""
    table = table.without_spacers()  # a row of gaps would have a label
    options = [*([] if table.index is None else [table.index]), *map(table.labels, places)]
    index = next((labels for labels in options if not are_positions(labels)), options[0])
    return replace(table.without_columns(places), index=index)


def as_ids(labels: Sequence[Label]) -> np.ndarray:
    """Return labels as an array in which they stay exact: of 64-bit integers with or without a sign, or of text."""
    if numbers := [label for label in labels if isinstance(label, int)]:
        for kind in (np.int64, np.uint64):
            if len(numbers) == len(labels) and np.iinfo(kind).min <= min(numbers) <= max(numbers) <= np.iinfo(kind).max:
                return np.array(numbers, kind)
    return np.array(list(map(str, labels)))


def has_counter(table: Table) -> bool:
    """Whether the first column numbers the rows: in order from 0 or 1, or in any order if they are many."""
    if not table.is_tabular or min(table.values.shape) < 2 or table.values.dtype.kind != "f":
        return False
    values = table.without_spacers().values[:, 0]
    if len(values) < 2 or not (np.isfinite(values) & (values == values.round()) & (values >= 0)).all():
        return False
    if len(values) < _MANY_ROWS:
        return values[0] in (0, 1) and bool((np.diff(values) == 1).all())
    return len(np.unique(values)) == len(values) and bool(np.ptp(values) < 2 * len(values))


def indexed(table: Table, labels: Sequence[Label] | None = None) -> Table:
    """Make the first column the index, if it numbers the rows or holds the `labels` that they are known to have."""
    may_have_labels = bool(labels) and table.is_tabular and table.index is None and table.values.shape[1] > 1
    has_labels = may_have_labels and same_set(table.without_spacers().labels(0), labels or ())
    return as_index(table, [0]) if has_labels or has_counter(table) else table


def under_first_row(table: Table, names: Sequence[Label] | None = None) -> Table | None:
    """Return the table with its first row as the header, if that may be one.

    It may if it is 0, 1, 2, ..., the `names` that the columns are known to have, or the only one of many rows that
    rises, as the places of bins do. The caller takes it only if the table otherwise has a row too many.
    """
    if not table.is_text or table.columns or table.index or len(table) < 2 or not np.isfinite(table.values[0]).all():
        return None
    first = tuple(int(value) if value.is_integer() else value for value in table.values[0].tolist())
    with np.errstate(all="ignore"):
        rises = (np.diff(table.values) > 0).all(1)
    rises_alone = len(table) > _MANY_ROWS and np.flatnonzero(rises).tolist() == [0] and len(first) > 1
    if are_positions(first) or same_set(first, names or ()) or rises_alone:
        return replace(table.with_rows(slice(1, None)), columns=first)
    return None


def require_plain_first_row(table: Table, what: object, names: Sequence[Label] | None = None) -> Table:
    """Refuse a first row that may be a header, where no number of rows is known that would settle it."""
    if (headed := under_first_row(table, names)) is None or table.values.shape[1] < 2:
        return table
    if same_set(headed.columns or (), names or ()):
        return headed
    raise InputError(f"{what}: its first row may be a header; put # before it, or a line of names above it")
