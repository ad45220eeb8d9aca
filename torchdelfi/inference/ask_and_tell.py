"""The ask-and-tell interface, for a run whose simulations the user carries out."""

import os
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchdelfi.compression.choice import Choice
from torchdelfi.core import limits
from torchdelfi.core.errors import DelfiError, InputError
from torchdelfi.core.names import SIMULATIONS
from torchdelfi.core.tensors import Device
from torchdelfi.estimators.protocol import Estimator
from torchdelfi.estimators.user import Design
from torchdelfi.execution.collector import Steps
from torchdelfi.execution.intake import Intake
from torchdelfi.execution.request import Request
from torchdelfi.execution.telling import PATIENCE_SECONDS, Telling
from torchdelfi.inference.announcing import announce
from torchdelfi.inference.first_round import FirstRound
from torchdelfi.inference.loop import Loop
from torchdelfi.inference.rounds import Rounds, as_rounds
from torchdelfi.inference.spec import Spec
from torchdelfi.model.model import Model
from torchdelfi.simulation.ledger import Ledger
from torchdelfi.simulation.store import Store


@dataclass(frozen=True, eq=False)
class Pending:
    """The simulations to run next, in any order.

    Attributes:
        ids: of shape (simulations,), by which to tell their outputs.
        theta: of shape (simulations, parameters), with fixed parameters and nuisances too.
        seeds: of shape (simulations,), each below 2³¹. Draw all noise from it; some repeat on purpose.
        names: of the columns of `theta`.
        outlook: says which round this is, and what it can gain. It is empty in the first.
    """

    ids: np.ndarray
    theta: np.ndarray
    seeds: np.ndarray
    names: tuple[str, ...]
    outlook: str = ""

    def __len__(self) -> int:
        return len(self.ids)


def asked_for(store: Store) -> int:
    """Return the budget that a run has asked for so far, without any suite.

    Those simulations may be running or done, so it never shrinks.
    """
    facts, ends = store.facts(), [plan.start + len(plan.theta) for plan in store.files.outlines()]
    return max([facts.get("budget", 0), *ends]) - len(facts.get("suite", ())) if "asked" in facts else 0


class Run:
    """An ask-and-tell form of `train`, for simulations that you run yourself.

    Everything is kept in a folder, so each step may be a new process.

    Args:
        folder: where the run is kept. Open it again with the same arguments, or with a larger budget. A smaller one
            does not take back what was asked for.
        prior, simulations, observed, rounds, estimator, compressor, seed, device: as in `train`.
        cheap, on_lost, given, gaps, keep: likewise.
        suite: `(theta, data)` as in `fit`, to serve as the first round. They are not charged to `simulations`.

    Examples:
        >>> import tempfile
        >>> from scipy import stats
        >>> run = Run(tempfile.mkdtemp(), {"mu": stats.norm()}, simulations=200, observed=[2.0], rounds=2)
        >>> while (batch := run.ask()) is not None:
        ...     outputs = [np.random.default_rng(seed).normal(theta) for theta, seed in zip(batch.theta, batch.seeds)]
        ...     run.tell(batch.ids, outputs)
        >>> round(run.model().posterior().constraints()["mu"]["mean"])
        1
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        prior: Any,
        simulations: int = 1000,
        *,
        observed: Any = None,
        rounds: int | Rounds | None = None,
        estimator: str | Estimator | Design = "mdn",
        compressor: Any = "auto",
        seed: int = 0,
        device: Device = "cpu",
        suite: tuple[Any, Any] | None = None,
        cheap: tuple[Any, Any] | None = None,
        on_lost: str = "auto",
        given: Any = None,
        gaps: Any = None,
        keep: Any = None,
    ) -> None:
        self._store, self._observed = Store(Path(folder) / SIMULATIONS), observed
        self._compressor = compressor
        self._spec = Spec.of(
            prior,
            compressor=compressor,
            estimator=estimator,
            seed=seed,
            device=device,
            given=given,
            gaps=gaps,
            keep=keep,
            cheap=cheap,
            on_lost=on_lost,
        )
        self._budget = limits.count(simulations, "simulations", limits.FEWEST_SIMULATIONS, limits.SIMULATIONS)
        if self._spec.cheap is not None:
            self._spec.cheap.require_correctable(self._budget, self._spec.parameters)
        intake = Intake(observed, self._spec)  # refuses what the observation alone shows to be wrong
        self._spec.require_new_observation(intake.observed)
        with self._store.locked(PATIENCE_SECONDS):
            ledger = Ledger(self._spec.parameters, self._spec.seed, self._store)
            if suite is None and "suite" in self._store.facts():
                raise InputError(f"the run in {folder} began with a pre-run suite; give that again")
            self._suite = None if suite is None else FirstRound.of(suite, self._spec, self._telling)
            if self._suite is not None:
                self._suite.register(ledger)
                if not self._spec.choice.wants_simulator:  # otherwise the loop stores it, after the score's simulations
                    self._suite.store(ledger)
            self._budget = max(self._budget, asked_for(self._store)) + len(self._suite or ())
            terms = {"names": self._spec.parameters.whole.names, "observed": intake.observed}
            self._for_telling = terms | {
                "flexible": self._spec.choice.flexible_parts,
                "gaps": self._spec.gaps,
            }
            if self._store.files.outlines():
                self._store.revise("for_telling", self._for_telling)
        self._rounds = as_rounds(rounds, self._budget, self._spec.estimator, observed is not None)
        self._restart()

    def ask(self) -> Pending | None:
        """Return the simulations that are still missing from this round, or None once the run is complete.

        When a round is complete, this learns from it and plans the next.
        """
        with self._store.locked(PATIENCE_SECONDS):
            self._store.remember("asked", True)
            self._store.remember("for_telling", self._for_telling)
            try:
                request = self._advance()
            except BaseException:
                self._restart()
                raise
        if request is None:
            return None
        plan, missing = request.plan, request.missing
        ids, names = plan.start + np.flatnonzero(missing), self._spec.parameters.whole.names
        outlook = self._store.facts().get("outlook", "")
        return Pending(ids, plan.theta.numpy()[missing], plan.seeds.numpy()[missing], names, outlook)

    def tell(self, ids: Any, outputs: Any) -> None:
        """Keep the outputs of some simulations. If any id or shape is wrong, none is kept.

        Args:
            ids: from `ask`, in any order and number; or a single one. Of an id that is told twice, the first counts.
            outputs: what the simulator returned for each, as `fit` takes data. NaN or None is a failed simulation.
        """
        with self._store.locked(PATIENCE_SECONDS):
            if self._telling().tell(ids, outputs):
                self._restart()

    def give_up(self, ids: Any = None) -> None:
        """Count the missing `ids` as lost, by default all, so that the run goes on. They can still be told."""
        with self._store.locked(PATIENCE_SECONDS):
            self._telling().give_up(ids)

    def model(self) -> Model:
        """Return the trained model, as `train` would, once `ask` has nothing left."""
        if (pending := self.ask()) is not None:
            raise DelfiError(f"the run still waits for {len(pending):,} simulation(s); tell them, or give up on them")
        assert self._model is not None
        seconds = {"simulation": 0.0, "fit": self._seconds}
        return announce(self._model, self._loop.collector.ledger.spent, [], [], seconds, self._loop)

    def _telling(self) -> Telling:
        return Telling(self._store.files, self._observed, self._spec.choice.flexible_parts, self._spec.gaps)

    def _restart(self) -> None:
        """Discard the loop's state, so that the next `ask` replays the store from its start."""
        self._steps: Steps[Model] | None = None
        self._request: Request | None = None
        self._model: Model | None = None
        self._seconds = 0.0

    def _advance(self) -> Request | None:
        """Run the loop until it needs simulations, and return that request, or None once it has the model."""
        start = time.perf_counter()
        if self._steps is None:
            spec = replace(self._spec, choice=Choice.of(self._compressor))  # a function remembers its first output
            self._loop = Loop(spec, Intake(self._observed, spec), self._store, self._rounds, self._budget, self._suite)
            self._steps = self._loop.steps()
        elif self._request is not None:
            self._request.refresh()
        while self._model is None and (self._request is None or not self._request.missing.any()):
            try:
                self._request = next(self._steps)
            except StopIteration as finished:
                self._request, self._model = None, finished.value
        self._seconds += time.perf_counter() - start
        return self._request
