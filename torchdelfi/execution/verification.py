"""Making sure that the simulations in a store are those of the simulator at hand.

Two things can show that they are not: a change in the simulator's code (see `fingerprint.py`), and another output when
a stored call is run again (see `replay.py`). Only the second sees a data file or an installed package that has changed.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from torchdelfi.core.errors import StoreClash
from torchdelfi.data.labels import shown
from torchdelfi.execution.executors import Runner
from torchdelfi.execution.replay import StoredCall, run_again, stored_calls
from torchdelfi.simulation.adapter import Simulator
from torchdelfi.simulation.calls import Outcome
from torchdelfi.simulation.fingerprint import changes, fingerprint
from torchdelfi.simulation.store import Store

# The digest of a simulator's code is of bytecode, so a store keeps one for each version of Python.
CODE_KEY = f"code_python_{sys.version_info.major}.{sys.version_info.minor}"
_SECONDS = 60.0  # what running calls again may cost without a sign of a change: about the time of a fit
# Calls that are run again. A changed file usually alters every output, but an edit may alter one part of the prior.
_ROUTINE_CALLS, _CALLS_AFTER_AN_EDIT = 3, 16
_REMEDY = (
    "Nothing was deleted. If the stored simulations still hold, keep them with td.Store(path, verify=False) or "
    "--no-verify; otherwise use a new store"
)


def code_change(store: Store, simulator: Simulator) -> str | None:
    """Return a sentence that says what has changed in the simulator's code since the store was begun, if anything."""
    facts = store.facts()
    names = changes(facts.get("fingerprint", {}), fingerprint(simulator.original))
    if not names and facts.get(CODE_KEY, simulator.code) == simulator.code:
        return None
    where = f" in {shown(names)}" if names else ""
    return f"The simulator's code has changed{where} since the store {store.path} was begun"


def unverified_warnings(store: Store | None, simulator: Simulator) -> list[str]:
    """Return a warning if the user keeps the simulations of code that has changed."""
    if store is None or store.verify is not False or (change := code_change(store, simulator)) is None:
        return []
    return [f"{change}, and its simulations were kept without a check. The result is wrong if its output has changed."]


@contextmanager
def verified(store: Store, simulator: Simulator, runner: Runner) -> Iterator[None]:
    """Raise `StoreClash` if the store holds another simulator's results, and otherwise record this one in it.

    What the simulator changes while it runs is its own state, such as a count of its calls, and is not recorded.
    """
    before, change = fingerprint(simulator.original), code_change(store, simulator)
    try:
        if store.verify is not False:
            _verify(store, simulator, runner, change)
        if change is None:
            store.remember("fingerprint", before)
            store.remember(CODE_KEY, simulator.code)
        elif store.verify is not False:
            store.revise("fingerprint", before)
            store.revise(CODE_KEY, simulator.code)
        yield
    finally:
        state, facts = changes(before, fingerprint(simulator.original)), store.facts()
        if state and "fingerprint" in facts:
            store.revise(
                "fingerprint", {name: each for name, each in facts["fingerprint"].items() if name not in state}
            )


def note_seconds(store: Store, outcomes: list[Outcome]) -> None:
    """Record about the least time that a successful call takes. The first is often slow, as it imports or compiles."""
    seconds = [outcome.seconds for outcome in outcomes if outcome.error is None]
    if seconds and min(seconds) < store.remember("call_seconds", min(seconds)) / 2:
        store.revise("call_seconds", min(seconds))


def _verify(store: Store, simulator: Simulator, runner: Runner, change: str | None) -> None:
    """After an edit, stored calls must be reproduced. Otherwise it is enough that none is shown to differ."""
    facts = store.facts()
    needs_proof = bool(store.verify or change)
    affordable = int(_SECONDS / max(facts.get("call_seconds", _SECONDS), 1e-6))
    if not store.files.paths() or not (affordable or needs_proof or CODE_KEY not in facts):
        return
    count = max(1, min(affordable, _CALLS_AFTER_AN_EDIT if needs_proof else _ROUTINE_CALLS))
    calls = stored_calls(store, count, simulator.batched, with_failures=needs_proof)  # an edit may have mended those
    outcomes = run_again(calls, runner)
    note_seconds(store, outcomes)
    finished = [(stored, outcome) for stored, outcome in zip(calls, outcomes, strict=True) if not outcome.lost]
    differing = [(stored, outcome) for stored, outcome in finished if not stored.agree(stored.output, outcome.data)]
    if not differing and (finished or not needs_proof):
        return
    cause = change or f"The store {store.path} may hold another simulator's results"
    if not differing:
        raise StoreClash(f"{cause}, and no stored call could be run again to compare. {_REMEDY}")
    stored, outcome = differing[0]
    # Where proof is needed the store is refused either way, so a slow call is not spent on finding the reason.
    if _repeats(stored, outcome, runner, max(0 if needs_proof else 1, min(affordable, _CALLS_AFTER_AN_EDIT))):
        result = f"failed ({outcome.error.strip().splitlines()[-1]})" if outcome.error else "gave another output"
        index = stored.call.index[0]
        raise StoreClash(f"{cause}: simulation {index} was run again with its seed, and {result}. {_REMEDY}")
    if needs_proof:
        raise StoreClash(
            f"{cause}, and that cannot be checked, as the simulator does not repeat its output for a seed. {_REMEDY}"
        )


def _repeats(stored: StoredCall, outcome: Outcome, runner: Runner, times: int) -> bool:
    """Return whether the call gives the new output every time. Discrete outputs may agree once or twice by chance."""
    return all(stored.agree(outcome.data, run_again([stored], runner)[0].data) for _ in range(times))
