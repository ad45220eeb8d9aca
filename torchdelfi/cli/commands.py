"""What each command does, once its arguments have been checked."""

import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from torchdelfi.cli import folder, resolve, terminal
from torchdelfi.cli.config import SUPERNOVAE, Config, as_yaml
from torchdelfi.core.errors import InputError, StoreClash, unknown
from torchdelfi.core.tensors import resolve_device
from torchdelfi.io import checkpoint
from torchdelfi.io.atomic import write_atomically
from torchdelfi.io.observed import ObservationFile
from torchdelfi.io.suite import read_groups, read_suite
from torchdelfi.model import Model, load
from torchdelfi.problems.problem import Problem
from torchdelfi.report import plots
from torchdelfi.run.api import fit
from torchdelfi.run.asking import SIMULATIONS
from torchdelfi.simulation.executors import Execution
from torchdelfi.simulation.store import Store
from torchdelfi.validation.check import check as check_model
from torchdelfi.validation.evidence import difference, require_comparable

TRAINING = "training.safetensors"


def train(config: Config, out: Path, overwrite: bool) -> None:
    resolve_device(config.device)
    identity = folder.identity_of(config)
    changed = folder.claim(out, identity, overwrite)
    problem = None if config.theta else resolve.problem(config)
    model = _fit(config) if problem is None else _train(problem, config, out, overwrite, changed)
    write_run(model, problem, config, identity, out)


def write_run(model: Model, problem: Problem | None, config: Config, identity: dict[str, Any], out: Path) -> None:
    start = time.perf_counter()
    posterior = model.posterior()
    summary = folder.summarise(model, posterior, identity, time.perf_counter() - start)
    exact = problem.exact(problem.observed).sample((20_000,)) if problem and problem.exact else None
    with folder.staged(out) as scratch:
        model.save(scratch / resolve.MODEL)
        checkpoint.write(scratch / TRAINING, "training set", model.training)
        write_atomically(scratch / "config.yaml", as_yaml(config))
        image = folder.write_posterior(scratch, posterior, posterior.chain, exact, problem.caveat if problem else None)
        folder.write_report(scratch, out.resolve().name, model, summary, image)
    terminal.show_run(summary, out)


def _train(problem: Problem, config: Config, out: Path, overwrite: bool, changed: list[str]) -> Model:
    cheap = config.problem in SUPERNOVAE and config.compressor not in ("auto", "none", "linear", "neural")
    store = Store(out / SIMULATIONS, raw=config.store == "raw" if config.store else not cheap)
    if {"simulator", "program", "problem", "data"} & set(changed):
        folder.set_aside(store)
    with resolve.execution(config) as execution:
        options = resolve.learning_options(config) | execution | {"rounds": resolve.rounds(config), "store": store}
        options["cheap"] = resolve.cheap(config, problem.prior)
        try:
            return problem.train(config.simulations, **options)
        except StoreClash as clash:
            set_aside_or_refuse(clash, store, overwrite)
        return problem.train(config.simulations, **options)


def set_aside_or_refuse(clash: StoreClash, store: Store, overwrite: bool) -> None:
    if not overwrite:
        raise StoreClash(f"{clash} (another --out, or --overwrite to set it aside)") from None
    folder.set_aside(store)


def _fit(config: Config) -> Model:
    parameters = resolve.parameters(config)
    assert config.theta is not None and config.data is not None
    theta, data = read_suite(config.theta, config.data, parameters.whole.names)
    options = resolve.learning_options(config) | {"compressor": resolve.compressor(config.compressor)}
    options |= {"groups": config.groups and read_groups(config.groups), "cheap": resolve.cheap(config, parameters)}
    return fit(theta, data, parameters, observed=resolve.observed(config), **options)


def posterior(path: Path, observed: Path | None, out: Path, overwrite: bool, options: dict[str, Any]) -> None:
    path = resolve.checkpoint_path(path)
    code = {key: resolve.imported(options[key]) for key in ("compressor", "prior") if options[key]}
    model = load(path, options["device"], **code)
    data = None if observed is None else ObservationFile(observed)
    identity = {"checkpoint": folder.file_digest(path), "observed": observed and folder.observation_identity(observed)}
    identity |= {"samples": options["samples"], "seed": options["seed"]}
    if (out / resolve.MODEL).exists():
        raise InputError(f"{out} holds a trained run; write this posterior to another --out")
    folder.claim(out, identity, overwrite)
    start = time.perf_counter()
    result = model.posterior(data, seed=options["seed"])
    summary = folder.summarise(model, result, identity, time.perf_counter() - start)
    samples = result.chain if options["samples"] == len(result.chain) else result.sample((options["samples"],))
    with folder.staged(out) as scratch:
        image = folder.write_posterior(scratch, result, samples, None, "\n".join(model.record.notes))
        folder.write_report(scratch, out.resolve().name, model, summary, image)
    terminal.show_run(summary, out)


def check(run: Path, device: str, code: dict[str, str | None], theta: str | None, data: list[str]) -> None:
    summary = folder.read_summary(run)
    if "checkpoint" in summary["identity"]:
        raise InputError(f"{run} holds a posterior from a checkpoint; check the run that trained it")
    if (theta is None) != (not data):
        raise InputError("give both --theta and --data, or neither")
    model = load(run / resolve.MODEL, device, **{key: own and resolve.imported(own) for key, own in code.items()})
    files = dict(own.split("=", 1) for own in data) if len(data) > 1 and all("=" in own for own in data) else None
    if len(data) > 1 and files is None:
        raise InputError("for several parts, give --data PART=FILE for each")
    tests = () if theta is None else read_suite(theta, files or data[0], model.prior.names)
    findings = check_model(
        replace(model, training=checkpoint.read(run / TRAINING, "training set", model.device)), *tests
    )
    summary["diagnostics"] = [asdict(finding) for finding in findings]
    summary["warnings"] = [*(f.message for f in findings if f.passed is False), *model.record.warnings]
    with folder.staged(run) as scratch:
        plot = run / "posterior.png"
        image = plot.read_bytes() if plot.is_file() else plots.png(model.posterior().plot())
        folder.write_report(scratch, run.resolve().name, model, summary, image)
    terminal.show_findings(summary, run)


def evidence(runs: list[Path]) -> None:
    if len(runs) < 2:
        raise InputError("name two or more runs to compare")
    models = [load(resolve.checkpoint_path(run)) for run in runs]
    for run, model in zip(runs[1:], models[1:], strict=True):
        try:
            require_comparable(models[0], model)
        except InputError as error:
            raise InputError(f"{runs[0]} and {run}: {error}") from None
    posteriors = [model.posterior() for model in models]
    first = posteriors[0].log_evidence
    rows = [
        (str(run), str(own.log_evidence), str(difference(own.log_evidence, first)) if i else "0")
        for i, (run, own) in enumerate(zip(runs, posteriors, strict=True))
    ]
    terminal.show_table(("run", "ln evidence", "ln B over the first"), rows)
    terminal.say("A positive ln B favours that run. Below 1 it is inconclusive; above 5 it is strong.")
    terminal.show_remarks(
        list(dict.fromkeys(note for model in models for note in model.record.notes)),
        [f"{run}: {text}" for run, own in zip(runs, posteriors, strict=True) for text in own.warnings],
    )


def compare(config: Config, methods: list[str] | None, budgets: list[int], out: Path, overwrite: bool) -> None:
    from torchdelfi.comparison import COLUMNS, METHODS, Comparison, table

    for method in methods or ():
        if method not in METHODS:
            raise unknown("method", method, METHODS)
    problem = resolve.problem(config)
    identity = {k: v for k, v in folder.identity_of(config).items() if k not in ("simulations", "rounds", "estimator")}
    folder.claim_comparison(out, identity, overwrite)
    with resolve.execution(config) as execution:
        comparison = Comparison(problem, out, config.seed, Execution(**execution), keep=config.problem is None)
        results, notes = comparison.run(methods or METHODS, budgets)
    terminal.show_table(COLUMNS, table(results))
    terminal.show_remarks(notes, [f"{r['method']} failed: {r['error']}" for r in results if "error" in r])
    terminal.say(f"Wrote {out}")
