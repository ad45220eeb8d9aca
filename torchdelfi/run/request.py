"""The simulations of one plan while their results come in: checked, stored and reduced."""

import time
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchdelfi.core.errors import SimulatorError, StoreClash
from torchdelfi.data.reading import gathered
from torchdelfi.run.reduction import Reduction, Rows
from torchdelfi.simulation.adapter import Outcome
from torchdelfi.simulation.ledger import Ledger
from torchdelfi.simulation.store import Plan, Shard

RAW_SAMPLE = 600  # so many draws from the prior are enough to test an observation's raw data against
FIRST_BATCH = 32  # if so many calls fail before any succeeds, the simulator is broken rather than unlucky
_FLUSH_SECONDS = 1.0  # the most work that a killed run loses
_FLUSH_VALUES = 4_000_000  # the most raw values that wait in memory


@dataclass(frozen=True, eq=False)
class Batch:
    """The simulations of one plan, on the CPU. A failed one has NaN in its rows."""

    plan: Plan
    reduced: Tensor  # by as much of the compressor as is known
    overview: Tensor  # of the raw data of the first rows, if they are from the prior


class Request:
    """Starts with what the store has of a plan. Whoever runs the `missing` rest gives their outcomes to `take`."""

    def __init__(self, plan: Plan, ledger: Ledger, reduction: Reduction) -> None:
        self.plan, self._ledger, self._reduction = plan, ledger, reduction
        self.missing = np.ones(len(plan.theta), bool)
        self.first_error: str | None = None
        self._sampled = min(len(plan.theta), RAW_SAMPLE) if plan.purpose == "prior" else 0
        self._reduced, self._overview = Rows(len(plan.theta)), Rows(self._sampled)
        self._unsaved: list[Outcome] = []
        self._unreduced: list[Shard] = []
        self._saved_at, self._unsaved_values = time.monotonic(), 0
        for shard in ledger.store.shards(plan) if ledger.store else ():
            if shard.data is not None:
                reduction.intake.admit(shard.data, int(shard.index[0]), ledger.store and ledger.store.path)
            self._mark_done(shard.index.numpy())
            self._add(shard)

    @property
    def hopeless(self) -> bool:
        """Whether to give up on the missing simulations."""
        return not self._reduction.intake.has_succeeded and int((~self.missing).sum()) >= FIRST_BATCH

    def take(self, outcomes: list[Outcome]) -> None:
        """An empty list just lets time pass, so that what has finished is saved."""
        for outcome in outcomes:
            if outcome.data is not None:
                self._reduction.intake.admit(outcome.data, int(outcome.call.index[0]))
                self._unsaved_values += outcome.data.value_count
            self._unsaved.append(outcome)
            self._mark_done(outcome.call.index)
        if time.monotonic() - self._saved_at > _FLUSH_SECONDS or self._unsaved_values > _FLUSH_VALUES:
            self.save()

    def save(self) -> None:
        """Failures are held back until one call succeeds, so that a broken simulator leaves nothing to resume from."""
        if not self._reduction.intake.has_succeeded:
            return
        outcomes, self._unsaved = sorted(self._unsaved, key=lambda outcome: outcome.call.index[0]), []
        self._saved_at, self._unsaved_values = time.monotonic(), 0
        store = self._ledger.store
        raw_count = len(outcomes)
        if store and not store.raw and self._reduction.reduces:
            kept_raw = self.plan.start + max(self._sampled, self._reduction.pilot_size(self.plan))
            raw_count = sum(outcome.call.index[0] < kept_raw for outcome in outcomes)
        for group, raw in ((outcomes[:raw_count], True), (outcomes[raw_count:], False)):
            if group:
                shard = self._shard(group)
                if not raw and shard.data is not None and self._reduction.ready:
                    self._ledger.remember("summaries_only", True)
                    shard = replace(shard, data=None, summary=self._reduction.reduced(shard, self.plan))
                if store:
                    store.add_shard(self.plan, shard)
                self._add(shard)

    def batch(self) -> Batch:
        """Once nothing is missing, or it is hopeless."""
        self.save()
        self.first_error = self.first_error or next((outcome.error for outcome in self._unsaved), None)
        self._reduce_waiting(last_chance=True)
        return Batch(self.plan, self._reduced.matrix(), self._overview.matrix())

    def all_failed(self) -> SimulatorError:
        cause = self.first_error.strip().splitlines()[-1] if self.first_error else "the output has NaN or infinity"
        error = SimulatorError(f"every simulation of the first batch failed. The first: {cause}")
        if self.first_error:
            error.add_note(self.first_error)
        return error

    def _mark_done(self, index: np.ndarray) -> None:
        rows = index - self.plan.start
        self.missing[rows[rows < len(self.missing)]] = False

    def _shard(self, outcomes: list[Outcome]) -> Shard:
        calls, groups = [outcome.call for outcome in outcomes], [outcome.data for outcome in outcomes]
        counts, data = [len(call.index) for call in calls], None
        if any(group is not None for group in groups):
            data = gathered(groups, counts, "this run", self._reduction.intake.layout)
        return Shard(
            index=torch.from_numpy(np.concatenate([call.index for call in calls])),
            theta=torch.from_numpy(np.concatenate([call.theta for call in calls])),
            seed=torch.from_numpy(np.repeat([call.seed for call in calls], counts)),
            round=self.plan.round,
            data=data,
            summary=None,
            errors={str(outcome.call.index[0]): outcome.error for outcome in outcomes if outcome.error},
        )

    def _add(self, shard: Shard) -> None:
        self.first_error = self.first_error or next(iter(shard.errors.values()), None)
        self._unreduced.append(shard)
        self._reduce_waiting()

    def _reduce_waiting(self, last_chance: bool = False) -> None:
        """Shards wait for the first few simulations, which decide how all are reduced."""
        if not self._reduction.ready:
            self._reduction.settle(self._unreduced, self.plan, last_chance)
        while self._unreduced and self._reduction.ready:
            shard = self._unreduced.pop()
            rows = shard.index - self.plan.start
            if shard.data is not None:
                self._reduced.fill(rows, self._reduction.reduced(shard, self.plan))
                if (sampled := rows < self._sampled).any():
                    self._overview.fill(rows[sampled], self._reduction.overview(shard.data[sampled.numpy()]))
            elif shard.summary is not None:
                if not self._reduction.reduces:
                    raise StoreClash("the store keeps summaries only, and this compressor needs the raw data")
                self._reduced.fill(rows, shard.summary)
