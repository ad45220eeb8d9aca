"""Reducing simulations as they arrive, so that their raw data need not stay in memory."""

import torch
from torch import Tensor

from torchdelfi.compression.making import Compression
from torchdelfi.core import limits
from torchdelfi.core.errors import InputError
from torchdelfi.core.tensors import CPU
from torchdelfi.data.dataset import Data
from torchdelfi.data.matching import conformed
from torchdelfi.features.overview import Overview
from torchdelfi.features.protocol import feature_rows
from torchdelfi.run.intake import Intake
from torchdelfi.simulation.ledger import Ledger
from torchdelfi.simulation.store import Plan, Shard

_PILOT = 32  # the first simulations, which show what kind of data there are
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


class Reduction:
    """The known part of the compressor and the overview, applied to shards once the first simulations are in."""

    def __init__(self, intake: Intake, compression: Compression, ledger: Ledger) -> None:
        self.intake, self._compression, self._ledger = intake, compression, ledger
        self.reader: Overview | None = None

    @property
    def ready(self) -> bool:
        return self.reader is not None

    @property
    def reduces(self) -> bool:
        return self._compression.known.reduces

    def pilot_size(self, plan: Plan) -> int:
        """How many of a plan's simulations are among those that settle the reduction."""
        return min(_PILOT, len(plan.theta)) if plan.start == 0 else 0

    def settle(self, shards: list[Shard], plan: Plan, last_chance: bool) -> None:
        """Does nothing while any of the first simulations is outstanding, so that their order does not matter."""
        size = min(_PILOT, len(plan.theta))
        complete = sum(int((shard.index < plan.start + size).sum()) for shard in shards) == size
        if complete or last_chance:
            self.intake.agree(last_chance)
            if self.intake.agreed and self._compression.known.layout is not None:
                self.reader = Overview(self._compression.known.layout)
                self.bind_store()

    def bind_store(self) -> None:
        """Summaries serve only the compressor that made them."""
        if self.ready and not self._compression.awaits_score and self._ledger.keeps_summaries:
            self._ledger.require("compressor", self._compression.known.identity())

    def _matched(self, data: Data) -> Data:
        assert self.intake.layout is not None
        return self._compression.in_layout(conformed(data, self.intake.layout, "a stored simulation"))

    def overview(self, data: Data) -> Tensor:
        return feature_rows(self.reader, self._matched(data))

    def reduced(self, shard: Shard, plan: Plan) -> Tensor:
        assert shard.data is not None
        compressor = self._compression.known
        features = feature_rows(compressor.features, self._matched(shard.data))
        if not compressor.stages:
            return features
        # Rounding in a matrix product depends on a row's place in it. A fixed place makes results repeat exactly.
        size = max(1, min(_BLOCK_ROWS, _BLOCK_VALUES // features.shape[1]))
        rows, pieces = shard.index - plan.start, []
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
