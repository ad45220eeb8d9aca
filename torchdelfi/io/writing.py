"""Named columns as the bytes of a CSV, Parquet or FITS table."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from torchdelfi.core.errors import InputError
from torchdelfi.io.extras import imported

_SUFFIXES = (".csv", ".parquet", ".fits", ".fit")


def table_bytes(path: Path, columns: Mapping[str, np.ndarray]) -> bytes:
    """In the format that the suffix of `path` names."""
    suffix, buffer = path.suffix.lower(), io.BytesIO()
    if suffix not in _SUFFIXES:
        raise InputError(f"the name {path.name} must end in one of {', '.join(_SUFFIXES)}, which says how to write it")
    if suffix == ".parquet":
        imported("pyarrow.parquet", path).write_table(imported("pyarrow", path).table(dict(columns)), buffer)
    elif suffix == ".csv":
        text = io.TextIOWrapper(buffer, "utf-8", newline="", write_through=True)
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*columns.values(), strict=True))
        text.detach()
    else:
        if foreign := [name for name in columns if not name.isascii()]:
            raise InputError(f"FITS cannot hold the column name {foreign[0]!r}; write CSV or Parquet")
        plain = {name: np.char.encode(each) if each.dtype.kind == "U" else each for name, each in columns.items()}
        imported("astropy.table", path).Table(plain).write(buffer, format="fits")
    return buffer.getvalue()
