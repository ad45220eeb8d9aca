"""A linear mean near the posterior, in place of a polynomial of hundreds of terms across the prior.

Coupled parameters bend the mean in more ways than the simulations can fix. A plane through the nearest ones predicts
the summaries less well, and yet may tell the parameters apart better. So the two are compared on that.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.core import networks
from torchdelfi.core.region import last_round
from torchdelfi.core.seeding import Random
from torchdelfi.core.tensors import quantile, thinned
from torchdelfi.estimators.likelihood import Training
from torchdelfi.estimators.trend import Inputs, Trend, TrendFit, fit_trend

_ROWS_A_TERM = 8  # a polynomial with more simulations than this for each term is known well enough
_NEAREST_SHARE = 0.45  # of the simulations: in equal rounds, those within the bulk of the last one
_ONE_MODE_RADIUS, _ONE_MODE_SHARE = 2.0, 0.85  # with less of the round that near, a plane might lose another mode
_ROWS_A_PARAMETER = 10  # the fewest for a plane
# Nats in the plane's favour. It is judged across the region, and is at its best in the middle, where the posterior is.
_HEAD_START = 0.1
_MOST_COMPARED = 2000  # rows, as each is set against all others


@dataclass(frozen=True, eq=False)
class Plane:
    trend: Trend
    simulations: int
    shortfall: float  # of its log-likelihood from the polynomial's, by which its evidence may be too low


def better_plane(simulations: Training, polynomial: TrendFit, random: Random) -> Plane | None:
    """`polynomial` was fitted to `simulations`, whose summaries are in its coordinates."""
    theta, inputs = simulations.theta, polynomial.trend.inputs
    if len(theta) > _ROWS_A_TERM * len(polynomial.trend.exponents) or inputs.periods is not None:
        return None
    if (region := last_round(theta, simulations.round)) is None:
        return None
    radii = region.radii(theta)
    is_near, latest = radii <= quantile(radii, _NEAREST_SHARE), radii[simulations.round == simulations.round.max()]
    if (latest <= _ONE_MODE_RADIUS).double().mean() < _ONE_MODE_SHARE:
        return None
    if is_near.sum() < _ROWS_A_PARAMETER * (theta.shape[1] + 1):
        return None
    near = simulations[is_near]
    local_inputs = Inputs.of(near.theta, inputs.logarithmic, None)
    plane = fit_trend(near.theta, near.summary, near.groups, local_inputs, None, random, linear=True)
    curved = TrendFit(polynomial.trend, polynomial.residuals[is_near], polynomial.optimism[is_near])
    scores = _recognition(curved, near.theta), _recognition(plane, near.theta) + _HEAD_START
    if networks.gains(*scores, thinned(near.groups, _MOST_COMPARED)):
        return None
    return Plane(plane.trend, len(near), max(0.0, float((curved.heldout - plane.heldout).mean())))


def _recognition(fit: TrendFit, theta: Tensor) -> Tensor:
    """For each simulation, ln of the chance that its own parameters are picked from among those of all."""
    trend = fit.trend
    theta, residuals, optimism = (thinned(rows, _MOST_COMPARED) for rows in (theta, fit.residuals, fit.optimism))
    left_out = residuals * (1 + optimism[:, None] / residuals.shape[1])  # as from a fit without that row
    means = trend.mean(trend.terms(theta)) @ trend.whiten[0].T
    distances = torch.cdist(means + left_out @ trend.whiten[0].T, means)
    return (-0.5 * distances.square()).log_softmax(1).diagonal()
