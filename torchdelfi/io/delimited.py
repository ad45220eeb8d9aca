"""Tables of numbers in text files, however a spreadsheet, pandas, NumPy or Fortran wrote them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from torchdelfi.core.errors import InputError
from torchdelfi.data.labels import Label, are_positions, spelling
from torchdelfi.io.fields import commonest_width, find_delimiter, is_number, is_word, split
from torchdelfi.io.headers import Body, find_header
from torchdelfi.io.index import first_row_as_header, is_counting
from torchdelfi.io.table import EXACT_LIMIT, Table
from torchdelfi.io.text import Line, number, numbered_lines
from torchdelfi.io.unpacking import check_shape

_COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]{3,5}[!?]))")  # a spreadsheet's #N/A or #DIV/0! is a damaged value
_RULE = re.compile(r"(?=[-=+:|\s]+$).*[-=]{3}|```\w*$")  # a line drawn under a header, or Markdown's fence
_SPACER = re.compile(r'[\s,;"]*$')  # a spreadsheet's empty row, or a failed simulation as pandas writes it
_PADDED = re.compile(r"(?<![\w.+-])0\d")  # a leading zero
_SAMPLE_ROWS = 50  # from the end of a file, which tell its delimiter and its width
_FRACTION_ROWS = 5  # under a first row of 0, 1, 2, ...; fractions in them show that it is a header
_LONGEST_SHOWN = 40  # characters of a field in an error


class NoNumbers(InputError):
    """A text file has no rows, which is an error unless it is an empty catalogue among others."""


@dataclass(frozen=True)
class _Dialect:
    delimiter: str | None
    width: int
    word_columns: frozenset[int]  # those that hold text, such as the names of simulations


def parse(path: Path, text: str, wanted: Sequence[Label] = ()) -> Table:
    """Read a table. The names that are `wanted` help to tell its header from the other lines above it."""
    lines = [line for line in numbered_lines(text) if not _RULE.match(line[1])]
    content = [(position, line.partition(" #")[0]) for position, line in lines if not _COMMENT.match(line)]
    filled = [line for line in content if not _SPACER.match(line[1])]
    if not filled:
        raise NoNumbers(f"{path} holds no numbers")
    dialect = _dialect([line for _, line in filled[-_SAMPLE_ROWS:]])
    first = _first_row(path, filled, dialect, wanted)
    above = [line for line in lines if line[0] < first and not _SPACER.match(line[1])]
    top = above[-1][0] if above else 0
    rows = [line for line in content if line[0] > top and (dialect.delimiter == "\t" or line[1].strip())]
    table, empty = _cells(path, rows, dialect)
    _check_decimal_marks(path, rows, dialect)
    _check_commas_separate(path, rows, dialect)

    used = _used_columns(empty, dialect)
    labelled = used[0] in table.texts or is_counting(table.without_spacers().values[:, used[0]])
    header = find_header(path, above, Body(dialect.delimiter, len(empty), used, labelled), wanted)
    if header is not None and len(header) == len(empty):
        # Between tabs, an empty column that has a name is no padding.
        used = [place for place in range(used[0], used[-1] + 1) if header[place] or not empty[place]]
        header = tuple(header[place] for place in used)
    table = replace(table.without_columns(sorted(set(range(len(empty))) - set(used))), columns=header)
    if header is not None:
        return table
    return _under_numbers(table, [line for line in filled if line[0] >= first], dialect, used)


def _dialect(last_lines: Sequence[str]) -> _Dialect:
    rows = [line for line in last_lines if any(map(is_number, re.split(r'[\s,;|"]+', line)))] or last_lines
    delimiter = find_delimiter(rows)
    width = commonest_width(rows, delimiter)
    # Two rows must agree, so that one damaged value does not make a column of text.
    last_two = [fields for line in rows if len(fields := split(line, delimiter)) == width][-2:]
    words = frozenset(place for place in range(width) if all(is_word(fields[place]) for fields in last_two))
    return _Dialect(delimiter, width, words if len(words) < width else frozenset())


def _first_row(path: Path, lines: Sequence[Line], dialect: _Dialect, wanted: Sequence[Label]) -> int:
    """The number of the line where the values begin. Titles and headers are passed over, but no damaged row is."""
    names = {spelling(name) for name in wanted if not is_number(str(name))}
    for position, text in lines:
        fields = split(text, dialect.delimiter)
        fits = len(fields) == dialect.width
        values = [field for place, field in enumerate(fields) if place not in dialect.word_columns and field.strip()]
        numeric = sum(map(is_number, values))
        if numeric == 0 or names & set(map(spelling, values)):
            continue
        is_damaged_row = fits and 2 * numeric >= len(values)
        if is_damaged_row or (numeric == len(values) and not dialect.word_columns):
            return position
    position, text = lines[-1]
    is_header_alone = len(lines) == 1 and all(map(is_word, filter(None, split(text, dialect.delimiter))))
    error = NoNumbers if is_header_alone else InputError
    raise error(f"{path}, line {position}: expected numbers, got {text[:_LONGEST_SHOWN]!r}")


def _cells(path: Path, rows: Sequence[Line], dialect: _Dialect) -> tuple[Table, np.ndarray]:
    """The table, and which of its columns are empty throughout."""
    spacers = np.array([_SPACER.match(text) is not None for _, text in rows])
    width = len(split(rows[int(spacers.argmin())][1], dialect.delimiter))
    empty, faults = np.ones(width, bool), {}
    texts = {place: [""] * len(rows) for place in dialect.word_columns if place < width}
    parsed = {}
    for row in np.flatnonzero(~spacers).tolist():
        position, text = rows[row]
        fields = split(text, dialect.delimiter)
        if len(fields) != width:
            raise InputError(f"{path}, line {position}: {len(fields)} values, but the first row has {width}")
        if empty.any():
            empty &= [not field.strip() for field in fields]
        for place in texts:
            texts[place][row], fields[place] = fields[place].strip(), "nan"
        parsed[row], damaged = _numbers(fields)
        for place in [*damaged, *(place for place in texts if is_word(texts[place][row]))]:
            field = texts[place][row] if place in texts else fields[place]
            if place not in faults:
                faults[place] = f"{path}, line {position}: {field[:_LONGEST_SHOWN]!r} is not a number"
    if empty.all():
        raise NoNumbers(f"{path} holds no numbers")
    check_shape(path, (len(rows), width), sum(len(text) for _, text in rows))  # a short spacer stands for a whole row
    values = np.full((len(rows), width), np.nan)
    for row, numbers in parsed.items():
        values[row] = numbers
    return Table(values, faults=faults, texts=texts, spacers=spacers, exact=_exact(rows, values, dialect)), empty


def _exact(rows: Sequence[Line], values: np.ndarray, dialect: _Dialect) -> dict[int, Sequence[int | str]]:
    """See `Table.exact`."""
    whole = np.flatnonzero(((values == values.round()) | np.isnan(values).all(1, keepdims=True)).all(0)).tolist()
    if not whole or not ((abs(values[:, whole]) >= EXACT_LIMIT).any() or any(_PADDED.search(text) for _, text in rows)):
        return {}
    exact: dict[int, Sequence[int | str]] = {}
    table = [["0"] * values.shape[1] if _SPACER.match(text) else split(text, dialect.delimiter) for _, text in rows]
    for place in whole:
        entries = [re.sub(r"[.,]0*$", "", fields[place].strip()) for fields in table]
        if all(re.fullmatch(r"-?[0-9]{1,40}", entry) for entry in entries):
            exact[place] = entries if any(map(_PADDED.match, entries)) else list(map(int, entries))
    return exact


def _numbers(fields: list[str]) -> tuple[np.ndarray, list[int]]:
    """The values of a row, and the places of the fields that are no numbers."""
    if "_" not in "".join(fields):
        with suppress(ValueError):
            return np.array(fields, float), []  # many times quicker
    values = [number(field) for field in fields]
    return np.array(values, float), [place for place, value in enumerate(values) if value is None]


def _used_columns(empty: np.ndarray, dialect: _Dialect) -> list[int]:
    """All but the empty columns at the sides of the table, and any between tabs, which may only align the others."""
    filled = np.flatnonzero(~empty).tolist()
    return filled if dialect.delimiter == "\t" else list(range(filled[0], filled[-1] + 1))


def _check_decimal_marks(path: Path, rows: Sequence[Line], dialect: _Dialect) -> None:
    """A comma within a number is a decimal mark, unless the other numbers speak against that."""
    if not any("," in text and (dialect.delimiter != "," or '"' in text) for _, text in rows):
        return
    numbers = [
        (position, place, field.strip())
        for position, text in rows
        for place, field in enumerate(split(text, dialect.delimiter))
        if is_number(field)
    ]
    commas = [(position, field) for position, _, field in numbers if "," in field]
    points = [position for position, _, field in numbers if "." in field]
    if commas and points:
        raise InputError(f"{path}, line {points[0]}: the file has both decimal points and commas in its numbers")
    has_whole_numbers = any(field.isdecimal() for _, place, field in numbers if place > 0)  # the first may be an index
    if commas and has_whole_numbers and all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", field) for _, field in commas):
        position, field = commas[0]
        raise InputError(f"{path}, line {position}: the comma in {field!r} may mark thousands; write it without one")


def _check_commas_separate(path: Path, rows: Sequence[Line], dialect: _Dialect) -> None:
    """One column with decimal commas looks like two of whole numbers, but for halves such as -0 and 05."""
    if dialect.delimiter != "," or not all(re.fullmatch(r"(\S+\s+)?-?\d+,\d+", text) for _, text in rows):
        return
    for position, text in rows:
        if re.search(r"(^|\s)-0,|,0\d", text):
            shown = text[:_LONGEST_SHOWN]
            raise InputError(f"{path}, line {position}: is the comma in {shown!r} a decimal mark? Write a point")


def _under_numbers(table: Table, rows: Sequence[Line], dialect: _Dialect, used: Sequence[int]) -> Table:
    """Take a first row of numbers as the header, where the file alone shows that it is one."""
    if len(rows) < 2 or table.values.shape[1] < 2:
        return table
    table_body = table.with_rows(slice(table.leading_spacers, None))
    fields = split(rows[0][1], dialect.delimiter)
    first = [fields[place].strip() for place in used]
    corner, names = first[0], first[1:]
    if are_positions(first):  # what pandas calls unnamed columns
        has_fractions = any(
            re.search(r"\d[.,]\d", field)
            for _, text in rows[1 : 1 + _FRACTION_ROWS]
            for field in split(text, dialect.delimiter)
        )
        return first_row_as_header(table_body) if has_fractions else table
    if is_number(corner) or not all(map(is_number, names)):
        return table
    below = table_body.without_spacers().values[1:, 0]
    if 0 in table.texts:
        heads_an_index = corner == ""
    else:
        heads_an_index = (corner == "" and are_positions(names)) or is_counting(below) or below.tolist() == [0]
    if not heads_an_index:
        return table
    faults = {place: fault for place, fault in table.faults.items() if place > 0 or 0 in table.texts}
    return replace(table_body.with_rows(slice(1, None)), columns=(corner, *names), faults=faults)
