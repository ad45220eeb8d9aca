"""The proposal distribution from which the parameters of a later round's simulations are drawn."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchdelfi.core.seeding import Random
from torchdelfi.core.state import storable
from torchdelfi.posterior import smc
from torchdelfi.posterior.sampler import ROUGH, Sampler
from torchdelfi.posterior.smc import Particles, Target
from torchdelfi.posterior.strata import with_all_values
from torchdelfi.priors.prior import Prior
from torchdelfi.priors.unbounded import Unbounded
from torchdelfi.stats.mixture import Mixture

_PRIOR_SHARE = 0.05  # of each later round
_DRAWS = 20_000  # give a share to 0.004
_JUMPS = 1.0  # per particle and stage; few, as a proposal need not weight its modes accurately
# The powers of the likelihood to try. The first widens a Gaussian posterior by 1.3, and favours minor modes.
_POWERS = (0.6, 0.7, 0.8, 0.9)
# The most by which the tempered particles' mean misfit may exceed a Gaussian's, in nats: as if a tenth of the mass lay
# where the likelihood is ten nats lower.
_MOST_EXCESS = 1.0
# The smallest effective share of the particles under the posterior, relative to a Gaussian's; with less, too few reach
# the peak to measure that misfit.
_LEAST_OVERLAP = 0.4


@storable("proposal")
@dataclass(frozen=True, eq=False)
class Proposal:
    """A heavy-tailed mixture fitted to a tempered posterior, and a share of the prior in case a mode was missed."""

    prior: Prior
    coordinates: Unbounded
    mixture: Mixture
    prior_share: float = _PRIOR_SHARE

    @classmethod
    def around(cls, target: Target, prior: Prior, random: Random) -> "Proposal":
        """Fit a proposal to the only posterior of `target`."""
        return cls(prior, target.coordinates, with_all_values(rough_mixture(target, random), target))

    def sample(self, sample_shape: Any, *, seed: int) -> Tensor:
        """Draw parameters (*sample_shape, parameters). A draw of the prior replaces any outside its support."""
        size, random = math.prod(sample_shape), Random(seed, self.mixture.means.device)
        focused = self.coordinates.backward(self.mixture.sample(size, random))
        broad = self.prior.sample((size,), seed=random.seed()).to(focused)
        chosen = (random.uniform(size) < self.prior_share) | ~self.prior.log_prob(focused).isfinite()
        return torch.where(chosen[:, None], broad, focused).reshape(*sample_shape, -1)

    @cached_property
    def _excluded(self) -> float:
        """The share of the mixture that breaks a constraint, and is drawn from the prior instead."""
        if not self.prior.constraints:
            return 0.0
        draws = self.coordinates.backward(self.mixture.sample(_DRAWS, Random(0, self.mixture.means.device)))
        return 1 - float(self.prior.satisfies_constraints(draws).double().mean())

    def log_prob(self, value: Tensor) -> Tensor:
        """Return the log-density (...) at parameters of shape (..., parameters)."""
        focused = self.coordinates.log_prob(self.mixture.log_prob, value)
        focused = focused.where(
            self.prior.satisfies_constraints(value.reshape(-1, value.shape[-1])).reshape(focused.shape), -math.inf
        )
        share = value.new_tensor(self.prior_share)
        return torch.logaddexp(
            focused + (1 - share).log(), self.prior.log_prob(value) + (share + (1 - share) * self._excluded).log()
        )


def rough_mixture(target: Target, random: Random) -> Mixture:
    """Fit a Gaussian mixture, in unbounded coordinates, to a tempered and so somewhat wider posterior.

    Where the likelihood has heavy tails and the posterior is a tiny part of the prior, the lowest power of the
    likelihood would move nearly all of the mass into those tails. So the power rises until few draws would be wasted
    there.
    """
    size, power = ROUGH.particles_for(target), _POWERS[0]
    particles = smc.temper(target, size, random, _JUMPS, power)[0]
    for higher in _POWERS[1:]:
        if _stay_near(particles, power):
            break
        particles = particles.at(smc.resampled((higher - power) * particles.log_likelihood, size, random))
        particles, power = smc.moved(target, particles, higher, random, _JUMPS), higher
    tempered = replace(target, function=lambda *arguments: power * target.function(*arguments))
    return Sampler.around(tempered, particles.z, ROUGH, random).stratified([ROUGH], random).cover[0]


def _stay_near(particles: Particles, power: float) -> bool:
    """Test whether tempered particles overlap the posterior, and fit the data, about as well as a Gaussian's would."""
    values, half = particles.log_likelihood[0], particles.z.shape[2] / 2
    log_weights = (1 - power) * values
    overlap = smc.effective_share(log_weights) / (power * (2 - power)) ** half
    excess = log_weights.softmax(0) @ values - values.mean() - half * (1 / power - 1)
    return bool(overlap > _LEAST_OVERLAP and excess < _MOST_EXCESS)
