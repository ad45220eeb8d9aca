"""Telling what kind of chain a path or an object is."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchdelfi.chains import libraries, tables, text
from torchdelfi.chains.chain import Chain
from torchdelfi.core.arrays import as_numpy
from torchdelfi.core.errors import InputError
from torchdelfi.data.labelled import is_table
from torchdelfi.io.folders import visible
from torchdelfi.io.formats import opened
from torchdelfi.io.reference import Reference
from torchdelfi.io.table import Table

# What follows the root in the names of a chain's files.
_NAMES = (".paramnames", ".updated.yaml", ".full.yaml")
_DEAD_POINTS = ("_dead-birth.txt", "dead-birth.txt", "ev.dat")
_EQUAL_WEIGHTS = ("_equal_weights.txt", "post_equal_weights.dat")
_ENDINGS = (*_NAMES, *_DEAD_POINTS, *_EQUAL_WEIGHTS, ".input.yaml", ".ranges", ".txt")


def read_chain(source: Any, names: Sequence[str] | None) -> Chain:
    """From a path, one of our posteriors, another library's object, a table or an array. `names` are those wanted."""
    if isinstance(source, str | os.PathLike):
        return _of_path(Path(source), names)
    if hasattr(type(source), "for_display"):
        return _of_posterior(source)
    if hasattr(source, "getParamNames"):
        return libraries.of_getdist(source)
    if hasattr(type(source), "get_weights"):
        return libraries.of_anesthetic(source)
    if hasattr(type(source), "to_getdist"):
        with libraries.quiet():
            return libraries.of_getdist(source.to_getdist(), "a Cobaya chain")
    if hasattr(type(source), "get_chain"):
        return tables.of_array(source.get_chain(), "a chain")
    return (
        tables.of_table(source, names) if is_table(source) or isinstance(source, Mapping) else tables.of_array(source)
    )


def _of_posterior(posterior: Any) -> Chain:
    prior = posterior.prior
    chain = Chain("an earlier posterior", as_numpy(posterior.chain), posterior.names, labels=prior.labels)
    bounds = dict(zip(prior.names, zip(prior.low.tolist(), prior.high.tolist(), strict=True), strict=True))
    return replace(chain, derived=frozenset(posterior.names[len(prior) :]), bounds=bounds, periodic=prior.periodic)


def _of_path(path: Path, names: Sequence[str] | None) -> Chain:
    if path.is_dir():
        return _of_folder(path, names)
    roots = _roots(path)
    for root in roots:
        if (path.parent / "log.param").is_file() and (files := [file for file in _files(root) if "__" in file.name]):
            return text.read_montepython(path.parent, files)
        if _has(root, _NAMES) and _files(root):
            chain = libraries.read_getdist(root)
            is_nested = _has(root, _DEAD_POINTS + _EQUAL_WEIGHTS)
            return replace(chain, kind=libraries.NESTED, steps=None, is_markov=False) if is_nested else chain
        if _has(root, _DEAD_POINTS):
            return libraries.read_nested(root)
    if path.name == "log.param":
        return _of_folder(path.parent, names)
    source = Reference.parse(path)
    if source.path.is_file() and not (_has(roots[-1], _EQUAL_WEIGHTS) and _files(roots[-1])):
        return text.read_cosmosis([path]) if text.is_cosmosis(source.path) else tables.of_file(source, names)
    if not (files := _files(roots[-1])):
        cause = f"there is no such file, and none like {path.name}_1.txt"
        raise InputError(f"cannot read a GetDist chain, or any other, from {path}: {cause}")
    return text.read_cosmosis(files) if text.is_cosmosis(files[0]) else _without_paramnames(roots[-1], files, names)


def _of_folder(folder: Path, names: Sequence[str] | None) -> Chain:
    paths = visible(folder)
    if (folder / "log.param").is_file():
        if not (files := [path for path in paths if re.search(r"__\d+\.txt$", path.name)]):
            raise InputError(f"{folder} has MontePython's log.param, but no chains such as DATE_STEPS__1.txt")
        return text.read_montepython(folder, files)
    if (folder / "info" / "results.json").is_file():  # UltraNest's
        return libraries.read_nested(folder)
    roots = {
        _roots(path)[1] for path in paths if path.name.endswith(_NAMES + _DEAD_POINTS) and path.name not in _ENDINGS
    }
    roots = {folder / "chain"} & roots or roots  # that of a run folder
    if len(roots) != 1:
        found = f"several: {', '.join(sorted(root.name for root in roots))}" if roots else "none that has names"
        raise InputError(f"cannot read a chain from the folder {folder}, which holds {found}; name a root or a file")
    return _of_path(roots.pop(), names)


def _roots(path: Path) -> list[Path]:
    """What the root may be: the path itself, the path without its ending, and that without the number of a chain."""
    ending = next((ending for ending in _ENDINGS if path.name.endswith(ending) and path.name != ending), None)
    if ending is None:
        return [path]
    stem = path.name.removesuffix(ending)
    numbered = re.fullmatch(r"(.+)[._]\d+", stem) if ending == ".txt" else None
    return [path, path.with_name(stem), *([path.with_name(numbered[1])] if numbered else [])]


def _has(root: Path, endings: Sequence[str]) -> bool:
    return any(os.path.isfile(f"{root}{ending}") for ending in endings)  # noqa: PTH113 (which takes any length)


def _files(root: Path) -> list[Path]:
    """ROOT.txt, ROOT_1.txt or ROOT.1.txt, and so on."""
    pattern = re.compile(re.escape(root.name) + r"([._]\d+)?\.txt")
    return [path for path in visible(root.parent) if pattern.fullmatch(path.name)] if root.parent.is_dir() else []


def _without_paramnames(root: Path, files: Sequence[Path], names: Sequence[str] | None) -> Chain:
    """Files with a header, as Cobaya's have; or else with a weight and a log-likelihood before the parameters."""
    kind, parts = f"the chain {root.name}", []
    for path in files:
        with opened(path, names or ()) as table:
            parts.append(tables.columns_of(table, names) if isinstance(table, Table) else {})
    if parts[0] and all(part.keys() == parts[0].keys() for part in parts):
        whole = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        return tables.of_table(whole, names, kind, [len(next(iter(part.values()))) for part in parts])
    read = [text.rows_of(path) for path in files]
    rows, lengths = text.joined(files, read, read[0].shape[1])
    chain = Chain(kind, rows[:, 2:], None, rows[:, 0])
    return replace(chain, kind=libraries.NESTED) if _has(root, _EQUAL_WEIGHTS) else chain.in_order(lengths)
