"""The command `tell`. Each task of a job array may run it, so it needs no torch, and none of the project's files."""

import warnings
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from torchdelfi.cli import terminal
from torchdelfi.cli.config import load_config
from torchdelfi.core.errors import DelfiWarning, InputError
from torchdelfi.core.names import SIMULATIONS
from torchdelfi.data.reading import observation
from torchdelfi.execution.telling import PATIENCE_SECONDS, Telling
from torchdelfi.io.observed import ObservationFile
from torchdelfi.io.results import read_results
from torchdelfi.simulation import locking
from torchdelfi.simulation.shards import Shards


def tell(out: Path, results: str | None, give_up: bool) -> None:
    if results is None and not give_up:
        raise InputError("give RESULTS, or --give-up")
    if not ((out / "config.yaml").is_file() and (out / SIMULATIONS).is_dir()):
        raise InputError(f"{out} is not a folder that `torchdelfi ask` has written")
    shards = Shards(out / SIMULATIONS)
    if "for_telling" not in shards.some_facts("for_telling"):  # as in a folder of `train`
        import_module("torchdelfi.cli.queue").prepare(out)
    facts = shards.some_facts("for_telling", "budget")
    if (terms := facts.get("for_telling")) is None:
        raise InputError(f"{out} has not asked for any simulation")
    told = None if results is None else read_results(results, terms["names"])
    with locking.locked(shards.path, PATIENCE_SECONDS), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DelfiWarning)
        telling = Telling(shards, _observed(out, terms["observed"]), terms["flexible"], terms.get("gaps", ()))
        if told is not None:
            telling.require_ours(told.ids, told.inputs, told.times, terms["names"])
            telling.tell(told.ids, told.outputs)
        if give_up:
            telling.give_up(None)
        pending = sum(len(shards.missing(plan)) for plan in shards.outlines())
    terminal.show_remarks([], [str(warning.message) for warning in caught if warning.category is DelfiWarning])
    if give_up:
        import_module("torchdelfi.cli.queue").status(out)
    else:
        terminal.say(terminal.standing(pending, facts.get("budget"), is_asked=True))


def _observed(out: Path, stored: Any) -> Any:
    """The observation's file if it is still there, as the layout of the outputs may settle how that is read."""
    with suppress(InputError):
        source = load_config(str(out / "config.yaml"), {}, needs_source=False).observed
        if isinstance(source, str | dict) and not Shards(out / SIMULATIONS).paths():
            observation(file := ObservationFile(source), None, may_lack=True)
            return file
    return stored
