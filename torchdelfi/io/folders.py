"""A folder with a file for each simulation."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchdelfi.core.errors import InputError
from torchdelfi.data.labelled import Labelled
from torchdelfi.data.labels import Label, shown
from torchdelfi.io import selection
from torchdelfi.io.delimited import NoNumbers
from torchdelfi.io.formats import opened
from torchdelfi.io.index import as_index, has_counter, without_suffix
from torchdelfi.io.table import Table
from torchdelfi.io.unpacking import reading

_NUMBER = re.compile(r"\d+")
# Where this share of the files have one length, the others were cut short: the lengths of catalogues scatter more.
_SHARE_OF_FIXED_LENGTH = 0.9

Parts = dict[str | None, Table]  # None names the only part


def files_with_numbers(folder: Path) -> list[Path]:
    """The files that may be simulations: not hidden ones, nor those without a number, such as a README."""
    with reading(folder):
        visible = sorted(path for path in folder.iterdir() if not path.name.startswith(".") and not path.is_dir())
    return [path for path in visible if _NUMBER.search(str(without_suffix(path.name)))]


def numbered_files(folder: Path, ignored: Path | None = None) -> dict[int, Path]:
    """The file of each simulation, by its number and in that order. `ignored` is theta, which may lie among them."""
    files = [path for path in files_with_numbers(folder) if ignored is None or path.resolve() != ignored.resolve()]
    if any((folder / name).exists() for name in (".zarray", ".zgroup", "zarr.json")):
        raise InputError(f"{folder} is a Zarr store; read it with zarr.load and write it with numpy.save")
    if not files:
        raise InputError(f"{folder} is a folder without numbered files, such as sim_0.txt, sim_1.txt, ...")
    patterns = [_NUMBER.sub("#", path.name) for path in files]
    usual = Counter(patterns).most_common(1)[0][0]
    if odd := [path.name for path, pattern in zip(files, patterns, strict=True) if pattern != usual]:
        example = files[patterns.index(usual)].name
        raise InputError(f"{folder} has files like {example}, and also {shown(odd)}; keep one for each simulation")
    found: dict[int, Path] = {}
    for number, path in zip(_counters(folder, files), files, strict=True):
        if number in found:
            raise InputError(f"{folder} has two files for simulation {number}: {found[number].name} and {path.name}")
        found[number] = path
    return dict(sorted(found.items()))


def _counters(folder: Path, files: Sequence[Path]) -> Sequence[int]:
    """Of the numbers in each name, the one that counts the simulations, and not a redshift or a seed."""
    rows = [[int(digits) for digits in _NUMBER.findall(str(without_suffix(path.name)))] for path in files]
    options = list(dict.fromkeys(zip(*rows, strict=True)))
    varying = [numbers for numbers in options if len(set(numbers)) > 1] or options[-1:]
    if len(varying) > 1:
        countings = list(range(len(files))), list(range(1, len(files) + 1))
        varying = [numbers for numbers in varying if sorted(numbers) in countings]
    if len(varying) != 1:
        raise InputError(f"{folder}: several numbers vary in names like {files[0].name}; leave the simulation's alone")
    return varying[0]


def read_simulations(
    files: Sequence[Path], steps: Sequence[str], parameters: Sequence[Label]
) -> list[Labelled | dict[str | None, Labelled]]:
    """One simulation from each file. What one file leaves open is settled by all of them together."""
    read = [_parts(path, steps, parameters) for path in files]
    example = next(((path, parts) for path, parts in zip(files, read, strict=True) if parts), None)
    if example is None:
        raise InputError(f"the files in {files[0].parent} hold no numbers")
    for path, parts in zip(files, read, strict=True):
        if parts and parts.keys() != example[1].keys():
            these, usual = (shown([name or "one array" for name in names]) for names in (parts, example[1]))
            raise InputError(f"{path} holds {these}, but {example[0].name} holds {usual}")
    columns = {name: _settled(files, [parts.get(name) for parts in read]) for name in example[1]}
    if None in columns:
        return list(columns[None])
    return [{name: values[row] for name, values in columns.items()} for row in range(len(files))]


def _parts(path: Path, steps: Sequence[str], parameters: Sequence[Label]) -> Parts:
    """Nothing, for a text file without rows."""
    try:
        with opened(path, [":".join(steps)] if steps else ()) as whole:
            content, left = selection.narrowed(whole, steps)
            if not isinstance(content, Table) and not left:
                arrays = selection.without_parameters(content, parameters)
                if len(arrays) > 1:
                    return {name: _without_spacers(read()) for name, read in arrays.items()}
                content = arrays or content
            table = selection.one_table(path, content, "data", left)
    except NoNumbers:
        return {}
    return {None: _without_spacers(selection.column(path, table, ":".join(left)) if left else table)}


def _without_spacers(table: Table) -> Table:
    return selection.unwrapped(table.without_spacers())


def _settled(files: Sequence[Path], tables: Sequence[Table | None]) -> list[Labelled]:
    """One part of every simulation. None stands for a file without rows."""
    present = [table for table in tables if table is not None]
    several_rows = [table for table in present if len(table) > 1 and not _has_failed(table)]
    if several_rows and all(map(has_counter, several_rows)):
        tables = [
            as_index(table, [0]) if table is not None and table.values.shape[1:] > (1,) else table for table in tables
        ]
        present = [table for table in tables if table is not None]
    successful = [table for table in present if len(table) and not _has_failed(table)] or present
    nothing = successful[0].with_rows(slice(0))
    filled = [nothing if table is None or len(table) == 0 else table for table in tables]
    varies = _check_shapes(files, filled)
    is_row = not varies and all(table.values.shape[:-1] == (1,) for table in successful)
    is_column = all(table.values.shape[1:] == (1,) for table in successful)

    def simulation(table: Table) -> Labelled:
        values = table.numbers()
        index = table.index if not varies and table.index and isinstance(table.index[0], str) else None
        if is_row and values.ndim == 2 and len(values) == 1:
            return Labelled(values[0], table.columns)
        if is_column and values.shape[1:] == (1,):
            return Labelled(values[:, 0], index)
        return Labelled(values, table.columns, index)

    return [simulation(table) for table in filled]


def _has_failed(table: Table) -> bool:
    return table.values.size > 0 and not np.isfinite(table.values).any()


def _check_shapes(files: Sequence[Path], tables: Sequence[Table]) -> bool:
    """Whether the length varies, as that of catalogues does. Any other difference is refused, with the file's name."""
    shapes = {path: table.values.shape for path, table in zip(files, tables, strict=True) if not _has_failed(table)}
    if len(set(shapes.values())) < 2:
        return False
    usual, count = Counter(shapes.values()).most_common(1)[0]
    is_fixed = usual[0] > 1 and count >= _SHARE_OF_FIXED_LENGTH * len(shapes)
    for path, shape in shapes.items():
        if shape[1:] != usual[1:] or (shape != usual and (is_fixed or len(usual) > 2)):
            raise InputError(
                f"{path} has shape {shape}, but {count} of the files have {usual}; if it failed, write nan in it"
            )
    return True
