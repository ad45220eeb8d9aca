"""Splitting text into records, and records into fields."""

import csv
import re
from collections.abc import Iterator, Sequence

from torchdelfi.io.text import Line, is_number

SEPARATORS = (";", "|", "\t", ",")  # a comma comes last, as it may be a decimal mark; None stands for white space
# A comment, or a line that goes on while a quoted field is open.
_RECORD = re.compile(r'^(?: *[#%].*|(?:[^"\n]++|(?<![^\s,;|])"(?:[^"]++|"")*+"(?![^\s,;|])|")*+)', re.MULTILINE)


def records(text: str) -> Iterator[Line]:
    """Yield the lines of a text, of which those within one pair of quotes count as one."""
    text = text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
    position = 1
    for record in _RECORD.findall(text) if '"' in text else text.split("\n"):
        yield position, record.strip(" \ufeff")
        position += 1 + record.count("\n")


def split(text: str, separator: str | None) -> list[str]:
    if '"' not in text:
        return text.split(separator)
    text = text if separator else text.replace("\t", " ").strip()
    try:
        return next(csv.reader([text], delimiter=separator or " ", skipinitialspace=True))
    except csv.Error:
        return [text]


def find_separator(rows: Sequence[str]) -> str | None:
    """Return the first of `SEPARATORS` that sets a number apart in at least half of the rows.

    Examples:
        >>> find_separator(["0,5;1,5"]), find_separator(["0.5,my run; again"]), find_separator(["0,5 1,5"])
        (';', ',', None)
    """
    for separator in SEPARATORS:
        if 2 * sum(_separates(separator, text) for text in rows) < len(rows):
            continue
        by_it, by_space = ({len(split(text, each)) for text in rows} for each in (separator, None))
        if separator != "\t" or len(by_it) == 1 or len(by_space) > 1:  # otherwise the tabs only align the columns
            return separator
    return None


def _separates(separator: str, text: str) -> bool:
    if separator not in text or len(fields := split(text, separator)) < 2 or not any(map(is_number, fields)):
        return False
    words = split(text, None)
    if separator == ",":  # between spaces, commas within numbers are decimal marks
        return len(words) < 2 or not all(is_number(word) for word in words if "," in word)
    if separator == "\t":  # not if it follows a comma, or stands among spaces that do the same job
        return ",\t" not in text and not (all(map(is_number, words[1:])) and any(map(_is_several_numbers, fields)))
    return True


def _is_several_numbers(field: str) -> bool:
    is_angle = re.fullmatch(r"[-+]?\d{1,3} \d\d \d\d(\.\d*)?", field.strip())  # in sexagesimal
    return len(words := field.split()) > 1 and all(map(is_number, words)) and not is_angle
