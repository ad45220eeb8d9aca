"""Suites that were run with paired or fixed seeds: which rows show the mean, and which the noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.sparse import coo_array, csgraph
from torch import Tensor

from torchdelfi.compression.candidates.blocks import Block, Blocks
from torchdelfi.compression.seeded.emulator import emulate
from torchdelfi.compression.seeded.shared import SharedSeeds
from torchdelfi.core import limits
from torchdelfi.core.errors import InputError
from torchdelfi.core.groups import group_count, numbered, singles
from torchdelfi.core.simulations import Simulations
from torchdelfi.data.dataset import Data
from torchdelfi.features.by_part import FeatureSet
from torchdelfi.features.protocol import VALUES
from torchdelfi.inference.grouping import as_groups, label_numbers, shuffled
from torchdelfi.priors.parameters import Parameters

_FEWEST_FIXED, _FIXED_RATIO = 8, 4  # a seed is fixed if it has so many rows, and so many times those of the usual seed
_MOST_CHANGE = 0.2  # in the size of the noise across a suite, which a covariance from one point can still stand for
_SIGNIFICANT = 4.0  # standard errors
_LEAST_SHARE = 0.1  # of the fixed seed's rows, which must show such a change
_REMEDY = "Give simulations with seeds of their own across the prior"


@dataclass(frozen=True, eq=False)
class SuiteSeeds:
    """The roles of a suite's rows, as arrays of their indices.

    A fixed seed has far more rows than the others. They would swamp any estimate of the noise, so they serve the
    emulator of the mean alone, and those of a third such seed are left out.

    Attributes:
        own: the rows from which the noise is learned.
        groups: a number for each of those, the same for rows that share a seed or a run. None if no rows do.
        first, second: the rows of the two commonest fixed seeds, if there are any.
    """

    own: np.ndarray
    groups: Tensor | None
    first: np.ndarray
    second: np.ndarray

    @classmethod
    def of(cls, seeds: Any, labels: Any, count: int, device: torch.device) -> "SuiteSeeds":
        """Validate the arguments `seeds` and `groups` of `fit`, for a suite of `count` rows."""
        rows, runs = np.arange(count), None if labels is None else as_groups(labels, count, device)
        if seeds is None:
            return cls(rows, runs, rows[:0], rows[:0])
        places = label_numbers(seeds, count, "seeds")
        sizes = np.bincount(places)
        is_fixed = (sizes >= _FEWEST_FIXED) & (sizes > _FIXED_RATIO * np.median(sizes))
        own = rows[~is_fixed[places]]
        groups = _joined(places[own], (rows if runs is None else runs.numpy(force=True))[own])
        if (found := group_count(groups)) < limits.FEWEST_SIMULATIONS:
            raise InputError(
                f"the suite has only {found} independent draw(s) of the noise, as its rows share their seeds; the "
                f"noise is learned from {limits.FEWEST_SIMULATIONS} or more. Add simulations with seeds of their own"
            )
        first, second = (rows[(places == seed) & is_fixed[seed]] for seed in np.argsort(-sizes, kind="stable")[:2])
        return cls(own, shuffled(groups).to(device) if found < len(own) else None, first, second)

    @property
    def notes(self) -> list[str]:
        """What the user is told of them."""
        if not (fixed := len(self.first) + len(self.second)):
            return []
        return [
            f"{fixed:,} rows have a fixed seed, and show only the mean. The noise is learned from {len(self.own):,}."
        ]


def _joined(seeds: np.ndarray, runs: np.ndarray) -> Tensor:
    """Return group numbers that are equal for rows that a chain of shared seeds and shared runs connects."""
    size = seeds.max() + runs.max() + 2
    links = coo_array((np.ones(len(seeds)), (seeds, seeds.max() + 1 + runs)), (size, size))
    return numbered(torch.from_numpy(csgraph.connected_components(links, directed=False)[1][seeds]))


def moved_to_the_fixed_seed(
    theta: Tensor, data: Data, fixed_at: Tensor, fixed_data: Data, parameters: Parameters
) -> tuple[Tensor, Data]:
    """Move simulations at one fiducial point to the parameters of a fixed seed, each with its own noise.

    This is the usual analysis with an emulator and a constant covariance. It is refused if the noise is seen to change.

    Args:
        theta, data: the inferred parameters and the simulations at that point.
        fixed_at, fixed_data: all parameters and the simulations of the fixed seed.
        parameters: says which are inferred.

    Returns:
        The new parameters and data, as many as before.
    """
    if data.layout.varies:
        raise InputError(f"catalogues at one point cannot give the noise elsewhere. {_REMEDY}, or their statistics")
    own, prior = Simulations.of(theta, data.flat().to(theta)), parameters.inferred
    fixed = Simulations.of(parameters.inferred_part(fixed_at), fixed_data.flat().to(theta))
    fixed = fixed[fixed.successful]
    blocks = Blocks((Block(FeatureSet("", VALUES, 0, own.x.shape[1])),))
    emulator = emulate(blocks, SharedSeeds(fixed, fixed[:0]), own[own.successful], None, prior.turns)
    centre = emulator.mean(emulator.points(theta[:1]))
    moves, white = emulator.mean(emulator.points(fixed.theta)) - centre, emulator.covariance()
    # If the noise scales, the fixed seed's own noise appears in the moves. No signal has a reason to resemble it.
    residual = white(fixed.x[:1] - moves[:1] - centre)[0]
    changes = white(moves) @ residual / residual.square().sum()
    errors = white(moves).square().mean(1).sqrt() / residual.norm()
    if ((changes.abs() > _MOST_CHANGE) & (changes.abs() > _SIGNIFICANT * errors)).double().mean() > _LEAST_SHARE:
        raise InputError(
            "the size of the noise depends on the parameters, so the simulations at one point cannot stand for it. "
            f"{_REMEDY}, or data whose noise is constant, such as logarithms"
        )
    places = singles(len(own), theta.device) * max(1, len(fixed) // len(own)) % len(fixed)
    return fixed.theta[places], Data.of_rows(own.x + moves[places], data.layout)
