"""Choosing an array of an archive, or a column of a table: by FILE:NAME, or by the name that it usually has."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchdelfi.core.errors import InputError
from torchdelfi.data.labelled import Labelled
from torchdelfi.data.labels import Label, places, shown, spelling
from torchdelfi.io.index import without_suffix
from torchdelfi.io.table import Archive, Table, WithWhole, from_columns

USUAL_NAMES = {
    "theta": ("theta", "thetas", "params", "parameters"),
    "data": ("data", "x", "summary", "summaries", "simulations"),
    "groups": ("groups", "group", "run", "runs"),
    "seeds": ("seeds", "seed"),
    "observed": ("observed", "observation", "obs", "x_o", "x_obs"),
}
_IDS = ("id", "ids", "index")
_BOOKKEEPING = ("seed", "seeds", *_IDS)  # stored beside a simulation, and no part of it


def last_name(key: str) -> str:
    """The name of an array without its groups."""
    return key.rpartition("/")[2]


def narrowed(content: Table | Archive, steps: Sequence[str]) -> tuple[Table | Archive, list[str]]:
    """The array or the group of an archive that the first steps name, and the steps that are left."""
    if isinstance(content, Table):
        return content, list(steps)
    if not steps and isinstance(content, WithWhole):
        return content.whole(), []
    for count in range(len(steps), 0, -1):  # a name may have colons of its own
        name = ":".join(steps[:count]).strip("/")
        keys = [key for key in content if key == name] or [key for key in content if key.lower() == name.lower()]
        keys = keys or [key for key in content if key == without_suffix(name)]  # a file of a folder
        if len(keys) == 1:
            return content[keys[0]](), list(steps[count:])
        if group := {key.removeprefix(f"{name}/"): read for key, read in content.items() if key.startswith(f"{name}/")}:
            return group, list(steps[count:])
    return content, list(steps)


def has_parts(content: Table | Archive, names: Sequence[Label] | None) -> bool:
    return (
        bool(names)
        and not isinstance(content, Table)
        and set(map(spelling, names or ())) <= set(map(spelling, content))
    )


def usual_keys(archive: Archive, role: str) -> list[str]:
    return [key for key in archive if last_name(key).lower() in USUAL_NAMES[role]]


def without_parameters(archive: Archive, names: Sequence[Label] = ()) -> Archive:
    """The arrays that may be data. Parameters among the data would give a posterior that is falsely narrow."""
    others = {*USUAL_NAMES["theta"], *_BOOKKEEPING, *map(spelling, names)}
    return {key: read for key, read in archive.items() if not others & set(map(spelling, key.split("/")))}


def inputs_in(table: Table, names: Sequence[str]) -> dict[str, np.ndarray]:
    """The columns that give the seed or a parameter."""
    columns = {spelling(name): place for place, name in enumerate(table.columns or ()) if place not in table.faults}
    exact = {name: place for place, name in enumerate(table.columns or ()) if place not in table.faults}
    found = {name: exact.get(name, columns.get(spelling(name))) for name in ("seed", *names)}
    return {name: table.values[:, place].real for name, place in found.items() if place is not None}


def inputs_among(archive: Archive, names: Sequence[str], count: int) -> dict[str, np.ndarray]:
    """The arrays that give the seed or the parameters of so many simulations. What cannot be read says nothing."""
    inputs, wanted = {}, {spelling(name): name for name in names} | {"seed": "seed", "seeds": "seed"}
    for key, read in archive.items():
        name = last_name(key) if last_name(key) in names else wanted.get(spelling(last_name(key)))
        with suppress(InputError):
            if name is not None and (values := read().numbers()).size == count:
                inputs[name] = values.real.reshape(count)
            elif name is None and key in usual_keys(archive, "theta"):
                if (
                    (table := read()).columns is None
                    and table.index is None
                    and table.numbers().size == count * len(names)
                ):
                    inputs |= dict(zip(names, table.values.real.reshape(count, -1).T, strict=True))
                elif table.values.shape[:-1] == (count,):
                    inputs |= inputs_in(table, names)
    return inputs


def one_table(path: Path, content: Table | Archive, role: str, steps: Sequence[str] = ()) -> Table:
    """The table itself, or the array of an archive that plays a role: its only one, or the one with a usual name."""
    if isinstance(content, Table):
        return content
    but_ids = [key for key in content if last_name(key).lower() not in _IDS]
    keys = usual_keys(content, role) or (but_ids if role == "theta" else list(without_parameters(content)))
    if len(keys) == 1:
        table = content[keys[0]]()
        if not steps or table.columns is not None or steps[0].isdecimal():
            return table
    missing = f" and none named {steps[0]!r}" if steps else ""
    raise InputError(
        f"{path} holds the arrays {shown(list(content))}{missing}; name the one for {role}, as in {path.name}:NAME"
    )


def data_table(path: Path, content: Table | Archive, steps: Sequence[str], parameters: Sequence[Label] = ()) -> Table:
    """Return the table of simulations: as `one_table` finds it, or from an archive with an array for each column."""
    if not isinstance(content, Table) and not usual_keys(content, "data") and all(map(str.isdecimal, steps)):
        arrays = without_parameters(content, parameters)
        if len(arrays) > 1 and (table := as_columns(path, arrays)).values.shape[1] == len(arrays):
            return table
        content = arrays if len(arrays) == 1 else content
    return one_table(path, content, "data", steps)


def as_columns(path: Path, archive: Archive) -> Table:
    """Put the arrays of an archive side by side, as the columns of a table."""
    tables, names = [read() for read in archive.values()], list(map(last_name, archive))
    if len(set(map(len, tables))) > 1 or any(table.is_tabular for table in tables):
        raise InputError(
            f"{path} holds the arrays {shown(list(archive))}; name the one for data, as in {path.name}:NAME"
        )
    columns = [np.array(table.texts[0]) if table.texts else table.exact.get(0, table.values) for table in tables]
    names = names if len(set(names)) == len(names) else list(archive)
    return replace(from_columns(path, list(zip(names, columns, strict=True))), ordered=False)


def with_ids(table: Table, whole: Table | Archive) -> Table:
    """Label the rows of an array with the archive's array `id`, if it has one that is as long."""
    if isinstance(whole, Table) or table.index is not None:
        return table
    arrays = [read() for key, read in whole.items() if last_name(key).lower() in _IDS]
    ids = [array.labels(0) for array in arrays if array.values.shape == (len(table),) and not array.is_ragged]
    return replace(table, index=ids[0]) if len(ids) == 1 and len(set(ids[0])) == len(table) else table


def named_arrays(path: Path, archive: Archive, names: Sequence[Label]) -> dict[Label, Table] | None:
    """An array for each name, if the archive has them all."""
    keys = list(archive)
    for spellings in (keys, [last_name(key) for key in keys]):
        if names and set(map(spelling, names)) <= set(map(spelling, spellings)):
            found = places(spellings, names, str(path), "array")
            return {name: archive[keys[place]]() for name, place in zip(names, found, strict=True)}
    return None


def column(path: Path, table: Table, name: str) -> Table:
    """One column, or several as A,B, with the labels of the rows. One with an array in each row keeps its shape."""
    for field, values in table.fields.items():
        if spelling(field) == spelling(name):
            return Table(values, index=table.index)
    if table.columns is None:
        raise InputError(f"{path} has no names for its columns, so :{name} picks nothing")
    found = numbered_column(table, name)
    names = [name] if spelling(name) in map(spelling, table.columns) else name.split(",")
    picked = table.with_columns(places(table.columns, names, str(path)) if found is None else [found])
    return replace(picked, fields={}, form=table.form.of_columns(picked.columns or ()))


def numbered_column(table: Table, name: str) -> int | None:
    """The place of a column that is headed like `2:P (Mpc/h)^3`, by its number or its name, with any unit."""
    found = []
    for place, heading in enumerate(table.columns or ()):
        if match := re.fullmatch(rf"({place + 1}):\s*((.+?)(?:\s+[(\[].*)?)", str(heading)):
            found += [place] * (spelling(name) in map(spelling, (*match.groups(), f"{match[1]}:{match[3]}")))
    return found[0] if len(found) == 1 else None


def unwrapped(table: Table) -> Table:
    """A table whose only column has an array in each row is those arrays. Several that vary in step are catalogues."""
    varying = [table.fields.get(str(name)) for name in table.columns or ()]
    if varying and all(column is not None and column.dtype == object for column in varying):
        with suppress(ValueError, AttributeError):  # they do not vary in step, or some are missing
            rows = (
                row[0] if len(row) == 1 else Labelled(np.column_stack([each.values for each in row]), table.columns)
                for row in zip(*varying, strict=True)
            )
            return Table(np.fromiter(rows, object, len(table)), index=table.index)
    fields = [values for values in table.fields.values() if values.size == table.values.size]
    is_whole = len(fields) == 1 and all("[" in str(name) for name in table.columns or ())
    return Table(fields[0], index=table.index) if is_whole else table
