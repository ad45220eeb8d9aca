"""Samples in GetDist's objects and files."""

import io
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from torchdelfi.storage.atomic import write_atomically

_ESCAPES = {"\\": r"\backslash ", "^": r"\wedge ", "~": r"\sim ", " ": r"\ "} | {c: "\\" + c for c in "$%_{}"}
_DOLLAR = re.compile(r"(?<!\\)\$")
_LATEX_MARKS = re.compile(r"[\\_^{}]")
# What mathematics would garble: a space or a hyphen beside a word, and the signs that it cannot typeset.
_PROSE = re.compile(r"[^\W\d]{2}.*[ -]|[ -].*[^\W\d]{2}|[%#&$<>]")


class ChainColumns(Protocol):
    """What a `Prior` says of the columns of a chain."""

    names: tuple[str, ...]
    labels: dict[str, str]
    low: Tensor
    high: Tensor
    periodic: tuple[str, ...]


def chain_names(prior: ChainColumns) -> list[str]:
    """The names without the spaces, stars and marks that GetDist gives a meaning."""
    names: list[str] = []
    for name in prior.names:
        safe = re.sub(r"[\s*?#!]", "_", name)
        while safe in names or (safe != name and safe in prior.names):
            safe += "_"
        names.append(safe)
    return names


def label(prior: ChainColumns, name: str) -> str:
    r"""Return a parameter's LaTeX: its label, or else its name as it was typed.

    No symbol is guessed from a name, since `omega_m` may be the density Ω_m, while ω_m means Ω_m h².

    Examples:
        >>> from torch.distributions import Normal
        >>> from torchdelfi import Prior
        >>> prior = Prior({"sigma_8": Normal(0.0, 1.0), "$x": Normal(0.0, 1.0)})
        >>> print(*(label(prior, name) for name in prior.names))
        \mathrm{sigma\_8} \mathrm{\$x}
    """
    if name in prior.labels:
        return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", prior.labels[name])  # it must stay on one line
    text = re.sub(r"[\s#!&\"'`]", " ", name)
    return r"\mathrm{" + "".join(_ESCAPES.get(c, c) for c in text) + "}"


def typed_label(text: str) -> str:
    r"""The LaTeX that shows a label as it was typed: as mathematics, as words, or as words around $...$.

    Examples:
        >>> print(typed_label(r"\Omega_m"), typed_label("Matter density"), typed_label("$H_0$ [km/s/Mpc]"))
        \Omega_m \text{Matter density} H_0\text{ [km/s/Mpc]}
    """
    pieces = _DOLLAR.split(text)
    if text.startswith("$") and "$" not in text.strip("$"):
        return text.strip("$")
    if len(pieces) == 1 or len(pieces) % 2 == 0:  # no dollars, or one that stands for itself
        return _as_words(text) if _PROSE.search(text) and not _LATEX_MARKS.search(text) else text
    # Every second piece is between dollars. A command outside them is meant as mathematics too.
    latex = (piece if place % 2 or "\\" in piece else _as_words(piece) for place, piece in enumerate(pieces))
    return "".join(latex)


def _as_words(text: str) -> str:
    return r"\text{" + re.sub(r"([$%{}#&_])", r"\\\1", text) + "}" if text else ""


@contextmanager
def quiet() -> Iterator[None]:
    """GetDist prints and logs as it goes."""
    import logging

    level = logging.root.manager.disable
    handlers = list(logging.root.handlers)
    logging.disable(logging.WARNING)
    try:
        with redirect_stdout(io.StringIO()):
            yield
    finally:
        logging.disable(level)
        logging.root.handlers[:] = handlers


def _marked(prior: ChainColumns, derived: int) -> list[str]:
    return [name + "*" * (place >= len(prior.names) - derived) for place, name in enumerate(chain_names(prior))]


def _ranges(prior: ChainColumns) -> dict[str, list[float | str | None]]:
    edges = zip(chain_names(prior), prior.names, prior.low.tolist(), prior.high.tolist(), strict=True)
    return {
        safe: [*(edge if math.isfinite(edge) else None for edge in pair), *["periodic"] * (name in prior.periodic)]
        for safe, name, *pair in edges
    }


def as_getdist(samples: Tensor, prior: ChainColumns, counts: Tensor | None = None, derived: int = 0) -> Any:
    """The last so many columns are `derived`."""
    with quiet():
        from getdist import MCSamples

        labels = [label(prior, name) for name in prior.names]
        return MCSamples(
            samples=samples.cpu().numpy().copy(),
            weights=None if counts is None else counts.double().cpu().numpy(),
            names=_marked(prior, derived),
            labels=labels,
            ranges=_ranges(prior),
            sampler="uncorrelated",
        )


def _for_paramnames(latex: str) -> str:
    """In that file GetDist reads # as the start of a comment and ! as a backslash, so both get look-alikes."""
    return re.sub(r"\\?#", "♯", latex).replace(r"\!", "").replace("!", "ǃ")


def write_chain(folder: Path, samples: Tensor, log_probs: Tensor, prior: ChainColumns, derived: int = 0) -> None:
    """chain.txt has the weight, minus the log-posterior, and the parameters, the last so many of them `derived`."""
    text = io.StringIO()
    np.savetxt(text, np.column_stack([np.ones(len(samples)), -log_probs.cpu().numpy(), samples.cpu().numpy()]), "%.17g")
    write_atomically(folder / "chain.txt", text.getvalue())
    names = zip(_marked(prior, derived), prior.names, strict=True)
    labels = {safe: _for_paramnames(label(prior, name)) for safe, name in names}
    write_atomically(folder / "chain.paramnames", "".join(f"{safe}\t{text}\n" for safe, text in labels.items()))
    lines = (" ".join([name, *("N" if e is None else str(e) for e in pair)]) for name, pair in _ranges(prior).items())
    write_atomically(folder / "chain.ranges", "".join(f"{line}\n" for line in lines))
