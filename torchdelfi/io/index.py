"""Numbers that are no data: a column that labels the rows, and a row that names the columns."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from torchdelfi.data.labels import Label, Labels, are_positions, spelling
from torchdelfi.io.table import Table

# As the first column, these are an index whatever they hold.
_INDEX_NAMES = {"", "index", "idx", "id", "row", "unnamed: 0"}
# In any place, these are an index if they hold a different whole number in each row.
_COUNTER_NAME = re.compile(
    r"index|idx|id|row|unnamed: \d+(\.\d+)?|(sim(ulation)?|run|reali[sz]ation)[ _]?(id|index|number|no)?"
)
_FILE_SUFFIX = re.compile(r"(\.[A-Za-z][A-Za-z0-9]*)+$")
# Counts pass for a shuffled index by chance less than once in 400 times, if there are this many rows...
_FEWEST_SHUFFLED = 8
# ... and for an index that lacks up to half of its numbers, if there are this many.
_FEWEST_WITH_GAPS = 20
# A first row is unlike all of n others by chance once in n times, so fewer rows than this show nothing.
_FEWEST_TO_COMPARE = 20
_MOST_DECIMALS = 8  # to which the roundness of numbers is compared
_SPACING_TOLERANCE = 1e-3  # of even steps, whose ends were rounded when they were written


def is_monotonic(values: np.ndarray) -> bool:
    return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())


def _are_distinct_whole_numbers(values: np.ndarray) -> bool:
    is_whole = values.dtype.kind == "f" and np.isfinite(values).all() and (values == values.round()).all()
    return bool(is_whole) and len(np.unique(values)) == len(values)


def is_counting(values: np.ndarray) -> bool:
    """Whether a column numbers the rows: in order, shuffled, or with gaps."""
    if len(values) < 2 or not _are_distinct_whole_numbers(values):
        return False
    low, high = float(values.min()), float(values.max())
    if low in (0, 1) and high - low == len(values) - 1:
        return len(values) >= _FEWEST_SHUFFLED or bool((np.diff(values) == 1).all())
    return len(values) >= _FEWEST_WITH_GAPS and low >= 0 and high - low < 2 * len(values)


def as_labels(values: np.ndarray) -> Labels:
    return tuple(int(value) if value.is_integer() else value for value in values.real.astype(float).tolist())


def without_suffix(label: Label) -> Label:
    """A row may be labelled with its file, and the 5 in sim_7.h5 is not its number."""
    return _FILE_SUFFIX.sub("", label) if isinstance(label, str) else label


def numbering(labels: Sequence[Label] | None) -> list[int] | None:
    """The numbers of labels that differ in one whole number and in nothing else.

    Examples:
        >>> numbering(["LH_2", "LH_10"]), numbering([3, 1]), numbering(["LH_1", "CV_2"]), numbering([1, 1])
        ([2, 10], [3, 1], None, None)
    """
    matches = [re.fullmatch(r"(|.*\D)(\d{1,18})(\D*)", str(without_suffix(label))) for label in labels or ()]
    found = [match for match in matches if match is not None]
    if not found or len(found) < len(matches) or len({(match[1], match[3]) for match in found}) > 1:
        return None
    numbers = [int(match[2]) for match in found]
    return numbers if len(set(numbers)) == len(numbers) and not isinstance((labels or [0])[0], float) else None


def with_index(table: Table, wanted: Sequence[Label] = ()) -> Table:
    """Move the columns that are plainly labels, by their name or their text, to the index. None that is `wanted` is."""
    if not table.is_tabular or table.form.ordering:
        return table
    filled, kept = table.without_spacers(), {spelling(name) for name in wanted}
    places = []
    for place in range(table.values.shape[1]):
        name = None if table.columns is None else spelling(table.columns[place])
        if name in kept:
            continue
        if place in table.texts:
            is_index = place == 0 or numbering(filled.texts[place]) is not None
        elif place == 0 and name in _INDEX_NAMES:
            is_index = True
        else:
            is_named_so = name is not None and (not name or _COUNTER_NAME.fullmatch(name) is not None)
            is_index = is_named_so and _are_distinct_whole_numbers(filled.values[:, place])
        places += [place] * is_index
    return as_index(table, places) if 0 < len(places) < table.values.shape[1] else table


def as_index(table: Table, places: Sequence[int]) -> Table:
    """Of several sets of labels, the first that says more than 0, 1, 2, ... is kept."""
    table = table.without_spacers()  # a failed simulation would have a label
    options = [] if table.index is None else [table.index]
    for place in places:
        if place in table.faults and place not in table.texts:
            table.with_columns([place]).numbers()
        options.append(tuple(table.texts[place]) if place in table.texts else as_labels(table.values[:, place]))
    index = next((labels for labels in options if not are_positions(labels)), options[0])
    return replace(table.without_columns(places), index=index)


def has_counter(table: Table) -> bool:
    """Whether the first column looks like an index by its values alone."""
    return table.is_tabular and table.values.shape[1] > 1 and is_counting(table.without_spacers().values[:, 0])


def first_row_as_header(table: Table) -> Table:
    return replace(table.with_rows(slice(1, None)), columns=as_labels(table.values[0]))


def first_row(table: Table) -> Labels | None:
    """The first row of a text table without a header, which may be one."""
    may_be_header = table.is_text and table.columns is None and len(table) > 1 and np.isfinite(table.values[0]).all()
    return as_labels(table.values[0]) if may_be_header else None


def has_header_of_numbers(table: Table) -> bool:
    """Whether the first row looks like the places of bins, and unlike every other row.

    A count of rows that is one too high is not enough to go by: dropping a real row would mispair all the rest.
    """
    if (labels := first_row(table)) is None:
        return False
    if are_positions(labels):
        return True
    first, others = table.values[0], table.values[1:][np.isfinite(table.values[1:]).all(1)]
    if len(first) < 2 or len(others) == 0 or not is_monotonic(first):
        return False
    traits: list[Callable[[np.ndarray], bool]] = [_is_evenly_spaced, lambda row: _decimals(row) <= _decimals(first)]
    if len(others) >= _FEWEST_TO_COMPARE:
        traits.append(lambda row: is_monotonic(row) and (row[0] < row[1]) == (first[0] < first[1]))
        low, high = others.min(0), others.max(0)
        if np.mean((first < low) | (first > high)) > 0.5:
            return True
    return any(trait(first) and not any(map(trait, others)) for trait in traits)


def _decimals(row: np.ndarray) -> int:
    with np.errstate(all="ignore"):
        return next((count for count in range(_MOST_DECIMALS) if (row.round(count) == row).all()), _MOST_DECIMALS)


def _is_evenly_spaced(row: np.ndarray) -> bool:
    """In the values or in their logarithms."""
    with np.errstate(all="ignore"):
        steps = (np.diff(row), np.diff(np.log(row)))
        return len(row) > 2 and any(np.allclose(step, step[0], _SPACING_TOLERANCE, 0) for step in steps)
