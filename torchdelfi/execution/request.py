"""The simulations of one plan while their results come in: checked, stored and reduced."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchdelfi.compression.schema import PILOT
from torchdelfi.core.errors import SimulatorError, StoreClash
from torchdelfi.data.ambiguity import ambiguous_parts
from torchdelfi.execution.reduction import Reduction, RowBuffer, joined_rows
from torchdelfi.execution.travel import packed
from torchdelfi.execution.verification import note_seconds
from torchdelfi.simulation.calls import Outcome
from torchdelfi.simulation.ledger import Ledger
from torchdelfi.simulation.shards import Plan, Shard, for_storing

RAW_SAMPLE = 600  # so many draws from the prior are enough to test an observation's raw data against
_SAMPLED = {"prior": RAW_SAMPLE, "suite": RAW_SAMPLE, "proposal": 250}  # the last test for lost information
FIRST_BATCH = 32  # if so many calls fail before any succeeds, the simulator is broken rather than unlucky
_FIRST_LOSSES = 10  # and so many lost ones are enough, as each may have taken the whole time limit
_FLUSH_SECONDS = 1.0  # the most work that a killed run loses
_FLUSH_VALUES = 4_000_000  # the most raw values that wait in memory


@dataclass(frozen=True, eq=False)
class Batch:
    """The simulations of one plan, on the CPU. A failed one has NaN in its rows."""

    plan: Plan
    reduced: Tensor  # by as much of the compressor as is known
    overview: Tensor  # of the raw data of the first rows
    lost: Tensor  # a mask of those that were cut short, which have NaN too
    causes: dict[int, str]  # of those, by the index of each call

    def __getitem__(self, rows: slice) -> "Batch":
        """Return a range of the rows. The overview and the causes stay whole."""
        plan = replace(self.plan, theta=self.plan.theta[rows], seeds=self.plan.seeds[rows])
        return replace(self, plan=plan, reduced=self.reduced[rows], lost=self.lost[rows])


class Request:
    """Starts with what the store has of a plan. Whoever runs the `missing` rest gives their outcomes to `take`."""

    def __init__(self, plan: Plan, ledger: Ledger, reduction: Reduction) -> None:
        self.plan, self._ledger, self._reduction = plan, ledger, reduction
        self.missing = np.ones(len(plan.theta), bool)
        self.first_error: str | None = None
        self._lost, self._causes = np.zeros(len(plan.theta), bool), dict[int, str]()
        self._sampled = min(ledger.independent(plan), _SAMPLED.get(plan.purpose, 0))
        self._reduced, self._overview = RowBuffer(len(plan.theta)), RowBuffer(self._sampled)
        # The index below which the store keeps raw data.
        self._raw_below: float = plan.start + max(self._sampled, PILOT * (plan.start == 0))
        self._raw_below = 0 if ledger.store is None else math.inf if ledger.store.raw else self._raw_below
        self._unsaved: list[Outcome] = []
        self._unreduced: list[Shard] = []
        self._saved_at, self._unsaved_values = time.monotonic(), 0
        self._packed_digest: bytes | None = None
        self.refresh()

    def refresh(self) -> None:
        """Take what the store has of the missing simulations."""
        store = self._ledger.store
        for shard in self._ledger.shards(self.plan):
            fresh = self.missing[shard.index - self.plan.start]
            if not fresh.any():
                continue
            shard = shard if fresh.all() else shard[fresh]
            if shard.data is not None:
                self._reduction.intake.admit(shard.data, int(shard.index[0]), store and store.path)
            self._mark_done(shard.index, shard.errors, shard.lost)
            self._add(shard)

    @property
    def hopeless(self) -> bool:
        """Whether to give up on the missing simulations."""
        if self._reduction.intake.has_succeeded:
            return False
        is_all_lost = len(self._causes) >= _FIRST_LOSSES and self._lost[~self.missing].all()
        failed = int((~self.missing & ~self._lost).sum())
        return bool(is_all_lost) or failed + len(self._causes) >= FIRST_BATCH

    def digest(self) -> bytes | None:
        """The pickle of what a worker can make of its outcomes. It is empty for nothing, and None until it is known."""
        if self._packed_digest is None and self._reduction.ready:
            self._packed_digest = b""
            digest = self._reduction.digest(self.plan.start + self._sampled, self._raw_below)
            with suppress(Exception):  # a user's function may be unable to travel
                self._packed_digest = b"" if digest is None else packed(digest)
        return self._packed_digest

    def take(self, outcomes: list[Outcome]) -> None:
        """An empty list just lets time pass, so that what has finished is saved."""
        for outcome in outcomes:
            if outcome.data is not None:
                self._reduction.intake.admit(outcome.data, int(outcome.call.index[0]))
                self._unsaved_values += outcome.data.value_count
            self._unsaved.append(outcome)
            errors = {str(outcome.call.index[0]): outcome.error} if outcome.error else {}
            self._mark_done(outcome.call.index, errors, outcome.lost)
        # The first simulations are saved as soon as they are in, so that the features of the rest are known early.
        completes_pilot = bool(outcomes) and not self._reduction.ready and not self.missing[:PILOT].any()
        is_due = time.monotonic() - self._saved_at > _FLUSH_SECONDS or self._unsaved_values > _FLUSH_VALUES
        if is_due or completes_pilot:
            self.save()

    def save(self) -> None:
        """Failures are held back until one call succeeds, so that a broken simulator leaves nothing to resume from."""
        if not self._reduction.intake.has_succeeded:
            return
        outcomes, self._unsaved = sorted(self._unsaved, key=lambda outcome: outcome.call.index[0]), []
        self._saved_at, self._unsaved_values = time.monotonic(), 0
        if self._ledger.store:
            note_seconds(self._ledger.store, outcomes)
        groups: dict[object, list[Outcome]] = {}
        for outcome in outcomes:
            kind = outcome.call.index[0] < self._raw_below, outcome.digest is None, outcome.lost
            groups.setdefault((kind, ambiguous_parts(outcome.data)), []).append(outcome)
        for group in groups.values():
            self._save(group)

    def _save(self, outcomes: list[Outcome]) -> None:
        """Outcomes that are alike in being kept raw, digested by workers and lost, and in their ambiguous parts."""
        shard, store = self._shard(outcomes), self._ledger.store
        rows, summary = torch.from_numpy(shard.index - self.plan.start), None
        keeps_raw = shard.index[0] < self._raw_below or not (self._reduction.ready and self._reduction.reduces)
        if outcomes[0].digest is not None:
            features = joined_rows([torch.from_numpy(outcome.digest[0]) for outcome in outcomes])
            summary = self._reduction.reduced(features, rows)
            for outcome in outcomes:
                if outcome.digest[1] is not None:
                    places = torch.from_numpy(outcome.call.index - self.plan.start)
                    self._overview.fill(places, torch.from_numpy(outcome.digest[1]))
        elif store and not keeps_raw and shard.data is not None:
            summary = self._reduction.reduced(self._reduction.features(shard.data), rows)
        if store and summary is not None and not keeps_raw:
            self._ledger.remember("summaries_only", True)
            shard = replace(shard, data=None, summary=summary.numpy())
        if store:
            store.files.add(self.plan, shard)
        self._add(shard if summary is None else replace(shard, data=None, summary=summary.numpy()))

    def batch(self) -> Batch:
        """Once nothing is missing, or it is hopeless."""
        self.save()
        self._reduce_waiting(last_chance=True)
        return Batch(
            self.plan, self._reduced.matrix(), self._overview.matrix(), torch.from_numpy(self._lost), self._causes
        )

    def all_failed(self) -> SimulatorError:
        if self._causes and self._lost[~self.missing].all():
            index, cause = min(self._causes.items())
            return SimulatorError(f"each of the first {len(self._causes)} calls was lost. Call {index} {cause}")
        cause = self.first_error.strip() if self.first_error else "the output has NaN or infinity"
        cause = cause.splitlines()[-1] if cause.startswith("Traceback") else cause
        error = SimulatorError(f"every simulation of the first batch failed. The first: {cause}")
        if self.first_error and self.first_error.strip() != cause:
            error.add_note(self.first_error)
        return error

    def _mark_done(self, index: np.ndarray, errors: dict[str, str], lost: bool) -> None:
        rows = index - self.plan.start
        self.missing[rows], self._lost[rows] = False, lost
        if lost:
            self._causes |= {int(key): cause for key, cause in errors.items()}
        else:
            self.first_error = self.first_error or next(iter(errors.values()), None)

    def _shard(self, outcomes: list[Outcome]) -> Shard:
        calls, groups = [outcome.call for outcome in outcomes], [outcome.data for outcome in outcomes]
        counts = [len(call.index) for call in calls]
        data = for_storing(groups, counts, self._reduction.intake.layout)
        return Shard(
            index=np.concatenate([call.index for call in calls]),
            theta=np.concatenate([call.theta for call in calls]),
            seed=np.repeat([call.seed for call in calls], counts),
            round=self.plan.round,
            data=data,
            summary=None,
            errors={str(outcome.call.index[0]): outcome.error for outcome in outcomes if outcome.error},
            lost=outcomes[0].lost,
        )

    def _add(self, shard: Shard) -> None:
        self._unreduced.append(shard)
        self._reduce_waiting()

    def _reduce_waiting(self, last_chance: bool = False) -> None:
        """Shards wait for the first few simulations, which decide how all are reduced."""
        if not self._reduction.ready:
            self._reduction.settle(self._unreduced, self.plan, last_chance)
        while self._unreduced and self._reduction.ready:
            shard = self._unreduced.pop()
            rows = torch.from_numpy(shard.index - self.plan.start)
            if shard.data is not None:
                self._reduced.fill(rows, self._reduction.reduced(self._reduction.features(shard.data), rows))
                if (sampled := rows < self._sampled).any():
                    self._overview.fill(rows[sampled], self._reduction.overview(shard.data[sampled.numpy()]))
                    self._reduction.note_left_out(shard.theta[sampled.numpy()], shard.data[sampled.numpy()])
            elif shard.summary is not None:
                if not self._reduction.reduces:
                    raise StoreClash("the store keeps summaries only, and this compressor needs the raw data")
                self._reduced.fill(rows, torch.from_numpy(shard.summary))
