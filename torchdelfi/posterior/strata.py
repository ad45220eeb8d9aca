"""Stratified sampling over the values of categorical parameters.

Each combination of values is searched apart and weighted by its own evidence. So a rare value has as many draws as a
likely one, and its probability is as precise.
"""

import math
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import torch
from torch import Tensor

from torchdelfi.posterior.smc import Target
from torchdelfi.priors.prior import Prior
from torchdelfi.stats.linalg import identity
from torchdelfi.stats.mixture import Mixture

_MOST_STRATA = 32  # each costs a search
# The share of a round in which the discrete parameters are drawn afresh. A fit near the posterior that had never seen
# a value there could not rule it out.
_FREED = 0.12


@dataclass(frozen=True, eq=False)
class _Stratum:
    """A prior without constraints, given the `values` of the independent parameters at some `places`."""

    prior: Prior
    places: list[int]
    values: Tensor

    def sample(self, sample_shape: Any, *, seed: int) -> Tensor:
        theta = self.prior.sample(sample_shape, seed=seed)
        theta[..., self.places] = self.values.to(theta)
        return theta

    def log_prob(self, value: Tensor) -> Tensor:
        blocks = (self.prior.discrete[self.prior.names[place]] for place in self.places)
        log_mass = sum(float(block.log_prob(own.view(1, 1))) for block, own in zip(blocks, self.values, strict=True))
        is_inside = (value[..., self.places] == self.values.to(value)).all(-1)
        return (self.prior.log_prob(value) - log_mass).where(is_inside, -math.inf)


def by_value(target: Target) -> list[Target]:
    """Split a single posterior by the values of its categorical parameters, unless there are none or too many."""
    cells = [each for each in target.coordinates.cells if each.is_categorical]
    prior = target.prior
    if not cells or math.prod(len(each.values) for each in cells) > _MOST_STRATA or not isinstance(prior, Prior):
        return []

    def part(values: tuple[float, ...]) -> Target:
        start = _Stratum(prior.unconstrained(), [each.place for each in cells], prior.low.new_tensor(values))

        def log_ratio(theta: Tensor) -> Tensor:
            own = start.log_prob(theta)
            return (target.log_likelihood(theta) + prior.log_prob(theta) - own).where(own.isfinite(), -math.inf)

        return Target(start, target.coordinates, log_ratio)

    return list(map(part, product(*(each.values.tolist() for each in cells))))


def with_all_values(mixture: Mixture, target: Target) -> Mixture:
    """Add to a round's mixture a copy in which the discrete parameters are spread over all their cells."""
    if not (places := [each.place for each in target.coordinates.cells]):
        return mixture
    kept = torch.ones_like(mixture.means[0])
    kept[places] = 0.0
    covariances = mixture.covariances * kept.outer(kept) + (1 - kept) * identity(len(kept), kept)
    freed = replace(mixture, means=mixture.means * kept, covariances=covariances)
    return Mixture.joined([mixture, freed], kept.new_tensor([1 - _FREED, _FREED]).log())
