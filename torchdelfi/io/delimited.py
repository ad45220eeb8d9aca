"""Tables in text files, by one grammar. docs/files.md states it for users.

1. Blank lines, rules and comments (`#` or `%`) are no rows. A quoted field may hold anything, line breaks too.
2. The last rows give the separator, which is the first of `;`, `|`, tab and `,` that sets a number apart, or else white
   space. They also give the number of fields, and which columns hold text.
3. The rows begin below the last line of words that stands above the first complete row. From there on every line is a
   row, and one with another number of fields is refused.
4. The header is a line above the rows with a name for each column (see `headers`). A first row of numbers is the header
   only as pandas writes one: `0,1,2` over fractions, or with a corner that is no number over the labels of the rows.

pandas then reads the fields, as text. Columns that may hold ids keep that text beside their numbers.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import dropwhile, islice, takewhile
from pathlib import Path

import numpy as np

from torchdelfi.core.errors import InputError
from torchdelfi.data.labels import Label, are_positions, is_id_name, spelling
from torchdelfi.io.fields import find_separator, records, split
from torchdelfi.io.headers import Body, find_header
from torchdelfi.io.table import Table
from torchdelfi.io.text import Line, is_number, is_word, number
from torchdelfi.io.unpacking import check_shape, reading

_COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]{3,5}[!?]))")  # a spreadsheet's #N/A or #DIV/0! is a damaged value
_MARKED = re.compile(r"(?!#N/A|#[A-Z/0]{3,5}[!?])[#%][^#%\s]")  # a comment that may be a row with an id such as #2
_RULE = re.compile(r"(?=[-=+:|\s]+$).*[-=]{3}|```\w*$")  # a line drawn under a header, or Markdown's fence
_SPACER = re.compile(r'[\s,;"]*$')  # nothing but separators: a row of gaps, or a spreadsheet's padding
_WORDS = re.compile(r'[^\s,;|"]+')
_LAST_ROWS = 12  # enough to outvote a few damaged ones
_LONGEST_SHOWN = 40  # characters of a field in an error


class NoNumbers(InputError):
    """A text file has no rows, which is an error unless it is an empty catalogue among others."""


@dataclass(frozen=True)
class _Dialect:
    """What the last rows of a table show."""

    separator: str | None
    width: int
    text_columns: frozenset[int]

    @classmethod
    def of(cls, lines: Sequence[Line]) -> "_Dialect":
        upwards = dropwhile(lambda text: not _has_number(text), (text for _, text in reversed(lines)))
        last = [_before_comment(text) for text in islice(takewhile(_has_number, upwards), _LAST_ROWS)] or [lines[-1][1]]
        separator = find_separator(last)
        rows = [split(text, separator) for text in last]
        width = Counter(map(len, rows)).most_common(1)[0][0]
        columns = zip(*(fields for fields in rows if len(fields) == width), strict=True)
        texts = frozenset(place for place, column in enumerate(columns) if _is_text(column))
        return cls(separator, width, texts if len(texts) < width else frozenset())

    def fields(self, text: str) -> list[str]:
        return split(self.without_comment(text), self.separator)

    def without_comment(self, text: str) -> str:
        """Remove a comment from the end of a row. Within a note, ` #` begins none."""
        if " #" not in text:
            return text
        whole = split(text, self.separator)
        for mark in re.finditer(" #", text):
            fields = split(row := text[: mark.start()].rstrip(" "), self.separator)
            if len(fields) == self.width and row.count('"') % 2 == 0:
                return row if len(whole) != self.width or is_number(fields[-1]) else text
        return text

    def count(self, fields: Sequence[str]) -> tuple[int, int]:
        """Count the numbers and the words outside the columns of text."""
        values = [field for place, field in enumerate(fields) if place not in self.text_columns]
        return sum(map(is_number, values)), sum(map(is_word, values))


def parse(path: Path, text: str, wanted: Sequence[Label] = (), *, spare_names: int = 0) -> Table:
    """Read a table.

    Args:
        path: names the file in errors.
        text: its content.
        wanted: names that the caller will look for, which tell the header from other lines above the rows.
        spare_names: how many names the header may have beyond the last column.
    """
    lines = [line for line in records(text) if not _RULE.match(line[1])]
    content = [line for line in lines if not _COMMENT.match(line[1])]
    marked = [line for line in lines if _MARKED.match(line[1]) and _has_number(line[1][1:])]
    if not any(_has_number(text) for _, text in content) and (titles := [at for at, text in content if text]):
        content, marked = sorted(content + [line for line in marked if line[0] > titles[-1]]), []  # every id is like #1
    filled = [line for line in content if not _SPACER.match(line[1])]
    if not filled:
        raise NoNumbers(f"{path} holds no numbers")
    dialect = _Dialect.of(filled)
    top = _last_title(filled, dialect, wanted)
    if top == filled[-1][0] and (len(filled) > 1 or _has_number(filled[-1][1])):
        raise InputError(f"{path}, line {top}: expected numbers, got {filled[-1][1][:_LONGEST_SHOWN]!r}")
    rows = _rows(path, [line for line in content if line[0] > top], dialect)
    spacers = np.array([_SPACER.match(text) is not None for _, text in rows], bool)
    cells = _cells(path, rows, spacers, dialect)

    first = int(spacers.argmin())
    above = [line for line in lines if line[0] < rows[first][0] and not _SPACER.match(line[1])]
    header, used = _header(path, above, cells[~spacers], dialect, wanted, spare_names)
    cells = cells[:, used]
    if header is None and (header := _header_of_numbers(cells[~spacers], used[0] in dialect.text_columns)):
        rows, cells, spacers = rows[first + 1 :], cells[first + 1 :], spacers[first + 1 :]
    _check_no_row_is_a_comment(path, [line for line in marked if line[0] > top], dialect, header)
    _check_commas_separate(path, rows, dialect)
    table = _converted(path, cells, [position for position, _ in rows])
    sought = set(map(spelling, wanted))
    kept = {0, *(place for place, name in enumerate(header or ()) if is_id_name(name) or spelling(name) in sought)}
    exact = {place: cells[:, place].copy() for place in kept}
    return replace(table, columns=None if header is None else tuple(header), spacers=spacers, exact=exact)


def _has_number(text: str) -> bool:
    return any(is_number(word[0]) for word in _WORDS.finditer(text))


def _before_comment(text: str) -> str:
    """Remove what is plainly a comment from the end of a row: one that follows a number."""
    row = text.partition(" #")[0]
    fields = re.split(r'[,;|\t"]', row)
    return row if is_number(fields[-1]) or (len(fields) == 1 and _has_number(row)) else text


def _is_text(column: Sequence[str]) -> bool:
    """Whether a column has more words than numbers, so that one damaged value does not make it text."""
    with suppress(ValueError):
        if "_" not in "".join(column) and all(float(field) is not None for field in column):
            return False
    return sum(map(is_word, column)) > sum(map(is_number, column))


def _are_labels(column: Sequence[str]) -> bool:
    """Whether these are different whole numbers, written as such."""
    return all(field.strip().isdecimal() for field in column) and len(set(column)) == len(column)


def _last_title(lines: Sequence[Line], dialect: _Dialect, wanted: Sequence[Label]) -> int:
    """Return the number of the last line of words above the first complete row, or 0 if there is none."""
    top, names = 0, {spelling(name) for name in wanted if not is_number(str(name))}
    for position, text in lines:
        fields = dialect.fields(text)
        numbers, words = dialect.count(fields)
        if words == 0 and len(fields) == dialect.width and numbers >= min(2, len(fields) - len(dialect.text_columns)):
            break
        is_units = set(map(str.strip, fields)) - {""} == {"-"} and top  # of quantities that have none
        if is_units or (
            words and (names & set(map(spelling, fields)) or (words > numbers and not is_number(fields[0])))
        ):
            top = position
    return top


def _rows(path: Path, lines: Sequence[Line], dialect: _Dialect) -> list[Line]:
    """Leave out blank lines. In a CSV file of one column, those between two values are empty fields."""
    written = [place for place, (_, text) in enumerate(lines) if text.strip() or (text and dialect.separator == "\t")]
    if dialect.width == 1 and written and ".csv" in path.name.lower():
        written = list(range(written[0], written[-1] + 1))
    return [(lines[place][0], dialect.without_comment(lines[place][1])) for place in written]


def _cells(path: Path, rows: Sequence[Line], spacers: np.ndarray, dialect: _Dialect) -> np.ndarray:
    """Return the fields as text, in an array of shape (rows, width)."""
    import pandas  # slow to import, and not needed for binary files

    if not (filled := [line for line, is_spacer in zip(rows, spacers, strict=True) if not is_spacer]):
        raise NoNumbers(f"{path} holds no numbers")
    for position, text in filled:  # pandas would run on into the next row, or fill a short one with gaps
        if text.count('"') % 2 and re.search(rf'(^|[{dialect.separator or " "}]) *"[^"]*$', text):
            raise InputError(f"{path}, line {position}: a quote is never closed")
        if (count := len(split(text, dialect.separator))) != dialect.width:
            raise InputError(f"{path}, line {position}: {count} values, but the other rows have {dialect.width}")
    check_shape(path, (len(rows), dialect.width), sum(len(text) + 1 for _, text in rows))
    separator = dialect.separator or " "
    texts = (text if dialect.separator else " ".join(text.split()) for _, text in filled)
    # Each field is read as a line of one long column. pandas spends 35 µs on a column, or 35 ms on a row of 1,000.
    with reading(path):
        fields = pandas.read_csv(
            io.StringIO(separator.join(texts) + separator),
            sep="\x1f",
            lineterminator=separator,
            header=None,
            names=["field"],
            dtype=object,
            na_filter=False,
            quoting=csv.QUOTE_MINIMAL,
            skipinitialspace=dialect.separator is not None,
            skip_blank_lines=False,
            engine="c",
        )
        cells = np.full((len(rows), dialect.width), "", object)
        cells[~spacers] = fields.to_numpy().reshape(len(filled), dialect.width)
    return cells


def _header(
    path: Path, above: Sequence[Line], cells: np.ndarray, dialect: _Dialect, wanted: Sequence[Label], spare_names: int
) -> tuple[Sequence[Label] | None, list[int]]:
    """Return the names of the columns, and their places. Empty columns without a name are padding at the sides."""
    is_filled = [any(map(str.strip, column)) for column in cells.T]
    if not (used := np.flatnonzero(is_filled).tolist()):
        raise NoNumbers(f"{path} holds no numbers")
    used = used if dialect.separator == "\t" else list(range(used[0], used[-1] + 1))  # tabs may only align
    is_text = used[0] in dialect.text_columns
    labelled = is_text or _are_labels(cells[:, used[0]].tolist())
    body = Body(dialect.separator, dialect.width, used, labelled, is_text, spare_names)
    names = find_header(path, above, body, wanted)
    if names is None or len(names) != dialect.width:
        return names, used
    used = [place for place, name in enumerate(names) if name or is_filled[place]]
    return [names[place] for place in used], used


def _header_of_numbers(cells: np.ndarray, has_text_labels: bool) -> Sequence[Label] | None:
    """Return the first row, if it is what pandas writes for columns that have no names or are named by numbers."""
    if min(cells.shape) < 2:
        return None
    corner, *names = first = [field.strip() for field in cells[0]]
    if are_positions(first):
        has_fractions = any(re.search(r"\d[.,]\d", field) for field in cells[1:].flat)
        return range(len(first)) if has_fractions else None
    if not all(map(is_number, names)) or not (has_text_labels or _are_labels(cells[1:, 0].tolist())):
        return None
    rise = bool((np.diff(np.array([number(name) for name in names])) > 0).all())  # as the places of bins do
    is_named = not has_text_labels and is_word(corner) and not re.search(r"\d", corner) and rise
    return first if not corner or is_id_name(corner) or is_named else None


def _converted(path: Path, cells: np.ndarray, positions: Sequence[int]) -> Table:
    """Turn the fields into numbers. A column with any other field gets a fault, which is raised if it is used."""

    def quickly(fields: np.ndarray) -> np.ndarray:
        if "_" in "".join(fields.flat):
            raise ValueError("Python would read 1_000 as a thousand")
        return np.where(fields == "", "nan", fields).astype(float)

    with suppress(ValueError):
        return Table(quickly(cells))
    values, faults, texts, slow = np.empty(cells.shape), {}, {}, []
    for place, column in enumerate(cells.T):
        with suppress(ValueError):
            values[:, place] = quickly(column)
            continue
        values[:, place] = numbers = [number(field) for field in column]
        if None in numbers:
            row = numbers.index(None)
            faults[place] = f"{path}, line {positions[row]}: {column[row][:_LONGEST_SHOWN]!r} is not a number"
        if None in numbers and _is_text(column):
            texts[place], values[:, place] = [field.strip() for field in column], np.nan
        else:
            slow.append(place)
    if any("," in field for field in cells[:, slow].flat):
        _check_decimal_marks(path, np.delete(cells, list(texts), 1), positions)
    if (0 not in texts or cells.shape[1] > 2) and re.fullmatch(r"(grand )?totals?:?|sum", cells[-1, 0].strip().lower()):
        raise InputError(f"{path}, line {positions[-1]}: {cells[-1, 0]!r} begins a row of totals; remove it")
    return Table(values, faults=faults, texts=texts)


def _check_no_row_is_a_comment(
    path: Path, lines: Sequence[Line], dialect: _Dialect, header: Sequence[Label] | None
) -> None:
    """Refuse a line such as `#2,0.5`, which may be a row with the id #2 or a row that was commented out."""
    has_ids = 0 in dialect.text_columns or (header is not None and is_id_name(header[0]))
    for position, text in lines:
        first, *others = fields = dialect.fields(text)
        numbers, words = dialect.count(["", *others])
        is_row = len(fields) == dialect.width and numbers >= words and not is_id_name(first[1:])
        if is_row and (has_ids or (header is not None and (first[1:].isdecimal() or is_word(first[1:])))):
            raise InputError(
                f"{path}, line {position}: is {first[:_LONGEST_SHOWN]!r} an id, or is the line a comment? Put an id in "
                f"double quotes, or a space after the {first[0]} of a comment"
            )


def _check_decimal_marks(path: Path, cells: np.ndarray, positions: Sequence[int]) -> None:
    """Refuse commas within numbers if they may mark thousands. The first column, which may hold ids, has no say."""
    numbers = [(positions[row], place, field.strip()) for (row, place), field in np.ndenumerate(cells)]
    commas = [(position, field) for position, _, field in numbers if "," in field and is_number(field)]
    points = [position for position, _, field in numbers if "." in field and is_number(field)]
    if commas and points:
        raise InputError(f"{path}, line {points[0]}: the file has both decimal points and commas in its numbers")
    has_whole_numbers = any(field.isdecimal() for _, place, field in numbers if place > 0)
    if commas and has_whole_numbers and all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", field) for _, field in commas):
        position, field = commas[0]
        raise InputError(f"{path}, line {position}: the comma in {field!r} may mark thousands; write it without one")


def _check_commas_separate(path: Path, rows: Sequence[Line], dialect: _Dialect) -> None:
    """Refuse one column with decimal commas, which looks like two of whole numbers but for halves such as -0 and 05."""
    if dialect.separator == "," and all(re.fullmatch(r"-?\d+,\d+", text) for _, text in rows):
        for position, text in rows:
            if re.search(r"^-0,|,0\d", text):
                shown = text[:_LONGEST_SHOWN]
                raise InputError(f"{path}, line {position}: is the comma in {shown!r} a decimal mark? Write a point")
