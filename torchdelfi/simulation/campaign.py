"""All the simulations of one run: planned, resumed from the store, executed and recorded."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdelfi.core import limits
from torchdelfi.core.errors import InputError, SimulatorError, StoreClash
from torchdelfi.core.progress import progress
from torchdelfi.core.seeding import derive, simulation_seeds
from torchdelfi.core.state import alike, to_device
from torchdelfi.core.tensors import CPU, finite_rows
from torchdelfi.priors.parameters import Parameters, draw_sequence
from torchdelfi.priors.prior import Prior
from torchdelfi.simulation.adapter import Call, Outcome, Simulator
from torchdelfi.simulation.executors import execute
from torchdelfi.simulation.store import Plan, Shard, Store

RAW_SAMPLE = 600  # so many prior simulations always keep their raw data, for the misspecification check
_FIRST_BATCH = 32
_FLUSH_SECONDS = 1.0
_FLUSH_VALUES = 4_000_000

Compress = Callable[[Tensor], Tensor]


class _AllFailed(SimulatorError):
    @classmethod
    def after(cls, traceback: str | None) -> "_AllFailed":
        cause = traceback.strip().splitlines()[-1] if traceback else "the output has NaN or infinity"
        failure = cls(f"every simulation of the first batch failed. The first: {cause}")
        if traceback:
            failure.add_note(traceback)
        return failure


@dataclass(frozen=True, eq=False)
class Batch:
    """The simulations of one plan, on the CPU. A failed one has NaN in its row."""

    plan: Plan
    output: Tensor  # summaries if a compressor was given, else raw data
    raw_sample: Tensor  # the raw data of the first rows


class Campaign:
    """Hands out consecutive plans. Where the store has the next plan, that one is followed."""

    def __init__(
        self, simulator: Simulator, parameters: Parameters, seed: int, executor: Any, store: Store | None
    ) -> None:
        self.simulator, self.parameters, self.seed = simulator, parameters, seed
        self.executor, self.store = executor, store
        self.spent = 0
        self.seconds = 0.0
        self.data_shape: tuple[int, ...] | None = None
        self.first_error: str | None = None
        self.warnings: list[str] = []
        self._succeeded = False
        self._expected: int | None = None
        self._prior_draws = 0
        self._stored = {plan.start: plan for plan in store.plans()} if store else {}
        if store:
            self.data_shape = store.facts().get("data shape")
            self.require("seed", seed)
            self.require("prior", Prior(parameters.whole, parameters.whole.names))
            self.require("set of fixed parameters", parameters.fixed)
            self.require("set of inferred parameters", parameters.inferred.names)
            python = f"{sys.version_info.major}.{sys.version_info.minor}"
            if store.remember(f"simulator code in Python {python}", simulator.code) != simulator.code:
                self.warnings.append(
                    f"The simulator's code has changed since the store {store.path} was begun, and its old "
                    "simulations were reused. If its output has changed too, use a new store."
                )

    @property
    def data_size(self) -> int | None:
        return None if self.data_shape is None else math.prod(self.data_shape)

    @property
    def summarised(self) -> bool:
        """Whether the store has simulations of which only the summaries were kept."""
        return self.store is not None and "summaries only" in self.store.facts()

    def remember(self, fact: str, value: Any) -> Any:
        """`value`, or what it was when the store was begun."""
        return self.store.remember(fact, value) if self.store else value

    def require(self, fact: str, value: Any) -> None:
        """Refuse a store in which `fact` has another value."""
        known = self.remember(fact, value)
        if self.store and not alike(known, value):
            detail = f" ({known}, not {value})" if isinstance(value, int | dict) else ""
            raise StoreClash(f"the store {self.store.path} was made with another {fact}{detail}; use a new one")

    def expect(self, size: int) -> None:
        """Stop at the first simulation whose length is not the observation's."""
        self._expected = size
        if self.data_size not in (None, size):
            raise StoreClash(f"the store has data of length {self.data_size}, but the observation has {size} values")

    def upcoming(self) -> Plan | None:
        """The stored plan that comes next, if there is one."""
        return self._stored.get(self.spent)

    def plan(self, purpose: str, round: int, theta: Tensor, proposal: Any = None, matched: int = 0) -> Plan:
        """Plan whole parameter vectors. With `matched`, the seeds repeat with that period."""
        offsets = np.arange(len(theta)) % (matched or len(theta))
        seeds = torch.from_numpy(simulation_seeds(self.seed, self.spent + offsets))
        plan = Plan(purpose, round, self.spent, theta.cpu(), seeds, to_device(proposal, CPU))
        if self.store:
            self.store.add_plan(plan)
        return plan

    def plan_draws(self, size: int, round: int, proposal: Any = None) -> Plan:
        """Plan draws from the prior, or from a proposal over the inferred parameters."""
        if proposal is None:
            theta = draw_sequence(self.parameters.inferred, self.seed, self._prior_draws, size)
        else:
            theta = proposal.sample((size,), seed=derive(self.seed, "proposal", self.spent)).cpu()
        whole = self.parameters.with_nuisances(theta, self.seed, self.spent)
        return self.plan("prior" if proposal is None else "proposal", round, whole, proposal)

    def run(self, plan: Plan, compress: Compress | None = None, most: int | None = None) -> Batch:
        """The first `most` simulations of a plan: from the store if they are there, else run now."""
        start = time.perf_counter()
        plan = replace(plan, theta=plan.theta[:most], seeds=plan.seeds[:most])
        rows = _Rows(plan, compress)
        for shard in self.store.shards(plan) if self.store else ():
            self._note(shard)
            rows.add(shard)
        done = len(plan.theta) - int(rows.missing.sum())
        with progress("Simulating", len(plan.theta)) as advance:
            advance(done)
            self._simulate(plan, rows, advance)
        self.spent += len(plan.theta)
        self._prior_draws += len(plan.theta) * (plan.purpose == "prior")
        self.seconds += time.perf_counter() - start
        if rows.output is None:
            raise _AllFailed.after(self.first_error)
        return Batch(plan, rows.output, rows.raw_sample)

    def from_prior(self, size: int, compress: Compress | None) -> tuple[Tensor, Tensor]:
        """The whole parameter vectors and the outputs of the next `size` draws from the prior."""
        batches, end = [], self.spent + size
        while self.spent < end:
            batches.append(
                self.run(self.upcoming() or self.plan_draws(end - self.spent, 0), compress, end - self.spent)
            )
        return torch.cat([batch.plan.theta for batch in batches]), torch.cat([batch.output for batch in batches])

    def matched(self, size: int, compress: Compress) -> list[Tensor]:
        """The sound outputs of `size` draws from the prior, in two groups that each share a seed."""
        theta = self.parameters.complete(self.parameters.varied.sample((size,), seed=derive(self.seed, "matched")))
        try:
            output = self.run(self.upcoming() or self.plan("compression", 0, theta, matched=2), compress).output
        except _AllFailed:  # which may be the fault of those seeds alone
            return []
        return [rows[finite_rows(rows)] for rows in (output[::2], output[1::2])]

    def _calls(self, plan: Plan, missing: np.ndarray) -> Iterator[Call]:
        """Batches break at multiples of the batch size and wherever the seeds start again."""
        theta, seeds = plan.theta.numpy(), plan.seeds.numpy()
        restarts = np.flatnonzero(seeds == seeds[0])
        period = restarts[1] if len(restarts) > 1 else len(seeds)
        rows = np.flatnonzero(missing)
        breaks = (np.diff(rows) > 1) | (rows[1:] % period % self.simulator.batch_size == 0)
        for part in np.split(rows, np.flatnonzero(breaks) + 1) if len(rows) else ():
            yield Call(plan.start + part, theta[part], int(seeds[part[0]]))

    def _simulate(self, plan: Plan, rows: "_Rows", advance: Callable[[int], None]) -> None:
        pending: list[Outcome] = []
        flushed, values = time.monotonic(), 0
        try:
            with closing(execute(self.simulator, self._calls(plan, rows.missing), self.executor)) as stream:
                for outcomes in stream:
                    for outcome in outcomes:
                        self._check_length(outcome)
                        pending.append(outcome)
                        values += len(outcome.call.index) * (self.data_size or 1)
                        advance(len(outcome.call.index))
                    if not self._succeeded:
                        # Held back, so that a simulator that never worked leaves nothing to resume from.
                        if sum(len(outcome.call.index) for outcome in pending) >= _FIRST_BATCH:
                            break
                    elif time.monotonic() - flushed > _FLUSH_SECONDS or values > _FLUSH_VALUES:
                        self._flush(plan, pending, rows)
                        flushed, values = time.monotonic(), 0
        finally:
            if self._succeeded:
                self._flush(plan, pending, rows)
        if pending:
            self.first_error = pending[0].error

    def _check_length(self, outcome: Outcome) -> None:
        if outcome.data is None or not np.isfinite(outcome.data).any():
            return
        size = outcome.data.shape[1]
        if self.data_shape is None:
            if self._expected not in (None, size):
                raise InputError(f"the observation has {self._expected} values, but the simulator returns {size}")
            self.data_shape = self.remember("data shape", outcome.shape)
        if size != self.data_size:
            source = f"those in the store {self.store.path}" if self.store else "earlier ones"
            raise SimulatorError(
                f"the data length changed: simulation {outcome.call.index[0]} returned {size} values, "
                f"but {source} have {self.data_size}"
            )
        self._succeeded = self._succeeded or bool(np.isfinite(outcome.data).all(1).any())

    def _flush(self, plan: Plan, pending: list[Outcome], rows: "_Rows") -> None:
        outcomes = sorted(pending, key=lambda outcome: outcome.call.index[0])
        pending.clear()
        summaries_only = self.store is not None and not self.store.raw and rows.compress is not None
        sample = [o for o in outcomes if not summaries_only or o.call.index[0] - plan.start < len(rows.in_sample)]
        for group, raw in ((sample, True), (outcomes[len(sample) :], False)):
            if not group:
                continue
            shard = self._shard(plan, group)
            if not raw:
                self.remember("summaries only", True)
                shard = replace(shard, data=None, summary=rows.reduce(shard))
            if self.store:
                self.store.add_shard(plan, shard)
            self._note(shard)
            rows.add(shard)

    def _shard(self, plan: Plan, outcomes: list[Outcome]) -> Shard:
        def joined(part: Callable[[Outcome], np.ndarray]) -> Tensor:
            return torch.from_numpy(np.concatenate([part(outcome) for outcome in outcomes]))

        def data(outcome: Outcome) -> np.ndarray:
            if outcome.data is not None and outcome.data.shape[1] == self.data_size:
                return outcome.data
            return np.full((len(outcome.call.index), self.data_size or 1), np.nan)

        return Shard(
            index=joined(lambda o: o.call.index),
            theta=joined(lambda o: o.call.theta),
            seed=joined(lambda o: np.full(len(o.call.index), o.call.seed)),
            round=plan.round,
            data=joined(data),
            summary=None,
            errors={str(o.call.index[0]): o.error for o in outcomes if o.error},
        )

    def _note(self, shard: Shard) -> None:
        self._succeeded = True
        if self.first_error is None:
            self.first_error = next(iter(shard.errors.values()), None)


class _Rows:
    """Gathers one plan's shards into a matrix, compressing as they come."""

    def __init__(self, plan: Plan, compress: Compress | None) -> None:
        self.plan, self.compress = plan, compress
        self.missing = np.ones(len(plan.theta), bool)
        self.in_sample = range(min(len(plan.theta), RAW_SAMPLE) if plan.purpose == "prior" else 0)
        self.output: Tensor | None = None
        self.raw_sample = plan.theta.new_empty(0, 0)

    def reduce(self, shard: Shard) -> Tensor:
        if shard.data is None:
            if self.compress is None or shard.summary is None:
                raise StoreClash("the store keeps summaries only, and this compressor needs the raw data")
            return shard.summary
        if self.compress is None:
            return shard.data
        # Rounding in a matrix product depends on a row's place in it. A fixed place makes results repeat exactly.
        size = max(1, min(250, 2_000_000 // shard.data.shape[1]))
        at, parts = shard.index - self.plan.start, []
        counts = (at // size).unique_consecutive(return_counts=True)[1].tolist()
        for places, rows in zip((at % size).split(counts), shard.data.split(counts), strict=True):
            block = rows
            if len(rows) < size:
                block = rows.new_full((size, rows.shape[1]), torch.nan)
                block[places] = rows
            parts.append(self.compress(block).cpu()[places])
        width = max(part.shape[1] for part in parts)
        return torch.cat([part.expand(-1, width) for part in parts])

    def add(self, shard: Shard) -> None:
        at = shard.index - self.plan.start
        wanted = at < len(self.missing)
        output = self.reduce(shard)
        if self.output is None or self.output.shape[1] < output.shape[1]:  # failures alone have one column
            if len(self.missing) * output.shape[1] > limits.RAW_VALUES:
                raise InputError(
                    f"{len(self.missing):,} simulations of {output.shape[1]:,} values exceed the limit of "
                    f"{limits.RAW_VALUES:,} values in memory; reduce the data with a function of your own"
                )
            self.output = output.new_full((len(self.missing), output.shape[1]), torch.nan)
        self.output[at[wanted]] = output[wanted]
        self.missing[at[wanted].numpy()] = False
        sampled = at < len(self.in_sample)
        if shard.data is not None and sampled.any():
            if not self.raw_sample.numel():
                self.raw_sample = shard.data.new_full((len(self.in_sample), shard.data.shape[1]), torch.nan)
            self.raw_sample[at[sampled]] = shard.data[sampled]
