"""Choosing an array of an archive, or a column of a table: by FILE:NAME, or by the name that it usually has."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from torchdelfi.core.errors import InputError
from torchdelfi.data.labels import Label, places, shown, spelling
from torchdelfi.io.table import Archive, Table

USUAL_NAMES = {
    "theta": ("theta", "thetas", "params", "parameters"),
    "data": ("data", "x", "summary", "summaries", "simulations"),
    "groups": ("groups", "group", "run", "runs"),
    "observed": ("observed", "observation", "obs", "x_o", "x_obs"),
}
_BOOKKEEPING = ("seed", "seeds", "id", "index")  # stored beside a simulation, and no part of it


def last_name(key: str) -> str:
    """The name of an array without its groups."""
    return key.rpartition("/")[2]


def narrowed(content: Table | Archive, steps: Sequence[str]) -> tuple[Table | Archive, list[str]]:
    """The array or the group of an archive that the first steps name, and the steps that are left."""
    if isinstance(content, Table):
        return content, list(steps)
    for count in range(len(steps), 0, -1):  # a name may have colons of its own
        name = ":".join(steps[:count]).strip("/")
        keys = [key for key in content if key == name] or [key for key in content if key.lower() == name.lower()]
        if len(keys) == 1:
            return content[keys[0]](), list(steps[count:])
        if group := {key.removeprefix(f"{name}/"): read for key, read in content.items() if key.startswith(f"{name}/")}:
            return group, list(steps[count:])
    return content, list(steps)


def usual_keys(archive: Archive, role: str) -> list[str]:
    return [key for key in archive if last_name(key).lower() in USUAL_NAMES[role]]


def without_parameters(archive: Archive, names: Sequence[Label] = ()) -> Archive:
    """The arrays that may be data. Parameters among the data would give a posterior that is falsely narrow."""
    others = {*USUAL_NAMES["theta"], *_BOOKKEEPING, *map(spelling, names)}
    return {key: read for key, read in archive.items() if not others & set(map(spelling, key.split("/")))}


def one_table(path: Path, content: Table | Archive, role: str, steps: Sequence[str] = ()) -> Table:
    """The table itself, or the array of an archive that plays a role: its only one, or the one with a usual name."""
    if isinstance(content, Table):
        return content
    keys = usual_keys(content, role) or list(content if role == "theta" else without_parameters(content))
    if len(keys) == 1:
        table = content[keys[0]]()
        if not steps or table.columns is not None or steps[0].isdecimal():
            return table
    missing = f" and none named {steps[0]!r}" if steps else ""
    raise InputError(
        f"{path} holds the arrays {shown(list(content))}{missing}; name the one for {role}, as in {path.name}:NAME"
    )


def named_arrays(path: Path, archive: Archive, names: Sequence[Label]) -> dict[Label, Table] | None:
    """An array for each name, if the archive has them all."""
    keys = list(archive)
    for spellings in (keys, [last_name(key) for key in keys]):
        if names and set(map(spelling, names)) <= set(map(spelling, spellings)):
            found = places(spellings, names, str(path), "array")
            return {name: archive[keys[place]]() for name, place in zip(names, found, strict=True)}
    return None


def column(path: Path, table: Table, name: str) -> Table:
    """One column, with the labels of the rows. It keeps its shape if it has an array in each row."""
    for field, values in table.fields.items():
        if spelling(field) == spelling(name):
            return Table(values, index=table.index)
    if table.columns is None:
        raise InputError(f"{path} has no names for its columns, so :{name} picks nothing")
    return replace(table.with_columns(places(table.columns, [name], str(path))), fields={})


def unwrapped(table: Table) -> Table:
    """A table whose only column has an array in each row is those arrays."""
    fields = [values for values in table.fields.values() if values.size == table.values.size]
    is_whole = len(fields) == 1 and all("[" in str(name) for name in table.columns or ())
    return Table(fields[0], index=table.index) if is_whole else table
