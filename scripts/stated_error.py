"""Plot the error that each posterior states against its true loss, from runs of the scorecard at several budgets."""

import json
from pathlib import Path
from typing import Annotated

import typer
from benchmarks import scoring, tables
from benchmarks.bench import Row
from matplotlib.figure import Figure
from typer import Argument, Option

from torchdelfi.cli.main import run
from torchdelfi.core.errors import InputError
from torchdelfi.report import plots

_LOWEST, _HIGHEST = 0.002, 30.0  # nats at the ends of both axes, to which any point beyond is moved

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


@app.command()
def stated_error(
    runs: Annotated[list[str], Argument(help="Each is BUDGET=FILE, with a runs.json of the scorecard.")],
    figure: Annotated[Path, Option(metavar="FILE")] = tables.DOCS / "figures" / "stated_error.png",
    write: Annotated[bool, Option(help="Put the table in the manual.")] = False,
) -> None:
    """Draws the figure, and prints the table of agreement and warnings."""
    by_budget = dict(map(_read, runs))
    every = [row for rows in by_budget.values() for row in rows]
    lines = [{"simulations": label} | scoring.honesty(rows) for label, rows in (by_budget | {"all": every}).items()]
    plots.save(_plot(by_budget), figure)
    typer.echo(table := tables.table(lines))
    if write:
        tables.write("stated_error", table)


def _read(argument: str) -> tuple[str, list[Row]]:
    budget, _, file = argument.partition("=")
    try:
        runs = json.loads(Path(file).read_text())
        return f"{int(budget):,}", [row for rows in runs.values() for row in rows if "stated" in row]
    except (OSError, ValueError) as error:
        raise InputError(f"{argument} is not BUDGET=FILE, with a scorecard's runs.json: {error}") from None


def _plot(by_budget: dict[str, list[Row]]) -> Figure:
    figure, ends = plots.new_figure(6.0, 5.4), [_LOWEST / 1.3, 1.3 * _HIGHEST]
    axes = figure.add_subplot(xscale="log", yscale="log", xlim=ends, ylim=ends, aspect="equal")
    band = [end / scoring.FACTOR for end in ends], [end * scoring.FACTOR for end in ends]
    axes.fill_between(ends, *band, color="0.92", label="within a factor of 3, or both under 0.1")
    axes.fill_between([ends[0], scoring.SMALL], ends[0], scoring.SMALL, color="0.92")
    axes.plot(ends, ends, color="0.5", linewidth=0.8)
    for (label, rows), colour, marker in zip(by_budget.items(), plots.COLOURS, "^osDv", strict=False):
        lost, stated = ([min(max(row[key], _LOWEST), _HIGHEST) for row in rows] for key in ("lost", "stated"))
        axes.scatter(lost, stated, 14, colour, marker=marker, alpha=0.75, linewidths=0, label=f"{label} simulations")
    axes.set(xlabel="true loss (nats)", ylabel="posterior.error (nats)")
    axes.legend(loc="upper left", frameon=False)
    return figure


if __name__ == "__main__":
    run(app)
