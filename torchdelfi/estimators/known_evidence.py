"""What known quantities tell of the parameters, where the simulations show that they depend on them."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchdelfi.core.seeding import Random
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import in_chunks

if TYPE_CHECKING:
    from torchdelfi.estimators.likelihood import Likelihood


@storable("known_evidence")
@dataclass(frozen=True, eq=False)
class KnownEvidence:
    """The factor q(k | theta) / q(k) of the known values k.

    The division by their density under the prior keeps the evidence conditional on them.
    """

    columns: Tensor  # of a row of summaries
    density: "Likelihood"  # of those
    points: Tensor  # draws from the prior, over which q(k) is averaged

    def log_prob(self, summary: Tensor, theta: Tensor) -> Tensor:
        known = summary[:, self.columns]
        return self._ratio(self.density.log_prob(known, theta), known)

    def members(self, summary: Tensor, theta: Tensor) -> Tensor:
        known = summary[:, self.columns]
        return self._ratio(self.density.members(known, theta), known)

    def _ratio(self, log_density: Tensor, known: Tensor) -> Tensor:
        """Known values that no parameters can give tell nothing; the observation is flagged for them elsewhere."""
        marginal = self._log_marginal(known)
        return torch.where(marginal.isfinite(), log_density - marginal, 0.0)

    def redrawn(self, theta: Tensor, random: Random, like: Tensor) -> Tensor:
        """Return the rows `like`, with known values that are drawn at `theta`."""
        return like.index_copy(1, self.columns, self.density.sample(theta, random))

    def _log_marginal(self, known: Tensor) -> Tensor:
        """A sampler repeats each observation over many rows, so a run of equal rows is evaluated once."""
        is_new = torch.ones_like(known[:, 0], dtype=torch.bool)
        is_new[1:] = (known[1:] != known[:-1]).any(1)
        distinct, count = known[is_new], len(self.points)
        values = in_chunks(
            self.density.log_prob, distinct.repeat_interleave(count, 0), self.points.repeat(len(distinct), 1)
        )
        return (values.view(-1, count).logsumexp(1) - math.log(count))[is_new.cumsum(0) - 1]
