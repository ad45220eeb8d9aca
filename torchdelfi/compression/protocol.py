"""The interface of a candidate compressor: the `Task` that it takes and the `CrossFit` that it returns."""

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
from torchdelfi.selection.effort import capacity
from torchdelfi.selection.information import information

TRIAL_FOLDS = 3  # folds of a trial fit, which is only compared with others; few, as there are dozens of trials
NARROW = 100  # the number of features up to which a fit takes negligible time
_MOST_TRIED = 1500  # the most simulations used to compare candidates, for each unit of capacity


@dataclass(frozen=True, eq=False, kw_only=True)
class Task(Simulations):
    """The training set of a compressor: successful simulations, with all their features concatenated as `x`.

    An angular parameter in `theta` is embedded as a point on a circle. The context holds the known quantities that
    serve as regressors beside the parameters.

    Attributes:
        feature_sets: the groups of columns that make up `x`.
        random: the source of every random choice.
        selected: the blocks of features that were selected for the linear score.
        values: the blocks that hold the data values themselves, each under its most informative transform.
        arrangements: the positions in `x` of the elements of series, maps and catalogues.
        places: for a subset, the indices of its rows in the full training set.
        is_whole: whether `x` contains all of the data.
    """

    feature_sets: tuple[FeatureSet, ...]
    random: Random
    selected: tuple[Block, ...] = ()
    values: tuple[Block, ...] = ()
    arrangements: tuple[Arrangement, ...] = ()
    places: Tensor | None = None
    is_whole: bool = True

    def __getitem__(self, rows: Tensor | slice) -> "Task":
        return replace(super().__getitem__(rows), places=self._places[rows])

    @property
    def _places(self) -> Tensor:
        return torch.arange(len(self), device=self.x.device) if self.places is None else self.places

    @property
    def _most_tried(self) -> int:
        return round(_MOST_TRIED * capacity(len(self)))

    def features(self, blocks: Sequence[Block]) -> Tensor:
        """Return the given blocks of features concatenated, of shape (simulations, features)."""
        return torch.cat([block(self.x, self._places) for block in blocks], 1)

    def thinned(self) -> "Task":
        """Return an evenly spaced subset of bounded size, for feature selection."""
        return self if len(self) <= self._most_tried else self[:: math.ceil(len(self) / self._most_tried)]

    @cached_property
    def inputs(self) -> Tensor:
        """The regressors of the features: the parameters followed by the known quantities, one row a simulation."""
        return torch.cat([self.theta, self.context.known], 1)

    @cached_property
    def points(self) -> Tensor:
        """The `inputs`, standardised by `standard_coordinates`."""
        return standard_coordinates(self.inputs)

    def points_apart(self) -> tuple[Tensor, ...]:
        """Split `points` into the columns of the parameters and those of the known quantities."""
        return self.points.split([self.theta.shape[1], self.context.known.shape[1]], 1)

    def information(self, summaries: Tensor) -> Tensor:
        """Score cross-fitted summaries by their information about the parameters, given the known quantities.

        Args:
            summaries: of shape (simulations, any).

        Returns:
            A held-out score in nats for `choose`, of shape (simulations,). It is NaN for rows that are far from the
            posterior, have no summaries, or fall outside the subsample that is scored.
        """
        rows = self.near.nonzero()[:, 0]
        rows = rows[Random(0, rows.device).permutation(len(rows))[: self._most_tried].sort().values]
        rows = rows[finite_rows(summaries[rows])]
        scores = torch.full_like(self.theta[:, 0], torch.nan)
        points, known = (each[rows] for each in self.points_apart())
        return scores.index_put((rows,), information(points, torch.cat([summaries[rows], known], 1), self.groups[rows]))


@dataclass(frozen=True, eq=False)
class CrossFit:
    """A fitted candidate compressor, with out-of-fold summaries of its training simulations.

    A compressor does better on its own simulations than on an observation, which would make the posterior too narrow.
    So each simulation gets the summary of a fit that did not see it (cross-fitting: Chernozhukov et al. 2018).

    Attributes:
        description: the method in words.
        stages: the maps, applied in order, from a `Task`'s features to the summaries of an observation.
        summaries: of shape (simulations, any). A simulation without an out-of-fold fit has NaN, and the density
            estimator omits it.
        optional: the number of trailing columns that are kept only if they add information.
    """

    description: str
    stages: tuple[Stage, ...]
    summaries: Tensor
    optional: int = 0

    def keeping(self, columns: Sequence[int]) -> "CrossFit":
        """Return the fit with only the given columns of summaries, none of which is then optional."""
        kept = Columns(torch.tensor(columns, device=self.summaries.device))
        return replace(self, stages=(*self.stages, kept), summaries=kept(self.summaries), optional=0)

    def extended(self, task: Task) -> "CrossFit":
        """Extend a fit to the simulations near the posterior to the whole task, applying its stages to the rest."""
        summaries = in_chunks(partial(through, self.stages), task.x).index_put((task.near,), self.summaries)
        return replace(self, summaries=summaries)

    def beside(self, other: "CrossFit | None") -> "CrossFit":
        """Concatenate the summaries of `other`, if any, with these. They go first, as optional ones must be last."""
        if other is None:
            return self
        stages, summaries = (Branches((other.stages, self.stages)),), torch.cat([other.summaries, self.summaries], 1)
        return replace(
            self, description=f"{self.description}, and {other.description}", stages=stages, summaries=summaries
        )


# Fits a compressor to a task with a given number of folds. Returns None if the method does not apply.
Candidate = Callable[[Task, int], CrossFit | None]
