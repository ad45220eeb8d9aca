"""What each command does, once its arguments have been checked."""

import time
from collections.abc import Sequence, Set
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from torchdelfi.checks.finding import warnings_of
from torchdelfi.cli import blinding, folder, resolve, terminal
from torchdelfi.cli.config import Config, as_yaml, load_config, load_prior
from torchdelfi.cli.predictions import Predictions, resolved_axis
from torchdelfi.cli.results import CHAIN, Results
from torchdelfi.compression.choice import Choice
from torchdelfi.core.errors import DelfiError, InputError, unknown
from torchdelfi.core.names import SIMULATIONS, SUPERNOVAE
from torchdelfi.core.tensors import CPU, resolve_device
from torchdelfi.execution.executors import Execution
from torchdelfi.inference.api import fit
from torchdelfi.io.imports import imported
from torchdelfi.io.observed import ObservationFile
from torchdelfi.io.suite import read_labels, read_suite, read_trials
from torchdelfi.io.yaml_file import read_yaml
from torchdelfi.model.experiment import Analytic
from torchdelfi.model.joint import joint as combine
from torchdelfi.model.loading import MODEL, checkpoint_path, load
from torchdelfi.model.model import Model
from torchdelfi.posterior.derived import derived_values
from torchdelfi.posterior.posterior import Posterior
from torchdelfi.priors.parameters import Parameters
from torchdelfi.problems.problem import Problem
from torchdelfi.simulation.forms import ArrayFunction
from torchdelfi.simulation.store import Store
from torchdelfi.storage import checkpoint
from torchdelfi.storage.atomic import write_atomically
from torchdelfi.validation.check import check as check_model
from torchdelfi.validation.predictive import simulated

CONFIG = "config.yaml"
TRAINING = "training.safetensors"
UNREPORTED = "unreported.safetensors"  # a model whose report failed, beside the results of an earlier run
_REHEARSED = 2000  # draws from the prior


def train(config: Config, out: Path, overwrite: bool, reuse: Path | None = None) -> None:
    if config.device != "auto":
        resolve_device(config.device)
    identity = folder.identity_of(config)
    changed = folder.claim(out, identity, overwrite, allowed=folder.SIMULATOR_KEYS)  # the store checks the simulator
    problem = None if config.theta else resolve.problem(config)
    parameters = problem.prior if problem else resolve.parameters(config)
    rehearse(config, parameters)
    resolved_axis(config.axis)
    config = with_blindness(config, out, *([] if reuse is None else [reuse]))
    if reuse is not None:
        folder.share_simulations(reuse, out)
    with blinding.errors_hidden(config.blind):
        model = _fit(config, parameters) if problem is None else _train(problem, config, out, overwrite, changed)
    write_run(model, problem, config, identity, out)


def with_blindness(config: Config, out: Path, *sources: Path) -> Config:
    """Return the config, blind if the folder or any run that it draws on is. The folder is then marked."""
    blind = blinding.settle(out, config.blind, [*sources, *resolve.runs_named(config)])
    return config.model_copy(update={"blind": blind})


def rehearse(config: Config, parameters: Parameters) -> None:
    """Say now what is wrong with the prior or the derived parameters, as the simulations may take days."""
    prior, doubts = parameters.inferred, parameters.whole.remarks[1]
    functions = resolve.derived(config.derived, prior.names, config.fixed)
    samples, names = prior.sample((_REHEARSED,), seed=0), list(prior.names)
    for name, function in functions.items():
        column = derived_values(name, ArrayFunction(function, CPU, names, "dict"), samples)
        finite = column[column.isfinite()]
        if not len(finite) or (finite == finite[0]).all():
            raise InputError(
                f"the derived parameter {name} is {'constant' if len(finite) else 'NaN or infinite'} all over the prior"
            )
        if share := 1 - len(finite) / column.numel():
            doubts.append(
                f"The derived parameter {name} is NaN or infinite on {share:.0%} of the prior. "
                "It will be left out if the posterior reaches there."
            )
        if column.ndim == 1:
            samples, names = torch.cat([samples, column[:, None]], 1), [*names, name]
    terminal.show_remarks([], doubts)


def write_run(model: Model, problem: Problem | None, config: Config, identity: dict[str, Any], out: Path) -> None:
    """Whatever goes wrong with the posterior or the report, the model is kept."""
    try:
        _write_run(model, problem, config, identity, out)
    except BaseException:
        with suppress(DelfiError):
            model.save(path := out / (UNREPORTED if (out / folder.SUMMARY).exists() else MODEL))
            terminal.say(f"The model is in {path}")
        raise


def _with_derived(posterior: Posterior, functions: dict[str, Any]) -> Posterior:
    """One that cannot be computed for all samples is left out, with a warning."""
    for name, function in functions.items():
        try:
            posterior.derived(**{name: function})
        except InputError as error:
            posterior.warnings.append(f"{name} is left out: {error}.")
    return posterior


def _write_run(model: Model, problem: Problem | None, config: Config, identity: dict[str, Any], out: Path) -> None:
    start = time.perf_counter()
    posterior = _with_derived(model.posterior(), resolve.derived(config.derived, model.prior.names, config.fixed))
    summary = folder.summarise(posterior, identity, time.perf_counter() - start)
    exact = problem.exact(problem.observed).sample((CHAIN,)) if problem and problem.exact else None

    def others(scratch: Path) -> None:
        model.save(scratch / MODEL)
        checkpoint.write(scratch / TRAINING, "training set", model.training)
        write_atomically(scratch / CONFIG, as_yaml(config))

    caveat = problem.caveat if problem else None
    results = Results(out, posterior, summary, Predictions(resolved_axis(config.axis)).fitted(posterior, summary))
    terminal.show_run(results.write(config.blind, CHAIN, exact, caveat, others), out)


def _train(problem: Problem, config: Config, out: Path, overwrite: bool, changed: set[str]) -> Model:
    cheap = config.problem in SUPERNOVAE and config.compressor not in ("auto", "none", "linear", "neural")
    is_in_doubt = overwrite or bool(changed & folder.SIMULATOR_KEYS)
    verify = True if config.verify is None and is_in_doubt else config.verify
    store = Store(out / SIMULATIONS, raw=config.store == "raw" if config.store else not cheap, verify=verify)
    set_aside_if_replaced(store, changed, overwrite)
    with resolve.execution(config) as execution:
        options = resolve.learning_options(config) | execution
        options |= {"rounds": resolve.rounds(config), "store": store, "on_lost": config.on_lost}
        attempt = partial(problem.train, config.simulations, cheap=resolve.cheap(config, problem.prior), **options)
        return folder.afresh_if_needed(attempt, partial(folder.set_aside, store), overwrite)


def set_aside_if_replaced(store: Store, changed: set[str], overwrite: bool) -> None:
    """Start afresh where `--overwrite` replaces the run of another simulator, unless its simulations are to be kept."""
    if overwrite and store.verify is not False and changed & {*folder.SIMULATOR_KEYS, "problem", "data"}:
        folder.set_aside(store)


def _fit(config: Config, parameters: Parameters) -> Model:
    assert config.theta is not None and config.data is not None
    theta, data = resolve.suite(config, config.theta, config.data, parameters)
    options = resolve.learning_options(config) | {"compressor": resolve.compressor(config.compressor)}
    options |= {
        key: read_labels(file, key) for key, file in (("groups", config.groups), ("seeds", config.seeds)) if file
    }
    options["cheap"] = resolve.cheap(config, parameters)
    return fit(theta, data, parameters, observed=resolve.observed(config), **options)


def posterior(path: Path, observed: Path | None, out: Path, overwrite: bool, options: dict[str, Any]) -> None:
    path = checkpoint_path(path)
    code = {key: imported(options[key]) for key in ("compressor", "prior", "estimator") if options[key]}
    model = load(path, options["device"], **code)
    fixed = options["fixed"]
    derived = resolve.derived(options["derived"], [name for name in model.prior.names if name not in fixed], fixed)
    data: Any = None if observed is None else ObservationFile(observed)
    identity: dict[str, Any] = {
        "checkpoint": folder.file_digest(path),
        "observed": observed and folder.observation_identity(observed),
    }
    identity |= {"samples": options["samples"], "seed": options["seed"]} | ({"fixed": fixed} if fixed else {})
    if options["independent"]:
        if observed is None:
            raise InputError("--independent needs --observed, with a row or a file for each trial")
        data, identity["independent"] = read_trials(str(observed)), True
    claim_without_a_model(out, identity, overwrite)
    start = time.perf_counter()
    statements = {key: options[key] for key in ("independent", "own_nuisances", "distinct")}
    result = model.posterior(data, seed=options["seed"], fixed=fixed, **statements)
    result.derived(**derived)
    summary = folder.summarise(result, identity, time.perf_counter() - start)
    _write_without_a_model(result, summary, options["samples"], out, blinding.settle(out, options["blind"], [path]))


def joint(runs: list[Path], prior: str | None, out: Path, overwrite: bool, options: dict[str, Any]) -> None:
    formulas = analytic(options["analytic"])
    if len(runs) + len(formulas) < 2:
        raise InputError("name two or more runs to combine, or one and an --analytic likelihood")
    blinding.require_all_or_none(runs)
    names = [run.resolve().name.removesuffix(".safetensors") for run in runs]
    if len(set(names)) < len(runs):
        names = [f"{place + 1}: {run}" for place, run in enumerate(runs)]
    models = {name: load(run, options["device"]) for name, run in zip(names, runs, strict=True)}
    chosen: Any = None
    if prior is not None:
        is_run = checkpoint_path(Path(prior)).suffix == ".safetensors"
        chosen = load(prior).prior if is_run else resolve.prior(load_prior(prior))
    identity = {"checkpoint": [folder.file_digest(checkpoint_path(run)) for run in runs], "seed": options["seed"]}
    identity["prior"] = prior and folder.file_digest(checkpoint_path(Path(prior)))
    identity |= {"analytic": list(map(folder.file_digest, options["analytic"]))} if formulas else {}
    claim_without_a_model(out, identity, overwrite)
    start = time.perf_counter()
    statements = {key: options[key] for key in ("own_nuisances", "distinct")}
    result = combine(models | formulas, prior=chosen, seed=options["seed"] or 0, **statements)
    result.derived(**resolve.derived(options["derived"], result.names))
    summary = folder.summarise(result, identity, time.perf_counter() - start) | {
        "experiments": [*map(str, runs), *formulas]
    }
    summary["notes"] = [f"{name}: {note}" for name, model in models.items() for note in model.record.notes]
    if result.tension is not None:
        summary["tension"] = asdict(result.tension)
        summary["notes"].append(f"The tension between the experiments is {result.tension}.")
    blind = blinding.settle(out, options["blind"], [*runs, *([Path(prior)] if prior else [])])
    _write_without_a_model(result, summary, CHAIN, out, blind)


def analytic(references: Sequence[str]) -> dict[str, Analytic]:
    """Import each FILE.py:NAME, which is a `td.Analytic` or a log-likelihood that brings no parameter."""
    found = {reference.rpartition(":")[2]: imported(reference) for reference in references}
    if len(found) < len(references):
        raise InputError("two --analytic likelihoods have one name")
    return {name: each if isinstance(each, Analytic) else Analytic(each) for name, each in found.items()}


def claim_without_a_model(
    out: Path, identity: dict[str, Any], overwrite: bool, allowed: Set[str] = frozenset()
) -> None:
    if (out / MODEL).exists():
        raise InputError(f"{out} holds a trained run; write this result to another --out")
    folder.claim(out, identity, overwrite, allowed)


def _write_without_a_model(result: Posterior, summary: dict[str, Any], samples: int, out: Path, blind: bool) -> None:
    caveat = "\n".join(summary["notes"]) if result.model else None
    terminal.show_run(Results(out, result, summary).write(blind, samples, None, caveat), out)


def check(run: Path, device: str, code: dict[str, str | None], theta: str | None, data: list[str]) -> None:
    with blinding.true_results(run) as true:
        summary = folder.read_summary(true)
    if "checkpoint" in summary["identity"]:
        raise InputError(f"{run} holds a posterior from a checkpoint; check the run that trained it")
    if (theta is None) != (not data):
        raise InputError("give both --theta and --data, or neither")
    model = load(run / MODEL, device, **{key: reference and imported(reference) for key, reference in code.items()})
    files = dict(text.split("=", 1) for text in data) if len(data) > 1 and all("=" in text for text in data) else None
    if len(data) > 1 and files is None:
        raise InputError("for several parts, give --data PART=FILE for each")
    tests = (
        ()
        if theta is None
        else read_suite(theta, files or data[0], model.prior.names, Choice.of(model.compressor).flexible_parts)
    )
    findings = check_model(
        replace(model, training=checkpoint.read(run / TRAINING, "training set", model.device)), *tests
    )
    summary["diagnostics"] = [asdict(finding) for finding in findings]
    summary["warnings"] = [*warnings_of(findings), *model.record.warnings]
    posterior = model.posterior()
    predictions = Predictions.of(run, _axis_of(run)).fitted(posterior, summary)
    terminal.show_findings(Results(run, posterior, summary, predictions).update(), run)


def _axis_of(run: Path) -> Any:
    return read_yaml(run / CONFIG).get("axis") if (run / CONFIG).is_file() else None


def predictive(run: Path, draws: int, options: dict[str, Any]) -> None:
    with blinding.true_results(run) as true:
        summary = folder.read_summary(true)
    if not (run / CONFIG).is_file():
        raise InputError(f"{run} has no {CONFIG}, which names the simulator; give the run that trained the model")
    config = load_config(str(run / CONFIG), options, needs_source=False)
    problem, predictions = resolve.problem(config), Predictions(resolved_axis(config.axis))
    posterior = load(run, config.device, prior=problem.prior).posterior()
    predictions.require_fit(posterior, summary)
    with resolve.execution(config) as execution, blinding.errors_hidden(blinding.is_blind(run)):
        form: dict[str, Any] = {"batched": problem.batched, "takes": problem.takes, "prior": problem.prior}
        predictions = replace(
            predictions, draws=simulated(posterior, problem.simulator, draws, config.seed, **form, **execution)
        )
    predictions.save(run)
    terminal.show_findings(Results(run, posterior, summary, predictions.fitted(posterior, summary)).update(), run)


def compare(config: Config, methods: list[str] | None, budgets: list[int], out: Path, overwrite: bool) -> None:
    from torchdelfi.comparison import COLUMNS, METHODS, Comparison, table

    for method in methods or ():
        if method not in METHODS:
            raise unknown("method", method, METHODS)
    if config.given or config.gaps or config.keep is not None or config.blind:
        raise InputError("compare cannot take given, gaps, keep or blind, as the other methods have no such thing")
    if blind := next(filter(blinding.is_blind, resolve.runs_named(config)), None):
        raise InputError(f"{blind} is blind, and a comparison shows central values; unblind it first")
    problem = resolve.problem(config)
    problem.prior.inferred.require_continuous("a comparison with sbi's methods")
    identity = {k: v for k, v in folder.identity_of(config).items() if k not in ("simulations", "rounds", "estimator")}
    folder.claim_comparison(out, identity, overwrite)
    with resolve.execution(config) as execution:
        comparison = Comparison(problem, out, config.seed, Execution(**execution), keep=config.problem is None)
        attempt = partial(comparison.run, methods or METHODS, budgets)
        results, notes = folder.afresh_if_needed(attempt, partial(folder.clear_comparison, out), overwrite)
    terminal.show_table(COLUMNS, table(results))
    terminal.show_remarks(notes, [f"{r['method']} failed: {r['error']}" for r in results if "error" in r])
    terminal.say(f"Wrote {out}")
