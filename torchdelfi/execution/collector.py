"""Getting the simulations of a run, as steps that pause wherever some must be run."""

import time
from collections.abc import Generator
from contextlib import closing, nullcontext
from dataclasses import replace
from typing import Any, TypeVar

from torch import Tensor

from torchdelfi.compression.choice import Choice
from torchdelfi.compression.scores.simulated import SimulatedScore
from torchdelfi.compression.spec import CompressionSpec
from torchdelfi.compression.wanted import Wants
from torchdelfi.core.progress import progress
from torchdelfi.core.simulations import Summaries
from torchdelfi.core.tensors import CPU
from torchdelfi.execution.executors import Execution, Runner
from torchdelfi.execution.intake import Intake
from torchdelfi.execution.reduction import Reduction
from torchdelfi.execution.request import Batch, Request
from torchdelfi.execution.verification import verified
from torchdelfi.priors.parameters import Parameters
from torchdelfi.simulation.adapter import Simulator
from torchdelfi.simulation.calls import calls_of
from torchdelfi.simulation.ledger import Ledger
from torchdelfi.simulation.shards import Plan
from torchdelfi.simulation.store import Store

T = TypeVar("T")
# Yields each request that has missing simulations, goes on once it has got them, and returns its result.
Steps = Generator[Request, None, T]


class Collector:
    """Turns plans into batches. It knows no simulator: see `drive`."""

    def __init__(self, spec: CompressionSpec, ledger: Ledger, intake: Intake) -> None:
        self.spec, self.ledger, self.intake = spec, ledger, intake
        self.reduction = Reduction(intake, spec, ledger)
        self.first_error: str | None = None
        self.lost: list[Batch] = []  # the batches that have lost calls
        self.seconds = 0.0

    @classmethod
    def apart(
        cls, parameters: Parameters, compressor: Any, seed: int, store: Store | None = None, observed: Any = None
    ) -> "Collector":
        """For simulations that no model of ours learns from, such as those of a baseline."""
        choice = Choice.of(compressor)
        spec = CompressionSpec(parameters, choice, CPU, gaps=choice.reused_gaps)
        return cls(spec, Ledger(parameters, seed, store), Intake(observed, spec))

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
        ledger, method = self.ledger, self.spec.choice.method
        ledger.require("simulated_score", isinstance(method, SimulatedScore))
        if isinstance(method, SimulatedScore):
            share = ledger.remember("score_budget", budget // 2)
            design = method.design(self.intake.setting, share, budget, self.intake.observed is not None)
            ledger.require("score_design", list(design))
            score = yield from self._serve(design.build(lambda: self.intake.setting))
            self.intake.schema = self.reduction.schema.with_score(score)
            self.reduction.bind_store()

    def summaries(self, rows: Tensor) -> Summaries:
        """Split reduced rows from their context. Before any simulation has succeeded, they have none."""
        return Summaries.plain(rows) if self.intake.schema is None else self.intake.schema.compressor.unpacked(rows)

    def _serve(self, wants: Wants[T]) -> Steps[T]:
        """Run the simulations that compression asks for, and return its result."""
        device, answer = self.spec.device, None
        while True:
            try:
                wanted = next(wants) if answer is None else wants.send(answer)
            except StopIteration as stop:
                return stop.value
            plan = self.ledger.upcoming() or self.ledger.plan("compression", 0, wanted.theta, None, wanted.seed_period)
            batch = yield from self.gather(plan)
            answer = batch.plan.theta.to(device), self.summaries(batch.reduced.to(device)).x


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
