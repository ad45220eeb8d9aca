"""Splitting text into records, and records into fields."""

import csv
import re
from collections.abc import Iterator, Sequence

from torchdelfi.io.text import Line, has_number, is_number

SEPARATORS = (";", "|", "\t", ",")  # a comma comes last, as it may be a decimal mark; None stands for white space
# A comment, or a line that goes on while a quoted field is open.
_RECORD = re.compile(r'^(?: *[#%].*|(?:[^"\n]++|(?<![^\s,;|])"(?:[^"]++|"")*+"(?![^\s,;|])|")*+)', re.MULTILINE)
_SEXAGESIMAL = re.compile(r"[-+]?\d{1,3} \d\d \d\d(\.\d*)?")


def records(text: str) -> Iterator[Line]:
    """Yield the lines of a text, without a comment that follows a number. Lines within quotes count as one."""
    text = text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
    position = 1
    for record in _RECORD.findall(text) if '"' in text else text.split("\n"):
        mark = _comment_mark(record)
        row = record[: mark.start()] if mark else record
        fields = re.split(r"[,;|\t]", row) if mark and row.count('"') % 2 == 0 else [""]
        has_comment = is_number(fields[-1]) or (len(fields) == 1 and has_number(fields[0]))
        yield position, (row if has_comment else record).strip(" \ufeff")
        position += 1 + record.count("\n")


def _comment_mark(record: str) -> re.Match[str] | None:
    """Find a ` #` that may begin a comment. Between separators, one before a digit is in a name, as in NGC 104 #3."""
    if " #" not in record:
        return None
    return re.search(r" #(?!\d)" if re.search(r"[,;|\t]", record) else " #", record)


def split(text: str, separator: str | None) -> list[str]:
    if '"' not in text:
        return text.split(separator)
    text = text if separator else text.replace("\t", " ").strip()
    try:
        return next(csv.reader([text], delimiter=separator or " ", skipinitialspace=True))
    except csv.Error:
        return [text]


def find_separator(rows: Sequence[str], title: str = "") -> str | None:
    """Return the first of `SEPARATORS` that sets a number apart in at least half of the rows.

    One that also gives the line of words above them, `title`, as many fields as the rows have goes before the others.

    Examples:
        >>> find_separator(["0,5;1,5"]), find_separator(["0.5,my run; again"]), find_separator(["0,5 1,5"])
        (';', ',', None)
    """
    options = [each for each in SEPARATORS if 2 * sum(_separates(each, row) for row in rows) >= len(rows)]
    found = min(options, key=lambda each: len(split(title, each)) != len(split(rows[0], each)), default=None)
    if found == "\t" and len({row.count("\t") for row in rows}) > 1 and len({len(row.split()) for row in rows}) == 1:
        return None  # the tabs only align the columns
    return found


def _separates(separator: str, text: str) -> bool:
    if separator not in text or len(fields := split(text, separator)) < 2 or not any(map(is_number, fields)):
        return False
    if separator == ",":  # between spaces, commas within numbers are decimal marks
        return len(words := split(text, None)) < 2 or not all(is_number(word) for word in words if "," in word)
    if separator == "\t":  # not if it follows a comma, or if spaces separate numbers too
        spaced = (field.split() for field in fields if " " in field.strip() and not _SEXAGESIMAL.fullmatch(field))
        return ",\t" not in text and not any(all(map(is_number, words)) for words in spaced)
    return True
