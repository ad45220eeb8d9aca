"""Measure accuracy, trust, speed and scale."""

from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from torchdelfi.cli.main import run
from torchdelfi.core.display import as_markdown
from torchdelfi.core.errors import unknown
from torchdelfi.io.atomic import write_atomically, write_json

# Each suite is the function of its name in a module of benchmarks/.
_MODULES = {
    "accuracy": ("jla", "mocks", "estimators", "supernovae"),
    "records": ("sbibm", "rounds", "thirty"),
    "trust": ("evidence", "bayes", "alarms"),
    "shapes": ("shapes", "budgets", "verdicts", "coverage", "embeddings", "unseen"),
    "suites": ("camels", "groups", "cheap"),
    "objects": ("objects", "catalogue", "limit"),
    "surveys": ("surveys", "lensing", "volumes"),
    "speed": ("speed",),
    "scale": ("scale", "sizes", "workers"),
}
SUITES = {suite: module for module, suites in _MODULES.items() for suite in suites}

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


@app.command()
def benchmark(
    suites: Annotated[list[str], Argument(help=f"Any of {', '.join(SUITES)}.")],
    out: Annotated[Path, Option(metavar="DIR")] = Path("runs/benchmarks"),
    seeds: Annotated[int, Option(min=1, help="How many seeds a median is over.")] = 5,
    data: Annotated[Path | None, Option(help="The files of sbibm, supernovae, camels or lensing.")] = None,
    only: Annotated[str, Option(help="Run only the cases whose name has this text.")] = "",
) -> None:
    """Measure the figures in the docs. Running it again resumes; delete the folder to measure afresh."""
    for suite in suites:
        if suite not in SUITES:
            raise unknown("suite", suite, SUITES)
    from benchmarks.bench import Bench

    from torchdelfi.io.cache import Cache

    for suite in suites:
        measure = getattr(import_module(f"benchmarks.{SUITES[suite]}"), suite)
        rows = measure(Bench(Cache(out / "finished" / suite), seeds, data, only))
        header = list(dict.fromkeys(key for row in rows for key in row))
        table = as_markdown(header, [[_cell(row.get(key, "")) for key in header] for row in rows])
        write_json(out / f"{suite}.json", rows)
        write_atomically(out / f"{suite}.md", table)
        typer.echo(table)


def _cell(value: str | float) -> str:
    return value if isinstance(value, str) else f"{value:.1f}" if abs(value) >= 100 else f"{value:.4g}"


if __name__ == "__main__":
    run(app)
