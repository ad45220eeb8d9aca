"""HDF5, and the two formats that are built on it: NetCDF 4 and MATLAB 7.3."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchdelfi.core.errors import InputError
from torchdelfi.data.labels import Label, spelling
from torchdelfi.io.archives import leaves
from torchdelfi.io.table import Archive, Table, from_array
from torchdelfi.io.unpacking import check_shape

_MATLAB_NUMBERS = ("double", "single", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)))
_NETCDF_FILL = 9.969209968386869e36  # of floats that were never written, in a variable without a _FillValue
_NETCDF_DIMENSION = b"This is a netCDF dimension but not a netCDF variable"


def read_hdf5(path: Path, stack: ExitStack, wanted: Sequence[Label] = (), *, matlab: bool = False) -> Archive:
    """List the arrays, through soft and external links. Text is left out, unless it is `wanted` or holds the ids.

    What cannot be read is listed too, so that no other array is taken for it.
    """
    import h5py

    file = stack.enter_context(h5py.File(path, "r"))
    visited = set()

    def children(node: Any) -> list[tuple[str, Any]] | None:
        if not isinstance(node, h5py.Group) or _matlab_class(node) not in (None, "struct"):
            return None
        if "pandas_type" in node.attrs:
            raise InputError(f"{path} is a pandas store; convert it with pandas.read_hdf(FILE).to_parquet(NEW)")
        if node in visited:  # a second link to a group, or a loop
            return []
        visited.add(node)
        return [(key, _followed(node, key)) for key in node if not (matlab and key.startswith("#"))]

    def read(name: str, node: Any) -> Table:
        if not isinstance(node, h5py.Dataset | h5py.Group):
            target = " in ".join(filter(None, (getattr(node, "path", None), getattr(node, "filename", None))))
            raise InputError(f"{path}: {name} is a link to {target or 'an array'}, which cannot be found")
        if "MATLAB_sparse" in node.attrs:
            raise InputError(f"{path}: {name} is a sparse matrix; save full({name}), or save it with -v7")
        if (kind := _matlab_class(node)) not in (None, *_MATLAB_NUMBERS):
            raise InputError(f"{path}: {name} is a MATLAB {kind}; save it as a matrix of numbers")
        packed = None if node.is_virtual else Path(node.file.filename).stat().st_size
        check_shape(path, (*node.shape, -(-node.dtype.itemsize // 8)), packed)
        values = node[()]
        if not matlab:
            return from_array(path, _unpacked(values, node))
        if node.attrs.get("MATLAB_empty"):  # it holds its shape instead
            return Table(np.empty(0))
        values = values["real"] + 1j * values["imag"] if values.dtype.names == ("real", "imag") else values
        return from_array(path, values.T)  # MATLAB stores the last axis first

    def may_be_data(key: str, node: Any) -> bool:
        if not isinstance(node, h5py.Dataset | h5py.Group):
            return True
        is_text = isinstance(node, h5py.Dataset) and h5py.check_string_dtype(node.dtype) is not None
        if is_text and node.ndim == 1 and spelling(key.rpartition("/")[2]) in {"id", *map(spelling, wanted)}:
            return True
        is_dimension = isinstance(name := node.attrs.get("NAME"), bytes) and name.startswith(_NETCDF_DIMENSION)
        return not (is_text or is_dimension or _matlab_class(node) in ("char", "string", "function_handle"))

    return {name: partial(read, name, node) for name, node in leaves(path, file, children) if may_be_data(name, node)}


def _matlab_class(node: Any) -> str | None:
    kind = node.attrs.get("MATLAB_class")
    return kind.decode() if isinstance(kind, bytes) else kind


def _followed(group: Any, key: str) -> Any:
    """What a name leads to, or else the link itself."""
    try:
        return group[key]
    except (KeyError, OSError, RuntimeError):
        return group.get(key, getlink=True)


def _unpacked(stored: np.ndarray, dataset: Any) -> np.ndarray:
    """By the CF conventions of NetCDF: NaN for what is missing or invalid, and then the scale and the offset."""

    def numbers(key: str) -> np.ndarray:
        values = np.ravel(dataset.attrs.get(key, []))
        return values if values.dtype.kind in "iuf" else np.empty(0)

    if dataset.dtype.kind not in "iuf":
        return stored
    marks = [*numbers("_FillValue"), *numbers("missing_value")]
    if dataset.dtype.kind == "f":
        marks = [*np.array([*marks, _NETCDF_FILL]).astype(dataset.dtype)]
    missing = np.isin(stored, marks)
    if dataset.dtype.kind == "i" and dataset.attrs.get("_Unsigned") in ("true", b"true"):
        stored = stored.view(stored.dtype.str.replace("i", "u"))
    for low in (*numbers("valid_min"), *numbers("valid_range")[:1]):
        missing |= stored < low
    for high in (*numbers("valid_max"), *numbers("valid_range")[1:]):
        missing |= stored > high
    scale, offset = numbers("scale_factor"), numbers("add_offset")
    values = stored.astype(float) * scale.prod() + offset.sum() if scale.size or offset.size else stored
    return np.ma.masked_array(values, missing) if missing.any() else values
