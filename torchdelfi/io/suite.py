"""The parameters and the data of simulations that were already run, paired row for row."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchdelfi.core.errors import InputError
from torchdelfi.data.labels import are_positions, places, same_set, spelling
from torchdelfi.io import folders, rows, selection
from torchdelfi.io.formats import opened
from torchdelfi.io.index import as_ids, indexed, require_plain_first_row, under_first_row
from torchdelfi.io.outputs import Catalogues, read_simulations
from torchdelfi.io.reference import Reference
from torchdelfi.io.table import Table
from torchdelfi.io.text import number


def read_suite(
    theta: str, data: str | Mapping[str, str], names: Sequence[str], catalogues: Catalogues = False
) -> tuple[np.ndarray, Any]:
    """Read a suite of simulations.

    Args:
        theta: The file of the parameters, perhaps as FILE:NAME.
        data: The file, folder or glob of the data, or one of those for each named part.
        names: The parameters of the prior.
        catalogues: Whether the data are said to be catalogues, or the parts that are. Others may not be cut short.

    Returns:
        Theta, of shape (simulations, len(names)), and the data in its order, as `many_simulations` takes them.
    """
    source = Reference.parse(theta)
    parameters = read_theta(source, names)
    files = data if isinstance(data, Mapping) else {None: data}
    references = {name: Reference.parse(file) for name, file in files.items()}
    tables = {
        name: read_data(reference, source, names)
        for name, reference in references.items()
        if not folders.is_collection(reference.path)
    }
    parameters = _without_other_rows(
        parameters, {str(references[name]): table for name, table in tables.items()}, theta
    )

    parts: dict[Any, Any] = {}
    labels, labelled_by = parameters.index, str(source)
    for name, reference in references.items():
        if name not in tables:
            files_by_number = folders.numbered_files(reference.path, source.path)
            numbers = rows.file_order(
                replace(parameters, index=labels), list(files_by_number), labelled_by, str(reference)
            )
            said = catalogues if name is None or isinstance(catalogues, bool) else name in catalogues
            parts[name] = read_simulations([files_by_number[n] for n in numbers], reference.steps, names, said)
            continue
        table = _counted_like(parameters, tables[name], str(source), str(reference))
        order = rows.row_order(labels, table.index, labelled_by, str(reference))
        table = table if order is None else table.with_rows(order)
        if labels is None and table.index is not None:  # the parts must agree among themselves too
            labels, labelled_by = table.index, str(reference)
        parts[name] = table.simulations()
    return parameters.numbers().astype(float), parts.get(None, parts)


def read_trials(reference: str) -> Any:
    """Several observations: the rows of a file, or the files of a folder."""
    source = Reference.parse(reference)
    if folders.is_collection(source.path):  # the model's layout says whether their lengths may vary
        return read_simulations(list(folders.numbered_files(source.path).values()), source.steps, (), True)
    return require_plain_first_row(read_data(source).without_spacers(), source).simulations()


def read_labels(reference: str, role: str) -> np.ndarray:
    """A number or a word for each row: the only column of a file, or the one that FILE:NAME picks.

    The `role` is "groups" or "seeds".
    """
    source = Reference.parse(reference)
    with opened(source.path, [source.selector] if source.selector else ()) as whole:
        content, steps = selection.narrowed(whole, source.steps)
        table = selection.one_table(source.path, content, role, steps).without_spacers()
    table = selection.column(source.path, table, ":".join(steps)) if steps else table
    if table.values.size != len(table):
        raise InputError(f"{source} has several columns; pick that of the {role}, as in {source.path.name}:NAME")
    labels = table.labels(0)
    if lacking := [row for row, label in enumerate(labels) if np.isnan(number(str(label)) or 0)]:
        raise InputError(f"{source} names no {role[:-1]} in row {lacking[0]}, counted from 0")
    return as_ids(labels)


def read_theta(source: Reference, names: Sequence[str]) -> Table:
    """One column for each of `names`. Named columns are matched in any order and letter case."""
    path = source.path
    if path.is_dir():
        raise InputError(f"{path} is a folder; the parameters must be in one file, with a row for each simulation")
    with opened(path, names) as whole:
        content, steps = selection.narrowed(whole, source.steps)
        if not isinstance(content, Table) and not steps and (arrays := selection.named_arrays(path, content, names)):
            return selection.with_ids(_side_by_side(path, list(arrays.values())), whole)
        table = selection.with_ids(selection.one_table(path, content, "theta", steps), whole)
    usual = [name for name in table.fields if name.lower() in selection.USUAL_NAMES["theta"]]
    if steps or usual:
        table = selection.column(path, table, ":".join(steps) or usual[0])
    if table.values.dtype.kind == "c" and table.columns is None:
        raise InputError(f"{path} has complex values, but parameters must be real")
    table = _parameter_columns(path, selection.unwrapped(table), names)
    return rows.without_padding(replace(table, values=table.values.real))


def _side_by_side(path: Path, columns: Sequence[Table]) -> Table:
    shapes = [column.values.shape for column in columns]
    if (
        len(set(shapes)) > 1
        or max(shapes[0]) != columns[0].values.size
        or any(np.iscomplexobj(c.values) for c in columns)
    ):
        raise InputError(f"{path} must have one list of the same length for each parameter, got the shapes {shapes}")
    return Table(np.stack([column.numbers().reshape(-1) for column in columns], 1))


def _parameter_columns(path: Path, table: Table, names: Sequence[str]) -> Table:
    if table.values.size == 0:
        raise InputError(f"{path} holds no numbers")
    table = replace(table, values=table.values.reshape(len(table), -1))
    if table.columns is not None and not all(str(name).isdigit() for name in table.columns):
        if spelling(table.columns[0]) not in map(spelling, ["seed", *names]):
            table = indexed(table)
        return table.with_columns(places(table.columns or (), names, str(path)))
    width, table = table.values.shape[1], indexed(table)
    if table.values.shape[1] != len(names):
        is_transposed = len(table) == len(names)
        cause = "; is it transposed?" if is_transposed else " (the first is an index)" * (width == len(names))
        raise InputError(
            f"{path} has {table.values.shape[1]} columns, but the prior has {len(names)} parameters{cause}"
        )
    return table


def read_data(source: Reference, theta: Reference | None = None, names: Sequence[str] = ()) -> Table:
    """One row for each simulation. In the file that holds `theta` too, the parameters' `names` are no data."""
    with opened(source.path, [source.selector] if source.selector else ()) as whole:
        content, steps = selection.narrowed(whole, source.steps)
        table = selection.with_ids(selection.data_table(source.path, content, steps, names), whole)
    if table.ordered and not (steps and table.columns and same_set(table.columns[:1], steps)):
        table = indexed(table)
    if steps:
        return selection.column(source.path, table, ":".join(steps))
    if theta is not None and table.columns is not None and theta.path.resolve() == source.path.resolve():
        others = {*map(spelling, names), *selection.USUAL_NAMES["theta"], "seed"}
        stems = [spelling(str(name).partition("[")[0]) for name in table.columns]
        table = table.without_columns([place for place, stem in enumerate(stems) if stem in others])
    if table.values.size == 0:
        raise InputError(f"{source} holds no data")
    return selection.unwrapped(table)


def _without_other_rows(theta: Table, data: Mapping[str, Table], theta_name: str) -> Table:
    """Theta without the rows that are no simulations: empty ones, and the header 0, 1, 2, ... of pandas."""
    for name, table in data.items():
        ours, theirs = rows.inner_spacers(theta), rows.inner_spacers(table)
        if ours and theirs and ours != theirs:
            raise InputError(f"{theta_name} and {name} have empty rows in different places; remove those of the first")
    theta = theta.without_spacers()
    if (headed := under_first_row(theta)) is None or not are_positions(headed.columns or ()):
        return theta
    others = [under_first_row(table) or table if table.values.shape[1:] > (1,) else table for table in data.values()]
    return headed if any(len(table) == len(headed) for table in others) else theta


def _counted_like(theta: Table, data: Table, theta_name: str, data_name: str) -> Table:
    table = rows.with_count(data, len(theta), data_name)
    if table is None:
        raise rows.miscount(theta, data, theta_name, data_name)
    return indexed(table, theta.index) if table.index is None and table.ordered else table
