"""Parameters, data and observations from .npy, .npz, HDF5 and text files. Nothing is ever unpickled."""

import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from torchdelfi.core import limits
from torchdelfi.core.errors import DelfiError, InputError
from torchdelfi.io.text import Table, parse

_KEYS = {
    "theta": ("theta", "thetas", "params", "parameters"),
    "data": ("data", "x", "summary", "summaries", "simulations"),
    "observed": ("observed", "observation", "obs", "x_o", "x_obs"),
}
_UNREADABLE = (
    OSError,
    ValueError,
    EOFError,
    KeyError,
    TypeError,
    RuntimeError,
    MemoryError,
    OverflowError,
    SyntaxError,
)


def read_theta(path: Path, names: Sequence[str]) -> np.ndarray:
    """One column for each of `names`. Named columns are matched in any order and letter case."""
    table = _read(path, "theta", names)
    values = without_blank_end(table.values.reshape(len(table.values), -1))
    if table.names is not None and not all(name.isdigit() for name in table.names):
        return values[:, [_column(path, table.names, name) for name in names]]
    values = values[:, 1:] if table.counted else values
    if values.shape[1] != len(names):
        raise InputError(f"{path} has {values.shape[1]} columns, but the prior has {len(names)} parameters")
    return values


def read_data(path: Path) -> Table:
    """One row for each simulation."""
    table = _read(path, "data")
    return Table(table.values[:, 1:], table.names and table.names[1:]) if table.counted else table


def read_observation(path: Path, size: int | None = None, names: Sequence[str] | None = None) -> np.ndarray:
    """One row, one column or one array. If it has the data's column `names` in another order, they are matched."""
    table = _read(path, "observed")
    values = without_blank_end(table.values)
    values = values[:, 1:] if table.counted and values.size != size else values
    own, wanted = (sorted(name.lower() for name in row or ()) for row in (table.names, names))
    if names and table.names and len(values) == 1 and own == wanted and len(set(names)) == len(names):
        values = values[:, [_column(path, table.names, name) for name in names]]
    if size not in (None, values.size):
        columns = f" (the data's columns begin {', '.join(names[:4])})" if names else ""
        raise InputError(
            f"{path} has {values.size} values, but an observation must have {size}, as each simulation has" + columns
        )
    if not np.isfinite(values).all():
        raise InputError(f"{path} has NaN or infinity, first as value {np.isfinite(values).argmin() + 1}")
    return np.atleast_1d(values.squeeze())


def without_blank_end(values: np.ndarray, least: int = 1) -> np.ndarray:
    """Drop the rows of bare separators that a spreadsheet leaves at the end, but keep `least` rows."""
    size = len(values)
    while size > least and values.ndim == 2 and values.shape[1] > 1 and np.isnan(values[size - 1]).all():
        size -= 1
    return values[:size]


def _column(path: Path, names: Sequence[str], name: str) -> int:
    found = [i for i, own in enumerate(names) if own == name]
    found = found or [i for i, own in enumerate(names) if own.lower() == name.lower()]
    if len(found) != 1:
        shown = ", ".join(names[:12])
        raise InputError(f"{path} must have one column named {name!r}, but has {len(found)}; its header reads: {shown}")
    return found[0]


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the many errors of a damaged binary file into one."""
    try:
        yield
    except DelfiError:
        raise
    except (*_UNREADABLE, zipfile.BadZipFile, zlib.error, TokenError) as error:
        reason = "it holds pickled objects" if "pickle" in str(error) or "Python objects" in str(error) else error
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or reason}") from None


def _read(path: Path, role: str, names: Sequence[str] = ()) -> Table:
    """`file:key` picks one array of an archive."""
    key = None
    if not path.exists() and ":" in str(path):
        file, _, key = str(path).rpartition(":")
        path = Path(file)
    with reading(path):
        with path.open("rb") as stream:
            start = stream.read(8)
        if start.startswith(b"PK"):
            with np.load(path, allow_pickle=False) as archive:
                return _from_archive(path, archive, key, role, names)
        if start.startswith(b"\x89HDF") or path.suffix.lower() in (".h5", ".hdf5"):
            return _from_hdf5(path, key, role, names)
        if start.startswith((b"\x93NUMPY", b"\x80")) or path.suffix.lower() in (".npy", ".npz"):
            if not start.startswith(b"\x93NUMPY"):
                raise InputError(f"{path} is not a NumPy array file; a pickle is never read")
            return _from_array(path, np.load(path, mmap_mode="r", allow_pickle=False))
    return parse(path, names)


def _from_hdf5(path: Path, key: str | None, role: str, names: Sequence[str]) -> Table:
    import h5py

    with h5py.File(path, "r") as file:
        datasets: dict[str, Any] = {}
        file.visititems(lambda name, node: datasets.update({name: node} if isinstance(node, h5py.Dataset) else {}))
        return _from_archive(path, datasets, key and key.lstrip("/"), role, names)


def _from_archive(path: Path, arrays: Mapping[str, Any], key: str | None, role: str, names: Sequence[str]) -> Table:
    keys = list(arrays)
    short = [own.rpartition("/")[2] for own in keys]
    if key is None and names and {name.lower() for name in names} <= {own.lower() for own in short}:
        columns = [_from_array(path, arrays[keys[_column(path, short, name)]]).values for name in names]
        return Table(np.column_stack(columns))
    usual = [own for own, end in zip(keys, short, strict=True) if end.lower() in _KEYS[role]]
    chosen = [own for own in keys if own == key] if key is not None else usual or keys
    if len(chosen) != 1:
        raise InputError(f"{path} holds the arrays {keys[:12]}; name the one for {role}, as in {path.name}:NAME")
    return _from_array(path, arrays[chosen[0]])


def _from_array(path: Path, array: Any) -> Table:
    if not hasattr(array, "shape"):
        raise InputError(f"{path} is an archive, but not of NumPy arrays")
    limits.count(math.prod(array.shape), f"the number of values in {path}", 1, limits.RAW_VALUES)
    values = np.atleast_1d(array)
    names = values.dtype.names
    values = structured_to_unstructured(values) if names else values
    if values.dtype.kind not in "fiub":
        raise InputError(f"{path} must hold real numbers, got the type {values.dtype}")
    return Table(np.array(values, float), names if names and values.shape[-1] == len(names) else None)
