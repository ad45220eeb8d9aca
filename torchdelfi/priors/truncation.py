"""A block of a prior, cut to narrower bounds and normalised within them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.core.seeding import seeded_globals
from torchdelfi.core.state import storable
from torchdelfi.priors.blocks import PriorBlock
from torchdelfi.priors.gaussian import GaussianBlock
from torchdelfi.priors.samples import MixtureBlock

_MASS_DRAWS = 100_000  # give a share of a thousandth to a tenth of itself


@storable("truncated_block")
@dataclass(frozen=True, eq=False)
class TruncatedBlock:
    """Draws are by rejection, so the bounds should cut off only the tails."""

    inner: PriorBlock
    low: Tensor
    high: Tensor
    log_mass: float

    @classmethod
    def of(cls, inner: PriorBlock, low: Tensor, high: Tensor) -> "TruncatedBlock":
        with seeded_globals(0):
            draws = inner.draw(_MASS_DRAWS)
        mass = float(((draws >= low) & (draws <= high)).all(1).double().mean())
        return cls(inner, low, high, math.log(mass) if mass else -math.inf)

    def bounds(self) -> tuple[Tensor, Tensor]:
        return self.low.cpu(), self.high.cpu()

    def log_prob(self, theta: Tensor) -> Tensor:
        return self.inner.log_prob(theta) - self.log_mass

    def draw(self, size: int) -> Tensor:
        (low, high), kept = self.bounds(), list[Tensor]()
        while (missing := size - sum(map(len, kept))) > 0:
            theta = self.inner.draw(missing).to(low)
            kept.append(theta[((theta >= low) & (theta <= high)).all(1)])
        return torch.cat(kept)

    def given(self, values: dict[int, float]) -> "TruncatedBlock":
        """The conditional distribution of the other parameters."""
        assert isinstance(self.inner, GaussianBlock | MixtureBlock)
        free = [place for place in range(len(self.low)) if place not in values]
        return self.of(self.inner.given(values), *(edge[free] for edge in self.bounds()))


def untruncated(block: PriorBlock) -> PriorBlock:
    return block.inner if isinstance(block, TruncatedBlock) else block
