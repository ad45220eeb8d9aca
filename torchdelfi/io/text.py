"""From bytes to lines, and from a field to a number."""

import codecs
import math
import re
from pathlib import Path

from torchdelfi.core.errors import InputError
from torchdelfi.io.unpacking import decompressed, reading

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, with which it begins
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_MISSING = {"", "na", "n/a", "null", "none"}
_DOS_END_OF_FILE = "\x1a"

Line = tuple[int, str]  # its number, from one, and its text


def encoding_of(content: bytes) -> str:
    """By the byte-order mark, or by the zero byte that UTF-16 gives to a first character in ASCII."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    if b"\0" in content[:2]:
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def decoded(path: Path, content: bytes) -> str:
    try:
        text = content.decode(encoding_of(content))
    except UnicodeDecodeError:
        text = content.decode("latin-1")  # digits are the same in every code page
    if "\0" in text:
        raise InputError(f"{path} is not a text file, or is damaged")
    return text


def read_text(path: Path) -> str:
    with reading(path):
        content = decompressed(path)
        return decoded(path, path.read_bytes() if content is None else content)


def numbered_lines(text: str) -> list[Line]:
    """The lines that are not empty. Tabs stay, as they may stand around empty fields."""
    text = text.rstrip(_DOS_END_OF_FILE).replace("\r\n", "\n").replace("\r", "\n")
    lines = (line.strip(" \xa0\ufeff") for line in text.split("\n"))
    return [(position, line) for position, line in enumerate(lines, 1) if line.strip() or "\t" in line]


def read_lines(path: Path) -> list[Line]:
    """The lines that are not blank."""
    return [line for line in numbered_lines(read_text(path)) if line[1].strip()]


def number(field: str) -> float | None:
    """A field's value, or None if it is not a number. A missing value is NaN.

    Examples:
        >>> number("1.0D-03"), number("2,5"), number("x")
        (0.001, 2.5, None)
    """
    text = field.strip().lower().replace("−", "-").replace(",", ".")
    if text in _MISSING:
        return math.nan
    try:
        # Python would read 1_000 as a thousand.
        return None if "_" in text else float(re.sub(r"(?<=[\d.])d(?=[-+\d])", "e", text))
    except ValueError:
        return None
