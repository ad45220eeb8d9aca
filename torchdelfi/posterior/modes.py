"""Keeping the modes of a posterior alive. Each is searched apart, as in stratified sampling.

Tempering cannot move particles between thin modes that are far apart. So their weights drift, and one may die out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchdelfi.core.seeding import Random
from torchdelfi.posterior.smc import Target
from torchdelfi.priors.unbounded import Unbounded
from torchdelfi.stats.mixture import Mixture
from torchdelfi.stats.partition import Partition

_DRAWS = 2000  # of a mixture, whose valleys part the modes
_REACH, _NARROW = 2.0, 0.1  # a component within so many widths of a bound touches it, if narrower than this of a turn
_ACROSS = 0.3  # the weight of its image beyond that bound, relative to its own
# A mode's share of the draws is no less than this, relative to the heaviest's, until it is lighter by so many nats. The
# fit is poorest in a mode with few simulations, and may misjudge its mass by nearly as much.
_LEAST_SHARE, _RULED_OUT = 0.3, 8.0


@dataclass(frozen=True, eq=False)
class _Origin:
    """A mixture in unbounded coordinates, as a distribution of the parameters."""

    mixture: Mixture
    coordinates: Unbounded

    def sample(self, sample_shape: Any, *, seed: int) -> Tensor:
        z = self.mixture.sample(math.prod(sample_shape), Random(seed, self.mixture.means.device))
        return self.coordinates.backward(z).reshape(*sample_shape, -1)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.coordinates.log_prob(self.mixture.log_prob, value)


def by_mode(target: Target, found: Mixture) -> list[Target]:
    """Split a single posterior among the modes of its guide and of a mixture that a search has `found`.

    Each part is the posterior within one cell, and its tempering starts from the components there. The list is empty
    if there is only one mode, or no guide.
    """
    if target.guide is None:
        return []
    known = Mixture.joined([found, target.guide], found.means.new_full((2,), -math.log(2)))
    cells = Partition.of(known.sample(_DRAWS, Random(0, known.means.device)))

    def part(cell: int, components: Tensor) -> Target:
        own = known[components] if components.any() else known
        start = _Origin(replace(own, log_weights=own.log_weights.log_softmax(0)).with_tails(), target.coordinates)

        def log_ratio(theta: Tensor) -> Tensor:
            is_inside = cells.index(target.coordinates.forward(theta[0])) == cell
            values = target.log_likelihood(theta) + target.prior.log_prob(theta) - start.log_prob(theta)
            return values.where(is_inside, -math.inf)

        return Target(start, target.coordinates, log_ratio)

    if len(cells) == 1:
        return []
    return [part(cell, components) for cell, components in enumerate(cells.masks(known.means))]


def joined(mixtures: Sequence[Mixture], log_masses: Tensor) -> Mixture:
    """Return one mixture for all modes, from the mixture and the log-evidence of each."""
    relative = log_masses - log_masses.max()
    least = math.log(_LEAST_SHARE) + (relative + _RULED_OUT).clamp_max(0)
    return Mixture.joined(mixtures, relative.maximum(least).log_softmax(0))


def across_the_bounds(mixture: Mixture, angles: Tensor) -> Mixture:
    """Add a mirror image at the other bound for each component that touches a bound of an angle.

    A mode may go on there, and a search in unbounded coordinates cannot follow it.

    Args:
        mixture: in unbounded coordinates, where a change of sign swaps the two bounds.
        angles: a mask of the parameters that may be periodic.
    """
    for angle in angles.nonzero()[:, 0].tolist():
        middles, widths = mixture.means[:, angle].abs(), mixture.covariances[:, angle, angle].sqrt()
        turns = (torch.special.ndtr(widths - middles) - torch.special.ndtr(-widths - middles)) / 2
        touches = (torch.special.ndtr(-middles) < _REACH * turns) & (turns < _NARROW)
        signs = torch.ones_like(mixture.means[0])
        signs[angle] = -1.0
        images = mixture[touches].moved(torch.diag(signs), 0 * signs)
        mixture = Mixture.joined([mixture, images], signs.new_tensor([1.0, _ACROSS]).log())
    return replace(mixture, log_weights=mixture.log_weights.log_softmax(0))
