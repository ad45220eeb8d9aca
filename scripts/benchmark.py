"""Measure accuracy, trust, speed and scale."""

from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer
from benchmarks import tables
from benchmarks.bench import Bench, MissingData
from typer import Argument, Option

from torchdelfi.cli.main import run
from torchdelfi.core.errors import InputError, unknown
from torchdelfi.storage.atomic import write_atomically, write_json
from torchdelfi.storage.cache import Cache

# Each suite is the function of its name in a module of benchmarks/, here with the seeds that the manual's table has.
_MODULES = {
    "accuracy": {"jla": 3, "mocks": 1, "estimators": 3, "supernovae": 3},
    "records": {"sbibm": 1, "rounds": 1, "thirty": 3},
    "trust": {"evidence": 1, "bayes": 3, "alarms": 1},
    "model_choice": {"models": 5, "discrete": 10},
    "shapes": {"shapes": 3, "budgets": 3, "verdicts": 3, "coverage": 1, "embeddings": 3, "unseen": 3},
    "suites": {"camels": 1, "groups": 3, "cheap": 3},
    "objects": {"objects": 1, "catalogue": 3, "limit": 1},
    "populations": {"populations": 3},
    "surveys": {"surveys": 3, "lensing": 2, "volumes": 1},
    "speed": {"speed": 3},
    "scale": {"scale": 1, "sizes": 1, "workers": 1},
    "devices": {"devices": 1},
}
SUITES = {suite: module for module, suites in _MODULES.items() for suite in suites}

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


@app.command()
def benchmark(
    suites: Annotated[list[str], Argument(help=f"Any of {', '.join(SUITES)}; or all that the manual shows, as all.")],
    out: Annotated[Path, Option(metavar="DIR")] = Path("runs/benchmarks"),
    seeds: Annotated[int | None, Option(min=1, help="How many seeds a median is over, if not the manual's.")] = None,
    data: Annotated[Path | None, Option(help="A folder with the files of sbibm, supernovae, camels, lensing.")] = None,
    only: Annotated[str, Option(help="Run only the cases whose name has this text.")] = "",
    write: Annotated[bool, Option(help="Put each table in its place in the manual.")] = False,
) -> None:
    """Measure the figures in the docs. Running it again resumes; delete the folder to measure afresh."""
    is_all = suites == ["all"]
    suites = [suite for suite in SUITES if tables.page_of(suite)] if is_all else suites
    for suite in suites:
        if suite not in SUITES:
            raise unknown("suite", suite, SUITES)
    if write and (only or seeds):
        raise InputError("the manual's tables are whole and have their own seeds; leave out --only and --seeds")

    for suite in suites:
        measure = getattr(import_module(f"benchmarks.{SUITES[suite]}"), suite)
        try:
            rows = measure(Bench(Cache(out / "finished" / suite), seeds or _MODULES[SUITES[suite]][suite], data, only))
        except MissingData as error:
            if not is_all:
                raise
            typer.echo(f"Left {suite} as it is: {error}\n", err=True)
            continue
        write_json(out / f"{suite}.json", rows)
        write_atomically(out / f"{suite}.md", table := tables.table(rows))
        typer.echo(table)
        if write:
            tables.write(suite, table)


if __name__ == "__main__":
    run(app)
