"""Finding the names of the columns among the titles, comments and units above a text table.

The header is a line with a name for each column, or a numbered list of them. Of several, it is the one with most of the
names that the caller wants. A line that has none of those, and reads as a sentence, is a title.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchdelfi.core.errors import InputError
from torchdelfi.data.labels import Label, Labels, are_positions, is_id_name, shown, spelling
from torchdelfi.io.fields import SEPARATORS, split
from torchdelfi.io.text import WORD, Line, is_number, is_word, number

_MARKS = "#% "
_INTRODUCTION = re.compile(r"(?i)^[#% ]*((columns?|cols|fields|names)\s*[:=]\s*)?| # .*")
_LISTED = re.compile(r"(?i)[#% ]*(?:col(?:umn)?\.?\s*)?[(\[]?(\d{1,6})[\s:.=)\]-]+([^\s,;:]+)")  # "column 2: radius"
_NUMBERED = re.compile(r"(?<!\S)(?=\d{1,4}:\D)")  # as CLASS heads its columns: "1:k (h/Mpc)   2:P (Mpc/h)^3"
_FAILURE = re.compile(r"(?i)err(or)?|fail(ed|ure)?|bad|missing|invalid|unknown|masked")  # and so no unit
_TITLE_WORD = re.compile(  # common in a title, and never the name of a column
    r"(?i)the|of|for|from|with|and|by|my|our|hypercube|samples|simulat(ed|ions)|param(eter)?s|observed|results|generated"
)


class Body(NamedTuple):
    """What the last rows of a table show."""

    separator: str | None
    width: int  # fields in a row
    text_columns: set[int]

    def tally(self, fields: Sequence[str]) -> tuple[int, int]:
        """Count the numbers and the words outside the columns of text."""
        values = [field for place, field in enumerate(fields) if place not in self.text_columns]
        return sum(map(is_number, values)), sum(map(is_word, values))


class _Candidate(NamedTuple):
    """One way to read the lines above a table. The greatest is taken, so the order of these fields matters."""

    matches: tuple[int, int]  # how many of its names are wanted, and how many begin with one that is
    fits: bool
    is_distinct: bool  # as names are, and units or numbers are not
    has_separator_of_rows: bool
    rank: tuple[int, int]  # a list; the first line that is no comment, as units follow it; the last comment
    position: int
    names: list[str]


def find_header(
    path: Path, above: Sequence[Line], body: Body, cells: np.ndarray, wanted: Sequence[Label]
) -> tuple[Labels | None, list[int]]:
    """Return the names of the columns, if there are any, and their places: all but padding that has no name."""
    filled = [place for place, column in enumerate(cells.T) if any(map(str.strip, column))]
    used = filled if body.separator == "\t" else list(range(filled[0], filled[-1] + 1))  # tabs may only align
    is_labelled = used[0] in body.text_columns or _are_labels(cells[:, used[0]])
    sought = set(map(spelling, wanted))
    best = max(_candidates(above, body, used, is_labelled, sought), default=None)
    if best is None:
        _check_no_names_are_missed(path, above, wanted)
        return None, used
    if not best.fits:
        counts = f"the header has {len(best.names)} names, but the rows have {len(used)} values"
        raise InputError(f"{path}, line {best.position}: {counts}")
    below = [line for line in above if line[0] > best.position and line[1][0] not in _MARKS]
    for place, (position, text) in enumerate(below):  # one line of units may follow, and no row is lost as that
        fields = [field.strip() for field in split(text, body.separator)]
        has_label = 0 in body.text_columns and fields[0] != best.names[0] and fields[0][:1].isalnum()
        is_row = has_label or any(is_number(field) or _FAILURE.fullmatch(field) for field in fields)
        if place or is_row or (body.separator and len(fields) != body.width):
            raise InputError(f"{path}, line {position}: expected a row of {body.width} values, got {text[:40]!r}")
    if len(best.names) != body.width:
        return tuple(best.names), used
    used = sorted({*filled, *(place for place, name in enumerate(best.names) if name)})
    return tuple(best.names[place] for place in used), used


def header_of_numbers(cells: np.ndarray, has_text_labels: bool) -> Labels | None:
    """Return the first row, if it is what pandas writes for columns that have no names or are named by numbers."""
    corner, *names = first = tuple(field.strip() for field in cells[0])
    if min(cells.shape) < 2 or (is_number(corner) and not are_positions(first)) or not all(map(is_number, names)):
        return None
    if is_number(corner):
        return tuple(range(len(first))) if any(re.search(r"\d[.,]\d", field) for field in cells[1:].flat) else None
    heads_bins = not has_text_labels and corner.replace("_", "").isalpha() and are_bins(names)
    is_corner = not corner or is_id_name(corner) or heads_bins
    return first if is_corner and (has_text_labels or _are_labels(cells[1:, 0])) else None


def _are_labels(column: np.ndarray) -> bool:
    return all(field.strip().isdecimal() for field in column) and len(set(column)) == len(column)


def are_bins(names: Sequence[str]) -> bool:
    """Whether numbers rise, as the places of bins do, and a row of values seldom does."""
    return len(names) > 1 and bool((np.diff(np.array([number(name) for name in names])) > 0).all())


def _candidates(
    above: Sequence[Line], body: Body, used: Sequence[int], is_labelled: bool, sought: set[str]
) -> Iterator[_Candidate]:
    def matches(names: Sequence[str]) -> tuple[int, int]:
        spellings, prefixes = set(map(spelling, names)), tuple(f"{name}_" for name in sought)
        return len(sought & spellings), sum(name.startswith(prefixes) for name in spellings)

    for listed in _lists(above, len(used)):
        yield _Candidate(matches([*listed, *" ".join(listed).split()]), True, True, True, (2, 0), above[-1][0], listed)
    for (position, text), own in product(above, dict.fromkeys([body.separator, *SEPARATORS, None])):
        is_comment, bare = text[0] in _MARKS, _INTRODUCTION.sub("", text)
        if own is not None and own not in bare:
            continue
        names = [name.strip(" '\t") for name in split(bare, own)]
        is_aligned = own == body.separator and len(names) == body.width
        if not is_aligned or not (names[used[-1]] or (own != "\t" and sum(map(bool, names)) > 1)):  # other padding
            names = list(filter(None, names))
            if len(names) == len(used) - 1 and is_labelled and (any(matches(names)) or not is_comment):
                names.insert(0, "")  # R writes no name over the labels of the rows
            is_aligned = False
        fits, given = is_aligned or len(names) == len(used), list(filter(None, names))
        are_numbers = all(map(is_number, given))  # the places of bins, or else a row that was commented out
        is_title = not are_bins(given) if are_numbers else not (is_aligned and own) and _is_prose(WORD.findall(bare))
        is_meant = not is_title and (fits or (own and own == body.separator and not is_comment and len(given) > 1))
        if is_meant or (fits and any(matches(names))) or matches(names)[0] == len(sought) > 0:
            is_distinct = len(set(given)) == len(given) and not are_numbers and not any(n[0] in "[(" for n in given)
            rank = (0, position) if is_comment else (1, -position)
            yield _Candidate(matches(names), fits, is_distinct, own == body.separator, rank, position, names)


def _is_prose(words: Sequence[str]) -> bool:
    """Whether words read as a title. When in doubt they are names, which are then matched or refused.

    Examples:
        >>> _is_prose("Latin hypercube design".split()), _is_prose("mass radius spin".split())
        (True, False)
    """
    if not words or not all(re.fullmatch(r"[^\W\d_]+[.:]?|[\d.:/-]+", word) for word in words):
        return False
    if words[0].endswith(":") or any(word[0].isdigit() or _TITLE_WORD.fullmatch(word) for word in words):
        return True
    is_sentence_case = words[0].istitle() and all(word.islower() for word in words[1:])
    return len(words) > 2 and is_sentence_case and min(map(len, words)) > 2  # no symbol such as h or ns


def _lists(above: Sequence[Line], count: int) -> Iterator[list[str]]:
    """Yield the names, if the last line or the lines together give every column once, with its number."""
    pieces = _NUMBERED.split(above[-1][1].lstrip(_MARKS))[1:] if above else []
    in_one_line = [(int(piece.partition(":")[0]), piece.strip()) for piece in pieces]
    found = (_LISTED.match(text) for _, text in above)
    in_lines = sorted((int(match[1]), match[2]) for match in found if match and not is_number(match[2]))
    for entries in (in_one_line, in_lines if count > 1 else []):
        if [place for place, _ in entries] in (list(range(count)), list(range(1, count + 1))):
            yield [name for _, name in entries]


def _check_no_names_are_missed(path: Path, above: Sequence[Line], wanted: Sequence[Label]) -> None:
    """Columns without a header go by position, unless the lines above them speak against that."""
    words = [spelling(word.strip(".")) for _, text in above for word in re.split(r"""[\s,;:=|#%'"()\[\]]+""", text)]
    names = [spelling(name) for name in wanted if not is_number(str(name))]
    mentioned = list(dict.fromkeys(filter(set(names).__contains__, words)))
    if mentioned != sorted(mentioned, key=names.index):
        raise InputError(
            f"{path} has the names {shown(mentioned)} above its table, in another order and not as a header; "
            "put one line above the first row, with a name for each column"
        )
