"""The formats that astropy, pyarrow and sacc read, which are imported only when such a file is met."""

import warnings
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from torchdelfi.core.errors import InputError
from torchdelfi.data.form import Form
from torchdelfi.data.units import column_units
from torchdelfi.io.index import as_index
from torchdelfi.io.table import Archive, Table, WithWhole, from_array, from_columns
from torchdelfi.io.unpacking import check_expansion, check_shape, reading


def imported(module: str, path: Path) -> Any:
    try:
        return import_module(module)
    except ImportError:
        library = module.partition(".")[0]
        raise InputError(f"the format of {path} needs {library}: pip install {library}") from None


def perhaps_sacc(path: Path, archive: Archive) -> Archive:
    """From the arrays of an HDF5 file."""
    types = [key.split("/")[1] for key in archive if key.startswith("data/")]
    is_sacc = types and any(key.startswith(("tracer/", "tracers/")) for key in archive)
    return with_sacc(path, archive, "hdf5", types) if is_sacc else archive


def with_sacc(path: Path, archive: Archive, kind: str, types: list[str]) -> Archive:
    """A SACC file stands for its data vector, and also offers each type of data by its name."""

    @cache
    def loaded() -> Any:
        with warnings.catch_warnings(action="ignore"):
            return getattr(imported("sacc", path).Sacc, f"load_{kind}")(str(path))

    def read(name: str | None) -> Table:
        with reading(path):
            return from_array(path, loaded().get_mean(name))

    found = WithWhole(archive | {name: partial(read, name) for name in types})
    found.whole = partial(read, None)
    return found


def read_astropy_text(path: Path, text: str, dialect: str) -> Table:
    table = imported("astropy.io.ascii", path).read(text.splitlines(), format=dialect, guess=False)
    return from_astropy(path, table)


def from_astropy(path: Path, table: Any) -> Table:
    def plain(column: Any) -> np.ndarray:
        """Without its unit, and with its mask."""
        values, mask = np.asarray(column), np.asarray(getattr(column, "mask", False))
        return np.ma.masked_array(values, mask) if mask.any() and values.dtype.kind in "biufcSU" else values

    read = from_columns(path, [(name, plain(table[name])) for name in table.colnames])
    return replace(read, form=Form(units=column_units(table)))


def read_parquet(path: Path) -> Table:
    with imported("pyarrow.parquet", path).ParquetFile(path) as file:
        groups = [file.metadata.row_group(place) for place in range(file.metadata.num_row_groups)]
        chunks = [group.column(place) for group in groups for place in range(group.num_columns)]
        check_shape(path, [sum(chunk.num_values for chunk in chunks)], path.stat().st_size)
        check_expansion(path, sum(chunk.total_uncompressed_size for chunk in chunks), path.stat().st_size)
        arrow = file.read()
    table = from_columns(
        path, [(name, _from_arrow(column)) for name, column in zip(arrow.column_names, arrow, strict=True)]
    )

    # pandas stores its index as columns, or as the description of a range.
    stored = (arrow.schema.pandas_metadata or {}).get("index_columns", [])
    if stored and isinstance(stored[0], dict):
        labels = range(stored[0]["start"], stored[0]["stop"], stored[0]["step"])
        return replace(table, index=tuple(labels)) if len(labels) == len(table) else table
    places = [place for place, name in enumerate(table.columns or ()) if name in stored]
    unusable = [place for place in places if place in table.faults and place not in table.texts]  # such as dates
    if unusable or len(places) > 1:  # no single level of a MultiIndex names a row
        return table.without_columns(places)
    return as_index(table, places) if places else table


def _tensors(column: Any) -> np.ndarray:
    """Arrow's tensors of one shape, which it stores flat."""
    present = column.drop_null().combine_chunks().to_numpy_ndarray()
    if not column.null_count:
        return present
    tensors = np.full((len(column), *present.shape[1:]), np.nan)
    tensors[column.is_valid().to_numpy()] = present
    return tensors


def _from_arrow(column: Any) -> np.ndarray:
    """Missing numbers become NaN. Lists of one shape become further axes, and a missing list is all NaN."""
    if getattr(column.type, "extension_name", None) == "arrow.fixed_shape_tensor":
        return _tensors(column)
    if column.null_count and "int" in str(column.type)[:4]:  # as floats, long ids would merge
        return np.ma.masked_array(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    if str(column.type).startswith("decimal") and column.type.scale == 0:  # as databases export long ids
        with suppress(ValueError):
            return _from_arrow(column.cast("int64"))
    values = column.to_numpy()
    if values.dtype != object or any(isinstance(entry, str | bytes) for entry in values):
        return values
    entries = column.to_pylist()
    try:
        present = np.array([entry for entry in entries if entry is not None], float)
    except (TypeError, ValueError):
        with suppress(TypeError, ValueError):  # lists of several lengths
            return np.fromiter((each if each is None else np.array(each, float) for each in entries), object)
        return values
    numbers = np.full((len(entries), *present.shape[1:]), np.nan)
    numbers[[entry is not None for entry in entries]] = present
    return numbers
