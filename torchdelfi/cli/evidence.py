"""The command `evidence`: compare the models of some configs or finished runs."""

import tempfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchdelfi.cli import blinding, commands, folder, resolve, terminal
from torchdelfi.cli.config import Config, load_config
from torchdelfi.core.names import SIMULATIONS
from torchdelfi.evidence.api import compared, folder_of, model_prior
from torchdelfi.evidence.contender import Contender, has_raw_simulations
from torchdelfi.evidence.nested import nested_summary
from torchdelfi.io.imports import imported
from torchdelfi.model.loading import checkpoint_path, load
from torchdelfi.model.model import Model
from torchdelfi.report import evidence as report
from torchdelfi.report import plots
from torchdelfi.simulation.store import Store
from torchdelfi.storage import checkpoint
from torchdelfi.storage.atomic import write_atomically, write_json

_FIGURE, _REPORT = "comparison.png", "report.html"
_BLIND = "This comparison is blind: its probabilities and Bayes factors are hidden until it is unblinded."


def evidence(
    sources: Mapping[str, Config | Path], out: Path | None, overwrite: bool, options: Mapping[str, Any]
) -> None:
    """Train the models that are configs, each in a folder of its name within `out`, and compare all."""
    prior = model_prior(list(sources), options["prior"] or None)
    runs = {name: each for name, each in sources.items() if isinstance(each, Path)}
    configs = {name: each for name, each in sources.items() if isinstance(each, Config)}
    named = [*runs.values(), *(path for each in configs.values() for path in resolve.runs_named(each))]
    blind = options["blind"] or any(each.blind for each in configs.values()) or any(map(blinding.is_blind, named))
    for run in runs.values():
        load(run)  # a damaged one shows before anything is simulated
    for config in configs.values():
        _rehearse(config)
    if out is not None:
        commands.claim_without_a_model(out, {"models": sorted(sources)}, overwrite, allowed=_may_change(out))
        runs |= {name: out / folder_of(name) for name in configs}
        blind = blinding.settle(out, blind, runs.values())
    for name, config in configs.items():
        terminal.say(f"{name}:", "bold")
        commands.train(config.model_copy(update={"blind": blind, "store": "raw"}), runs[name], overwrite)

    runs = {name: runs[name] for name in sources}
    with blinding.errors_hidden(blind):
        if all(map(_has_simulations, runs.values())):
            contenders = {name: _contender(run, options["device"]) for name, run in runs.items()}
            summary = compared(contenders, prior, options["seed"] or 0).summary()
        else:
            summary = nested_summary({name: load(run, options["device"]) for name, run in runs.items()}, prior)
    summary |= {"identity": {"models": sorted(sources)}, "runs": [folder_of(name) for name in configs]}
    shown = _blinded(summary) if blind else summary
    if out is not None:
        _write(summary, shown, out)
    show(shown, out)


def _may_change(out: Path) -> set[str]:
    """Return the keys of the folder's identity that may differ: an earlier comparison may gain or lose a model."""
    return {"models"} if (out / _FIGURE).is_file() else set()


def _rehearse(config: Config) -> None:
    """Find a mistake in a later model before the first has been simulated."""
    if config.theta:
        resolve.parameters(config)
    else:
        resolve.problem(config)


def _config_of(run: Path) -> Config | None:
    return (
        load_config(str(run / commands.CONFIG), {}, needs_source=False) if (run / commands.CONFIG).is_file() else None
    )


def _has_simulations(run: Path) -> bool:
    """Whether a run's raw simulations are at hand: in its store, or in the files of its suite."""
    if not run.is_dir() or (config := _config_of(run)) is None:
        return False
    return has_raw_simulations(Store(run / SIMULATIONS)) or bool(config.theta)


def _contender(run: Path, device: str) -> Contender:
    config = _config_of(run)
    assert config is not None
    model = _with_code(run, config, device)
    model = replace(model, training=checkpoint.read(run / commands.TRAINING, "training set", model.device))
    if has_raw_simulations(store := Store(run / SIMULATIONS)):
        return Contender.of_store(model, store)
    assert config.theta is not None and config.data is not None
    parameters = resolve.parameters(config)
    return Contender.of_suite(model, *resolve.suite(config, config.theta, config.data, parameters), parameters)


def _with_code(run: Path, config: Config, device: str) -> Model:
    """Load a run's model with the user's code that its config names."""
    code: dict[str, Any] = (
        {"compressor": resolve.compressor(config.compressor)} if ".py:" in str(config.compressor) else {}
    )
    code |= {"estimator": imported(config.estimator.kind)} if ".py:" in config.estimator.kind else {}
    code |= {"prior": resolve.parameters(config)} if load(run).prior.lacks_code else {}
    return load(checkpoint_path(run), device, **code)


def _blinded(summary: Mapping[str, Any]) -> dict[str, Any]:
    """Keep the checks alone. All remarks on a model become warnings, as their kind would tell whether it won."""
    findings = [each for each in summary["diagnostics"] if "reliability" in each["values"]]
    own = tuple(f"{name}: " for name in summary["models"])
    doubts = sorted(text for text in (*summary["warnings"], *summary["notes"]) if text.startswith(own))
    doubts += [each["message"] for each in findings if each["passed"] is False]
    if any(each["passed"] is False for each in summary["diagnostics"] if each not in findings):
        doubts.append("The error of a Bayes factor leaves the verdict open. Run more simulations.")
    hidden = {"blind": True, "models": dict.fromkeys(summary["models"]), "diagnostics": findings, "notes": [_BLIND]}
    return (
        {key: summary[key] for key in ("identity", "runs")}
        | hidden
        | {"warnings": list(map(blinding.without_points, doubts))}
    )


def _write(summary: Mapping[str, Any], shown: Mapping[str, Any], out: Path) -> None:
    def files(own: Mapping[str, Any], scratch: Path) -> None:
        image = plots.png(report.comparison_figure(own))
        write_atomically(scratch / _FIGURE, image)
        write_atomically(scratch / _REPORT, report.render(out.resolve().name, own, image))
        write_json(scratch / folder.SUMMARY, own)

    with folder.staged(out) as scratch:
        if shown is not summary:
            with tempfile.TemporaryDirectory() as true:
                files(summary, Path(true))
                blinding.seal(Path(true), scratch)
        files(shown, scratch)


def show(summary: Mapping[str, Any], out: Path | None) -> None:
    terminal.show_table(report.COLUMNS, report.table(summary))
    for finding in summary["diagnostics"]:
        if finding["passed"]:  # otherwise it is a warning
            terminal.say(finding["message"])
    terminal.say(report.READING)
    terminal.show_remarks(summary["notes"], summary["warnings"])
    if out is not None:
        terminal.say(f"Wrote {out / _FIGURE} and {out / _REPORT}")
