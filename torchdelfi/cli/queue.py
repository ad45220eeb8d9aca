"""The commands for simulations that the user runs: `ask` and `status`. `tell` is in `telling.py`."""

import shlex
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from torchdelfi.cli import blinding, commands, folder, resolve, terminal
from torchdelfi.cli.config import Config, as_yaml, load_config
from torchdelfi.core.errors import InputError
from torchdelfi.core.names import SIMULATIONS
from torchdelfi.data.ambiguity import is_void
from torchdelfi.data.gaps import Gaps, with_gaps
from torchdelfi.data.matching import common_layout
from torchdelfi.execution.telling import PATIENCE_SECONDS
from torchdelfi.inference.ask_and_tell import Pending, Run, asked_for
from torchdelfi.io.results import pending_table, require_column_names
from torchdelfi.problems.problem import Problem
from torchdelfi.simulation import locking
from torchdelfi.simulation.shards import Plan, Shard
from torchdelfi.simulation.store import Store
from torchdelfi.storage.atomic import write_atomically

PENDING = "pending.csv"
_COUNTS = ("planned", "done", "failed", "lost", "pending")
_MOST_LISTED = 20  # calls with one cause


def _opened(config: Config, problem: Problem, out: Path) -> Run:
    if config.groups or config.seeds:
        raise InputError("ask takes no groups or seeds, as it chooses the seeds itself; give those to fit")
    suite = None
    if config.theta is not None and config.data is not None:
        suite = resolve.suite(config, config.theta, config.data, problem.prior)
    options = resolve.learning_options(config)
    options |= {"rounds": resolve.rounds(config), "compressor": problem.compressor, "on_lost": config.on_lost}
    options["cheap"] = resolve.cheap(config, problem.prior)
    return Run(out, problem.prior, config.simulations, observed=problem.observed, suite=suite, **options)


def ask(config: Config, out: Path, overwrite: bool) -> None:
    if not overwrite and (asked := asked_for(Store(out / SIMULATIONS))) > config.simulations:
        terminal.say(f"The budget stays at the {asked:,} simulations that were asked for before.")
        config = config.model_copy(update={"simulations": asked})
    identity = folder.identity_of(config)
    changed, store = folder.claim(out, identity, overwrite), Store(out / SIMULATIONS, verify=config.verify)
    problem = resolve.problem(config, runs=False)
    require_column_names(problem.prior.whole.names)
    commands.rehearse(config, problem.prior)
    config = commands.with_blindness(config, out)
    commands.set_aside_if_replaced(store, changed & folder.SIMULATOR_KEYS, overwrite)

    def attempt() -> tuple[Run, Pending | None]:
        run = _opened(config, problem, out)
        return run, run.ask()

    run, pending = folder.afresh_if_needed(attempt, partial(folder.set_aside, store), overwrite)
    if pending is None:
        commands.write_run(problem.with_caveat(run.model()), problem, config, identity, out)
        (out / PENDING).unlink(missing_ok=True)
        return
    write_atomically(out / PENDING, pending_table(pending.ids, pending.seeds, pending.theta, pending.names))
    write_atomically(out / "config.yaml", as_yaml(config))
    command = f"torchdelfi tell {shlex.quote(str(out))} RESULTS"
    if pending.outlook:
        terminal.say(pending.outlook)
    terminal.say(f"Wrote {len(pending):,} simulation(s) to {out / PENDING}. Next: {command}")


def prepare(out: Path) -> None:
    """Leave in a folder what `tell` needs, if `ask` has not."""
    config, store = load_config(str(out / "config.yaml"), {}, needs_source=False), Store(out / SIMULATIONS)
    try:
        _opened(config, resolve.problem(config, runs=False), out)
    except InputError:  # the project's files are no longer where its config says
        with store.locked(PATIENCE_SECONDS):
            if "prior" not in (facts := store.facts()):
                raise
            store.revise(
                "for_telling",
                {"names": facts["prior"].names, "observed": None, "flexible": config.compressor is not None},
            )


def status(out: Path) -> None:
    store = Store(out / SIMULATIONS if (out / SIMULATIONS).is_dir() else out)
    plans, is_written = store.plans(), (out / folder.SUMMARY).is_file()
    if not plans and not is_written:
        raise InputError(f"{out} holds no run")
    rows, causes, total = dict[str, Counter[str]](), dict[str, list[str]](), Counter[str]()
    shown = blinding.without_numbers if blinding.is_blind(out) else str
    for plan in plans:
        counts = _counted(store, plan, causes, shown)
        name = f"round {plan.round + 1}" if plan.purpose in ("prior", "proposal") else plan.purpose
        rows.setdefault(name, Counter()).update(counts)
        total.update(counts)
    if rows:
        terminal.show_table(
            ("", *_COUNTS),
            [(name, *(f"{own[key]:,}" for key in _COUNTS)) for name, own in (rows | {"all": total}).items()],
        )
    for cause, calls in causes.items():
        calls.sort(key=int)  # workers finish in any order
        terminal.say(f"{cause}: call(s) {', '.join(calls[:_MOST_LISTED])}{', ...' * (len(calls) > _MOST_LISTED)}")
    if total["pending"] and (outlook := store.facts().get("outlook")):
        terminal.say(outlook)
    terminal.say(_standing(out, store, total))


def _counted(store: Store, plan: Plan, causes: dict[str, list[str]], shown: Callable[[str], str]) -> Counter[str]:
    """Count a plan's simulations by their state, and add those that went wrong to `causes`, in the `shown` words."""
    counts, gaps = Counter(planned=len(plan.theta), pending=len(plan.theta)), store.facts().get("gaps", ())
    for shard in store.shards(plan):
        if shard.data is not None and is_void(shard.data):  # empty catalogues, or else failures
            shard = replace(shard, errors={}) if _has_catalogues(store) else replace(shard, data=None)
        done = _success_count(shard, gaps)
        counts.update({"done": done, "lost" if shard.lost else "failed": len(shard.index) - done})
        counts["pending"] -= len(shard.index)
        for call, error in shard.errors.items():
            line = error.strip().splitlines()[0 if shard.lost else -1].partition(". ")[0]
            causes.setdefault(f"{'Lost' if shard.lost else 'Failed'} ({shown(line)[:100]})", []).append(call)
    return counts


def _has_catalogues(store: Store) -> bool:
    layout = common_layout(store.files.evidence())
    return layout is not None and layout.varies


def _success_count(shard: Shard, gaps: Gaps) -> int:
    if shard.data is not None:
        return int(with_gaps(shard.data, gaps).successful().sum())
    return 0 if shard.summary is None else int(np.isfinite(shard.summary).all(1).sum())


def _standing(out: Path, store: Store, total: Counter[str]) -> str:
    facts = store.facts()
    if (holder := locking.holder(store.path)) is not None:
        return f"In use by {holder}, unless that was killed."
    if not total["pending"] and (out / folder.SUMMARY).is_file():
        summary = folder.read_summary(out)
        if summary["simulations"] >= total["planned"]:
            return f"Finished, with {summary['simulations']:,} simulations and {len(summary['warnings'])} warning(s)."
    if not total["pending"] and total["planned"] >= facts.get("budget", 0) and "asked" not in facts:
        return "Every simulation is in."
    return terminal.standing(total["pending"], facts.get("budget"), "asked" in facts)
