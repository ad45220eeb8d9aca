"""Reducing simulations as they arrive, so that their raw data need not stay in memory."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchdelfi.checks.cuts import LeftOut, has_cut
from torchdelfi.compression.compressor import Compressor
from torchdelfi.compression.conditions import learn_conditions
from torchdelfi.compression.schema import PILOT, Schema, final_schema, missing_values, pilot_size
from torchdelfi.compression.spec import CompressionSpec
from torchdelfi.core import limits
from torchdelfi.core.errors import InputError
from torchdelfi.core.simulations import Summaries
from torchdelfi.core.tensors import CPU
from torchdelfi.data.ambiguity import resolved
from torchdelfi.data.dataset import Data
from torchdelfi.data.layout import Layout
from torchdelfi.data.matching import conformed, widened
from torchdelfi.data.nondetections import MissingValues
from torchdelfi.execution.binding import require_compressor
from torchdelfi.execution.intake import Intake
from torchdelfi.features.by_part import ByPart
from torchdelfi.features.known import Known
from torchdelfi.features.overview import Overview
from torchdelfi.features.protocol import Features, feature_rows
from torchdelfi.simulation.calls import Outcome
from torchdelfi.simulation.ledger import Ledger
from torchdelfi.simulation.shards import Plan, Shard

_BLOCK_ROWS, _BLOCK_VALUES = 250, 2_000_000  # the most in one matrix product: enough for full speed, and little memory


class RowBuffer:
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

    def __init__(self, intake: Intake, spec: CompressionSpec, ledger: Ledger) -> None:
        self.intake, self._spec, self._ledger = intake, spec, ledger
        self.reader: Overview | None = None
        self._pilot_kept: tuple[Data, Tensor] | None = None  # until a store of summaries has been checked with it
        self._missing = MissingValues(Layout(()), {})
        self.left_out: list[LeftOut] = []

    @property
    def ready(self) -> bool:
        return self.reader is not None

    @property
    def reduces(self) -> bool:
        return self.schema.compressor.reduces

    @property
    def schema(self) -> Schema:
        assert self.intake.schema is not None
        return self.intake.schema

    def settle(self, shards: list[Shard], plan: Plan, last_chance: bool) -> None:
        """Does nothing while any of the first simulations is outstanding, so that their order does not matter."""
        size = min(PILOT, len(plan.theta))
        if sum(int((shard.index < plan.start + size).sum()) for shard in shards) < size and not last_chance:
            return
        self.intake.agree(last_chance)
        if not self.intake.agreed:
            return
        assert self.intake.layout is not None
        pilot, whole = self._pilot(shards, plan.start + size)
        schema = final_schema(self._spec, self.schema, pilot)
        if plan.purpose != "compression":
            self._require_independent_context(schema.compressor, pilot, whole)
        if self._ledger.keeps_summaries:
            schema, self._pilot_kept = self._with_stored_features(schema), (pilot, whole)
        self.intake.schema = schema
        self.intake.settle()
        self._missing = missing_values(self._spec, schema, self.intake.layout)
        for shard in shards:
            if shard.data is not None:
                self._missing.require_constant(shard.data)
        self.reader = schema.overview
        self.bind_store()

    def _require_independent_context(self, compressor: Compressor, pilot: Data, whole: Tensor) -> None:
        """Refuse a known quantity that plainly follows the parameters, before the budget is spent."""
        if (known := compressor.known) is not None:
            parameters, device = self._spec.parameters, self._spec.device
            context, theta = known.context(pilot).map(lambda values: values.to(device)), parameters.inferred_part(whole)
            rows = Summaries(context.gaps, context)
            learn_conditions(known, compressor.conditions, rows, theta.to(device), parameters.inferred.names)

    def _with_stored_features(self, schema: Schema) -> Schema:
        """Return the schema with the features from which the store's summaries were made."""
        features = schema.features if isinstance(schema.features, ByPart) else None
        stored = self._ledger.remember("features", features)
        # Readers that we chose unasked may differ between releases, and the stored ones then stay.
        if features and stored and self._spec.choice.kinds is None and not stored.has_functions:
            features = stored
        self._ledger.require("kind_of_features", features and features.description)
        return schema if features is None else replace(schema, features=stored.with_functions_of(features))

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
        prebuilt = self.schema.prebuilt
        awaits_score = self._spec.choice.wants_simulator and not (prebuilt and prebuilt.compressor)
        if self._pilot_kept and not awaits_score:
            require_compressor(self._ledger, self.schema.compressor, self._pilot_kept, self._matched)
            self._pilot_kept = None

    def digest(self, sampled_below: int, raw_below: float) -> Digest | None:
        known = self.schema.compressor
        if known.features is None or self.reader is None or known.layout is None or self.intake.layout is None:
            return None
        if known.layout.unmasked() != self.intake.layout.unmasked():
            return None
        return Digest(known.layout, known.features, known.known, self.reader, self._missing, sampled_below, raw_below)

    def _matched(self, data: Data) -> Data:
        assert self.intake.layout is not None
        return self.schema.conform(conformed(data, self.intake.layout, "a stored simulation"))

    def overview(self, data: Data) -> Tensor:
        return feature_rows(self.reader, self._matched(data))

    def note_left_out(self, whole: np.ndarray, data: Data) -> None:
        """Keep an overview of what a cut removes from some simulations, whose parameter vectors `whole` are."""
        if has_cut(cut := self.schema.layout) and self.intake.layout:
            theta = self._ledger.parameters.inferred_part(torch.from_numpy(whole))
            self.left_out.append(LeftOut.of(theta, conformed(data, self.intake.layout, "a stored simulation"), cut))

    def features(self, data: Data) -> Tensor:
        self._missing.require_constant(data)
        known = self.schema.compressor
        return feature_rows(known.features, self._matched(data), known.known)

    def reduced(self, features: Tensor, rows: Tensor) -> Tensor:
        """`rows` has the place of each in its plan, in ascending order."""
        compressor = self.schema.compressor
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
