"""The region that a set of simulations covers, and its prior mass."""

from functools import partial

from torch import Tensor

from torchdelfi.priors.prior import Prior
from torchdelfi.stats.region import Ellipsoid, Focus, Islands, region_around

COVERED = 0.9  # simulations that reach this share of the prior leave no room for false modes
_REACH = 0.998  # the share of the simulations that the covered region must contain
_ROWS_A_PARAMETER = 4  # fewer rows for each parameter cannot determine the region's shape
_PRIOR_DRAWS = 1000  # enough to estimate a prior mass to 2%


def partial_cover(theta: Tensor, prior: Prior) -> Focus | None:
    """Return the ellipsoid that the parameters (rows, parameters) of some simulations cover.

    Return None if it holds nearly all of the prior's mass, or if there are too few rows to estimate its shape.
    """
    if len(theta) <= _ROWS_A_PARAMETER * theta.shape[1]:
        return None
    region = region_around(theta, prior.is_discrete, partial(Ellipsoid.holding, share=_REACH), len(theta) + 1)
    return region if region and share_of_prior(region, prior) < COVERED else None


def share_of_prior(region: Focus | Islands, prior: Prior) -> float:
    """Estimate the prior mass of a region by Monte Carlo, with a fixed seed."""
    return float(region.contains(prior.sample((_PRIOR_DRAWS,), seed=0).to(region.centres)).double().mean())
