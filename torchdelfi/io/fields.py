"""Splitting the lines of a text table into fields."""

import csv
import re
from collections import Counter
from collections.abc import Sequence

from torchdelfi.io.text import number

# A comma comes last, as it may be a decimal mark between the others. None stands for any white space.
DELIMITERS = (";", "|", "\t", ",")


def split(text: str, delimiter: str | None) -> list[str]:
    if '"' not in text:
        return text.split(delimiter)
    text = text if delimiter else text.replace("\t", " ").strip()
    try:
        return next(csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True))
    except csv.Error:
        return [text]


def is_number(field: str) -> bool:
    return bool(field.strip()) and number(field) is not None


def is_word(field: str) -> bool:
    """Whether a field is meant as text, and is no damaged number such as "0.3 km" or "#DIV/0!"."""
    return number(field) is None and not re.match(r"\W*\d+[.,]\d|#|.* \d+[.,]\d", field.strip())


def commonest_width(rows: Sequence[str], delimiter: str | None) -> int:
    """Of two that are as common, the one further down, as titles stand at the top."""
    return Counter(len(split(text, delimiter)) for text in reversed(rows)).most_common(1)[0][0]


def find_delimiter(rows: Sequence[str]) -> str | None:
    """The delimiter of some lines from the end of a table.

    Examples:
        >>> find_delimiter(["0,5;1,5"]), find_delimiter(["0.5,my run"]), find_delimiter(["0,5 1,5"])
        (';', ',', None)
    """
    for delimiter in DELIMITERS:
        if commonest_width(rows, delimiter) == 1 or any(map(_is_several_numbers, split(rows[-1], delimiter))):
            continue
        if delimiter != "\t" or not _tabs_only_align(rows):
            return delimiter
    return None


def _is_several_numbers(field: str) -> bool:
    words = field.split()
    return len(words) > 1 and all(map(is_number, words))


def _tabs_only_align(rows: Sequence[str]) -> bool:
    """Whether tabs are padding, after commas or in varying numbers. Otherwise two in a row enclose an empty field."""
    by_tabs, by_space = ({len(split(text, delimiter)) for text in rows} for delimiter in ("\t", None))
    return ",\t" in rows[-1] or (len(by_tabs) > 1 and len(by_space) == 1)
