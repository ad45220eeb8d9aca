"""The commands for a table of objects: `posteriors` gives their constraints, and `population` their hyperparameters."""

import os
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchdelfi.checks.objects import tally
from torchdelfi.cli import blinding, commands, folder, resolve, terminal
from torchdelfi.cli.config import load_prior
from torchdelfi.cli.results import Results
from torchdelfi.core.errors import InputError
from torchdelfi.data.matching import as_observed, conformed
from torchdelfi.data.reading import many_simulations
from torchdelfi.io.imports import imported
from torchdelfi.io.objects import read_objects
from torchdelfi.io.reference import Reference
from torchdelfi.io.writing import table_bytes
from torchdelfi.model.external import CODE
from torchdelfi.model.joint import joint
from torchdelfi.model.loading import checkpoint_path, load
from torchdelfi.populations.inference import population as infer_population
from torchdelfi.posterior.many import Map, Posteriors
from torchdelfi.storage.atomic import write_atomically

_OBJECTS = "objects.csv"
_FIGURES = ("mean", "std", "median", "low_68", "high_68", "low_95", "high_95")


def posteriors(path: Path, observed: str, out: Path, overwrite: bool, options: Mapping[str, Any]) -> None:
    _claim(out, [checkpoint_path(path), Reference.parse(observed).path], overwrite)
    code = {key: imported(options[key]) for key in ("compressor", "prior", "estimator") if options[key]}
    model = load(path, options["device"], **code)
    objects = read_objects(observed, model.layout, options["id"], options["columns"])
    data = conformed(many_simulations(objects.data, observed), model.layout, f"each row of {observed}")
    if not data.successful().any():
        raise InputError(f"every row of {observed} has NaN or infinity; to take those as gaps, train with `gaps`")
    as_observed(data[data.successful()], model.layout, f"a row of {observed}")  # refuses another mask
    blind = blinding.is_blind(path)
    names = [f"{name}_{key}" for name in model.prior.names for key in _figures(blind)]
    if objects.id_name in (*names, "log_evidence", "flagged", "flags"):
        raise InputError(f"the ids cannot be in a column named {objects.id_name}, as a result has that name")
    table_bytes(out, dict.fromkeys([objects.id_name, *names], objects.ids[:1]))  # a fault shows now, not at the end
    terminal.show_remarks(objects.notes, [])

    with _workers(options["workers"]) as each:
        result = model.checked_posteriors(data, model.compressor.summaries(data), None, options["seed"], each)
    write_atomically(out, table_bytes(out, {objects.id_name: objects.ids} | _columns(result, blind)))
    flagged = [name for name, mask in result.flags.items() if mask.any()]
    terminal.say(tally(result) or f"None of {len(result):,} observations is flagged.")
    notes, doubts = [f"{name}: {result.messages[name]}" for name in flagged], list(result.doubts)
    if blind:
        notes.append(f"{path} is blind, so the table has no central values. Write it again after unblinding.")
        doubts = list(map(blinding.without_points, doubts))
    terminal.show_remarks(notes, doubts)
    terminal.say(f"Wrote {out}")


def population(path: Path, observed: str, out: Path, overwrite: bool, options: Mapping[str, Any]) -> None:
    code = {key.removeprefix("training_"): imported(options[key]) for key in CODE if options[key]}
    model, function, formulas = (
        load(path, options["device"], **code),
        imported(options["population"]),
        commands.analytic(options["analytic"]),
    )
    objects, prior = (
        read_objects(observed, model.layout, options["id"], options["columns"]),
        resolve.prior(load_prior(options["prior"])),
    )
    files = {"checkpoint": checkpoint_path(path), "population": options["population"], "prior": options["prior"]}
    identity: dict[str, Any] = {key: folder.file_digest(file) for key, file in files.items()}
    identity |= {"observed": folder.observation_identity(observed), "seed": options["seed"]}
    identity["analytic"] = list(map(folder.file_digest, options["analytic"]))
    commands.claim_without_a_model(out, identity, overwrite)
    blind, start = blinding.settle(out, options["blind"], [path]), time.perf_counter()
    terminal.show_remarks(objects.notes, [])
    statements = {key: options[key] for key in ("own_nuisances", "distinct")}
    found = infer_population(model, objects.data, function, prior, seed=options["seed"], **statements)
    result = joint({"the population": found} | formulas, seed=options["seed"] or 0, **statements) if formulas else found
    result.derived(**resolve.derived(options["derived"], result.names))
    summary = folder.summarise(result, identity, time.perf_counter() - start)
    table = table_bytes(out / _OBJECTS, {objects.id_name: objects.ids} | _columns(found.objects, blind))
    shown = Results(out, result, summary).write(
        blind, others=lambda scratch: write_atomically(scratch / _OBJECTS, table)
    )
    terminal.show_run(shown, out)
    terminal.say(f"Each object's constraints are in {out / _OBJECTS}")


def _claim(out: Path, inputs: Sequence[Path], overwrite: bool) -> None:
    if out.is_dir():
        raise InputError(f"--out must name a table's file, and {out} is a folder")
    if out.exists() and any(each.exists() and out.samefile(each) for each in inputs):
        raise InputError(f"{out} is an input; write the results to another --out")
    if out.exists() and not overwrite:
        raise InputError(f"{out} exists; use another --out, or --overwrite")
    holder = next(parent for parent in out.absolute().parents if parent.exists())
    if not (holder.is_dir() and os.access(holder, os.W_OK)):
        raise InputError(f"cannot write {out}: {holder} is no folder that may be written to")


@contextmanager
def _workers(count: int) -> Iterator[Map]:
    """Threads, as torch releases the interpreter's lock. Each has one core, so the result does not depend on them."""
    before, pool = torch.get_num_threads(), ThreadPoolExecutor(count, initializer=torch.set_num_threads, initargs=(1,))
    torch.set_num_threads(1)
    try:
        yield map if count == 1 else pool.map
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(before)


def _figures(blind: bool) -> list[str]:
    return [key for key in _FIGURES if key in blinding.WIDTHS or not blind]


def _columns(result: Posteriors, blind: bool) -> dict[str, np.ndarray]:
    """Return the table of results. A blind one omits discrete parameters, whose widths would reveal their odds."""
    shown = {name: own for name, own in result.constraints().items() if not (blind and name in result.prior.discrete)}
    figures = {f"{name}_{key}": own[key] for name, own in shown.items() for key in _figures(blind)}
    for name in () if blind else result.all_probabilities:
        figures |= {f"{name}_is_{value}": own for value, own in result.probabilities(name).items()}
    columns = {
        name: values.numpy(force=True) for name, values in (figures | {"log_evidence": result.log_evidence}).items()
    }
    masks = torch.stack(list(result.flags.values()), 1).numpy(force=True)
    kinds, places = np.unique(masks, axis=0, return_inverse=True)
    texts = np.array(
        ["; ".join(name for name, is_set in zip(result.flags, kind, strict=True) if is_set) for kind in kinds]
    )
    return columns | {"flagged": np.asarray(masks.any(1)), "flags": texts[places.ravel()]}
