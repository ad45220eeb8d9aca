"""Arrays with names: what is read from a user's array, table or row, and given back in the same form."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.recfunctions import unstructured_to_structured

from torchdelfi.core.arrays import as_numpy, is_tensor
from torchdelfi.core.errors import InputError
from torchdelfi.data.form import Form
from torchdelfi.data.labels import Label, Labels, are_positions, as_label, is_id_name, is_note_name, places, spelling
from torchdelfi.data.layout import Layout
from torchdelfi.data.units import column_units, known_units

_KEPT_TYPES = tuple(map(np.dtype, ("float32", "float64", "complex128")))


@dataclass(frozen=True, eq=False)
class Labelled:
    """Floats or complex numbers, with the names of the last axis and, for a table, the labels of its rows."""

    values: np.ndarray
    columns: Labels | None = None
    index: Labels | None = None
    form: Form = Form()


def labelled(value: Any, what: str) -> Labelled:
    """From an array, a tensor, a number, nested lists, or a table or row of pandas, NumPy, astropy or Arrow."""
    if isinstance(value, Labelled):
        return value
    if is_table(value):
        return _table(value, what)
    if _library(value) == "pandas" and hasattr(value, "index"):
        return Labelled(_numbers(_column(value), what), _labels(value.index), form=Form("pandas", (str(value.dtype),)))
    container = "tensor" if is_tensor(value) else "array"
    array, units = _array(value, what), known_units([("", value.unit)]) if hasattr(value, "unit") else ()
    return Labelled(_numbers(array, what), form=Form(container, (array.dtype.str,), units=units))


def is_table(value: Any) -> bool:
    """Whether a value has columns that each have a name and a type."""
    return column_names(value) is not None


def column_names(value: Any) -> Sequence[Any] | None:
    if isinstance(value, np.ndarray | np.void) or _library(value) == "astropy":
        return getattr(getattr(value, "dtype", None), "names", None)
    if isinstance(value, Labelled) or is_tensor(value):
        return None
    for attribute in ("column_names", "columns"):
        if hasattr(type(value), attribute):
            return list(getattr(value, attribute))
    return None


def named_columns(value: Any, names: Sequence[str], what: str, positional: bool = False) -> Labelled | None:
    """The columns of a table, a row or a dict that have these names, in their order. Others may hold anything.

    None if the value has no names, and so goes by position. With `positional`, so does one that has none of these.
    """
    labels = list(value) if isinstance(value, Mapping) else column_names(value)
    is_row = labels is None and _library(value) == "pandas" and hasattr(value, "index")
    if is_row and not (len(names) == 1 and names[0] not in value.index):  # else it is the one parameter's column
        labels = list(value.index)
    if labels is None or all(isinstance(label, int | np.integer) for label in labels):
        return None
    if positional and not set(labels) & set(names):
        return None
    keys = [labels[place] for place in places([as_label(label) for label in labels], names, what)]
    columns = [labelled(value[key], f"{key} in {what}").values for key in keys]
    if len({column.shape for column in columns}) > 1:
        raise InputError(f"the parameters in {what} must have one shape, got {[column.shape for column in columns]}")
    return Labelled(np.stack(columns, -1), tuple(names), None if is_row else row_labels(value))


def without_text(value: Any, layout: Layout | None) -> Any:
    """Leave out the columns of text that the layout does not name, from a table, a row, or a dict or list of those."""
    parts = layout.parts if layout else ()
    needed = {spelling(name) for part in parts for name in (str(part.name), *(part.columns or ()))}

    def unused(columns: Iterable[tuple[Any, Any]]) -> list[Any]:
        return [name for name, column in columns if _is_text(column) and spelling(name) not in needed]

    if isinstance(value, list) and any(is_table(item) or isinstance(item, Mapping) for item in value[:1]):
        return [without_text(item, layout) for item in value]
    if isinstance(value, Mapping):
        names = unused(value.items())
        return {name: without_text(item, layout) for name, item in value.items() if name not in names} or value
    if _library(value) == "pandas" and hasattr(value, "index"):
        names = unused(value.items()) if is_table(value) or value.dtype == object else []  # noqa: E721
        return value.drop(names, axis=value.ndim - 1) if 0 < len(names) < value.shape[-1] else value
    names = unused((name, value[name]) for name in column_names(value) or ())
    return _table(value, "the observation", names) if names else value


def _is_text(column: Any) -> bool:
    """Whether a column, or one entry, holds words or dates."""
    if is_tensor(column) or is_table(column) or isinstance(column, Labelled | Mapping):
        return False
    try:
        array = _column(column)
        if array.dtype.kind in "OSUT":
            array.astype(float)  # numbers may be written as text
    except (TypeError, ValueError):
        is_list = isinstance(column, list | tuple)  # perhaps of arrays of several lengths
        return any(isinstance(entry, str | bytes) for entry in (column if is_list else _column(column).flat))
    return array.dtype.kind in "Mm"


def with_masks(columns: Mapping[Any, np.ndarray]) -> dict[Any, np.ndarray]:
    """Join each column to its mask, which astropy writes to Parquet and HDF5 as a second column `NAME.mask`."""
    masks = {
        name: columns[f"{name}.mask"]
        for name, column in columns.items()
        if f"{name}.mask" in columns and columns[f"{name}.mask"].shape == column.shape
    }
    return {
        name: np.ma.masked_where(masks[name].astype(bool), column) if name in masks else column
        for name, column in columns.items()
        if not (str(name).endswith(".mask") and str(name).removesuffix(".mask") in masks)
    }


def row_labels(value: Any) -> Labels | None:
    """The labels of the first axis of a pandas object, or of a table from a file."""
    if isinstance(value, Labelled):
        return value.index
    return _labels(value.index) if _library(value) == "pandas" and hasattr(value, "index") else None


def id_column(value: Any, parameters: Sequence[str] = ()) -> tuple[Any, Labels] | None:
    """Return the name and the entries of a column of a table or a dict that has distinct ids, such as `sim_id`."""
    for name in list(value) if isinstance(value, Mapping) else column_names(value) or ():
        if is_id_name(name) and spelling(name) not in map(spelling, parameters):
            column = np.asarray(value[name])
            ids = tuple(map(as_label, column.astype(str) if column.dtype.kind == "S" else column.ravel().tolist()))
            are_exact = column.ndim == 1 and not any(isinstance(each, float) and not each.is_integer() for each in ids)
            if are_exact and len(set(ids)) == len(ids):
                return name, tuple(int(each) if isinstance(each, float) else each for each in ids)
    return None


def without_column(value: Any, name: Any) -> Any:
    """Return a table or a dict without one of its columns."""
    if isinstance(value, Mapping):
        return {other: item for other, item in value.items() if other != name}
    return _table(value, "the data", [name])


def _library(value: Any) -> str | None:
    """Found by the class's ancestors, so that no optional library need be imported."""
    modules = {cls.__module__.partition(".")[0] for cls in type(value).__mro__}
    return next((name for name in ("pandas", "astropy") if name in modules), None)


def _is_masked_by_astropy(value: Any) -> bool:
    """Whether it is an `astropy.utils.masked.Masked`, as a QTable's columns are. NumPy does not see that mask."""
    return hasattr(type(value), "unmasked")


def _labels(index: Any) -> Labels:
    return tuple(index.tolist()) if index.dtype.kind in "iuf" else tuple(map(as_label, index))


def _array(value: Any, what: str) -> np.ndarray:
    if is_tensor(value):
        return as_numpy(value)
    if _is_masked_by_astropy(value):
        return _column(value)
    if isinstance(value, list | tuple) and any(is_tensor(item) or _is_masked_by_astropy(item) for item in value):
        value = [_array(item, what) for item in value]
    if value is None or isinstance(value, Mapping):
        raise InputError(f"{what} must be an array or a table of numbers, got {type(value).__name__}")
    try:
        if isinstance(value, list | tuple) and any(map(np.ma.isMA, value)):
            return np.ma.stack(value)
        return value if np.ma.isMA(value) else np.asarray(value)
    except (TypeError, ValueError):
        raise InputError(f"{what} has pieces of different shapes; give them names, in a dict") from None


def _numbers(array: np.ndarray, what: str) -> np.ndarray:
    """Single precision stays, as it halves the memory of large data. Masked values become NaN."""
    try:
        if array.dtype.kind in "mM":
            raise TypeError("dates or durations")
        dtype = array.dtype if array.dtype in _KEPT_TYPES else complex if array.dtype.kind == "c" else float
        return np.asarray(np.ma.filled(array.astype(dtype, copy=False), np.nan))
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{what} must hold numbers ({str(error)[:80]})") from None


def _column(column: Any) -> np.ndarray:
    """The missing values of pandas' own types become NaN, and astropy's masks become NumPy's."""
    if _is_masked_by_astropy(column):
        return np.ma.array(np.asarray(column.unmasked), mask=column.mask)
    if _library(column) == "pandas" and not isinstance(column.dtype, np.dtype):
        return column.to_numpy(dtype=object, na_value=np.nan)
    return column if np.ma.isMA(column) else np.asarray(column)


def _table(table: Any, what: str, unused: Sequence[Any] = ()) -> Labelled:
    """Read the columns that are not `unused`. Text that names the rows, as in a column `id`, is never data."""
    names, library = column_names(table) or (), _library(table)
    if len(names) == 0:
        raise InputError(f"{what} is a table without columns")
    if library == "pandas":
        columns = [_column(column) for _, column in table.items()]  # by position, as names may repeat
    else:
        columns = [_column(table[name]) for name in names]
    if len(set(names)) == len(names):
        masked = with_masks(dict(zip(names, columns, strict=True)))
        notes = [name for name in masked if is_id_name(name) or is_note_name(name)]
        unused = [*unused, *(name for name in notes if _is_text(masked[name]))]
        names = [name for name in masked if name not in unused] or list(masked)
        columns = [masked[name] for name in names]
    numbers = [_numbers(column, f"the column {name!r} of {what}") for name, column in zip(names, columns, strict=True)]
    dtypes = tuple(column.dtype.str if column.dtype.kind in "biufc" else "<f8" for column in columns)
    if library != "astropy" and not isinstance(table, np.ndarray | np.void):
        return Labelled(np.stack(numbers, -1), tuple(map(as_label, names)), row_labels(table), Form("pandas", dtypes))

    # A field of a structured table may be an array, which takes several columns.
    rows = table.shape if isinstance(table, np.ndarray | np.void) else (len(table),) * hasattr(table, "as_array")
    fields = tuple((name, column.shape[len(rows) :]) for name, column in zip(names, numbers, strict=True))
    labels = tuple(name + "".join(f"[{i}]" for i in at) for name, shape in fields for at in np.ndindex(shape))
    widths = [int(np.prod(shape)) for _, shape in fields]
    values = np.concatenate([column.reshape(*rows, width) for column, width in zip(numbers, widths, strict=True)], -1)
    container = "astropy" if hasattr(table, "as_array") else "structured"
    units = column_units(table) if container == "astropy" else ()
    return Labelled(values, labels, form=Form(container, dtypes, fields, units=units))


def restored(item: Labelled) -> Any:
    """A copy of the values in their form: the inverse of `labelled`."""
    values, form = item.values, item.form
    if form.fields:
        dtypes = _exact_types(values, form)
        dtype = np.dtype([(name, kind, shape) for (name, shape), kind in zip(form.fields, dtypes, strict=True)])
        table = unstructured_to_structured(values.real if "c" not in "".join(dtypes) else values, dtype, copy=True)
        if form.container != "astropy" or table.ndim != 1:
            return table[()]
        from astropy.table import Table

        return Table(table)
    if form.container == "pandas":
        return _as_pandas(item)
    array = _cast(values, form.dtypes[0] if form.dtypes else "<f8")
    if form.container != "tensor":
        return array[()]
    import torch

    return torch.from_numpy(array)


def _cast(values: np.ndarray, dtype: str) -> np.ndarray:
    """In a type of whole numbers only if that loses nothing, as an observation may have fractions."""
    try:
        kind = np.dtype(dtype).newbyteorder("=")
    except TypeError:  # one of pandas' own
        return values.copy()
    with np.errstate(invalid="ignore"):
        cast = np.array(values if kind.kind == "c" else values.real, kind) if kind.kind in "biufc" else values.copy()
    return cast if kind.kind in "fc" or np.array_equal(cast, values) else values.copy()


def _exact_types(values: np.ndarray, form: Form) -> list[str]:
    ends = np.cumsum([int(np.prod(shape)) for _, shape in form.fields])
    fields = np.split(values, ends[:-1], -1)
    return [_cast(field, dtype).dtype.str for field, dtype in zip(fields, form.dtypes, strict=True)]


def _as_pandas(item: Labelled) -> Any:
    import pandas

    def axis(labels: Sequence[Label] | None) -> list[Label] | None:
        return None if labels is None or are_positions(labels) else list(labels)

    dtypes = item.form.dtypes
    if item.values.ndim == 1:
        values = _cast(item.values, dtypes[0]) if len(set(dtypes)) == 1 else item.values.copy()
        return pandas.Series(values, axis(item.columns or item.index))
    dtypes = dtypes * item.values.shape[1] if len(dtypes) == 1 else dtypes
    columns = {place: _cast(item.values[:, place], dtype) for place, dtype in enumerate(dtypes)}
    return pandas.DataFrame(columns, axis(item.index)).set_axis(axis(item.columns) or list(columns), axis="columns")
