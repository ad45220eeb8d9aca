"""Getting the simulations of a run, as steps that pause wherever some must be run."""

import time
from collections.abc import Generator
from contextlib import closing, nullcontext
from dataclasses import replace
from typing import Any, TypeVar

from torch import Tensor

from torchdelfi.compression.making import Compression
from torchdelfi.compression.simulated import SimulatedScore
from torchdelfi.compression.wanted import Wants
from torchdelfi.core.errors import unknown
from torchdelfi.core.names import ON_LOST
from torchdelfi.core.progress import progress
from torchdelfi.core.tensors import CPU
from torchdelfi.priors.parameters import Parameters
from torchdelfi.run.intake import Intake
from torchdelfi.run.reduction import Reduction
from torchdelfi.run.request import Batch, Request
from torchdelfi.simulation.adapter import Simulator
from torchdelfi.simulation.calls import calls_of
from torchdelfi.simulation.executors import Execution, Runner
from torchdelfi.simulation.ledger import Ledger
from torchdelfi.simulation.shards import Plan
from torchdelfi.simulation.store import Store
from torchdelfi.simulation.verification import verified

T = TypeVar("T")
# Yields each request that has missing simulations, goes on once it has got them, and returns its result.
Steps = Generator[Request, None, T]


def checked_on_lost(value: str) -> str:
    if value not in ON_LOST:
        raise unknown("value of on_lost", value, ON_LOST)
    return value


class Collection:
    """Turns plans into batches. It knows no simulator: see `drive`."""

    def __init__(self, ledger: Ledger, intake: Intake, compression: Compression, on_lost: str = "auto") -> None:
        self.ledger, self.intake, self.compression = ledger, intake, compression
        self.on_lost = checked_on_lost(on_lost)
        self.reduction = Reduction(intake, compression, ledger)
        self.first_error: str | None = None
        self.lost: list[Batch] = []  # the batches that have lost calls
        self.lost_as_failed = 0  # the number of those that counted as failed in the last fit
        self.seconds = 0.0

    @classmethod
    def apart(
        cls, parameters: Parameters, compressor: Any, seed: int, store: Store | None = None, observed: Any = None
    ) -> "Collection":
        """For simulations that no model of ours learns from, such as those of a baseline."""
        compression = Compression(compressor, parameters, CPU)
        return cls(Ledger(parameters, seed, store), Intake(observed, compression), compression)

    def at(self, theta: Tensor) -> Steps[Tensor]:
        """The reduced simulations at some values of the inferred parameters."""
        whole = self.ledger.parameters.with_nuisances(theta, self.ledger.seed, self.ledger.spent)
        return (yield from self.gather(self.ledger.plan("proposal", 1, whole))).reduced

    def gather(self, plan: Plan, most: int | None = None, optional: bool = False) -> Steps[Batch]:
        """The first `most` simulations of a plan. Unless they are `optional`, the run stops if none has worked."""
        start, plan = time.perf_counter(), replace(plan, theta=plan.theta[:most], seeds=plan.seeds[:most])
        request = Request(plan, self.ledger, self.reduction)
        if request.missing.any():
            yield request
        batch = request.batch()
        self.ledger.spend(plan)
        self.lost += [batch] * bool(batch.causes)
        self.first_error = self.first_error or request.first_error
        self.seconds += time.perf_counter() - start
        if not self.reduction.ready and not optional:
            raise request.all_failed()
        return batch

    def from_prior(self, size: int) -> Steps[list[Batch]]:
        """The next `size` draws from the prior, which the store may hold as several plans."""
        batches, end = [], self.ledger.spent + size
        while (remaining := end - self.ledger.spent) > 0:
            plan = self.ledger.upcoming() or self.ledger.plan_draws(remaining)
            batches.append((yield from self.gather(plan, remaining)))
        return batches

    def for_score(self, budget: int) -> Steps[None]:
        """The simulations that a score wants before all others. A resumed run keeps the number that it had."""
        ledger, compression, method = self.ledger, self.compression, self.compression.choice.method
        ledger.require("simulated_score", isinstance(method, SimulatedScore))
        if isinstance(method, SimulatedScore):
            share = ledger.remember("score_budget", budget // 2)
            design = method.design(compression.setting, share, budget, self.intake.observed is not None)
            ledger.require("score_design", list(design))
            yield from self._serve(compression.score(design))
            self.reduction.bind_store()

    def matched_count(self, budget: int) -> int:
        return self.ledger.remember("matched_seeds", self.compression.matched_count(self.intake.observed, budget))

    def first_draws(self, size: int, matched: int, most: int | None = None) -> Steps[list[Batch]]:
        """The first plan from the prior, of `size` unless the store has it, and the simulations with matched seeds.

        Those come second, as their two seeds would be a poor guide to the kind of data. A store's own order is
        followed. All together are at most `most`.
        """
        ledger, end = self.ledger, None if most is None else self.ledger.spent + most
        if (plan := ledger.upcoming()) is not None and plan.purpose == "compression":
            yield from self._serve(self.compression.match_seeds(matched, ledger.seed))
            matched = 0
        batch = yield from self.gather(ledger.upcoming() or ledger.plan_draws(size), end and end - ledger.spent)
        if matched and (end is None or ledger.spent + matched <= end):
            yield from self._serve(self.compression.match_seeds(matched, ledger.seed))
        return [batch]

    def matched_at(self, theta: Tensor) -> Steps[None]:
        """Simulations with matched seeds at some values of the inferred parameters, in place of the earlier ones."""
        whole = self.ledger.parameters.with_nuisances(theta, self.ledger.seed, self.ledger.spent)
        yield from self._serve(self.compression.match_seeds(len(theta), self.ledger.seed, whole))

    def _serve(self, wants: Wants[None]) -> Steps[None]:
        device, answer = self.compression.setting.device, None
        while True:
            try:
                wanted = next(wants) if answer is None else wants.send(answer)
            except StopIteration:
                return
            plan = self.ledger.upcoming() or self.ledger.plan("compression", 0, wanted.theta, None, wanted.seed_period)
            batch = yield from self.gather(plan, optional=wanted.optional)
            answer = batch.plan.theta.to(device), self.compression.known.unpacked(batch.reduced.to(device)).x


def drive(steps: Steps[T], simulator: Simulator, execution: Execution | None = None, store: Store | None = None) -> T:
    """Run the simulations that the steps ask for, and return their result."""
    with (
        (execution or Execution()).runner(simulator, store) as runner,
        verified(store, simulator, runner) if store else nullcontext(),
    ):
        while True:
            try:
                request = next(steps)
            except StopIteration as finished:
                return finished.value
            _fulfil(request, runner, simulator.batch_size)


def _fulfil(request: Request, runner: Runner, batch_size: int) -> None:
    with (
        progress("Simulating", len(request.missing)) as advance,
        closing(runner.outcomes(calls_of(request.plan, request.missing, batch_size), request.digest)) as stream,
    ):
        advance(int((~request.missing).sum()))
        try:
            for outcomes in stream:
                request.take(outcomes)
                advance(sum(len(outcome.call.index) for outcome in outcomes))
                if request.hopeless:
                    break
        finally:
            request.save()
