"""A file or a subfolder for each simulation: in one folder, or wherever a glob finds them."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from torchdelfi.core.errors import InputError
from torchdelfi.data.labels import shown
from torchdelfi.io.index import without_suffix
from torchdelfi.io.reference import matches
from torchdelfi.io.unpacking import reading

_NUMBER = re.compile(r"\d+")


def is_collection(path: Path) -> bool:
    """Whether a path is a folder or a glob."""
    return os.path.isdir(path) or bool(matches(path))  # noqa: PTH112 (Path.is_dir raises on a name that is too long)


def visible(folder: Path) -> list[Path]:
    with reading(folder):
        return sorted(path for path in folder.iterdir() if not path.name.startswith("."))


def numbered_entries(collection: Path, ignored: Path | None = None) -> dict[str, Path]:
    """Those that may be simulations, by their path within the collection: not a README, nor `ignored`.

    The subfolders of a folder count only if it has no numbered files.
    """
    paths = visible(collection) if collection.is_dir() else matches(collection)
    root = next(path for path in (collection, *collection.parents) if path.is_dir())
    named = {path.relative_to(root).as_posix(): path for path in paths}
    numbered = {
        name: path
        for name, path in named.items()
        if _numbers(name) and (ignored is None or path.resolve() != ignored.resolve())
    }
    return {name: path for name, path in numbered.items() if not path.is_dir()} or numbered


def numbered_files(folder: Path, ignored: Path | None = None) -> dict[int, Path]:
    """The file or subfolder of each simulation, in the order of its number. `ignored` is theta, if it lies there."""
    files = numbered_entries(folder, ignored)
    if any((folder / name).exists() for name in (".zarray", ".zgroup", "zarr.json")):
        raise InputError(f"{folder} is a Zarr store; read it with zarr.load and write it with numpy.save")
    if not files:
        raise InputError(f"{folder} is a folder without numbered files, such as sim_0.txt, sim_1.txt, ...")
    patterns = {name: _NUMBER.sub("#", name) for name in files}
    usual = Counter(patterns.values()).most_common(1)[0][0]
    if odd := [name for name in files if patterns[name] != usual]:
        example = next(name for name in files if patterns[name] == usual)
        raise InputError(f"{folder} has files like {example}, and also {shown(odd)}; keep one for each simulation")

    found: dict[int, str] = {}
    for number, name in zip(_counters(folder, list(files)), files, strict=True):
        if number in found:
            raise InputError(f"{folder} has two files for simulation {number}: {found[number]} and {name}")
        found[number] = name
    return {number: files[name] for number, name in sorted(found.items())}


def _numbers(name: str) -> list[int]:
    return [int(digits) for digits in _NUMBER.findall(str(without_suffix(name)))]


def _counters(folder: Path, names: Sequence[str]) -> Sequence[int]:
    """Of the numbers in each name, the one that counts the simulations, and not a redshift or a seed."""
    options = list(dict.fromkeys(zip(*map(_numbers, names), strict=True)))
    varying = [numbers for numbers in options if len(set(numbers)) > 1] or options[-1:]
    if len(varying) > 1:
        countings = list(range(len(names))), list(range(1, len(names) + 1))
        varying = [numbers for numbers in varying if sorted(numbers) in countings]
    if len(varying) != 1:
        raise InputError(f"{folder}: several numbers vary in names like {names[0]}; leave the simulation's alone")
    return varying[0]
