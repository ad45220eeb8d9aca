"""What a model keeps of its simulations, against which the checks compare an observation."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.checks.cuts import LeftOut
from torchdelfi.checks.lengths import Ranges
from torchdelfi.checks.losses import Losses
from torchdelfi.checks.misspecification import RawReference, SummaryCloud
from torchdelfi.checks.neighbours import Neighbours
from torchdelfi.checks.reach import Reach
from torchdelfi.core.state import storable
from torchdelfi.features.protocol import Features


@dataclass(frozen=True, eq=False)
class RawSample:
    """An overview of the raw data of some simulations, which a run keeps while it learns.

    Attributes:
        values: the overview of the first simulations, of shape (rows, any).
        reader: maps raw data to their overview.
        latest: the row numbers and the overview of some simulations of the last round.
        left_out: what a cut removes from the first simulations.
    """

    values: Tensor
    reader: Features
    latest: tuple[Tensor, Tensor] | None = None
    left_out: LeftOut | None = None

    def rows(self) -> tuple[Tensor, Tensor]:
        """Return the numbers of all rows that have an overview, and their overview."""
        places = torch.arange(len(self.values), device=self.values.device)
        if self.latest is None or self.latest[1].shape[1] != self.values.shape[1]:
            return places, self.values
        return torch.cat([places, self.latest[0]]), torch.cat([self.values, self.latest[1]])


@storable("check_data")
@dataclass(frozen=True, eq=False)
class CheckData:
    """The part of a checkpoint that only the checks read.

    Attributes:
        cloud: some of the simulated summaries.
        references: the residuals, given those, of the raw data and of the statistics of maps and catalogues.
        losses: the calls that were lost and left out.
        reach: the region that a pre-run suite covers.
        neighbours: some raw simulations, to show beside an observation.
        lengths: the simulated range of each part whose length varies.
        linked: with a cut, a mask of the places left out whose noise is correlated with that of the rest.
    """

    cloud: SummaryCloud
    references: tuple[RawReference, ...] = ()
    losses: Losses | None = None
    reach: Reach | None = None
    neighbours: Neighbours | None = None
    lengths: Ranges = ()
    linked: Tensor | None = None
