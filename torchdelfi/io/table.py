"""What every format is read into: numbers, with the names and the labels that the file gives them."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchdelfi.core.errors import InputError
from torchdelfi.data.form import Form
from torchdelfi.data.labelled import Labelled, labelled, with_masks
from torchdelfi.data.labels import Labels

NUMBER_KINDS = "biufc"  # of NumPy's types
_EXACT_LIMIT = 2.0**53  # from which a float skips whole numbers
_WHOLE = re.compile(r"(0|-?[1-9][0-9]{0,39})(\.0)?")  # as an id is written by pandas, also from a column of floats
_SAVETXT = re.compile(r"-?[0-9]\.[0-9]{6,}[eE][-+][0-9]+")


@dataclass(frozen=True, eq=False)
class Table:
    """An array, or a table with a row along the first axis.

    A column that is not all numbers has NaN in `values`. It is an error only if it is used, which `numbers` checks.
    Where each row is an array of its own length, `values` holds those as objects, with None for a missing one.
    """

    values: np.ndarray
    columns: Labels | None = None  # the names of the last axis
    index: Labels | None = None  # the labels of the rows
    faults: Mapping[int, str] = field(default_factory=dict)  # the error for each column that is not all numbers
    texts: Mapping[int, Sequence[str]] = field(default_factory=dict)  # the entries of each column of text
    fields: Mapping[str, np.ndarray] = field(default_factory=dict)  # columns with an array in each row
    spacers: np.ndarray | None = None  # in delimited text alone: which rows are nothing but separators
    exact: Mapping[int, np.ndarray] = field(default_factory=dict)  # columns that may be ids, as the file has them
    form: Form = Form()  # what the file's header says of the values
    ordered: bool = True  # whether the order of the columns is the user's; an archive's arrays have none

    def __len__(self) -> int:
        return len(self.values)

    @property
    def is_text(self) -> bool:
        return self.spacers is not None

    @property
    def is_tabular(self) -> bool:
        """Whether the file is made of columns. In a plain array, no row is a header and no column is an index."""
        return self.values.ndim == 2 and (self.is_text or self.columns is not None)

    def numbers(self) -> np.ndarray:
        if self.faults:
            raise InputError(next(iter(self.faults.values())))
        if self.is_ragged:
            raise InputError("the file holds arrays of several lengths where one array is needed; pick one, as FILE:0")
        return self.values

    @property
    def is_ragged(self) -> bool:
        return self.values.dtype == object

    def simulations(self) -> Any:
        """Its rows, as `many_simulations` takes them."""
        if not self.ordered and len(self.columns or ()) > 1:  # as parts, which are never matched by position
            return dict(zip(self.columns or (), self.numbers().T, strict=True))
        return list(self.values) if self.is_ragged else Labelled(self.numbers(), self.columns, form=self.form)

    def labels(self, place: int) -> Labels:
        """Return a column as ids: exact integers if all are plain whole numbers, or else text. None is a float."""
        if place in self.texts:
            return tuple(self.texts[place])
        column = self.exact[place] if place in self.exact else self.values.reshape(len(self), -1)[:, place].real
        texts = ["" if entry is None or entry != entry else str(entry).strip() for entry in column.tolist()]
        numbers = [_whole_number(text) for text in texts]
        is_exact = None not in numbers and len(set(numbers)) == len(set(texts))
        return tuple(number for number in numbers if number is not None) if is_exact else tuple(texts)

    def with_columns(self, places: Sequence[int]) -> "Table":
        moved = {old: new for new, old in enumerate(places)}
        return replace(
            self,
            values=self.values[..., list(places)],
            columns=None if self.columns is None else tuple(self.columns[place] for place in places),
            faults={moved[old]: fault for old, fault in self.faults.items() if old in moved},
            texts={moved[old]: entries for old, entries in self.texts.items() if old in moved},
            exact={moved[old]: entries for old, entries in self.exact.items() if old in moved},
        )

    def without_columns(self, places: Sequence[int]) -> "Table":
        kept = [place for place in range(self.values.shape[-1]) if place not in places]
        return self.with_columns(kept) if places else self

    def with_rows(self, rows: slice | np.ndarray | Sequence[int]) -> "Table":
        kept = np.arange(len(self))[rows].tolist()
        if kept == list(range(len(self))):
            return self
        return replace(
            self,
            values=self.values[rows],
            index=None if self.index is None else tuple(self.index[row] for row in kept),
            texts={place: [entries[row] for row in kept] for place, entries in self.texts.items()},
            exact={place: entries[kept] for place, entries in self.exact.items()},
            fields={name: values[rows] for name, values in self.fields.items()},
            spacers=None if self.spacers is None else self.spacers[rows],
        )

    def without_spacers(self) -> "Table":
        return self if self.spacers is None else self.with_rows(~self.spacers)


# A file with several arrays or tables, each of which is read when it is called for.
Archive = dict[str, Callable[[], Table]]


class WithWhole(dict[str, Callable[[], Table]]):
    """An archive that stands for one array, unless another is named."""

    whole: Callable[[], Table]


def from_array(path: Path, array: Any) -> Table:
    """From a NumPy array, which may be structured."""
    values = _stacked(np.atleast_1d(array))
    if _are_arrays(values):
        return Table(_catalogues(path, values))
    if values.dtype.names and values.ndim == 1:
        return from_columns(path, [(name, values[name]) for name in values.dtype.names])
    if values.ndim == 1 and (texts := _texts(values)) is not None:
        return Table(np.full(len(values), np.nan), faults={0: f"{path} must hold numbers, got text"}, texts={0: texts})
    if not values.dtype.names and values.dtype.kind not in NUMBER_KINDS:
        raise InputError(f"{path} must hold numbers, got the type {values.dtype}")
    numbers = labelled(values, str(path))
    exact = {0: values.copy()} if values.ndim == 1 and values.dtype.kind in "iu" else {}
    return Table(np.require(numbers.values, requirements=["C", "W", "E"]), numbers.columns, exact=exact)


def from_columns(path: Path, columns: Sequence[tuple[str, np.ndarray]]) -> Table:
    """From named columns of one length. One with an array in each row takes the places `name[0]`, `name[1]`, ..."""
    if not columns:
        raise InputError(f"{path} is a table without columns")
    names: list[str] = []
    blocks, faults, texts, fields, exact = [], {}, {}, {}, {}
    for name, column in with_masks(dict(columns)).items() if len(dict(columns)) == len(columns) else columns:
        if _are_arrays(column := _stacked(column)):
            fields[name] = _catalogues(path, column)
        if column.dtype.kind not in NUMBER_KINDS:
            faults[len(names)] = f"{path}: the column {name!r} must hold numbers, or arrays of one shape"
            faults[len(names)] += f"; pick it alone, as in {path.name}:{name}" * (name in fields)
            if column.ndim == 1 and (entries := _texts(column)) is not None:
                texts[len(names)] = entries
            column = np.full(len(column), np.nan)
        values = labelled(column, str(path)).values
        if column.dtype.kind in "iu" and column.ndim == 1:
            exact[len(names)] = column.copy()
        if values.ndim > 1:
            fields[name] = values
        own_names = [name + "".join(f"[{i}]" for i in at) for at in np.ndindex(values.shape[1:])]
        blocks.append(values.reshape(len(values), len(own_names)))
        names += own_names
    return Table(np.concatenate(blocks, 1), tuple(names), faults=faults, texts=texts, fields=fields, exact=exact)


def _are_arrays(column: np.ndarray) -> bool:
    """Whether each entry of a column of objects is an array of numbers, or missing."""
    entries = [entry for entry in column if entry is not None] if column.dtype == object and column.ndim == 1 else []
    return bool(entries) and all(
        isinstance(entry, np.ndarray) and (entry.dtype.names or entry.dtype.kind in NUMBER_KINDS) for entry in entries
    )


def _stacked(column: np.ndarray) -> np.ndarray:
    """Arrays of a type that lets their length vary are a plain array if it does not."""
    if _are_arrays(column) and all(entry is not None and entry.shape == column[0].shape for entry in column):
        return np.stack(list(column))
    return column


def _catalogues(path: Path, column: np.ndarray) -> np.ndarray:
    return np.fromiter(
        (entry if entry is None else labelled(entry, str(path)) for entry in column), object, len(column)
    )


def _texts(column: np.ndarray) -> list[str] | None:
    """Return the entries of a column of text, in which a missing one is empty; None for any other column."""
    if column.dtype.kind not in "OSUT" or not all(isinstance(entry, str | bytes | None) for entry in column.tolist()):
        return None
    entries = (entry.decode(errors="replace") if isinstance(entry, bytes) else entry for entry in column.tolist())
    return [(entry or "").strip() for entry in entries]


def _whole_number(text: str) -> int | None:
    if match := _WHOLE.fullmatch(text):
        return int(match[1])
    value = float(text) if _SAVETXT.fullmatch(text) else 0.5
    return int(value) if value.is_integer() and abs(value) < _EXACT_LIMIT else None
