"""A test of whether the values that a scale cut removes have noise in common with those that it keeps.

Two disjoint cuts of one observation can be multiplied only if they have none.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchdelfi.core.groups import leaders
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Simulations
from torchdelfi.core.tensors import finite_rows
from torchdelfi.data.dataset import Data
from torchdelfi.data.layout import Layout
from torchdelfi.data.matching import conformed
from torchdelfi.estimators.likelihood import Likelihood
from torchdelfi.features.overview import Overview
from torchdelfi.features.protocol import feature_rows
from torchdelfi.stats.moments import z_scores
from torchdelfi.stats.regression import quadratic_features, regress

_FEWEST = 100  # simulations, which show a correlation of 0.4; 600 show one of 0.17
_REPLICAS = 64  # draws from the likelihood at each simulation, which give the mean and scatter of its summaries
_ALARM = 1e-3  # the significance level, over all values
_WIDTHS = (1, 4, 16, 64, 256)  # of the windows whose means are tested, as a weak correlation may extend over many


@dataclass(frozen=True, eq=False)
class LeftOut:
    """The inferred parameters of some simulations, and an overview of the values that the cut removes from them."""

    theta: Tensor
    values: Tensor

    @classmethod
    def of(cls, theta: Tensor, data: Data, cut: Layout) -> "LeftOut":
        """Return what a cut removes from raw simulations at `theta`. `cut` is the layout that has the cut."""
        parts = (replace(part, omitted=(data.layout.counterpart(part) or part).omitted) for part in cut.parts)
        whole, kept = (
            feature_rows(Overview(layout), conformed(data, layout, "a simulation"))
            for layout in (Layout(tuple(parts)), cut)
        )
        return cls(theta.cpu(), whole - kept)

    @classmethod
    def joined(cls, pieces: list["LeftOut"]) -> "LeftOut | None":
        """Concatenate pieces in an order that does not depend on which simulation finished first; None if empty."""
        if not pieces:
            return None
        width = max(piece.values.shape[1] for piece in pieces)  # failures alone have one column
        pieces = [piece for piece in pieces if piece.values.shape[1] == width]
        theta, values = torch.cat([piece.theta for piece in pieces]), torch.cat([piece.values for piece in pieces])
        order = theta[:, 0].argsort(stable=True)
        return cls(theta[order], values[order])

    def linked(self, training: Simulations, likelihood: Likelihood, layout: Layout, random: Random) -> Tensor | None:
        """Return a mask over `overlap.kept_places` of the values whose residuals correlate with the summaries'.

        It is a z-test of rank correlations, with Bonferroni's correction. None if there are too few simulations.
        """
        ours, theirs = self._paired(training)
        rows, values = training[theirs], self.values[ours].to(training.theta)
        sound = rows.successful & finite_rows(values) & leaders(rows.groups)
        if sound.sum() < _FEWEST:
            return None
        rows, values, size = rows[sound], values[sound], rows.x.shape[1]
        draws = torch.stack([likelihood.sample(rows.theta, random, rows.context) for _ in range(_REPLICAS)])
        noise = _ranks((rows.x - draws.mean(0)) / draws.std(0).clamp_min(1e-300))
        terms = quadratic_features(z_scores(rows.theta), products=len(rows) > 4 * rows.theta.shape[1] ** 2)
        varies = values.amax(0) > values.amin(0)
        residuals = z_scores(regress(terms, z_scores(values))[1]) * varies
        limit = stats.norm.isf(_ALARM / (2 * size * 2 * max(1, int(varies.sum()))))
        found = torch.zeros_like(varies)
        for width in _WIDTHS:  # each without what the narrower ones have found
            windows = torch.arange(len(varies), device=varies.device) // width
            sums = residuals.new_zeros(len(rows), int(windows[-1]) + 1).index_add(1, windows, residuals * ~found)
            found |= ((noise.T @ _ranks(sums)).abs().amax(0) > limit * math.sqrt(len(rows)))[windows] & varies
        return _by_place(found, layout)

    def _paired(self, training: Simulations) -> tuple[Tensor, Tensor]:
        """Return the indices of the rows here and in `training` that have equal parameters; repeats pair in order."""
        places: dict[bytes, list[int]] = defaultdict(list)
        for place, point in enumerate(training.theta.numpy(force=True)):
            places[point.tobytes()].append(place)
        keys = [point.tobytes() for point in self.theta.numpy(force=True)]
        pairs = [(row, places[key].pop(0)) for row, key in enumerate(keys) if places[key]]
        ours, theirs = torch.from_numpy(np.array(pairs, np.int64).reshape(-1, 2).T.copy())
        return ours, theirs.to(training.theta.device)


def has_cut(layout: Layout | None) -> bool:
    """Return whether any part of a layout has a scale cut."""
    return layout is not None and any(part.omitted.is_cut for part in layout.parts)


def _ranks(rows: Tensor) -> Tensor:
    """Return the ranks within each column, scaled to zero mean and unit variance."""
    return z_scores(rows.new_tensor(stats.rankdata(rows.numpy(force=True), axis=0)))


def _by_place(columns: Tensor, layout: Layout) -> Tensor:
    """Spread a mask over the overview's columns to the values that each of them averages."""
    overview = Overview(layout)
    sizes = [
        1 + len(overview.levels) * math.prod(part.shape[1:]) if part.varies else part.size for part in layout.parts
    ]
    masks = columns.repeat_interleave(math.ceil(sum(sizes) / overview.most_columns))[: sum(sizes)].split(sizes)
    return torch.cat(
        [mask.any()[None] if part.varies else mask for part, mask in zip(layout.parts, masks, strict=True)]
    )
