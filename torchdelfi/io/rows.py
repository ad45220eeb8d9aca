"""Making the rows of the data those of theta: first in number, then in order."""

from collections.abc import Sequence

import numpy as np

from torchdelfi.core.errors import InputError
from torchdelfi.data.labels import Labels, are_positions, pairing, shown
from torchdelfi.io.index import numbering, under_first_row, without_suffix
from torchdelfi.io.table import Table


def without_padding(table: Table, count: int = 0) -> Table:
    """Drop blank rows from the end of a table, as a spreadsheet leaves them, while it has over `count` rows."""
    is_wide = table.values.ndim == 2 and table.values.shape[1] > 1 and table.index is None
    blank = np.isnan(table.values).all(1) if is_wide else table.spacers
    return table if blank is None else table.with_rows(slice(max(count, len(np.trim_zeros(~blank, "b")))))


def inner_spacers(table: Table) -> list[int]:
    """The places of the empty rows that stand between others, counted from the first of those."""
    return [] if table.spacers is None else np.flatnonzero(~np.trim_zeros(~table.spacers)).tolist()


def with_count(table: Table, count: int, what: str) -> Table | None:
    """Return the reading of a table that has `count` rows, if there is one. Empty rows are failures or padding."""
    if len(table) == count:
        return table
    if len(filled := table.without_spacers()) == count:
        return filled
    if len(trimmed := without_padding(table, count)) == count:
        if table.spacers is not None and table.spacers[0]:
            raise InputError(f"{what} has empty rows at both ends; write nan in those that are failed simulations")
        return trimmed
    if len(table) == count + 1 and (headed := under_first_row(table)) is not None:
        return headed
    if table.values.shape == (1, count) and table.columns is None:  # MATLAB has no vectors but rows and columns
        return Table(table.numbers().T)
    return None


def miscount(theta: Table, data: Table, theta_name: str, data_name: str) -> InputError:
    """The error for two tables of different lengths, with its likely cause."""
    ours, theirs = numbering(theta.index), numbering(data.index)
    cause = ""
    if ours and theirs:
        cause = f": {_unpaired(ours, theirs, 'row')}"
    elif data.values.ndim > 1 and data.values.shape[-1] == len(theta):
        cause = f"; is it transposed? Its shape is {data.values.shape}, and the simulations must come first"
    elif len(data) == len(theta) + 1 and data.is_text and data.columns is None:
        cause = "; if its first row is a header, put # before it"
    return InputError(f"{theta_name} has {len(theta)} rows, but {data_name} has {len(data)}{cause}")


def _unpaired(theta_numbers: Sequence[int], data_numbers: Sequence[int], kind: str) -> str:
    if lacking := sorted(set(theta_numbers) - set(data_numbers)):
        return f"there is no {kind} for simulation {shown(lacking)}"
    return f"there are no parameters for simulation {shown(sorted(set(data_numbers) - set(theta_numbers)))}"


def row_order(theta: Labels | None, data: Labels | None, theta_name: str, data_name: str) -> list[int] | None:
    """The row of the data for each row of theta, or None if they go by position."""
    ours, theirs = (labels and tuple(map(without_suffix, labels)) for labels in (theta, data))
    if theta == data:
        return None
    try:
        order = pairing(ours, theirs)
    except InputError as error:
        raise InputError(f"{theta_name} and {data_name}: {error}") from None
    if order is not None or numbering(ours) == numbering(theirs):
        return order
    for labels, name, other in ((ours, theta_name, data_name), (theirs, data_name, theta_name)):
        numbers = numbering(labels)
        if labels and numbers and numbers != sorted(numbers):
            raise InputError(
                f"the rows of {name} are labelled out of order ({shown(labels)}), and {other} has no such labels to "
                "pair them with; sort the rows, or label both files or neither"
            )
    return None


def file_order(theta: Table, numbers: Sequence[int], theta_name: str, folder_name: str) -> Sequence[int]:
    """The number of the file for each row of theta. `numbers` are those in the folder, in ascending order."""
    labels = theta.index or ()
    wanted = numbering(labels)
    if wanted is not None and set(wanted) == set(numbers):
        return wanted
    # A plain count of the rows is no name for them: R counts from 1, and pandas from 0, whatever the files do.
    is_count = are_positions(labels) or (labels == tuple(range(1, len(labels) + 1)) and numbers[0] == 0)
    counts = f"{theta_name} has {len(theta)} rows, and {folder_name} has {len(numbers)} files"
    if wanted is not None and not is_count:
        raise InputError(f"{counts}: {_unpaired(wanted, numbers, 'file')}")
    steps = {later - earlier for earlier, later in zip(numbers, numbers[1:], strict=False)}
    if len(numbers) == len(theta) and len(steps) <= 1:
        return numbers
    expected = range(numbers[0], numbers[0] + len(theta))
    if len(steps) <= 1:
        raise InputError(f"{counts}, numbered {numbers[0]} to {numbers[-1]}")
    raise InputError(f"{counts}: {_unpaired(expected, numbers, 'file')}")
