"""The record of a model's training run, and the observation that it was trained with."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchdelfi.core.simulations import Context, Summaries
from torchdelfi.core.state import TRANSIENT, storable
from torchdelfi.data.dataset import Data
from torchdelfi.data.layout import Layout


@storable("record")
@dataclass(frozen=True, eq=False)
class Record:
    """The history of a training run: its seed, counts of simulations, package versions, notes and warnings."""

    seed: int
    simulations: int
    versions: dict[str, str]
    failures: int = 0
    rounds: int = 1
    moves: tuple[float, ...] = ()  # the KL divergence of each round's posterior from the one before, in nats
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    lost: int = 0
    groups: int = 0  # the number of groups of rows that share a run; zero if no rows do
    seconds: dict[str, float] = field(default_factory=dict, metadata=TRANSIENT)


@storable("own_observation")
@dataclass(frozen=True, eq=False)
class OwnObservation:
    """The observation that a model was trained with. Its summaries are kept, so it needs no code of the user's.

    Attributes:
        values: the raw data, in a row.
        lengths: of the parts whose length varies.
        x, context: its summaries, as one row.
    """

    values: Tensor
    lengths: tuple[int, ...]
    x: Tensor
    context: Context

    @cached_property
    def summaries(self) -> Summaries:
        """Its summaries with their context."""
        return Summaries(self.x, self.context)

    def data(self, layout: Layout) -> Data:
        """Return the raw data in the model's layout."""
        return Data.restore(layout, self.values, torch.from_numpy(np.array(self.lengths, np.int64).reshape(-1, 1)))
