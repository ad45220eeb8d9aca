"""Tables from files that could be read in several ways, which only the other outputs of their run can settle.

One row may be a vector, or a catalogue of one object. A first column of 0, 1, 2 may number the rows, or be counts. No
rows may be an empty catalogue, or a failure. Such a part is kept just as the file has it, in the store too, and is read
only against a layout.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchdelfi.data.dataset import Data, Values
from torchdelfi.data.form import AMBIGUOUS_ARRAY, AMBIGUOUS_TABLE, Form
from torchdelfi.data.layout import Layout, Part

VOID = Data(Layout((Part(None, (0,), varies=True, form=Form(AMBIGUOUS_ARRAY)),)), ([np.empty(0)],))  # one without rows


def ambiguous_parts(data: Data | None) -> tuple[Part, ...]:
    """Simulations can be joined without reading them if they agree in these."""
    return () if data is None else tuple(part for part in data.layout.parts if part.form.is_ambiguous)


def is_void(data: Data) -> bool:
    """Whether these are files without rows, which say nothing about a layout."""
    return bool(ambiguous_parts(data)) and data.value_count == 0


def likeliest_reading(versions: Sequence[tuple[Part, Values]], is_catalogue: bool) -> Part:
    """Of one part, from its version in each of some outputs. Any that is not ambiguous decides."""
    plain = [part for part, _ in versions if not part.form.is_ambiguous]
    if telling := [part for part in plain if part.shape != (0,)]:
        return telling[0]
    part, table = max(((part, table) for part, tables in versions for table in tables), key=lambda pair: len(pair[1]))
    if len(table) > 1:  # then it is ambiguous by its first column, and that counts the rows of every such output
        part, table = replace(part, columns=part.columns and part.columns[1:]), table[:, 1:]
    elif len(table) and not (is_catalogue or plain):
        return Part(part.name, table.shape[1:], part.columns, complex=part.complex)
    shape = table.shape[:1] if table.shape[1:] == (1,) else table.shape
    read = Part(part.name, shape, part.columns if len(shape) == 2 else None, complex=part.complex)
    return read.varying() if len(table) < 2 else read


def resolved(data: Data, layout: Layout) -> Data:
    """With each ambiguous part read in the way that comes nearest to the layout."""
    if not ambiguous_parts(data):
        return data
    if is_void(data) and len(layout.parts) > 1:
        return Data.failures(layout, len(data))
    parts, values = list(data.layout.parts), list(data.parts)
    for place, part in enumerate(data.layout.parts):
        wanted = layout.counterpart(part)
        if part.form.is_ambiguous and not (wanted and wanted.form.is_ambiguous):
            wanted = wanted or likeliest_reading([(part, values[place])], False)
            parts[place], values[place] = _resolved_part(part, values[place], wanted)
    return Data(Layout(tuple(parts)), tuple(values))


def _resolved_part(part: Part, tables: Values, wanted: Part) -> tuple[Part, Values]:
    nothing = np.empty((0, *wanted.shape[1:])) if wanted.varies else np.full(wanted.shape, np.nan)
    longest, columns = max(tables, key=len), part.columns
    if not len(longest):
        read, columns = [nothing] * len(tables), wanted.columns
    else:
        start = int(part.form.container == AMBIGUOUS_TABLE and _has_a_column_too_many(longest, wanted))
        read = [_squeezed(table[:, start:], wanted) if len(table) else nothing for table in tables]
        is_column = len(wanted.shape) == 1 and longest.shape[1] - start == 1 and wanted.shape != (1,)
        columns = None if is_column or columns is None else columns[start:]
    example = max(read, key=np.size)
    plain = Part(part.name, example.shape, columns, complex=part.complex, form=Form())
    if any(values.shape != example.shape for values in read):
        return replace(plain, varies=True), read
    return plain, np.stack(read)


def _has_a_column_too_many(table: np.ndarray, wanted: Part) -> bool:
    if len(wanted.shape) == 2:
        return table.shape[1] == wanted.shape[1] + 1
    return table.shape[1] == 2 and (len(table) > 1 or wanted.varies or table[0, 0] in (0, 1) and wanted.shape != (2,))


def _squeezed(table: np.ndarray, wanted: Part) -> np.ndarray:
    """A single row or column is a vector, where the layout has one."""
    return table.reshape(-1) if len(wanted.shape) < 2 and 1 in table.shape else table
