"""Tables of numbers in text files, however a spreadsheet, pandas, NumPy or Fortran wrote them."""

import codecs
import csv
import gzip
import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchdelfi.core.errors import InputError

_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_MISSING = {"", "na", "n/a", "null", "none"}
_INDEX_NAMES = {"", "index", "idx", "id", "row", "unnamed: 0"}
_COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]{3,5}[!?]))")  # a spreadsheet's #N/A or #DIV/0! is a damaged value

Line = tuple[int, str]  # its number, from one, and its text


@dataclass(frozen=True, eq=False)
class Table:
    values: np.ndarray
    names: tuple[str, ...] | None = None  # of the columns
    counted: bool = False  # whether the first column counts the rows, and so may be an index


def read_text(path: Path) -> str:
    try:
        content = path.read_bytes()
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("latin-1")
    if "\0" in text:
        raise InputError(f"{path} is not a text file, or is damaged")
    return text


def read_lines(path: Path) -> list[Line]:
    """The lines that are not blank."""
    lines = enumerate(re.split(r"\r\n|\r|\n", read_text(path).rstrip("\x1a")), 1)
    return [(number, text.strip(" \xa0\ufeff")) for number, text in lines if text.strip()]


def number(field: str) -> float | None:
    """A field's value, or None if it is not a number. A missing value is NaN.

    >>> number("1.0D-03"), number("2,5"), number("x")
    (0.001, 2.5, None)
    """
    text = field.strip().lower().replace("−", "-").replace(",", ".")
    if text in _MISSING:
        return np.nan
    try:
        return None if "_" in text else float(re.sub(r"(?<=[\d.])d(?=[-+\d])", "e", text))
    except ValueError:
        return None


def _fields(text: str, delimiter: str | None) -> list[str]:
    if delimiter is None and '"' not in text:
        return text.split()
    if delimiter is not None and '"' not in text:
        return text.split(delimiter)
    text = text if delimiter else text.replace("\t", " ").strip()
    try:
        return next(csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True))
    except csv.Error:
        return [text]


def _is_label(field: str) -> bool:
    """Text that names a row, and not a damaged number such as "0.3 km"."""
    return number(field) is None and not re.match(r"\W*\d+[.,]\d|#|.* \d+[.,]\d", field)


def _delimiter(text: str) -> str | None:
    for delimiter in (";", "\t", ","):
        fields = _fields(text, delimiter)
        aligned = delimiter == "\t" and ("\t\t" in text or text.startswith("\t") or ",\t" in text)
        if len(fields) > 1 and not aligned and not any(len(field.split()) > 1 for field in fields[1:]):
            return delimiter
    return None


def parse(path: Path, wanted: Sequence[str] = ()) -> Table:
    """Read a table. Of the lines above it, the header is the one with most `wanted` names, or else the last to fit."""
    lines = read_lines(path)
    content = [(n, text.partition(" #")[0]) for n, text in lines if not _COMMENT.match(text)]
    if not content:
        raise InputError(f"{path} holds no numbers")
    delimiter = _delimiter(content[-1][1])
    last = _fields(content[-1][1], delimiter)
    trailing = int(
        len(last) > 1 and all(text.rstrip(" ").endswith(delimiter or "\0") for _, text in content[-50:][1:] or content)
    )
    labelled = int(len(last) - trailing > 1 and all(_is_label(_fields(t, delimiter)[0]) for _, t in content[-2:]))
    start = _first_row(path, content, delimiter, len(last), labelled)
    rows = content[start:]
    width = len(_fields(rows[0][1], delimiter))
    values = np.stack([_row(path, line, delimiter, width, labelled) for line in rows])[:, : width - labelled - trailing]
    if delimiter != "," and any("," in text for _, text in rows):
        clash = next((n for n, text in rows if re.search(r"\d\.\d", text)), None)
        if clash is not None:
            raise InputError(f"{path}, line {clash}: the file has both decimal points and commas in its numbers")
    counted = values.shape[1] > 1 and len(values) > 1 and values[0, 0] in (0, 1) and (np.diff(values[:, 0]) == 1).all()
    above = [line for line in lines if line[0] < rows[0][0]]
    names = _header(path, above, delimiter, values.shape[1], labelled, bool(counted), wanted)
    if names and len(names) > 1 and names[0].lower() in _INDEX_NAMES and names[0] not in wanted:
        return Table(values[:, 1:], names[1:])
    return Table(values, names, bool(counted))


def _first_row(path: Path, content: list[Line], delimiter: str | None, width: int, labelled: int) -> int:
    """Skip titles and headers, but not a damaged first row."""
    for start, line in enumerate(content):
        fields = [field.strip() for field in _fields(line[1], delimiter)]
        numeric = [bool(field) and number(field) is not None for field in fields[labelled:]]
        if any(numeric) and all(number(field) is not None for field in fields[labelled:]):
            if labelled and len(fields) != width:
                continue
            positions = [str(i) for i in range(len(fields))]  # what pandas calls unnamed columns
            fractions = any(
                re.search(r"\d[.,]\d", f) for _, t in content[start + 1 :][:5] for f in _fields(t, delimiter)
            )
            unnamed = fields == ["", *positions[:-1]] or (fields == positions and len(fields) > 1 and fractions)
            return start + (unnamed and start + 1 < len(content))
        if len(fields) == width and 2 * sum(numeric) >= max(1, len(numeric)):
            _row(path, line, delimiter, width, labelled)
    raise InputError(f"{path}, line {content[-1][0]}: expected numbers, got {content[-1][1][:40]!r}")


def _row(path: Path, line: Line, delimiter: str | None, width: int, labelled: int) -> np.ndarray:
    fields = _fields(line[1], delimiter)
    if len(fields) != width:
        raise InputError(f"{path}, line {line[0]}: {len(fields)} values, but the first row has {width}")
    try:
        if "_" not in line[1]:
            return np.array(fields[labelled:], float)
    except ValueError:
        pass
    values = [number(field) for field in fields[labelled:]]
    if None in values:
        raise InputError(f"{path}, line {line[0]}: {fields[labelled + values.index(None)][:40]!r} is not a number")
    return np.array(values, float)


def _header(
    path: Path,
    above: list[Line],
    delimiter: str | None,
    width: int,
    labelled: int,
    counted: bool,
    wanted: Sequence[str],
) -> tuple[str, ...] | None:
    sought = {name.lower() for name in wanted}
    options = []
    for position, text in above:
        bare = text.lstrip("#% ")
        for split in dict.fromkeys([delimiter, ",", ";", "\t", None]):
            names = [name.strip(" '\t") for name in _fields(bare, split)]
            names = names[:-1] if len(names) > 1 and not names[-1] else names
            names = names[1:] if labelled and len(names) == width + 1 else names
            matches = len(sought & {name.lower() for name in names})
            if len(names) == width - 1 and counted and (matches or bare == text):
                names = ["", *names]
            if len(names) == width or (sought and matches == len(sought)):
                options.append((matches, len(names) == width, position, split == delimiter, names))
    if not options:
        plain = [line for line in above[-1:] if not _COMMENT.match(line[1]) and len(line[1].split()) == 1]
        if plain and delimiter == "," and width == 2:
            raise InputError(f"{path}, line {plain[0][0]}: one name over two values; are the commas decimal marks?")
        return None
    _, fits, position, _, names = max(options)
    if not fits:
        raise InputError(
            f"{path}, line {position}: the header has {len(names)} names, but the rows have {width} values"
        )
    return tuple(names)
