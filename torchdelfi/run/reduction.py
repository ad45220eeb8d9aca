"""Reducing simulations as they arrive, so that their raw data need not stay in memory."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchdelfi.compression.making import PILOT, Compression, pilot_size
from torchdelfi.core import limits
from torchdelfi.core.errors import InputError
from torchdelfi.core.simulations import Context, Summaries
from torchdelfi.core.tensors import CPU
from torchdelfi.data.ambiguity import resolved
from torchdelfi.data.dataset import Data
from torchdelfi.data.layout import Layout
from torchdelfi.data.matching import conformed, widened
from torchdelfi.data.nondetections import MissingValues
from torchdelfi.diagnostics.cuts import LeftOut, has_cut
from torchdelfi.features.known import Known
from torchdelfi.features.overview import Overview
from torchdelfi.features.protocol import Features, feature_rows
from torchdelfi.run.binding import require_compressor
from torchdelfi.run.intake import Intake
from torchdelfi.simulation.calls import Outcome
from torchdelfi.simulation.ledger import Ledger
from torchdelfi.simulation.shards import Plan, Shard

_BLOCK_ROWS, _BLOCK_VALUES = 250, 2_000_000  # the most in one matrix product: enough for full speed, and little memory


class Rows:
    """A matrix that is filled in any order. A row that never is stays NaN."""

    def __init__(self, count: int) -> None:
        self._matrix = torch.full((count, 1), torch.nan, dtype=torch.float64, device=CPU)

    def fill(self, rows: Tensor, values: Tensor) -> None:
        """Rows beyond the end are left out. Failures alone may have one column."""
        count, width = len(self._matrix), values.shape[1]
        if width > self._matrix.shape[1]:
            if count * width > limits.RAW_VALUES:
                raise InputError(
                    f"{count:,} simulations of {width:,} values exceed the limit of {limits.RAW_VALUES:,} values in "
                    "memory; reduce the data with a function of your own"
                )
            self._matrix = values.new_full((count, width), torch.nan)
        self._matrix[rows[rows < count]] = values[rows < count]

    def matrix(self) -> Tensor:
        return self._matrix


@dataclass(frozen=True, eq=False)
class Digest:
    """Computes an outcome's features where it was simulated. One that would change the layout is left as it is."""

    layout: Layout
    features: Features
    known: Known | None
    overview: Overview
    missing: MissingValues
    sampled_below: int  # the index below which simulations need an overview
    raw_below: float  # and that below which their raw data are wanted too

    def __call__(self, outcome: Outcome) -> Outcome:
        if outcome.data is None or widened(self.layout, resolved(outcome.data, self.layout).layout) != self.layout:
            return outcome
        if has_cut(self.layout) and outcome.call.index[0] < self.sampled_below:  # `note_left_out` needs these raw
            return outcome
        if not self.missing.are_constant(outcome.data):  # the run's own process refuses it
            return outcome
        data, first = conformed(outcome.data, self.layout, "a simulation"), outcome.call.index[0]
        overview = feature_rows(self.overview, data).numpy() if first < self.sampled_below else None
        digest = feature_rows(self.features, data, self.known).numpy(), overview
        return replace(outcome, data=outcome.data if first < self.raw_below else None, digest=digest)


class Reduction:
    """The known part of the compressor and the overview, applied to shards once the first simulations are in."""

    def __init__(self, intake: Intake, compression: Compression, ledger: Ledger) -> None:
        self.intake, self._compression, self._ledger = intake, compression, ledger
        self.reader: Overview | None = None
        self._pilot_kept: tuple[Data, Tensor] | None = None  # until a store of summaries has been checked with it
        self._missing = MissingValues(Layout(()), {})
        self.left_out: list[LeftOut] = []

    @property
    def ready(self) -> bool:
        return self.reader is not None

    @property
    def reduces(self) -> bool:
        return self._compression.known.reduces

    def settle(self, shards: list[Shard], plan: Plan, last_chance: bool) -> None:
        """Does nothing while any of the first simulations is outstanding, so that their order does not matter."""
        size = min(PILOT, len(plan.theta))
        if sum(int((shard.index < plan.start + size).sum()) for shard in shards) < size and not last_chance:
            return
        self.intake.agree(last_chance)
        if self.intake.agreed and self._compression.known.layout is not None:
            pilot, whole = self._pilot(shards, plan.start + size)
            features = self._compression.features_for(pilot)
            if (split := self._compression.known.known) is not None and plan.purpose != "compression":
                # What is plainly not known is refused before the budget is spent.
                theta, device = self._ledger.parameters.inferred_part(whole), self._compression.setting.device
                columns = split.columns(pilot).to(device)
                context = Context(*columns.split([split.codes, len(split.names)], 1))
                self._compression.conditions(Summaries(context.gaps, context), theta.to(device))
            if self._ledger.keeps_summaries:  # those that it holds were made with the features that it has
                known = self._ledger.remember("features", features)
                # Readers that we chose unasked may differ between releases, and the stored ones then stay.
                if features and known and self._compression.choice.kinds is None and not known.has_functions:
                    features = known
                self._ledger.require("kind_of_features", features and features.description)
                features = features and known.with_functions_of(features)
                self._pilot_kept = pilot, whole
            self._compression.settle(features)
            self.intake.settle()
            assert self.intake.layout is not None
            self._missing = self._compression.missing_values(self.intake.layout)
            for shard in shards:
                if shard.data is not None:
                    self._missing.require_constant(shard.data)
            self.reader = Overview(self._compression.known.layout)
            self.bind_store()

    def _pilot(self, shards: list[Shard], end: int) -> tuple[Data, Tensor]:
        """The successful simulations before `end`, or else the earliest that there are, in order; and their theta."""
        shards = [shard for shard in shards if shard.data is not None]
        held = [shard.data for shard in shards if shard.data is not None]
        rows = sorted(
            (int(shards[place].index[row]), place, row)
            for place, data in enumerate(held)
            for row in np.flatnonzero(self._matched(data).successful())[:PILOT]
        )
        rows = [row for row in rows if row[0] < end] or rows
        rows = rows[: pilot_size(held[rows[0][1]][:1])]
        theta = torch.from_numpy(np.stack([shards[place].theta[row] for _, place, row in rows]))
        return Data.joined([self._matched(held[place][row : row + 1]) for _, place, row in rows]), theta

    def bind_store(self) -> None:
        """Summaries serve only the compressor that made them."""
        if self._pilot_kept and not self._compression.awaits_score:
            require_compressor(self._ledger, self._compression.known, self._pilot_kept, self._matched)
            self._pilot_kept = None

    def digest(self, sampled_below: int, raw_below: float) -> Digest | None:
        known = self._compression.known
        if known.features is None or self.reader is None or known.layout is None or self.intake.layout is None:
            return None
        if known.layout.unmasked() != self.intake.layout.unmasked():
            return None
        return Digest(known.layout, known.features, known.known, self.reader, self._missing, sampled_below, raw_below)

    def _matched(self, data: Data) -> Data:
        assert self.intake.layout is not None
        return self._compression.in_layout(conformed(data, self.intake.layout, "a stored simulation"))

    def overview(self, data: Data) -> Tensor:
        return feature_rows(self.reader, self._matched(data))

    def note_left_out(self, whole: np.ndarray, data: Data) -> None:
        """Keep an overview of what a cut removes from some simulations, whose parameter vectors `whole` are."""
        if (cut := self._compression.known.layout) and has_cut(cut) and self.intake.layout:
            theta = self._ledger.parameters.inferred_part(torch.from_numpy(whole))
            self.left_out.append(LeftOut.of(theta, conformed(data, self.intake.layout, "a stored simulation"), cut))

    def features(self, data: Data) -> Tensor:
        self._missing.require_constant(data)
        known = self._compression.known
        return feature_rows(known.features, self._matched(data), known.known)

    def reduced(self, features: Tensor, rows: Tensor) -> Tensor:
        """`rows` has the place of each in its plan, in ascending order."""
        compressor = self._compression.known
        if not compressor.stages and compressor.conditions is None:
            return features
        # Rounding in a matrix product depends on a row's place in it. A fixed place makes results repeat exactly.
        size, pieces = max(1, min(_BLOCK_ROWS, _BLOCK_VALUES // features.shape[1])), []
        counts = (rows // size).unique_consecutive(return_counts=True)[1].tolist()
        for places, values in zip((rows % size).split(counts), features.split(counts), strict=True):
            block = values
            if len(values) < size:
                block = values.new_full((size, values.shape[1]), torch.nan)
                block[places] = values
            pieces.append(compressor.rows(block).cpu()[places])
        return joined_rows(pieces)


def joined_rows(pieces: list[Tensor]) -> Tensor:
    """One piece after another, where a piece of failures alone may have one column."""
    width = max(piece.shape[1] for piece in pieces)
    return pieces[0] if len(pieces) == 1 else torch.cat([piece.expand(-1, width) for piece in pieces])
