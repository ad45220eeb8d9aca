"""Finding the names of the columns among the titles, comments and units above a text table."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchdelfi.core.errors import InputError
from torchdelfi.data.labels import Label, shown, spelling
from torchdelfi.io.fields import DELIMITERS, is_number, split
from torchdelfi.io.index import is_monotonic
from torchdelfi.io.text import Line, number

_COMMENT_MARKS = "#% "
_INTRODUCTION = re.compile(r"(?:columns?|cols|fields|names)\s*[:=]\s*", re.IGNORECASE)
# One line of a list of the columns: "1 mass", "column 2: radius", "(3) age [Gyr]".
_LISTED = re.compile(r"(?:col(?:umn)?\.?\s*)?[(\[]?(\d{1,6})[\s:.=)\]-]+([^\s,;:]+)", re.IGNORECASE)
# As CLASS heads its columns: "1:k (h/Mpc)   2:P (Mpc/h)^3".
_NUMBERED = re.compile(r"(?<!\S)(?=\d{1,4}:\D)")
# Words that are common in a title, and that nobody gives to a column.
_TITLE_WORDS = re.compile(
    r"the|of|for|from|with|and|by|my|our|hypercube|samples|simulat(ed|ions)|param(eter)?s|observed|results|generated"
)
_SHORTEST_SENTENCE = 3  # words; "Mass radius" may well be a header


@dataclass(frozen=True)
class Body:
    """What the rows of a table say about its header."""

    delimiter: str | None
    width: int  # fields in a row
    used: Sequence[int]  # the places of those that are no padding
    labelled: bool  # whether the first of them labels the rows, and so may lack a name


class _Candidate(NamedTuple):
    """One way to read one line as the header. The greatest is taken, so the order of these fields matters."""

    matches: int  # how many of the wanted names it has
    fits: bool
    looks_like_names: bool
    has_delimiter_of_rows: bool
    position: int
    names: tuple[str, ...]


def find_header(path: Path, above: Sequence[Line], body: Body, wanted: Sequence[Label]) -> tuple[str, ...] | None:
    """A name for each field of a row, or for each that is used; None if nothing above the table names its columns."""
    if above and (numbered := _numbered_names(above[-1][1], body)):
        return numbered
    sought = {spelling(name) for name in wanted}
    best = max((candidate for line in above for candidate in _candidates(line, body, sought)), default=None)
    listed = _listed_names(above, body)
    if listed and (best is None or not best.fits or best.matches <= len(sought & set(map(spelling, listed)))):
        return listed
    if best is None:
        _check_no_names_are_missed(path, above, body, wanted)
        return None
    if not best.fits:
        counts = f"the header has {len(best.names)} names, but the rows have {len(body.used)} values"
        raise InputError(f"{path}, line {best.position}: {counts}")
    return best.names


def _candidates(line: Line, body: Body, sought: set[str]) -> Iterator[_Candidate]:
    position, text = line
    bare = text.lstrip(_COMMENT_MARKS)
    is_comment = bare != text
    bare = bare[introduction.end() :] if (introduction := _INTRODUCTION.match(bare)) else bare
    for delimiter in dict.fromkeys([body.delimiter, *DELIMITERS, None]):
        names = [name.strip(" '\t\xa0") for name in split(bare, delimiter)]
        matches = len(sought & set(map(spelling, names)))
        if delimiter == body.delimiter and _is_field_for_field(names, body):
            fits, over_values = True, [names[place] for place in body.used]
        else:  # it is padded otherwise than the rows are
            names = [name for place, name in enumerate(names) if name or (place == 0 and body.labelled)]
            if len(names) == len(body.used) - 1 and body.labelled and (matches or not is_comment):
                names.insert(0, "")  # R writes no name over the labels of the rows
            fits, over_values = len(names) == len(body.used), names
        if matches == 0 and not (fits and any(names) and _could_be_names(over_values, delimiter, body)):
            continue
        if fits or matches == len(sought):
            are_units = len(set(over_values)) < len(over_values) or any(name[:1] in ("[", "(") for name in over_values)
            looks_like_names = not are_units and not all(map(is_number, over_values))
            yield _Candidate(matches, fits, looks_like_names, delimiter == body.delimiter, position, tuple(names))


def _is_field_for_field(names: Sequence[str], body: Body) -> bool:
    """Whether each name stands over its column. An empty last one may be padding: of tabs, or after a title."""
    if len(names) != body.width:
        return False
    return bool(names[body.used[-1]]) or (body.delimiter != "\t" and sum(map(bool, names)) > 1)


def _could_be_names(names: Sequence[str], delimiter: str | None, body: Body) -> bool:
    """Whether these may head the columns, though none is a name that is wanted."""
    if all(map(is_number, names)):  # the places of bins, or else a row that was commented out
        return len(names) > 1 and is_monotonic(np.array([number(name) for name in names]))
    words = " ".join(names).split()
    is_split_like_prose = delimiter is None or delimiter != body.delimiter or len(words) > len(names)
    return not (is_split_like_prose and _is_prose(words))


def _is_prose(words: Sequence[str]) -> bool:
    """Whether words read as a title. When in doubt they are names, which are then matched or refused.

    Examples:
        >>> _is_prose("Latin hypercube design".split()), _is_prose("mass radius spin".split())
        (True, False)
    """
    if not words or not all(re.fullmatch(r"[^\W\d_]+[.,:]?|[\d.,:/-]+", word) for word in words):
        return False
    if any(_TITLE_WORDS.fullmatch(word.lower()) for word in words) or words[0].endswith(":"):
        return True
    if any(word[0].isdigit() for word in words):  # a date or a count
        return True
    is_sentence_case = words[0].istitle() and all(word.islower() for word in words[1:])
    has_symbols = any(len(word) <= 2 and word.isalpha() for word in words)  # such as h or ns
    return len(words) >= _SHORTEST_SENTENCE and is_sentence_case and not has_symbols


def _numbered_names(line: str, body: Body) -> tuple[str, ...] | None:
    """The names with their numbers, if the line numbers every column."""
    names = tuple(filter(None, (name.strip() for name in _NUMBERED.split(line.lstrip(_COMMENT_MARKS)))))
    numbers = [name.partition(":")[0] for name in names]
    return names if numbers == [str(place + 1) for place in range(len(body.used))] else None


def _listed_names(above: Sequence[Line], body: Body) -> tuple[str, ...] | None:
    """The names, if the lines list every column once, with its number."""
    entries = [match for _, text in above if (match := _LISTED.match(text.lstrip(_COMMENT_MARKS)))]
    listed = sorted((int(match[1]), match[2]) for match in entries if not is_number(match[2]))
    numbers, count = [place for place, _ in listed], len(body.used)
    is_complete = count > 1 and numbers in (list(range(count)), list(range(1, count + 1)))
    return tuple(name for _, name in listed) if is_complete else None


def _check_no_names_are_missed(path: Path, above: Sequence[Line], body: Body, wanted: Sequence[Label]) -> None:
    """Columns without a header go by position, unless the lines above them speak against that."""
    words = [spelling(word.strip(".")) for _, text in above for word in re.split(r"""[\s,;:=|#%'"()\[\]]+""", text)]
    names = [spelling(name) for name in wanted if not is_number(str(name))]
    known = set(names)
    mentioned = list(dict.fromkeys(word for word in words if word in known))
    if mentioned != sorted(mentioned, key=names.index):
        raise InputError(
            f"{path} has the names {shown(mentioned)} above its table, in another order and not as a header; "
            "put one line above the first row, with a name for each column"
        )
    if above and body.delimiter == "," and body.width == 2:
        position, text = above[-1]
        if text[0] not in _COMMENT_MARKS and len(text.split()) == 1 and "," not in text:
            raise InputError(f"{path}, line {position}: one name over two values; are the commas decimal marks?")
