"""The command line. Commands import torch only after their arguments and config have been checked."""

import os
import shlex
import sys
import warnings
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from torchdelfi import __version__
from torchdelfi.cli import terminal
from torchdelfi.cli.config import Config, load_config
from torchdelfi.cli.starting import PROJECTS, write_project
from torchdelfi.core import limits
from torchdelfi.core.errors import DelfiError, DelfiWarning, InputError
from torchdelfi.core.names import COMPRESSORS, ESTIMATORS, KINDS

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

Problem = Annotated[str, Argument(help="A YAML config, or a built-in name such as jla.", metavar="PROBLEM")]
Out = Annotated[Path | None, Option(help="The folder to write; by default one under runs/.", metavar="DIR")]
Estimator = Annotated[str | None, Option(help=f"One of {', '.join(ESTIMATORS)}; or FILE.py:CLASS.")]
Compressor = Annotated[
    str | None,
    Option(help=f"One of {', '.join(COMPRESSORS + KINDS)}; FILE.py:FUNCTION; or a run whose compressor to reuse."),
]
Seed = Annotated[int | None, Option(help="The seed of everything random.")]
Device = Annotated[str | None, Option(help="auto, cpu, cuda or cuda:N.")]
Workers = Annotated[int | None, Option(help="Local processes to simulate in.")]
Scheduler = Annotated[str | None, Option(help="A Dask scheduler to simulate on.", metavar="ADDRESS")]
Data = Annotated[str | None, Option(help="The folder of a supernova release.", metavar="DIR")]
Overwrite = Annotated[
    bool,
    Option("--overwrite", help="Replace a different run. No simulation is deleted."),
]
OnLost = Annotated[str | None, Option(help="ignore leaves lost calls out, and fail counts them; auto finds which.")]
CustomCompressor = Annotated[str | None, Option(help="Your compressor again.", metavar="FILE.py:FUNCTION")]
CustomEstimator = Annotated[str | None, Option(help="Your estimator again.", metavar="FILE.py:CLASS")]
Derived = Annotated[list[str] | None, Option(help="A derived parameter; may be repeated.", metavar="NAME=FORMULA")]
OwnNuisance = Annotated[
    list[str] | None, Option(help="A nuisance that each trial or run draws anew; may be repeated.", metavar="NAME")
]
Distinct = Annotated[bool, Option("--distinct", help="Observations that seem to be one are independent.")]
Blind = Annotated[bool, Option("--blind", help="Hide every central value until `torchdelfi unblind`.")]
Keep = Annotated[
    list[str] | None,
    Option(help="A scale cut, such as TT=:998, EE=false or 2:30; may be repeated.", metavar="PART=RANGES"),
]
Objects = Annotated[str, Option(help="FITS, Parquet or CSV, with a row for each object.", metavar="TABLE")]
IdColumn = Annotated[str | None, Option("--id", help="The column that names the objects.", metavar="NAME")]
Columns = Annotated[
    list[str] | None, Option(help="A part's columns in order; may be repeated.", metavar="PART=FIRST,SECOND")
]
Formulas = Annotated[
    list[str] | None, Option(help="A td.Analytic to multiply by; may be repeated.", metavar="FILE.py:NAME")
]
Checkpoint = Annotated[Path, Argument(help="A model file or a run folder.")]
CustomPrior = Annotated[str | None, Option(help="The prior again, if it has a class of yours.", metavar="FILE.py:NAME")]


def _commands(module: str = "commands") -> Any:
    return import_module(f"torchdelfi.cli.{module}")


def _version(wanted: bool) -> None:
    if wanted:
        typer.echo(__version__)
        raise typer.Exit


@app.callback()
def _root(version: Annotated[bool, Option("--version", callback=_version, help="Show the version.")] = False) -> None:
    """Likelihood-free posteriors and Bayesian evidence from few simulations."""


@app.command()
def train(
    problem: Problem,
    out: Out = None,
    estimator: Estimator = None,
    compressor: Compressor = None,
    simulations: Annotated[str | None, Option(help="The whole budget of simulator calls.", metavar="N")] = None,
    rounds: Annotated[int | None, Option(help="Rounds after the first aim at the observation.")] = None,
    seed: Seed = None,
    device: Device = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    timeout: Annotated[float | None, Option(help="Seconds after which a call is ended, and counts as lost.")] = None,
    on_lost: OnLost = None,
    data: Data = None,
    keep: Keep = None,
    reuse: Annotated[Path | None, Option(help="A run whose simulations to start from.", metavar="RUN")] = None,
    verify: Annotated[
        bool | None, Option(help="Always, or never, run stored calls again to check that the simulator is the same.")
    ] = None,
    blind: Blind = False,
    overwrite: Overwrite = False,
) -> None:
    """Simulate, learn, and write the posterior. Running it again resumes."""
    options: dict[str, Any] = {"estimator": estimator, "compressor": compressor, "simulations": simulations}
    options |= {
        "rounds": rounds,
        "seed": seed,
        "device": device,
        "workers": workers,
        "scheduler": scheduler,
        "data": data,
    }
    options |= {"timeout": timeout, "on_lost": on_lost, "verify": verify}
    config = load_config(problem, options | _cut_and_blind(keep, blind))
    _commands().train(config, out or Path("runs") / _name(problem), overwrite, reuse)


@app.command()
def ask(
    config: Annotated[str, Argument(help="A YAML config, which needs no simulator.")],
    out: Out = None,
    simulations: Annotated[str | None, Option(help="The whole budget of simulations.", metavar="N")] = None,
    rounds: Annotated[int | None, Option(help="Rounds after the first aim at the observation.")] = None,
    seed: Seed = None,
    device: Device = None,
    on_lost: OnLost = None,
    blind: Blind = False,
    overwrite: Overwrite = False,
) -> None:
    """Write the simulations to run next to DIR/pending.csv, or once none is left, the posterior."""
    options = {"simulations": simulations, "rounds": rounds, "seed": seed, "device": device, "on_lost": on_lost}
    settings = load_config(config, options | _cut_and_blind(None, blind), needs_source=False)
    _commands("queue").ask(settings, out or Path("runs") / _name(config), overwrite)


@app.command()
def tell(
    run_dir: Annotated[Path, Argument(metavar="DIR")],
    results: Annotated[
        str | None, Argument(help="A folder of files named ID.EXT, one such file, or a table with an id column.")
    ] = None,
    give_up: Annotated[bool, Option("--give-up", help="Count those that are still missing as lost.")] = False,
) -> None:
    """Add the outputs of simulations that `ask` wanted, in any order and any number at a time."""
    _commands("telling").tell(run_dir, results, give_up)


@app.command()
def status(run_dir: Annotated[Path, Argument(metavar="DIR")]) -> None:
    """Show where a run stands, also while it runs."""
    _commands("queue").status(run_dir)


@app.command()
def fit(
    theta: Annotated[str, Option(help="The parameters, a row for each simulation.", metavar="FILE")],
    data: Annotated[str, Option(help="The simulated data: a row, or in a folder a file, for each.", metavar="PATH")],
    observed: Annotated[
        str, Option(help="The observation. FILE:NAME picks an array or a column, FILE:7 a row.", metavar="FILE")
    ],
    prior: Annotated[str, Option(help="YAML, a line for each parameter.", metavar="FILE")],
    groups: Annotated[
        str | None, Option(help="The run that each row comes from, perhaps as FILE:COLUMN.", metavar="FILE")
    ] = None,
    seeds: Annotated[
        str | None, Option(help="The seed with which each row was run, perhaps as FILE:COLUMN.", metavar="FILE")
    ] = None,
    given: Annotated[
        list[str] | None, Option(help="A part or column that is known; may be repeated.", metavar="NAME")
    ] = None,
    gaps: Annotated[
        list[str] | None, Option(help="A value that marks a gap, such as nan or -99; may be repeated.", metavar="VALUE")
    ] = None,
    out: Out = None,
    estimator: Estimator = None,
    compressor: Compressor = None,
    seed: Seed = None,
    device: Device = None,
    keep: Keep = None,
    blind: Blind = False,
    overwrite: Overwrite = False,
) -> None:
    """Learn from simulations that were already run."""
    files = {"theta": theta, "data": data, "observed": observed, "prior": prior, "groups": groups, "seeds": seeds}
    options: dict[str, Any] = {"estimator": estimator, "compressor": compressor, "seed": seed, "device": device}
    options["given"] = [int(name) if name.lstrip("-").isdecimal() else name for name in given or ()] or None
    config = load_config(None, files | options | {"gaps": gaps or None} | _cut_and_blind(keep, blind))
    _commands().train(config, out or Path("runs/fit"), overwrite)


@app.command()
def posterior(
    checkpoint: Checkpoint,
    observed: Annotated[Path | None, Option(help="Raw data; by default those of training.", metavar="FILE")] = None,
    samples: Annotated[str, Option(help="The length of the chain.", metavar="N")] = "20000",
    out: Out = None,
    compressor: CustomCompressor = None,
    prior: CustomPrior = None,
    estimator: CustomEstimator = None,
    independent: Annotated[bool, Option("--independent", help="The rows of the observed file are trials.")] = False,
    own_nuisance: OwnNuisance = None,
    distinct: Distinct = False,
    fixed: Annotated[
        list[str] | None, Option(help="A parameter to fix; may be repeated.", metavar="NAME=VALUE")
    ] = None,
    derived: Derived = None,
    seed: Seed = None,
    device: Device = None,
    blind: Blind = False,
    overwrite: Overwrite = False,
) -> None:
    """Write the posterior of an observation from a checkpoint, with no simulator."""
    options: dict[str, Any] = {
        "samples": _count(samples, "--samples", 1, limits.SAMPLES),
        "seed": seed,
        "device": device or "auto",
    }
    options |= {"compressor": compressor, "prior": prior, "estimator": estimator}
    options |= {"independent": independent, "blind": blind, "derived": _definitions(derived)}
    options |= {"own_nuisances": own_nuisance or (), "distinct": distinct}
    options["fixed"] = _values(fixed, "--fixed")
    _commands().posterior(checkpoint, observed, out or Path("runs/posterior"), overwrite, options)


@app.command()
def posteriors(
    checkpoint: Checkpoint,
    observed: Objects,
    out: Annotated[Path, Option(help="The table to write: .fits, .parquet or .csv.", metavar="TABLE")],
    id_column: IdColumn = None,
    columns: Columns = None,
    workers: Annotated[int, Option(help="Cores to use.")] = 1,
    compressor: CustomCompressor = None,
    prior: CustomPrior = None,
    estimator: CustomEstimator = None,
    seed: Seed = None,
    device: Device = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the table if it exists.")] = False,
) -> None:
    """Write the means, intervals and flags of many objects, from a checkpoint. A blind one gives no central value."""
    options: dict[str, Any] = {"compressor": compressor, "prior": prior, "estimator": estimator}
    options |= {
        "seed": seed,
        "device": device or "auto",
        "workers": limits.count(workers, "--workers", 1, limits.WORKERS),
    }
    options |= {"id": id_column, "columns": _columns(columns)}
    _commands("objects").posteriors(checkpoint, observed, out, overwrite, options)


@app.command()
def population(
    checkpoint: Checkpoint,
    observed: Objects,
    population: Annotated[str, Option(help="From hyperparameters to distributions.", metavar="FILE.py:FUNCTION")],
    prior: Annotated[str, Option(help="YAML, a line for each hyperparameter.", metavar="FILE")],
    analytic: Formulas = None,
    id_column: IdColumn = None,
    columns: Columns = None,
    own_nuisance: OwnNuisance = None,
    distinct: Distinct = False,
    derived: Derived = None,
    out: Out = None,
    compressor: CustomCompressor = None,
    training_prior: CustomPrior = None,
    estimator: CustomEstimator = None,
    seed: Seed = None,
    device: Device = None,
    blind: Blind = False,
    overwrite: Overwrite = False,
) -> None:
    """Write the posterior of a population's hyperparameters, and each object's, from the checkpoint of one object."""
    options: dict[str, Any] = {"compressor": compressor, "training_prior": training_prior, "estimator": estimator}
    options |= {"population": population, "prior": prior, "analytic": analytic or [], "derived": _definitions(derived)}
    options |= {"id": id_column, "columns": _columns(columns), "seed": seed, "device": device or "auto"}
    options |= {"blind": blind, "own_nuisances": own_nuisance or (), "distinct": distinct}
    _commands("objects").population(checkpoint, observed, out or Path("runs/population"), overwrite, options)


@app.command()
def joint(
    runs: Annotated[list[Path], Argument(help="Run folders or model files.", metavar="RUN RUN...")],
    prior: Annotated[
        str | None, Option(help="Where theirs differ: a YAML file, or the run whose prior to use.", metavar="FILE")
    ] = None,
    analytic: Formulas = None,
    own_nuisance: OwnNuisance = None,
    distinct: Distinct = False,
    derived: Derived = None,
    out: Out = None,
    seed: Seed = None,
    device: Device = None,
    blind: Blind = False,
    overwrite: Overwrite = False,
) -> None:
    """Multiply independent experiments, and measure the tension between them."""
    options: dict[str, Any] = {"seed": seed, "device": device or "auto", "derived": _definitions(derived)}
    options |= {"blind": blind, "own_nuisances": own_nuisance or (), "distinct": distinct}
    options["analytic"] = analytic or []
    _commands().joint(runs, prior, out or Path("runs/joint"), overwrite, options)


@app.command()
def compare(
    problem: Problem,
    methods: Annotated[
        str | None, Option(help="By default mdn,mdn_rounds,mdn_whole,gmm,npe,snpe,nle,rejection_abc,smc_abc.")
    ] = None,
    simulations: Annotated[str, Option(help="A budget, or several with commas.", metavar="N")] = "1000",
    out: Out = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    data: Data = None,
    overwrite: Overwrite = False,
) -> None:
    """Run our estimators beside sbi's, on the same summaries and budget."""
    budgets = [_count(part, "--simulations", 200, limits.SIMULATIONS) for part in simulations.split(",")]
    config = load_config(problem, {"seed": seed, "workers": workers, "scheduler": scheduler, "data": data})
    names = None if methods is None else [name.strip().lower().replace("-", "_") for name in methods.split(",")]
    _commands().compare(config, names, budgets, out or Path("runs") / f"compare_{_name(problem)}", overwrite)


@app.command()
def check(
    run_dir: Path,
    theta: Annotated[
        str | None, Option(help="The parameters of a test set, such as another code's.", metavar="FILE")
    ] = None,
    data: Annotated[list[str] | None, Option(help="Its data, or PART=FILE for each part.", metavar="PATH")] = None,
    device: Device = None,
    compressor: CustomCompressor = None,
    prior: CustomPrior = None,
    estimator: CustomEstimator = None,
) -> None:
    """Test a run's calibration and convergence, and add the findings to its report."""
    code = {"prior": prior, "compressor": compressor, "estimator": estimator}
    _commands().check(run_dir, device or "auto", code, theta, data or [])


@app.command()
def predictive(
    run_dir: Path,
    draws: Annotated[str, Option(help="The number of simulations.", metavar="N")] = "200",
    axis: Annotated[str | None, Option(help="A column or a file to plot against.", metavar="NAME")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    device: Device = None,
) -> None:
    """Run the simulator at samples of a run's posterior, and add the comparison with the observation to its report."""
    options = {"axis": axis, "workers": workers, "scheduler": scheduler, "device": device}
    _commands().predictive(run_dir, _count(draws, "--draws", 20, limits.SIMULATIONS), options)


@app.command()
def evidence(
    models: Annotated[
        list[str], Argument(help="Configs or run folders, perhaps as NAME=PATH.", metavar="MODEL MODEL...")
    ],
    out: Annotated[
        Path | None, Option(help="The folder to write; for configs by default runs/evidence.", metavar="DIR")
    ] = None,
    simulations: Annotated[str | None, Option(help="The whole budget, in equal shares.", metavar="N")] = None,
    prior: Annotated[
        list[str] | None, Option(help="A model's prior probability; one for each.", metavar="NAME=P")
    ] = None,
    seed: Seed = None,
    device: Device = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    blind: Blind = False,
    overwrite: Overwrite = False,
) -> None:
    """Compare models of one observation: their probabilities and Bayes factors. Those given as configs are trained."""
    paths = _named_paths(models)
    runs = {name: Path(path) for name, path in paths.items() if Path(path).is_dir() or path.endswith(".safetensors")}
    options: dict[str, Any] = {"seed": seed, "device": device, "workers": workers, "scheduler": scheduler}
    if simulations is not None and (count := len(paths) - len(runs)):
        options["simulations"] = (
            _count(simulations, "--simulations", count * limits.FEWEST_TO_COMPARE, limits.SIMULATIONS) // count
        )
    sources = {name: runs.get(name) or _to_compare(load_config(path, options)) for name, path in paths.items()}
    options = {"seed": seed, "device": device or "auto", "blind": blind, "prior": _values(prior, "--prior")}
    _commands("evidence").evidence(
        sources, out or (None if runs == sources else Path("runs/evidence")), overwrite, options
    )


def _to_compare(config: Config) -> Config:
    is_stated = "simulations" in config.model_fields_set or config.theta
    return config if is_stated else config.model_copy(update={"simulations": limits.USUAL_TO_COMPARE})


def _named_paths(texts: list[str]) -> dict[str, str]:
    """Name each NAME=PATH, and any other path after its file. Names that are alike get their number in front."""
    if len(texts) < 2:
        raise InputError("name two or more configs or runs to compare")
    pairs = [(_name(text), text) if Path(text).exists() or "=" not in text else text.split("=", 1) for text in texts]
    are_alike = len({name.casefold() for name, _ in pairs}) < len(pairs)
    return {f"{place}_{name}" if are_alike else name: path for place, (name, path) in enumerate(pairs, 1)}


@app.command()
def unblind(run_dir: Path) -> None:
    """Write the central values of a blind run, with no new fit, and record when."""
    _commands("paper").unblind(run_dir)


@app.command()
def overlay(
    runs: Annotated[list[str], Argument(help="Run folders or chains, perhaps as NAME=RUN.", metavar="RUN RUN...")],
    parameters: Annotated[str | None, Option(help="Those to plot, with commas.", metavar="NAMES")] = None,
    truth: Annotated[list[str] | None, Option(help="A value to mark; may be repeated.", metavar="NAME=VALUE")] = None,
    out: Out = None,
) -> None:
    """Put results side by side: one triangle plot, one table, and each one's shift from the first."""
    names = parameters and [name.strip() for name in parameters.split(",")]
    _commands("paper").overlay(runs, out or Path("runs/overlay"), names or None, _values(truth, "--truth"))


@app.command()
def profile(
    checkpoint: Checkpoint, parameter: str, prior: CustomPrior = None, estimator: CustomEstimator = None
) -> None:
    """Show the profile likelihood of a parameter."""
    _commands("paper").profile(checkpoint, parameter, {"prior": prior, "estimator": estimator})


@app.command()
def forecast(
    checkpoint: Checkpoint,
    theta: Annotated[list[str], Argument(help="The true value of each parameter.", metavar="NAME=VALUE...")],
    prior: CustomPrior = None,
    estimator: CustomEstimator = None,
) -> None:
    """Show the constraints to expect if some parameters are true."""
    _commands("paper").forecast(checkpoint, _values(theta, "a parameter"), {"prior": prior, "estimator": estimator})


@app.command()
def init(
    folder: Annotated[Path, Argument(metavar="DIR")],
    kind: Annotated[str, Option(help=f"One of {', '.join(PROJECTS)}; a suite is pre-run.")] = "function",
) -> None:
    """Write a small project to start from, which runs as it stands."""
    written, config = ", ".join(write_project(folder, kind)), shlex.quote(str(folder / "config.yaml"))
    terminal.say(f"Wrote {written}. Next: torchdelfi train {config}")


def _definitions(texts: list[str] | None) -> dict[str, str]:
    return _pairs(texts, "--derived must be NAME=FORMULA")


def _columns(texts: list[str] | None) -> dict[str, list[str]]:
    named = _pairs(texts, "--columns must be PART=FIRST,SECOND")
    return {part: [each.strip() for each in text.split(",")] for part, text in named.items()}


def _cut_and_blind(keep: list[str] | None, blind: bool) -> dict[str, Any]:
    """As options, of which those that are None leave the config as it is."""
    is_bare = keep is not None and len(keep) == 1 and "=" not in keep[0]
    cut = keep[0] if keep and is_bare else _pairs(keep, "--keep must be PART=RANGES")
    return {"keep": cut or None, "blind": blind or None}


def _values(texts: list[str] | None, what: str) -> dict[str, float]:
    return {name: _number(text, what) for name, text in _pairs(texts, f"{what} must be NAME=VALUE").items()}


def _number(text: str, what: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{what} needs a number, got {text!r}") from None


def _pairs(texts: list[str] | None, rule: str) -> dict[str, str]:
    if wrong := [text for text in texts or () if "=" not in text]:
        raise InputError(f"{rule}, got {wrong[0]!r}")
    return {name.strip(): formula for name, _, formula in (text.partition("=") for text in texts or ())}


def _name(problem: str) -> str:
    path = Path(problem).absolute()
    return path.parent.name if path.stem == "config" else path.stem


def _count(text: str, what: str, least: int, most: int) -> int:
    return limits.count(limits.from_text(text), what, least, most)


def run(command: typer.Typer, arguments: list[str] | None = None) -> None:
    """Run a command, with our errors as a short message and exit status 2."""
    os.environ.setdefault("MPLBACKEND", "Agg")
    terminal.tolerate_any_encoding()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DelfiWarning)  # the commands print them together at the end
            command(arguments)
    except DelfiError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)


def main(arguments: list[str] | None = None) -> None:
    run(app, arguments)
