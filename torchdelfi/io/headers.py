"""Finding the names of the columns among the titles, comments and units above a text table.

The header is a line with a name for each column, or a numbered list of them. Of several, it is the one with most of the
names that the caller wants. A line that has none of those, and reads as a sentence, is a title.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchdelfi.core.errors import InputError
from torchdelfi.data.labels import Label, shown, spelling
from torchdelfi.io.fields import SEPARATORS, split
from torchdelfi.io.text import Line, is_number, number

_COMMENT_MARKS = "#% "
_INTRODUCTION = re.compile(r"^(?:columns?|cols|fields|names)\s*[:=]\s*", re.IGNORECASE)
# One line of a list of the columns: "1 mass", "column 2: radius", "(3) age [Gyr]".
_LISTED = re.compile(r"(?:col(?:umn)?\.?\s*)?[(\[]?(\d{1,6})[\s:.=)\]-]+([^\s,;:]+)", re.IGNORECASE)
# As CLASS heads its columns: "1:k (h/Mpc)   2:P (Mpc/h)^3".
_NUMBERED = re.compile(r"(?<!\S)(?=\d{1,4}:\D)")
_WORDS = re.compile(r"[^\s,;|]+")
_FAILURE = re.compile(r"err(or)?|fail(ed|ure)?|bad|missing|invalid|unknown|masked", re.IGNORECASE)  # and so no unit
# Words that are common in a title, and that nobody gives to a column.
_TITLE_WORDS = re.compile(
    r"the|of|for|from|with|and|by|my|our|hypercube|samples|simulat(ed|ions)|param(eter)?s|observed|results|generated"
)


@dataclass(frozen=True)
class Body:
    """What the rows of a table say about its header."""

    separator: str | None
    width: int  # fields in a row
    used: Sequence[int]  # the places of those that are no padding
    labelled: bool  # whether the first of them may label the rows, and so lack a name
    has_text_labels: bool
    spare_names: int  # that the header may have beyond the last column


class _Candidate(NamedTuple):
    """One way to read one line as the header. The greatest is taken, so the order of these fields matters."""

    matches: tuple[int, int]  # how many of its names are wanted, and how many begin with one that is
    fits: bool
    looks_like_names: bool  # rather than units or numbers
    has_separator_of_rows: bool
    rank: tuple[bool, int]  # the first line that is no comment, as units follow it; or else the last comment
    position: int
    names: tuple[str, ...]


def find_header(path: Path, above: Sequence[Line], body: Body, wanted: Sequence[Label]) -> tuple[str, ...] | None:
    """Return a name for each field of a row, or for each that is used; None if no line names the columns."""
    if not above:
        return None
    if numbered := _numbered_names(above[-1][1], body):
        return numbered
    sought = {spelling(name) for name in wanted}
    best = max((candidate for line in above for candidate in _candidates(line, body, sought)), default=None)
    listed = _listed_names(above, body)
    if listed and (best is None or not best.fits or best.matches[0] <= len(sought & set(map(spelling, listed)))):
        return listed
    if best is None:
        _check_no_names_are_missed(path, above, body, wanted)
        return None
    if not best.fits:
        counts = f"the header has {len(best.names)} names, but the rows have {len(body.used)} values"
        raise InputError(f"{path}, line {best.position}: {counts}")
    below = [line for line in above if line[0] > best.position and line[1][0] not in _COMMENT_MARKS]
    for place, (position, text) in enumerate(below):  # no row is lost as a line of units
        fields = split(text, body.separator)
        has_label = body.has_text_labels and fields[0].strip() != best.names[0] and re.match(r"\w", fields[0].strip())
        is_row = has_label or any(is_number(field) or _FAILURE.fullmatch(field.strip()) for field in fields)
        if place or is_row or (body.separator and len(fields) != body.width):
            raise InputError(f"{path}, line {position}: expected a row of {body.width} values, got {text[:40]!r}")
    return best.names


def _candidates(line: Line, body: Body, sought: set[str]) -> Iterator[_Candidate]:
    position, text = line
    is_comment, prefixes = text[0] in _COMMENT_MARKS, tuple(f"{name}_" for name in sought)
    bare = _INTRODUCTION.sub("", text.lstrip(_COMMENT_MARKS)).partition(" # ")[0]
    for separator in dict.fromkeys([body.separator, *(each for each in SEPARATORS if each in bare), None]):
        names = [name.strip(" '\t") for name in split(bare, separator)]
        spellings = set(map(spelling, names))
        matches = len(sought & spellings), sum(name.startswith(prefixes) for name in spellings)
        if separator == body.separator and _is_field_for_field(names, body):
            fits, over_values = True, [names[place] for place in body.used]
        else:  # it is padded otherwise than the rows are
            names = [name for place, name in enumerate(names) if name or (place == 0 and body.labelled)]
            if len(names) == len(body.used) - 1 and body.labelled and (any(matches) or not is_comment):
                names.insert(0, "")  # R writes no name over the labels of the rows
            names = names[: max(len(body.used), len(names) - body.spare_names)]
            fits, over_values = len(names) == len(body.used), names
        is_header = fits and any(names) and (any(matches) or _could_be_names(over_values, separator, body))
        is_row_of_words = separator and separator == body.separator and not is_comment and len(names) > 1
        if (
            is_header
            or matches[0] == len(sought) > 0
            or (is_row_of_words and not fits and not _is_prose(_WORDS.findall(bare)))
        ):
            are_units = len(set(over_values)) < len(over_values) or any(name[:1] in ("[", "(") for name in over_values)
            looks_like_names = not are_units and not all(map(is_number, over_values))
            rank = not is_comment, position if is_comment else -position
            yield _Candidate(matches, fits, looks_like_names, separator == body.separator, rank, position, tuple(names))


def _is_field_for_field(names: Sequence[str], body: Body) -> bool:
    """Whether each name stands over its column. An empty last one may be padding: of tabs, or after a title."""
    if len(names) != body.width:
        return False
    return bool(names[body.used[-1]]) or (body.separator != "\t" and sum(map(bool, names)) > 1)


def _could_be_names(names: Sequence[str], separator: str | None, body: Body) -> bool:
    """Whether these may head the columns, though none is a name that is wanted."""
    if all(map(is_number, names)):  # the places of bins, or else a row that was commented out
        steps = np.diff(np.array([number(name) for name in names]))
        return len(names) > 1 and bool((steps > 0).all() or (steps < 0).all())
    words = " ".join(names).split()
    is_split_like_prose = separator is None or separator != body.separator or len(words) > len(names)
    return not (is_split_like_prose and _is_prose(words))


def _is_prose(words: Sequence[str]) -> bool:
    """Whether words read as a title. When in doubt they are names, which are then matched or refused.

    Examples:
        >>> _is_prose("Latin hypercube design".split()), _is_prose("mass radius spin".split())
        (True, False)
    """
    if not words or not all(re.fullmatch(r"[^\W\d_]+[.,:]?|[\d.,:/-]+", word) for word in words):
        return False
    if words[0].endswith(":") or any(word[0].isdigit() or _TITLE_WORDS.fullmatch(word.lower()) for word in words):
        return True
    is_sentence_case = words[0].istitle() and all(word.islower() for word in words[1:])
    return len(words) > 2 and is_sentence_case and min(map(len, words)) > 2  # no symbol such as h or ns


def _numbered_names(line: str, body: Body) -> tuple[str, ...] | None:
    """Return the names with their numbers, if the line numbers every column."""
    names = tuple(filter(None, (name.strip() for name in _NUMBERED.split(line.lstrip(_COMMENT_MARKS)))))
    numbers = [name.partition(":")[0] for name in names]
    return names if numbers == [str(place + 1) for place in range(len(body.used))] else None


def _listed_names(above: Sequence[Line], body: Body) -> tuple[str, ...] | None:
    """Return the names, if the lines list every column once, with its number."""
    entries = [match for _, text in above if (match := _LISTED.match(text.lstrip(_COMMENT_MARKS)))]
    listed = sorted((int(match[1]), match[2]) for match in entries if not is_number(match[2]))
    numbers, count = [place for place, _ in listed], len(body.used)
    is_complete = count > 1 and numbers in (list(range(count)), list(range(1, count + 1)))
    return tuple(name for _, name in listed) if is_complete else None


def _check_no_names_are_missed(path: Path, above: Sequence[Line], body: Body, wanted: Sequence[Label]) -> None:
    """Columns without a header go by position, unless the lines above them speak against that."""
    words = [spelling(word.strip(".")) for _, text in above for word in re.split(r"""[\s,;:=|#%'"()\[\]]+""", text)]
    names = [spelling(name) for name in wanted if not is_number(str(name))]
    mentioned = list(dict.fromkeys(filter(set(names).__contains__, words)))
    if mentioned != sorted(mentioned, key=names.index):
        raise InputError(
            f"{path} has the names {shown(mentioned)} above its table, in another order and not as a header; "
            "put one line above the first row, with a name for each column"
        )
    position, text = above[-1]
    if body.separator == "," and body.width == 2 and re.fullmatch(r"[^#%\s,][^\s,]*", text):
        raise InputError(f"{path}, line {position}: one name over two values; are the commas decimal marks?")
