"""Tables in text files, by one grammar. docs/files.md states it for users.

1. Blank lines, rules and comments (`#` or `%`) are no rows. A quoted field may hold anything, line breaks too.
2. The last rows give the separator: the first of `;`, `|`, tab and `,` that sets a number apart, or else white space.
   Of several, one that fits the header wins. They also give the number of fields, and which columns hold text.
3. The rows begin below the last line of words that stands above the first complete row. From there on every line is a
   row, and one with another number of fields is refused.
4. The header is a line above the rows with a name for each column (see `headers`). A first row of numbers is the header
   only as pandas writes one: `0,1,2` over fractions, or with a corner that is no number over the labels of the rows.

pandas then reads the fields as text. Columns that may hold ids keep that text beside their numbers.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import dropwhile, islice, takewhile
from pathlib import Path

import numpy as np

from torchdelfi.core.errors import InputError
from torchdelfi.data.labels import Label, Labels, is_id_name, spelling
from torchdelfi.io.cells import converted, read_cells
from torchdelfi.io.fields import find_separator, records, split
from torchdelfi.io.headers import Body, are_bins, find_header, header_of_numbers
from torchdelfi.io.table import Table
from torchdelfi.io.text import SPREADSHEET_ERROR, Line, has_number, is_number, is_text, is_word
from torchdelfi.io.unpacking import check_shape

_COMMENT = re.compile(rf"(?!{SPREADSHEET_ERROR})\s*[#%]")
_RULE = re.compile(r"(?=[-=+:|\s]+$).*[-=]{3}|```\w*$")  # a line drawn under a header, or Markdown's fence
_SPACER = re.compile(r'[\s,;"]*$')  # nothing but separators: a row of gaps, or a spreadsheet's padding
_LAST_ROWS = 12  # enough to outvote a few damaged ones


class NoNumbers(InputError):
    """A text file has no rows, which is an error unless it is an empty catalogue among others."""


def parse(path: Path, text: str, wanted: Sequence[Label] = ()) -> Table:
    """Read a table. The names that the caller will look for, `wanted`, tell the header from other lines above it."""
    lines = [line for line in records(text) if not _RULE.match(line[1])]
    content = [line for line in lines if not _COMMENT.match(line[1])]
    marked = [line for line in lines if _COMMENT.match(line[1]) and line[1][1:2].isalnum() and has_number(line[1][1:])]
    if not any(has_number(text) for _, text in content) and (titles := [at for at, text in content if text]):
        content, marked = sorted(content + [line for line in marked if line[0] > titles[-1]]), []  # every id is like #1
    if not (filled := [line for line in content if not _SPACER.match(line[1])]):
        raise NoNumbers(f"{path} holds no numbers")
    body = _body(filled)
    top = _last_title(filled, body, wanted)
    if top == filled[-1][0]:
        error = InputError if len(filled) > 1 or has_number(filled[0][1]) else NoNumbers  # a header alone
        raise error(f"{path} holds no numbers in rows; line {top} is {filled[-1][1][:40]!r}")

    rows = _without_blank_lines(path, [line for line in content if line[0] > top], body)
    filled = [line for line in filled if line[0] > top]
    check_shape(path, (len(rows), body.width), len(text))  # a short spacer stands for a whole row
    cells = read_cells(path, filled, body.separator, body.width)
    if not any(map(str.strip, cells.flat)):
        raise NoNumbers(f"{path} holds no numbers")
    above = [line for line in lines if line[0] < filled[0][0] and not _SPACER.match(line[1])]
    header, used = find_header(path, above, body, cells, wanted)
    cells = cells[:, used]
    if header is None and (header := header_of_numbers(cells, used[0] in body.text_columns)):
        cells, rows, filled = cells[1:], rows[rows.index(filled[0]) + 1 :], filled[1:]
    _check_no_row_is_a_comment(path, [line for line in marked if line[0] > top], body, header)
    _check_commas_separate(path, [line for line in above[-1:] if line[0] == top], filled, body)

    spacers = np.array([_SPACER.match(text) is not None for _, text in rows])
    whole = np.full((len(rows), len(used)), "", object)
    whole[~spacers] = cells
    sought = set(map(spelling, wanted))
    ids = {0, *(place for place, name in enumerate(header or ()) if is_id_name(name) or spelling(name) in sought)}
    table = converted(path, whole, [position for position, _ in rows])
    return replace(table, columns=header, spacers=spacers, exact={place: whole[:, place].copy() for place in ids})


def _body(lines: Sequence[Line]) -> Body:
    upwards = dropwhile(lambda text: not has_number(text), (text for _, text in reversed(lines)))
    last = list(islice(takewhile(has_number, upwards), _LAST_ROWS)) or [lines[-1][1]]
    above = dropwhile(lambda text: not has_number(text), (text for _, text in reversed(lines)))
    separator = find_separator(last, next(dropwhile(has_number, above), ""))
    rows = [split(text, separator) for text in last]
    width = Counter(map(len, rows)).most_common(1)[0][0]
    columns = zip(*(fields for fields in rows if len(fields) == width), strict=True)
    texts = {place for place, column in enumerate(columns) if is_text(column)}
    return Body(separator, width, texts if len(texts) < width else set())


def _last_title(lines: Sequence[Line], body: Body, wanted: Sequence[Label]) -> int:
    """Return the number of the last line of words above the first complete row, or 0 if there is none."""
    top, names = 0, {spelling(name) for name in wanted if not is_number(str(name))}
    for position, text in lines:
        fields = split(text, body.separator)
        numbers, words = body.tally(fields)
        if not words and len(fields) == body.width and numbers >= min(2, body.width - len(body.text_columns)):
            break
        is_words = words > numbers and not is_number(fields[0])
        is_dashes = top and "-" in text and not text.strip("-,;|\t ")  # the units of pure numbers
        lacks_corner = not top and 0 in body.text_columns and len(fields) == body.width - 1  # as R writes a header
        is_words |= lacks_corner and (not has_number(text) or (all(map(is_number, fields)) and are_bins(fields)))
        if is_words or is_dashes or (words and names & set(map(spelling, fields))):
            top = position
    return top


def _without_blank_lines(path: Path, lines: Sequence[Line], body: Body) -> Sequence[Line]:
    """In a CSV file of one column, the blank lines between two values stay, as they are empty fields."""
    written = [place for place, (_, text) in enumerate(lines) if text.strip() or (text and body.separator == "\t")]
    is_one_column = body.width == 1 and ".csv" in path.name.lower()
    return lines[written[0] : written[-1] + 1] if is_one_column else [lines[place] for place in written]


def _check_no_row_is_a_comment(path: Path, lines: Sequence[Line], body: Body, header: Labels | None) -> None:
    """Refuse a line such as `#2,0.5`, which may be a row with the id #2 or a row that was commented out."""
    has_ids = 0 in body.text_columns or (header is not None and is_id_name(header[0]))
    for position, text in lines:
        first, *others = split(text[1:], body.separator)
        numbers, words = body.tally(["", *others])
        is_row = len(others) + 1 == body.width and numbers >= words and not is_id_name(first)
        if is_row and (has_ids or (header is not None and (first.isdecimal() or is_word(first)))):
            raise InputError(
                f"{path}, line {position}: is {text[0] + first[:40]!r} an id, or is the line a comment? Put an id in "
                f"double quotes, or a space after the {text[0]} of a comment"
            )


def _check_commas_separate(path: Path, title: Sequence[Line], rows: Sequence[Line], body: Body) -> None:
    """Refuse one column with decimal commas: two of whole numbers have two names, and no halves such as -0 or 05."""
    if body.separator == "," and all(re.fullmatch(r"-?\d+,\d+", text) for _, text in rows):
        has_one_name = any("," not in text for _, text in title)
        for position, text in rows:
            if has_one_name or re.search(r"^-0,|,0\d", text):
                raise InputError(
                    f"{path}, line {position}: is the comma in {text[:40]!r} a decimal mark? Write a point"
                )
