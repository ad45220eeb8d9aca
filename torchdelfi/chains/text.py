"""The chains of MontePython and CosmoSIS, whose scales, bounds and weights neither GetDist nor anesthetic reads."""

import ast
import configparser
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchdelfi.chains.chain import Bounds, Chain
from torchdelfi.chains.weights import from_logarithms
from torchdelfi.core.errors import InputError
from torchdelfi.io.text import read_text
from torchdelfi.io.unpacking import reading

_PARAMETER = re.compile(r"^\s*data\.parameters\[(.+?)\]\s*=\s*(\[.*?\])", re.MULTILINE)
_TEMPERATURE = re.compile(r"^\s*(?:data\.)?(?:command_line\.)?temperature\s*=\s*(\d+\.?\d*)\s*(?:#.*)?$", re.MULTILINE)
_MARKOV_SAMPLERS = ("emcee", "zeus", "metropolis", "kombine", "pymc")
_LAST_DUMP_COUNTS = ("multinest", "polychord", "pmc")  # their last nsample rows supersede the earlier ones


def _text_of(path: Path) -> str:
    """Read a file with each line ending as a newline, which the patterns here expect."""
    return re.sub(r"\r\n?", "\n", read_text(path))


def _is_cut_short(line: str, before: str) -> bool:
    """Whether a row has fewer numbers than the one before it, or a last number with fewer digits."""
    own, usual = ((len(row.split()), len(row.split()[-1].lstrip("-"))) for row in (line, before))
    return own < usual


def rows_of(path: Path, text: str | None = None) -> np.ndarray:
    """Read the numbers of a chain. One that is still running may end in the middle of a line."""
    text = read_text(path) if text is None else text
    lines = [line for line in text.splitlines() if line.strip() and not line.lstrip().startswith("#")]
    if len(lines) > 1 and text.endswith(lines[-1]) and _is_cut_short(lines[-1], lines[-2]):
        lines.pop()
    with reading(path):
        return np.loadtxt(lines, ndmin=2)


def joined(files: Sequence[Path], tables: Sequence[np.ndarray], width: int) -> tuple[np.ndarray, list[int]]:
    """The rows of all files, and how many each has."""
    for path, rows in zip(files, tables, strict=True):
        if len(rows) and rows.shape[1] != width:
            raise InputError(f"{path} has {rows.shape[1]} columns, but its chain has {width}")
    if not (filled := [rows for rows in tables if len(rows)]):
        raise InputError(f"{files[0]} holds no samples")
    return np.concatenate(filled), [len(rows) for rows in filled]


def read_montepython(folder: Path, files: Sequence[Path]) -> Chain:
    """Read a MontePython chain. Its log.param is Python, of which only literal values are read; nothing is executed."""
    settings = _text_of(folder / "log.param")
    varied, derived, of_likelihoods = {}, {}, {}
    for match in _PARAMETER.finditer(settings):
        try:
            name, (_, low, high, step, scale, role, *_) = ast.literal_eval(match[1]), ast.literal_eval(match[2])
            # A bound of -1 stands for none, and one of -1.0 for itself.
            edges = [None if edge is None or repr(edge) == "-1" else float(edge) * scale for edge in (low, high)]
            entry = float(scale), (edges[0], edges[1]) if scale > 0 else (edges[1], edges[0])
        except (ValueError, SyntaxError, TypeError):
            raise InputError(f"{folder / 'log.param'}: expected plain numbers in {match[0].strip()[:100]}") from None
        if role == "derived":
            derived[name] = entry[0], (None, None)
        elif role == "derived_lkl":  # a likelihood writes these itself, and no scale is applied
            of_likelihoods[name] = 1.0, (None, None)
        elif step != 0:
            varied[name] = entry
    parameters = varied | derived | of_likelihoods  # in the order of the columns
    rows, lengths = joined(files, _without_restarted([rows_of(path) for path in files]), 2 + len(parameters))
    scales = np.array([scale for scale, _ in parameters.values()])
    chain = Chain(f"the MontePython chain {folder.resolve().name}", rows[:, 2:] * scales, tuple(parameters), rows[:, 0])
    bounds: dict[str, Bounds] = {name: edges for name, (_, edges) in parameters.items()}
    chain = replace(chain, derived=frozenset(derived | of_likelihoods), bounds=bounds).in_order(lengths)
    chain = replace(chain, temperature=float([1, *_TEMPERATURE.findall(settings)][-1]), minus_log_density=rows[:, 1])
    return chain.after("multiplied by the scales in log.param") if (scales != 1).any() else chain


def _without_restarted(tables: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Empty each chain that a longer one begins with, as MontePython copies a chain into the file that restarts it."""

    def is_copied(rows: np.ndarray) -> bool:
        return any(len(other) > len(rows) and np.array_equal(other[: len(rows)], rows) for other in tables)

    return [rows[:0] if is_copied(rows) else rows for rows in tables]


def is_cosmosis(path: Path) -> bool:
    """Whether a file begins with a comment that names a column as section--name."""
    with reading(path), path.open("rb") as file:
        return re.match(rb"\W*#.*\w\0*-\0*-\0*\w", file.readline(2**20)) is not None


def read_cosmosis(files: Sequence[Path]) -> Chain:
    """A column such as cosmological_parameters--omega_m goes by omega_m too, unless another section has that name."""
    texts = list(map(_text_of, files))
    headings = texts[0].lstrip().partition("\n")[0].lstrip("# ").lower().split()
    settings = _cosmosis_settings(texts[0])
    sampler = settings.get("sampler", "")
    tables = list(map(rows_of, files, texts))
    if sampler in _LAST_DUMP_COUNTS:
        counts = [int(_cosmosis_settings(text).get("nsample", 0)) for text in texts]
        tables = [rows[-count:] for rows, count in zip(tables, counts, strict=True)]
    rows, lengths = joined(files, tables, len(headings))
    columns = dict(zip(headings, rows.T, strict=True))
    factors = [columns[key] for key in ("weight", "old_weight") if key in columns]
    factors += [from_logarithms(columns[key]) for key in ("log_weight", "old_log_weight") if key in columns]
    if not factors and sampler and sampler not in _MARKOV_SAMPLERS:
        raise InputError(f"{files[0]} comes from CosmoSIS's sampler {sampler}, whose rows do not follow the posterior")

    full = [heading for heading in headings if "--" in heading]
    short = [heading.partition("--")[2] for heading in full]
    names = {heading: name if short.count(name) == 1 else heading for heading, name in zip(full, short, strict=True)}
    chain = Chain(
        f"the CosmoSIS chain {files[0].name}" + f" ({sampler})" * bool(sampler),
        np.column_stack([columns[heading] for heading in full]),
        tuple(names.values()),
        np.nan_to_num(np.prod(factors, 0)) if factors else None,
        derived=frozenset(list(names.values())[int(settings.get("n_varied", len(full))) :]),
        aliases=names,
        bounds={names[key]: edges for key, edges in _cosmosis_bounds(files[0], texts[0]).items() if key in names},
    )
    if factors and sampler != "importance":
        return chain[np.flatnonzero(np.prod(factors, 0) > 0)]
    return chain.in_order(lengths, int(settings.get("walkers", 1)))


def _cosmosis_settings(text: str) -> dict[str, str]:
    """Read the lines such as #sampler=emcee. The last of one name counts."""
    return dict(re.findall(r"^#(\w+)\s*=\s*(\S+)", text, re.MULTILINE))


def _cosmosis_bounds(path: Path, text: str) -> dict[str, Bounds]:
    """From the copies of the values file and the priors file that stand in its header."""
    bounds: dict[str, Bounds] = {}
    for name in ("VALUES", "PRIORS"):
        block = re.search(rf"START_OF_{name}_INI\s*?\n(.*?)^#+ ?END_OF_{name}_INI", text, re.MULTILINE | re.DOTALL)
        ini = configparser.ConfigParser(strict=False, interpolation=None, inline_comment_prefixes=(";", "#"))
        with reading(path):
            ini.read_string(re.sub(r"^#+ ?", "", block[1], flags=re.MULTILINE) if block else "")
            for section in ini.sections():
                for key, value in ini[section].items():
                    heading, words = f"{section.lower()}--{key}", value.split()
                    if name == "VALUES" and len(words) in (2, 3):  # a start may stand between the bounds
                        bounds[heading] = float(words[0]), float(words[-1])
                    elif heading in bounds and len(words) == 3 and words[0].lower().startswith("uni"):
                        low, high = np.clip(np.array(words[1:], float), *bounds[heading]).tolist()
                        bounds[heading] = low, high
    return bounds
