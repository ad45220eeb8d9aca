"""Run the default method on every benchmark problem, and compare it with a saved baseline, seed by seed."""

import hashlib
import json
import multiprocessing
import os
import time
import warnings
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Annotated

import typer
from benchmarks import cases, scoring, tables
from benchmarks.bench import Row
from typer import Option

import torchdelfi
from torchdelfi.cli.main import run
from torchdelfi.core.display import as_markdown
from torchdelfi.core.errors import DelfiError, InputError
from torchdelfi.storage.atomic import write_atomically
from torchdelfi.storage.cache import Cache
from torchdelfi.validation.check import check

_USUAL = 1000  # simulations
_BENCHMARKS = Path(__file__).parent / "benchmarks"
_PROBLEM_FILES = [
    _BENCHMARKS / f"{name}.py"
    for name in ("cases", "black_boxes", "hard_problems", "many_parameters", "records", "sbibm_tasks")
]

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


@app.command()
def scorecard(
    data: Annotated[Path | None, Option(help="The unpacked wheel of sbibm.")] = None,
    only: Annotated[str, Option(help="Run only the cases whose name or family has this text.")] = "",
    seeds: Annotated[int, Option(min=1, max=10, help="Observations of each case; sbibm has ten.")] = 4,
    simulations: Annotated[int, Option(min=100, help="The budget. A case that needs more gets its multiple.")] = _USUAL,
    workers: Annotated[int, Option(min=1, help="Processes, of one thread each.")] = 2,
    checks: Annotated[bool, Option(help="Also run `check` on each, and count what it flags.")] = False,
    baseline: Annotated[Path, Option(metavar="FILE")] = _BENCHMARKS / "baseline.json",
    out: Annotated[Path, Option(metavar="DIR")] = Path("runs/scorecard"),
    write: Annotated[bool, Option(help="Put the families' table in the manual.")] = False,
) -> None:
    """Writes scorecard.md, and runs.json, which can be a later baseline. It resumes while the code is the same."""
    if write and (only or simulations != _USUAL):
        raise InputError("the manual's table is whole, and of the usual budget; leave out --only and --simulations")
    before = _read(baseline)
    families = {
        family: names
        for family, members in cases.families().items()
        if (names := [name for name in members if only in name or only in family])
    }
    if not families:
        raise InputError(f"no case or family has {only!r} in its name")
    if "sbibm" in families:
        _cases(data)[families["sbibm"][0]].observation(0)  # which says at once if the files are missing

    code = _digest([*_PROBLEM_FILES, _BENCHMARKS / "scoring.py", *Path(torchdelfi.__file__).parent.rglob("*.py")])
    exact, finished = (
        Cache(out / f"exact-{_digest(_PROBLEM_FILES)}"),
        Cache(out / f"runs-{code}-{simulations}{'-checked' * checks}"),
    )
    measure = partial(_measure, data, exact, finished, checks, simulations)
    runs = _measure_all(measure, [name for names in families.values() for name in names], seeds, workers)
    alarms = tables.table(scoring.alarms(runs)) if checks else ""
    table = f"{_table(families, runs, before)}\n{alarms}"
    lines = (f"{json.dumps(name)}: {json.dumps(rows)}" for name, rows in runs.items())
    write_atomically(out / "runs.json", "{\n" + ",\n".join(lines) + "\n}\n")
    write_atomically(out / "scorecard.md", table)
    typer.echo(table)
    if write:
        tables.write("scorecard", tables.table([scoring.brief(name, names, runs) for name, names in families.items()]))


def _read(baseline: Path) -> scoring.Runs:
    try:
        runs = json.loads(baseline.read_text())
        return {name: [dict(row) for row in rows] for name, rows in runs.items()}
    except (OSError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"the baseline {baseline} is not a scorecard's runs.json: {error}") from None


def _digest(files: Iterable[Path]) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(files))).hexdigest()[:12]


@cache
def _cases(data: Path | None) -> dict[str, cases.Case]:
    return {name: case for family in cases.families(data).values() for name, case in family.items()}


def _measure(data: Path | None, exact: Cache, finished: Cache, checks: bool, budget: int, name: str, seed: int) -> Row:
    case, key = _cases(data)[name], f"{name} {seed}"

    def afresh() -> Row:
        observed, samples = case.observation(seed), exact(key, partial(case.exact, seed))
        start = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            try:
                model = case.problem.train(case.simulations * budget // _USUAL, observed=observed, seed=seed)
                posterior = model.posterior()
            except DelfiError as error:
                return {"error": str(error)}
            row = {"seconds": time.process_time() - start} | scoring.measures(
                posterior, samples, case.likelihood_of and case.likelihood_of(observed)
            )
            row = {measure: round(value, 4) for measure, value in row.items()}
            if checks:
                row["flags"] = [finding.name for finding in check(model, seed=seed) if finding.passed is False]
        return row

    return finished(key, afresh)


def _measure_all(measure: partial[Row], names: list[str], seeds: int, workers: int) -> scoring.Runs:
    runs: dict[str, list[Row]] = {name: [] for name in names}
    order = names * seeds, [seed for seed in range(seeds) for _ in names]  # so a run cut short has every case
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    with (
        ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool,
        typer.progressbar(pool.map(measure, *order), len(order[0]), file=typer.get_text_stream("stderr")) as rows,
    ):
        for name, row in zip(order[0], rows, strict=True):
            runs[name].append(row)
    return runs


def _table(families: dict[str, list[str]], runs: scoring.Runs, baseline: scoring.Runs) -> str:
    groups: dict[str, list[str]] = {}
    for family, names in families.items():
        groups |= {name: [name] for name in names} | {f"**{family}**": names}
    groups["**all**"] = list(runs)
    lines = {label: scoring.summary({name: runs[name] for name in names}, baseline) for label, names in groups.items()}
    header = list(lines["**all**"])
    text = as_markdown(
        ["case", *header], [[label, *(line.get(key, "") for key in header)] for label, line in lines.items()]
    )
    text += "\nIn brackets: the change from the baseline, with its standard error. A star marks p < 0.05.\n"
    errors = [
        (name, seed, row["error"]) for name, rows in runs.items() for seed, row in enumerate(rows) if "error" in row
    ]
    return text + "".join(f"\nLeft out: {name}, seed {seed}, raised: {error}\n" for name, seed, error in errors)


if __name__ == "__main__":
    run(app)
