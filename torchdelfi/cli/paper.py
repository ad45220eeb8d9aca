"""The commands that turn finished runs into a paper: `unblind`, `overlay`, `profile` and `forecast`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchdelfi.cli import blinding, evidence, folder, results, terminal
from torchdelfi.core.display import plain_value
from torchdelfi.core.errors import InputError
from torchdelfi.io.imports import imported
from torchdelfi.model.loading import load
from torchdelfi.model.model import Model
from torchdelfi.report import plots
from torchdelfi.report.overlay import Overlay, named_chain
from torchdelfi.storage.atomic import write_atomically, write_json


def unblind(run: Path) -> None:
    """Unblind a run and show it; or a comparison of models, with the runs that it has trained."""
    if "models" not in (summary := results.unblind(run)):
        terminal.show_run(summary, run)
        return
    for own in filter(blinding.is_blind, (run / name for name in summary["runs"])):
        results.unblind(own)
    evidence.show(summary, run)


def overlay(runs: Sequence[str], out: Path, parameters: Sequence[str] | None, truths: Mapping[str, float]) -> None:
    """Each of the `runs` is a path, or NAME=PATH."""
    pairs = [("", run) if Path(run).exists() or "=" not in run else run.split("=", 1) for run in runs]
    paths = [Path(path) for _, path in pairs]
    titles = [
        title or path.resolve().name.removesuffix(".safetensors") for (title, _), path in zip(pairs, paths, strict=True)
    ]
    if len(runs) < 2 or len(set(titles)) < len(runs):
        raise InputError("name two or more results, and tell those of one name apart as NAME=RUN")
    if (blind := blinding.require_all_or_none(paths)) and truths:
        raise InputError(f"{paths[0]} is blind, and a known value beside it would give it away")
    chains = {}
    for title, path in zip(titles, paths, strict=True):
        with blinding.true_results(path) as true:
            chains[title] = named_chain(load(true) if true.suffix == ".safetensors" else true, title)
    both = Overlay(chains, hides_values=blind)
    figure = both.plot(parameters, truths)
    with folder.staged(out) as scratch:
        for name in ("overlay.png", "overlay.pdf"):
            plots.save(figure, scratch / name)
        write_atomically(scratch / "overlay.md", both.table())
        write_atomically(scratch / "overlay.tex", both.table("latex"))
        write_json(scratch / "shifts.json", both.shifts)
    terminal.say(repr(both))
    if blind:
        terminal.show_remarks([f"These runs are blind, so each mean is counted from that of {titles[0]}."], [])
    terminal.say(f"Wrote {out / 'overlay.pdf'} and {out / 'overlay.tex'}")


def _loaded(checkpoint: Path, code: Mapping[str, Any]) -> Model:
    return load(checkpoint, **{key: imported(text) for key, text in code.items() if text})


def profile(checkpoint: Path, parameter: str, code: Mapping[str, Any]) -> None:
    if blinding.is_blind(checkpoint):
        raise InputError(f"{checkpoint} is blind, and a profile would show the best fit; unblind it first")
    posterior = _loaded(checkpoint, code).posterior()
    values, delta_chi2 = (each.tolist() for each in posterior.profile(parameter))
    rows = [
        (plain_value(value, values[1] - values[0]), f"{rise:.3f}")
        for value, rise in zip(values, delta_chi2, strict=True)
    ]
    terminal.show_table((parameter, "delta chi2"), rows)
    terminal.show_remarks([], posterior.warnings)


def forecast(checkpoint: Path, theta: Mapping[str, float], code: Mapping[str, Any]) -> None:
    model = _loaded(checkpoint, code)
    if blinding.is_blind(checkpoint) and model.proposal is not None:
        raise InputError(f"{checkpoint} is blind, and where its forecast holds would show the posterior; unblind it")
    model.prior.index(list(theta))
    found, doubts = model.forecast_with_doubts(dict(theta))
    rows = [
        (name, *(plain_value(own[key], own["std"]) for key in ("mean", "std", "scatter")))
        for name, own in found.items()
    ]
    terminal.show_table(("parameter", "mean", "std", "scatter of the mean"), rows)
    terminal.show_remarks([], doubts)
