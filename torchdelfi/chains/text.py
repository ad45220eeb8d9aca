"""The chains of MontePython and CosmoSIS, whose scales, bounds and weights neither GetDist nor anesthetic reads."""

import ast
import configparser
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchdelfi.chains.chain import Bounds, Chain
from torchdelfi.chains.tables import from_logarithms
from torchdelfi.core.errors import InputError
from torchdelfi.io.text import read_text
from torchdelfi.io.unpacking import reading

_PARAMETER = re.compile(r"^\s*data\.parameters\[(.+?)\]\s*=\s*(\[.*?\])", re.MULTILINE)
_MARKOV_SAMPLERS = ("emcee", "zeus", "metropolis", "kombine", "pymc")
_LAST_DUMP_COUNTS = ("multinest", "polychord")  # these write all their samples again from time to time


def rows_of(path: Path, text: str | None = None) -> np.ndarray:
    """The numbers of a chain. One that is still running may end in the middle of a line."""
    text = read_text(path) if text is None else text
    lines = [line for line in text.splitlines() if line.strip() and not line.lstrip().startswith("#")]
    if len(lines) > 1 and text.endswith(lines[-1]):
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
    """Its log.param is Python, of which only the literal lists of the parameters are read. Nothing is executed."""
    varied, derived = {}, {}
    for match in _PARAMETER.finditer(read_text(folder / "log.param")):
        try:
            name, (_, low, high, step, scale, role, *_) = ast.literal_eval(match[1]), ast.literal_eval(match[2])
            # A bound of -1 stands for none, and one of -1.0 for itself.
            edges = [None if edge is None or repr(edge) == "-1" else float(edge) * scale for edge in (low, high)]
            entry = float(scale), (edges[0], edges[1]) if scale > 0 else (edges[1], edges[0])
        except (ValueError, SyntaxError, TypeError):
            raise InputError(f"{folder / 'log.param'}: expected plain numbers in {match[0].strip()[:100]}") from None
        if role == "derived":
            derived[name] = entry[0], (None, None)
        elif step != 0:
            varied[name] = entry
    parameters = varied | derived
    rows, lengths = joined(files, [rows_of(path) for path in files], 2 + len(parameters))
    scales = np.array([scale for scale, _ in parameters.values()])
    chain = Chain(f"the MontePython chain {folder.resolve().name}", rows[:, 2:] * scales, tuple(parameters), rows[:, 0])
    bounds: dict[str, Bounds] = {name: edges for name, (_, edges) in parameters.items()}
    chain = replace(chain, derived=frozenset(derived), bounds=bounds).in_order(lengths)
    return chain.after("multiplied by the scales in log.param") if (scales != 1).any() else chain


def is_cosmosis(path: Path) -> bool:
    with reading(path), path.open("rb") as file:
        first = file.readline(2**20)
        return first.startswith(b"#") and re.search(rb"\w--\w", first) is not None


def read_cosmosis(files: Sequence[Path]) -> Chain:
    """A column such as cosmological_parameters--omega_m goes by omega_m too, unless another section has that name."""
    texts = [read_text(path) for path in files]
    headings = texts[0].partition("\n")[0].lstrip("# ").lower().split()
    settings = dict(re.findall(r"^#(\w+)\s*=\s*(\S+)", texts[0], re.MULTILINE))
    sampler = settings.get("sampler", "")
    rows, lengths = joined(files, list(map(rows_of, files, texts)), len(headings))
    if sampler in _LAST_DUMP_COUNTS and "nsample" in settings:
        rows = rows[-int(settings["nsample"]) :]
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


def _cosmosis_bounds(path: Path, text: str) -> dict[str, Bounds]:
    """From the copies of the values file and the priors file that stand in its header."""
    bounds: dict[str, Bounds] = {}
    for name in ("VALUES", "PRIORS"):
        block = re.search(rf"START_OF_{name}_INI\n(.*?)^#+ ?END_OF_{name}_INI", text, re.MULTILINE | re.DOTALL)
        ini = configparser.ConfigParser(strict=False, interpolation=None, inline_comment_prefixes=(";", "#"))
        with reading(path):
            ini.read_string(re.sub(r"^#+ ?", "", block[1], flags=re.MULTILINE) if block else "")
            for section in ini.sections():
                for key, value in ini[section].items():
                    heading, words = f"{section.lower()}--{key}", value.split()
                    if name == "VALUES" and len(words) == 3:
                        bounds[heading] = float(words[0]), float(words[2])
                    elif heading in bounds and len(words) == 3 and words[0].lower().startswith("uni"):
                        low, high = np.clip(np.array(words[1:], float), *bounds[heading]).tolist()
                        bounds[heading] = low, high
    return bounds
