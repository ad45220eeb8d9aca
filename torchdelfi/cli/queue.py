"""The commands for simulations that the user runs: `ask`, `tell` and `status`."""

import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from torchdelfi.cli import commands, folder, resolve, terminal
from torchdelfi.cli.config import Config, as_yaml, load_config
from torchdelfi.core.errors import DelfiWarning, InputError, StoreClash
from torchdelfi.core.tensors import finite_rows
from torchdelfi.data.labels import shown
from torchdelfi.io.atomic import write_atomically
from torchdelfi.io.results import pending_table, read_results, written_at
from torchdelfi.io.suite import read_suite
from torchdelfi.problems.problem import Problem
from torchdelfi.run.asking import SIMULATIONS, Run
from torchdelfi.simulation import locking
from torchdelfi.simulation.store import Plan, Shard, Store

PENDING = "pending.csv"
_COUNTS = ("planned", "done", "failed", "lost", "pending")
_MOST_LISTED = 20  # calls with one cause
_CLOCK_SLACK = 5.0  # seconds by which two machines, or a coarse file system, may disagree


def _opened(config: Config, problem: Problem, out: Path) -> Run:
    if config.groups or config.cheap:
        raise InputError("ask takes neither groups nor cheap simulations; give those to fit, with the store's rows")
    suite = None
    if config.theta is not None and config.data is not None:
        suite = read_suite(config.theta, config.data, problem.prior.whole.names)
    options = resolve.learning_options(config)
    options |= {"rounds": resolve.rounds(config), "compressor": problem.compressor}
    return Run(out, problem.prior, config.simulations, observed=problem.observed, suite=suite, **options)


def ask(config: Config, out: Path, overwrite: bool) -> None:
    identity = folder.identity_of(config)
    folder.claim(out, identity, overwrite)
    problem = resolve.problem(config, runs=False)
    resolve.derived(config.derived, problem.prior.inferred.names, config.fixed)
    try:
        pending = (run := _opened(config, problem, out)).ask()
    except StoreClash as clash:
        commands.set_aside_or_refuse(clash, Store(out / SIMULATIONS), overwrite)
        pending = (run := _opened(config, problem, out)).ask()
    if pending is None:
        commands.write_run(problem.with_caveat(run.model()), problem, config, identity, out)
        (out / PENDING).unlink(missing_ok=True)
        return
    write_atomically(out / PENDING, pending_table(pending.ids, pending.seeds, pending.theta, pending.names))
    write_atomically(out / "config.yaml", as_yaml(config))
    terminal.say(f"Wrote {len(pending):,} simulation(s) to {out / PENDING}. Next: torchdelfi tell {out} RESULTS")


def tell(out: Path, results: str | None, give_up: bool) -> None:
    if results is None and not give_up:
        raise InputError("give RESULTS, or --give-up")
    if not ((out / "config.yaml").is_file() and (out / SIMULATIONS).is_dir()):
        raise InputError(f"{out} is not a folder that `torchdelfi ask` has written")
    config = load_config(str(out / "config.yaml"), {}, needs_source=False)
    problem = resolve.problem(config, runs=False)
    run = _opened(config, problem, out)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DelfiWarning)
        if results is not None:
            ids, outputs = read_results(results, problem.prior.whole.names)
            _refuse_stale(ids, written_at(results), Store(out / SIMULATIONS))
            run.tell(ids, outputs)
    if give_up:
        run.give_up()
    terminal.show_remarks([], [str(warning.message) for warning in caught if warning.category is DelfiWarning])
    status(out)


def _refuse_stale(ids: np.ndarray, times: np.ndarray, store: Store) -> None:
    """Every run counts its ids from zero, so the files of an earlier one would pass for this one's."""
    for plan in store.plans():
        stale = plan.holds(ids) & (times < store.planned_at(plan) - _CLOCK_SLACK)
        if stale.any():
            raise InputError(
                f"the results of the ids {shown(ids[stale].astype(int).tolist())} were written before this run "
                "asked for them, so they seem to be another run's; nothing was kept. Remove them, or if they are "
                "right, `touch` them"
            )


def status(out: Path) -> None:
    store = Store(out / SIMULATIONS if (out / SIMULATIONS).is_dir() else out)
    plans, is_written = store.plans(), (out / folder.SUMMARY).is_file()
    if not plans and not is_written:
        raise InputError(f"{out} holds no run")
    rows, causes, total = [], dict[str, list[str]](), Counter[str]()
    for plan in plans:
        counts = _counted(store, plan, causes)
        name = f"round {plan.round + 1}" if plan.purpose in ("prior", "proposal") else plan.purpose
        rows.append((name, *(f"{counts[key]:,}" for key in _COUNTS)))
        total.update(counts)
    if rows:
        terminal.show_table(("", *_COUNTS), [*rows, ("all", *(f"{total[key]:,}" for key in _COUNTS))])
    for cause, calls in causes.items():
        terminal.say(f"{cause}: call(s) {', '.join(calls[:_MOST_LISTED])}{', ...' * (len(calls) > _MOST_LISTED)}")
    terminal.say(_standing(out, store, total))


def _counted(store: Store, plan: Plan, causes: dict[str, list[str]]) -> Counter[str]:
    """Also adds the calls that went wrong to `causes`."""
    counts = Counter(planned=len(plan.theta), pending=len(plan.theta))
    for shard in store.shards(plan):
        done = _success_count(shard)
        counts.update({"done": done, "lost" if shard.lost else "failed": len(shard.index) - done})
        counts["pending"] -= len(shard.index)
        for call, error in shard.errors.items():
            line = error.strip().splitlines()[0 if shard.lost else -1].partition(". ")[0]
            causes.setdefault(f"{'Lost' if shard.lost else 'Failed'} ({line[:100]})", []).append(call)
    return counts


def _success_count(shard: Shard) -> int:
    if shard.data is not None:
        return int(shard.data.successful().sum())
    return 0 if shard.summary is None else int(finite_rows(shard.summary).sum())


def _standing(out: Path, store: Store, total: Counter[str]) -> str:
    facts = store.facts()
    if (holder := locking.holder(store.path)) is not None:
        return f"In use by {holder}, unless that was killed."
    again = "tell them, and ask again" if "asked" in facts else "train again to resume"
    if total["pending"]:
        return f"{total['pending']:,} simulation(s) are pending, of a budget of {facts.get('budget', '?')}: {again}."
    if (out / folder.SUMMARY).is_file():
        summary = folder.read_summary(out)
        if summary["simulations"] >= total["planned"]:
            return f"Finished, with {summary['simulations']:,} simulations and {len(summary['warnings'])} warning(s)."
    if total["planned"] >= facts.get("budget", 0) and "asked" not in facts:
        return "Every simulation is in."
    return f"This round is complete: {'ask' if 'asked' in facts else 'train'} again to go on."
