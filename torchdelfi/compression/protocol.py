"""What every candidate for the learned compressor takes and gives."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchdelfi.compression.candidates.blocks import Block
from torchdelfi.compression.compressor import Branches, Columns, Stage, through
from torchdelfi.compression.emulation.kernel import standard_coordinates
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Simulations
from torchdelfi.core.tensors import finite_rows, in_chunks
from torchdelfi.features.arrangement import Arrangement
from torchdelfi.features.by_part import FeatureSet
from torchdelfi.selection.information import information

TRIAL_FOLDS = 3  # of a fit that is only compared with others; few, as there are dozens
NARROW = 100  # features; a fit to so few takes no time to speak of
_MOST_TRIED = 1500  # simulations on which a choice is made; more would rarely change it


@dataclass(frozen=True, eq=False, kw_only=True)
class Task(Simulations):
    """Sound simulations from which to learn a compressor, with all their features side by side as `x`.

    An angle in `theta` is a point on a circle. The context has the known quantities that are fitted like parameters.
    """

    feature_sets: tuple[FeatureSet, ...]  # what the columns of `x` are
    random: Random
    matched: tuple[Tensor, ...] = ()  # further rows, in sets that each shared a seed
    selected: tuple[Block, ...] = ()  # the features that were selected for a linear score
    values: tuple[Block, ...] = ()  # the data's own values, in the form that told most
    arrangements: tuple[Arrangement, ...] = ()  # where the elements of series, maps and catalogues lie in `x`
    places: Tensor | None = None  # of these rows among all, if they are only some
    is_whole: bool = True  # whether `x` hold all of the data

    def __getitem__(self, rows: Tensor | slice) -> "Task":
        return replace(super().__getitem__(rows), places=self._places[rows])

    @property
    def _places(self) -> Tensor:
        return torch.arange(len(self), device=self.x.device) if self.places is None else self.places

    def features(self, blocks: Sequence[Block]) -> Tensor:
        """Some blocks of the rows, side by side."""
        return torch.cat([block(self.x, self._places) for block in blocks], 1)

    def thinned(self) -> "Task":
        """The simulations on which features are selected."""
        return self if len(self) <= _MOST_TRIED else self[:: math.ceil(len(self) / _MOST_TRIED)]

    @cached_property
    def inputs(self) -> Tensor:
        """What the features are regressed on: the parameters, and then the known quantities."""
        return torch.cat([self.theta, self.context.known], 1)

    @cached_property
    def points(self) -> Tensor:
        """The `inputs`, in standard coordinates."""
        return standard_coordinates(self.inputs)

    def points_apart(self) -> tuple[Tensor, ...]:
        """Return the `points` of the parameters, and those of the known quantities."""
        return self.points.split([self.theta.shape[1], self.context.known.shape[1]], 1)

    def information(self, summaries: Tensor) -> Tensor:
        """The held-out score of some summaries, for `choose`. It is NaN for rows that are not near or have none.

        It is what they tell of the parameters, given the known quantities.
        """
        rows = self.near.nonzero()[:, 0]
        rows = rows[Random(0, rows.device).permutation(len(rows))[:_MOST_TRIED].sort().values]
        rows = rows[finite_rows(summaries[rows])]
        scores = torch.full_like(self.theta[:, 0], torch.nan)
        points, known = (each[rows] for each in self.points_apart())
        return scores.index_put((rows,), information(points, torch.cat([summaries[rows], known], 1), self.groups[rows]))


@dataclass(frozen=True, eq=False)
class CrossFit:
    """A fitted candidate.

    A compressor does better on its own simulations than on an observation, which would make the posterior too narrow.
    So each simulation gets the summary of a fit that did not see it (cross-fitting: Chernozhukov et al. 2018).
    """

    description: str
    stages: tuple[Stage, ...]  # applied in turn, from a `Task`'s features to the summaries of an observation
    summaries: Tensor  # (simulations, any); NaN for a simulation that has no such fit, which the estimator then omits
    optional: int = 0  # so many of the last columns stay only if they add information
    is_guided: bool = False  # whether the simulations with matched seeds helped

    def keeping(self, columns: Sequence[int]) -> "CrossFit":
        kept = Columns(torch.tensor(columns, device=self.summaries.device))
        return replace(self, stages=(*self.stages, kept), summaries=kept(self.summaries), optional=0)

    def extended(self, task: Task) -> "CrossFit":
        """From a fit to a task's near simulations alone, with the summaries of the others too."""
        summaries = in_chunks(partial(through, self.stages), task.x).index_put((task.near,), self.summaries)
        return replace(self, summaries=summaries)

    def beside(self, other: "CrossFit | None") -> "CrossFit":
        """With another's summaries too. They come first, as the optional ones must come last."""
        if other is None:
            return self
        stages, summaries = (Branches((other.stages, self.stages)),), torch.cat([other.summaries, self.summaries], 1)
        return replace(
            self, description=f"{self.description}, and {other.description}", stages=stages, summaries=summaries
        )


Candidate = Callable[[Task, int], CrossFit | None]  # from a task and a number of folds; None if it does not apply
