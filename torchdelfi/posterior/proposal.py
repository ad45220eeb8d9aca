"""Where the simulations of a later round are drawn."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchdelfi.core.mixture import Mixture
from torchdelfi.core.seeding import Random
from torchdelfi.core.state import storable
from torchdelfi.posterior.sampler import rough_mixture
from torchdelfi.posterior.smc import Target
from torchdelfi.priors.prior import Prior
from torchdelfi.priors.unbounded import Unbounded

_PRIOR_SHARE = 0.05  # of each later round
_DRAWS = 20_000  # give a share to 0.004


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
        return cls(prior, target.coordinates, rough_mixture(target, random))

    def sample(self, sample_shape: Any, *, seed: int) -> Tensor:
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
        z = self.coordinates.forward(value.reshape(-1, value.shape[-1]))
        focused = (self.mixture.log_prob(z) - self.coordinates.log_jacobian(z)).reshape(value.shape[:-1])
        focused = focused.where(
            self.prior.satisfies_constraints(value.reshape(-1, value.shape[-1])).reshape(focused.shape), -math.inf
        )
        share = value.new_tensor(self.prior_share)
        return torch.logaddexp(
            focused + (1 - share).log(), self.prior.log_prob(value) + (share + (1 - share) * self._excluded).log()
        )
