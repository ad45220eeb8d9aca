"""What the commands print. Text from users is never read as markup."""

import codecs
import io
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from torchdelfi.core.display import parameter_texts, rounded

_IN_ASCII = {"±": "+/-", "×": "x", "σ": "sigma", "χ": "chi", "²": "^2", "−": "-", "–": "-", "…": "...", "≈": "~"}
_SPELL_OUT = "torchdelfi.spell_out"  # the name of our handler of encoding errors


def _spelled_out(error: UnicodeError) -> tuple[str, int]:
    """A sign that a terminal lacks, in ASCII; any other character as its escape."""
    assert isinstance(error, UnicodeEncodeError)
    characters = error.object[error.start : error.end]
    return "".join(_IN_ASCII.get(character) or ascii(character)[1:-1] for character in characters), error.end


codecs.register_error(_SPELL_OUT, _spelled_out)


def tolerate_any_encoding() -> None:
    """Let nothing that is printed from now on fail for the terminal's encoding."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_SPELL_OUT)


def _printable(text: str) -> str:
    """The text as it will appear, so that the columns of a table can be measured."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, _SPELL_OUT).decode(encoding)


def say(text: str, style: str = "") -> None:
    Console().print(Text(_printable(text), style), soft_wrap=True)


def show_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    table = Table(*(Column(_printable(name), overflow="fold") for name in header), box=box.SIMPLE_HEAD)
    for row in rows:
        table.add_row(*(Text(_printable(cell)) for cell in row))
    Console().print(table)


def show_remarks(notes: Sequence[str], warnings: Sequence[str]) -> None:
    for note in notes:
        say(f"Note: {note}")
    for warning in warnings:
        say(f"Warning: {warning}", "yellow")


def standing(pending: int, budget: int | None, is_asked: bool) -> str:
    """What a run that has not finished waits for."""
    if not pending:
        return f"This round is complete: {'ask' if is_asked else 'train'} again to go on."
    again = "tell them, and ask again" if is_asked else "train again to resume"
    return f"{pending:,} simulation(s) are pending, of a budget of {budget or '?'}: {again}."


def show_run(summary: dict[str, Any], out: Path) -> None:
    rows = parameter_texts(summary).items()
    evidence = summary["log_evidence"]
    show_table(("parameter", "mean ± std"), [*rows, ("ln evidence", rounded(evidence["value"], evidence["error"]))])
    for finding in summary["diagnostics"]:
        if finding["name"] == "error" and finding["passed"]:  # otherwise it is a warning
            say(finding["message"])
    if "simulations" in summary:
        say(f"Simulations: {summary['simulations']:,} in {summary['rounds']} round(s)")
        say(f"Compressor: {summary['compressor']}")
        say(f"Estimator: {summary['estimator']}")
    show_remarks(summary["notes"], summary["warnings"])
    say(f"Wrote {out / 'posterior.png'} and {out / 'report.html'}")


def show_findings(summary: dict[str, Any], run: Path) -> None:
    verdicts = {True: "passed", False: "FLAGGED", None: "not run"}
    rows = [(finding["name"], verdicts[finding["passed"]], finding["message"]) for finding in summary["diagnostics"]]
    show_table(("check", "verdict", "finding"), rows)
    show_remarks([], summary["warnings"])
    if not summary["warnings"]:
        say("No check found a reason to doubt this posterior.", "green")
    say(f"Updated {run / 'report.html'}")
