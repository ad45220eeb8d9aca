"""An observation in a file, or in a config. It is only read here; `data.reading.observation` matches it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchdelfi.core.errors import InputError
from torchdelfi.data.labelled import Labelled, labelled
from torchdelfi.data.labels import Label, Labels, are_positions, same_set, shown, spelling
from torchdelfi.data.layout import Layout, Part
from torchdelfi.io import folders, index, selection
from torchdelfi.io.delimited import NoNumbers
from torchdelfi.io.formats import opened
from torchdelfi.io.reference import Reference
from torchdelfi.io.table import Archive, Table
from torchdelfi.io.text import is_number, number

Reading = Labelled | dict[Any, Labelled]


@dataclass(frozen=True)
class ObservationFile:
    """A file, perhaps as FILE:NAME or FILE:ROW, or a mapping from names to such files, numbers or lists of numbers."""

    source: str | Path | Mapping[str, Any]

    def reading(self, layout: Layout | None) -> Reading:
        """The observation. The layout of the simulations, if it is known, settles what the file leaves open."""
        if not isinstance(self.source, Mapping):
            return _read(Reference.parse(self.source), layout)
        parts = {}
        for name, value in self.source.items():
            if not isinstance(value, str | Path):
                parts[name] = labelled(value, f"the part {name!r} of the observation")
                continue
            read = _read(Reference.parse(value), _part_alone(layout, name), name)
            if not isinstance(read, Labelled):
                raise InputError(f"{value} holds the arrays {shown(list(read))}; name the one for {name}, as FILE:NAME")
            parts[name] = read
        return parts

    def __str__(self) -> str:
        if isinstance(self.source, Mapping):
            return "the config"
        reference = Reference.parse(self.source)
        return str(replace(reference, path=Path(reference.path.name)))


def _part_alone(layout: Layout | None, name: Label) -> Layout | None:
    parts = [part for part in layout.parts if same_set([str(part.name)], [name])] if layout else []
    return Layout((replace(parts[0], name=None),)) if parts else None


def _read(source: Reference, layout: Layout | None, part_name: str | None = None) -> Reading:
    if folders.is_collection(source.path) and (folders.numbered_entries(source.path) or not source.path.is_dir()):
        source = _file_in_folder(source)
    wanted = [*_names(layout), *([source.selector] if source.selector and not source.selector.isdecimal() else [])]
    try:
        with opened(source.path, wanted) as whole:
            is_by_type = not source.steps and layout is not None and selection.has_parts(whole, layout.names)
            content, steps = (whole, []) if is_by_type else selection.narrowed(whole, source.steps)
            if isinstance(content, Table):
                return _from_table(source, content, steps, layout)
            if part_name is not None and (arrays := selection.named_arrays(source.path, content, [part_name])):
                return _from_table(source, arrays[part_name], steps, layout)
            return _from_archive(source, content, steps, layout)
    except NoNumbers:
        if layout is None or layout.names or not layout.varies:
            raise
        return Labelled(np.empty((0, *layout.parts[0].shape[1:])))  # a catalogue in which nothing was found


def _file_in_folder(source: Reference) -> Reference:
    files = folders.numbered_files(source.path)
    *steps, last = source.steps or [""]
    if not last.isdecimal() or int(last) not in files:
        known = f"a number from {min(files)} to {max(files)}"
        raise InputError(f"{source.path} is a folder; name one of its files, or pick one with :N, where N is {known}")
    return Reference(files[int(last)], ":".join(steps) or None)


def _names(layout: Layout | None) -> Labels:
    """The names that the columns or the arrays of the file may have."""
    if layout is None:
        return ()
    return (*(layout.names or ()), *(name for part in layout.parts if part.has_names for name in part.columns or ()))


def _from_archive(source: Reference, archive: Archive, steps: Sequence[str], layout: Layout | None) -> Reading:
    """Its arrays may be the parts, or the columns, or one of them may be the whole observation."""
    is_row = len(steps) == 1 and steps[0].isdecimal()
    names = () if layout is None else layout.names or _names(layout)
    arrays = selection.named_arrays(source.path, archive, names) if is_row or not steps else None
    is_named = bool(selection.usual_keys(archive, "observed"))
    if arrays is None and not steps and not is_named and (layout is None or layout.names):
        others = selection.without_parameters(archive)
        arrays = {name: read() for name, read in others.items()} if len(others) > 1 else None
    if arrays is not None:
        parts = {name: _from_table(source, array, steps, _part_alone(layout, name)) for name, array in arrays.items()}
        if layout is not None and layout.names is None and len(layout.parts[0].shape) == 1:  # one value for each column
            return {name: Labelled(part.values.squeeze()) for name, part in parts.items()}
        return parts
    is_simulated = not is_named and selection.usual_keys(archive, "data")
    if is_row:
        return _from_table(source, selection.data_table(source.path, archive, steps), steps, layout)
    table = selection.one_table(source.path, archive, "data" if is_simulated else "observed", steps)
    return _from_table(source, table, steps, layout)


def _from_table(source: Reference, table: Table, steps: Sequence[str], layout: Layout | None) -> Labelled:
    part = layout.parts[0] if layout is not None and len(layout.parts) == 1 else None
    name, row = _column_and_row(table, steps)
    if row is not None:
        suite = _as_suite(source, table, part, name)
        suite = selection.unwrapped(suite) if name is None else selection.column(source.path, suite, name)
        selected = suite.with_rows([_row_place(source, suite, row)])
        if selected.is_ragged:
            return labelled(selected.values[0], f"row {row} of {source.path}")
        return Labelled(np.atleast_1d(selected.numbers()[0]), selected.columns, form=selected.form)

    readings = list(_readings(table, part, name))
    if name is not None:
        readings = [selection.column(source.path, reading, name) for reading in readings]
    table = next((reading for reading in readings if _fits(reading, layout)), readings[0])
    table = selection.unwrapped(_without_unused_text(table, layout))
    if not table.form.ordering:  # the columns of a HEALPix map are matched to the simulations' channels
        _check_is_one_observation(source, table, part)
    return replace(_shaped(source, table, part), form=table.form)


def _column_and_row(table: Table, steps: Sequence[str]) -> tuple[str | None, str | None]:
    """What the steps after FILE name. A whole number is a row, unless the columns are numbered."""
    whole = ":".join(steps)
    if steps and selection.numbered_column(table, whole) is not None:
        return whole, None
    if not steps or (not whole.isdecimal() and spelling(whole) in map(spelling, table.columns or ())):
        return whole or None, None
    if steps[-1].isdecimal() or steps[-1] in (table.index or ()):
        return ":".join(steps[:-1]) or None, steps[-1]
    return whole, None


def _is_first_column(table: Table, name: str | None) -> bool:
    if name is None or table.columns is None:
        return False
    return same_set(table.columns[:1], [name]) or selection.numbered_column(table, name) == 0


def _as_suite(source: Reference, table: Table, part: Part | None, column: str | None) -> Table:
    """The table as `read_suite` reads it, where the layout stands in for the number of rows."""
    keeps_counter = _is_first_column(table, column) or (part is not None and table.values.shape[1:] == part.shape)
    table = table if keeps_counter or not table.ordered else index.indexed(table)
    if part is None:  # it is read again once the layout is known
        return index.under_first_row(table) or table if table.values.shape[1:] > (1,) else table
    if (headed := index.under_first_row(table)) is not None and are_positions(headed.columns or ()):
        may_be_a_count = table.values.shape[1] == 1 and not part.columns and not (table.values % 1 > 0).any()
        return table if may_be_a_count else headed
    return index.require_plain_first_row(table, source, part.columns)


def _row_place(source: Reference, suite: Table, row: str) -> int:
    """By its label or the number in that, and otherwise counted from 0."""
    if suite.index is not None and suite.index.count(row) == 1:
        return suite.index.index(row)
    numbers = index.numbering(suite.index) or range(len(suite))
    if row.isdecimal() and int(row) in numbers:
        return numbers.index(int(row))
    known = f"run from {min(numbers)} to {max(numbers)}" if numbers else "are none"
    raise InputError(f"{source.path} has no single row {row}; its rows {known}")


def _readings(table: Table, part: Part | None, column: str | None) -> Iterator[Table]:
    """Yield the ways to read a table. The first that fits the layout is taken, or else the first of all."""
    names = part.columns if part is not None and part.has_names else None
    if part is not None and part.varies and None in part.gaps and not index.has_counter(table):
        yield table  # a row of gaps is an object
    filled = table.without_spacers()
    if not _is_first_column(table, column):
        yield index.indexed(filled, names)
    yield filled
    if (headed := index.under_first_row(filled, part.columns if part else None)) is not None:
        yield headed
    yield table  # its empty rows are gaps


def _fits(table: Table, layout: Layout | None) -> bool:
    """Whether a reading has what a simulation has: its names, or else its number of values."""
    if layout is None:
        return True
    names = layout.names or _names(layout)
    if names and table.columns and set(map(spelling, names)) <= set(map(spelling, table.columns)):
        return True
    if layout.varies:
        return math.prod(table.values.shape[1:]) == math.prod(layout.parts[0].shape[1:])
    return table.values.size == sum(math.prod(part.shape) for part in layout.parts)


def _without_unused_text(table: Table, layout: Layout | None) -> Table:
    """Where the columns go by name, the others may hold anything. Before the names are known, words may."""
    if layout is None:
        return table.without_columns(list(table.texts)) if table.columns is not None else table
    names = set(map(spelling, _names(layout)))
    if not names or table.columns is None:
        return table
    if not names <= set(map(spelling, table.columns)):
        return table
    return table.without_columns([place for place in table.faults if spelling(table.columns[place]) not in names])


def _check_is_one_observation(source: Reference, table: Table, part: Part | None) -> None:
    """Say how to pick from a table of which one row, or one column, would do."""
    if part is None or part.varies or len(part.shape) != 1 or table.values.ndim != 2 or min(table.values.shape) < 2:
        return
    (rows, width), (size,) = table.values.shape, part.shape
    problem = f"{source} has {rows} rows of {width} values, but an observation has {size} values"
    if rows == size and table.columns is not None and not same_set(table.columns, part.columns or ()):
        raise InputError(f"{problem}; pick one of the columns {shown(table.columns)}, as in FILE:{table.columns[1]}")
    if width == size:
        raise InputError(f"{problem}; pick one row, as in FILE:0")


def _shaped(source: Reference, table: Table, part: Part | None) -> Labelled:
    """A single row or column is a vector, unless the simulations have more axes."""
    values = table.numbers()
    is_one_column = values.shape[1:] == (1,) and (len(values) != 1 or table.columns is None)
    if part is not None and len(part.shape) > 1:
        return Labelled(values, table.columns, table.index if len(values) > 1 else None)
    if is_one_column or values.ndim == 1:
        return Labelled(values.reshape(-1), _value_names(source, table.index, part))
    if values.shape[:-1] == (1,):
        return Labelled(values[0], table.columns)
    if table.columns is None and table.index is None:
        return Labelled(np.atleast_1d(values.squeeze()))
    return Labelled(values, table.columns, table.index)


def _value_names(source: Reference, labels: Labels | None, part: Part | None) -> Labels | None:
    """The labels of a column's rows name its values, unless they only number them."""
    if not labels or (part is not None and part.varies):
        return None
    names = () if part is None else part.columns or part.index or ()
    if not all(is_number(str(label)) for label in labels) or same_set(labels, names):
        return labels
    values = tuple(float(number(str(label)) or 0) for label in labels)
    if isinstance(labels[0], str) and all(is_number(str(name)) for name in names):  # the places of bins
        return values
    if part is not None and list(values) != sorted(values):
        raise InputError(f"the rows of {source} are labelled out of order ({shown(labels)}); sort them")
    return None
