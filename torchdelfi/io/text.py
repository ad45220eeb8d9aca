"""From bytes to text, and from a field to a number."""

import math
import re
from collections.abc import Collection
from pathlib import Path

from charset_normalizer import from_bytes

from torchdelfi.core.errors import InputError
from torchdelfi.io.unpacking import decompressed, reading

_ENCODINGS = ["utf_32", "utf_16", "utf_8", "cp1252"]  # the first two only after a byte-order mark
_MISSING = {"", "na", "n/a", "null", "none", "--"}
_NUMBER = re.compile(r"[-+]?(([0-9]+(\.[0-9]*|,[0-9]+)?|\.[0-9]+)(e[-+]?[0-9]+)?|inf(inity)?|nan)")
# Fortran writes 1.0D3 or 1D-03, and leaves the letter out of 1.0-100. A bare 3d2 is a name.
_FORTRAN_EXPONENT = re.compile(r"(\.\d*|\d(?=d[-+]))d|(\.\d+)(?=[-+]\d{3}$)")
SPREADSHEET_ERROR = r"#(N/A|[A-Z/0]{3,5}[!?])"
_DAMAGED_NUMBER = re.compile(rf"\W*\d+[.,]\d+($|[\s%])|.* \d+[.,]\d|{SPREADSHEET_ERROR}")
WORD = re.compile(r'[^\s,;|"]+')  # a field, whatever the separator is

Line = tuple[int, str]  # its number, from one, and its text


def decoded(path: Path, content: bytes) -> str:
    """Return a file's text, in the first of `_ENCODINGS` in which it is valid."""
    # A table is no prose, so the library's scores must not decide: by those, UTF-8's Ω is often cp1252's Î©.
    matches = from_bytes(content, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False)
    match = min(matches, key=lambda each: _ENCODINGS.index(each.encoding), default=None)
    if match is None or "\0" in str(match):
        raise InputError(f"{path} is not a text file, or is damaged; if it is text, save it as UTF-8")
    return str(match)


def read_text(path: Path) -> str:
    with reading(path):
        content = decompressed(path)
        return decoded(path, path.read_bytes() if content is None else content)


def number(field: str) -> float | None:
    """Return a field's value, or None if it is not a number. A missing value is NaN.

    Examples:
        >>> number("1.0D-03"), number("2,5"), number("3d2")
        (0.001, 2.5, None)
    """
    text = field.strip().lower().replace("−", "-")
    if text in _MISSING:
        return math.nan
    if _NUMBER.fullmatch(text) or _NUMBER.fullmatch(text := _FORTRAN_EXPONENT.sub(r"\1\2e", text)):
        return float(text.replace(",", "."))
    return None


def is_number(field: str) -> bool:
    """Whether a field is a number, or a mark for a missing one such as NA. An empty field is neither."""
    return bool(field.strip()) and number(field) is not None


def is_word(field: str) -> bool:
    """Whether a field is meant as text, and is no damaged number such as "0.3 km", "#DIV/0!" or "****"."""
    return number(field) is None and any(map(str.isalnum, field)) and not _DAMAGED_NUMBER.match(field.strip())


def has_number(line: str) -> bool:
    return any(is_number(word[0]) for word in WORD.finditer(line))


def is_text(column: Collection[str]) -> bool:
    """Whether a column has more words than numbers, so that one damaged value does not make it text."""
    others = [field for field in column if not _NUMBER.fullmatch(field)]
    return bool(others) and sum(map(is_word, others)) > sum(map(is_number, column))
