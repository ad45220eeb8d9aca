"""A test of whether a posterior lies within the region of parameters that was simulated."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdelfi.checks.finding import Finding
from torchdelfi.core.state import storable
from torchdelfi.estimators.cover import partial_cover
from torchdelfi.posterior.proposal import Proposal
from torchdelfi.priors.prior import Prior
from torchdelfi.stats.moments import quantile
from torchdelfi.stats.region import Focus

_DRAWS = 4000  # enough to estimate the smaller of the quantiles below
_THIN_PRIOR, _THIN_ROUND = 0.002, 0.02  # the share of the draws, at the lowest density, that counts as outside
_MOST_OUTSIDE_ROUNDS = 0.3  # of a posterior; the earlier rounds have left some simulations out there
_MOST_OUTSIDE_A_SUITE = 0.1  # beyond which its 68% interval rests on no simulation
_EDGE_ROWS = 10  # divided by the number of random draws, the share of their range that they may leave empty at an end


@storable("reach")
@dataclass(frozen=True, eq=False)
class Reach:
    """The region that a pre-run suite covers: a box, and an ellipsoid too if the suite fills only part of the prior."""

    low: Tensor
    high: Tensor
    ellipsoid: Focus | None

    @classmethod
    def of(cls, theta: Tensor, prior: Prior) -> "Reach":
        """Return the region covered by `theta` (simulations, parameters), with a margin for their finite number."""
        low, high = theta.aminmax(dim=0)
        margin = (high - low) * min(0.1, _EDGE_ROWS / len(theta))
        return cls(low - margin, high + margin, partial_cover(theta, prior))

    def beyond(self, theta: Tensor) -> Tensor:
        """Return a mask of the rows of `theta` that lie outside the region."""
        outside = ((theta < self.low) | (theta > self.high)).any(1)
        return outside if self.ellipsoid is None else outside | (self.ellipsoid.radii(theta) > 1)


@dataclass(frozen=True, eq=False)
class ValidRegion:
    """The region of parameters in which a model had enough simulations to be trusted.

    For a pre-run suite it is the `Reach`. Otherwise it is a highest-density region of the last round's proposal, or of
    the prior after a single round.

    Attributes:
        outside: from parameters (rows, parameters) to a mask (rows,).
        limit: the share of a posterior that may lie outside.
        words: the end of the warning for a larger share.
    """

    outside: Callable[[Tensor], Tensor]
    limit: float
    words: str

    @classmethod
    def of(cls, prior: Prior, proposal: Proposal | None, reach: Reach | None, device: torch.device) -> "ValidRegion":
        """Return the region of a suite's `reach` if there is one, or else of the last `proposal` or the prior."""
        if reach is not None:
            words = (
                "reaches beyond the simulations, where the likelihood is an extrapolation. Narrow the prior to what "
                "the suite covers, and say so"
            )
            return cls(reach.beyond, _MOST_OUTSIDE_A_SUITE, words)
        simulated = prior if proposal is None else replace(proposal, prior_share=0.0)
        draws = simulated.sample((_DRAWS,), seed=0).to(device)
        edge = quantile(simulated.log_prob(draws), _THIN_PRIOR if proposal is None else _THIN_ROUND)
        advice = "Widen the prior and train again" if proposal is None else "Train again for this observation"
        words = f"lies outside the region in which this model is valid, where few simulations were run. {advice}"
        return cls(lambda theta: simulated.log_prob(theta) < edge - 1e-6, _MOST_OUTSIDE_ROUNDS, words)

    def finding(self, samples: Tensor) -> Finding:
        """Test the share of some posterior samples (samples, parameters) that lies outside the region."""
        share = float(self.outside(samples).to(torch.float64).mean())
        message = "The posterior lies within the region that was simulated."
        if share > self.limit:
            message = f"{share:.0%} of the posterior {self.words}."
        return Finding("valid region", share <= self.limit, message, {"share_outside": share})
