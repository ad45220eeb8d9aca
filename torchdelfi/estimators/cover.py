"""How much of the prior some simulations cover."""

from torch import Tensor

from torchdelfi.priors.prior import Prior
from torchdelfi.stats.region import Ellipsoid

COVERED = 0.9  # simulations that reach this share of the prior leave no room for false modes
_REACH = 0.998  # the share of the simulations that count as the region that they cover
_ROWS_A_PARAMETER = 4  # fewer cannot give a region its shape
_PRIOR_DRAWS = 1000  # give a share to 2%


def partial_cover(theta: Tensor, prior: Prior) -> Ellipsoid | None:
    """The region that some simulations cover, unless that is nearly all of the prior."""
    if len(theta) <= _ROWS_A_PARAMETER * theta.shape[1]:
        return None
    region = Ellipsoid.holding(theta, _REACH)
    return region if share_of_prior(region, prior) < COVERED else None


def share_of_prior(region: Ellipsoid, prior: Prior) -> float:
    return float(region.contains(prior.sample((_PRIOR_DRAWS,), seed=0).to(region.centre)).double().mean())
