"""From the rows of a text table to its fields, and from those to numbers."""

import io
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from torchdelfi.core.errors import InputError
from torchdelfi.io.fields import split
from torchdelfi.io.table import Table
from torchdelfi.io.text import Line, is_number, is_text, number
from torchdelfi.io.unpacking import reading


def read_cells(path: Path, rows: Sequence[Line], separator: str | None, width: int) -> np.ndarray:
    """Return the fields as text, in an array of shape (rows, width)."""
    import pandas  # slow to import, and not needed for binary files

    end = separator or " "
    for position, text in rows:  # pandas would run on into the next row
        if text.count('"') % 2 and re.search(rf'(^|[{end}]) *"[^"]*$', text):
            raise InputError(f"{path}, line {position}: a quote is never closed")
        if (count := len(split(text, separator))) != width:
            raise InputError(f"{path}, line {position}: {count} values, but the other rows have {width}")
    # Each field is read as a line of one long column, as pandas spends 35 µs on a column: 35 ms on a row of 1,000.
    stream = io.StringIO("".join((text if separator else " ".join(text.split())) + end for _, text in rows))
    with reading(path):
        fields = pandas.read_csv(
            stream,
            sep="\x1f",
            lineterminator=end,
            names=["field"],
            dtype=object,
            na_filter=False,
            skipinitialspace=separator is not None,
            skip_blank_lines=False,
        )
        return fields.to_numpy().reshape(len(rows), width)


def converted(path: Path, cells: np.ndarray, positions: Sequence[int]) -> Table:
    """Turn fields into numbers. A column with any other field gets a fault, which is raised only if it is used."""
    with suppress(ValueError):
        return Table(_floats(cells))
    values, faults, texts = np.empty(cells.shape), {}, {}
    for place, column in enumerate(cells.T):
        with suppress(ValueError):
            values[:, place] = _floats(np.where(column == "", "nan", column))
            continue
        values[:, place] = numbers = [number(field) for field in column]
        if None in numbers:
            row = numbers.index(None)
            faults[place] = f"{path}, line {positions[row]}: {column[row][:40]!r} is not a number"
        if None in numbers and is_text(column):
            texts[place], values[:, place] = [field.strip() for field in column], np.nan
    if "," in "".join((numeric := np.delete(cells, list(texts), 1)).flat):
        _check_decimal_marks(path, numeric, positions)
    if (0 not in texts or cells.shape[1] > 2) and re.fullmatch(r"(?i)(grand )?totals?:?|sum", cells[-1, 0].strip()):
        raise InputError(f"{path}, line {positions[-1]}: {cells[-1, 0]!r} begins a row of totals; remove it")
    return Table(values, faults=faults, texts=texts)


def _floats(cells: np.ndarray) -> np.ndarray:
    """Convert plain numbers, many times more quickly than `number` does."""
    if "_" in "".join(cells.flat):
        raise ValueError("Python would read 1_000 as a thousand")
    return cells.astype(float)


def _check_decimal_marks(path: Path, cells: np.ndarray, positions: Sequence[int]) -> None:
    """Refuse commas within numbers if they may mark thousands."""
    commas = [(positions[row], field) for (row, _), field in np.ndenumerate(cells) if "," in field and is_number(field)]
    points = [positions[row] for (row, _), field in np.ndenumerate(cells) if "." in field and is_number(field)]
    if commas and points:
        raise InputError(f"{path}, line {points[0]}: the file has both decimal points and commas in its numbers")
    has_whole_numbers = any(field.strip().isdecimal() for field in cells[:, 1:].flat)  # the first may be an index
    if commas and has_whole_numbers and all(re.fullmatch(r" *-?[1-9]\d{0,2},\d{3} *", field) for _, field in commas):
        position, field = commas[0]
        raise InputError(f"{path}, line {position}: the comma in {field!r} may mark thousands; write it without one")
