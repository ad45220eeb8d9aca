"""The region that counts as "near the posterior" in each round, shared by compression and density estimation."""

import torch
from torch import Tensor

from torchdelfi.core.tensors import thinned
from torchdelfi.stats.moments import quantile, z_scores
from torchdelfi.stats.partition import Partition
from torchdelfi.stats.region import Ellipsoid, Focus, Islands, region_around

_ROWS_A_PARAMETER = 8  # with fewer rows for each parameter, a round can neither define a region nor validate a fit
# The central fraction of a round that sets the region's shape, which excludes its draws from the prior, its tails and
# minor modes.
_CORE_SHARE = 0.65
_TRIMMINGS = 5  # trimming iterations, after which that central subset no longer changes
# The ellipsoid that holds 75% of the round is enlarged by the fraction `_MARGIN` / sqrt(parameters), and at most
# doubled. It then holds 99.9% of a Gaussian round in any dimension, so the posterior stays well inside.
_MARGIN = 1.4
# The region must also hold a minimum fraction of the round, so that no important mode is left outside. These apply at
# the smallest and the largest margin. They exclude the draws from the prior, and all or a third of those from the
# proposal's tails.
_SHARES = 0.81, 0.91
_STRAYS, _NEIGHBOURS = 0.07, 2  # a little more than a round's share of the prior, and the neighbour that tells
_MOST_CLUSTERED = 2000  # points, whose distances from each other are all held


def focus_of(theta: Tensor, rounds: Tensor, is_discrete: Tensor | None = None) -> Focus | None:
    """Return an ellipsoid around the last round, shaped by its trimmed covariance (Rousseeuw and Van Driessen 1999).

    Args:
        theta: of shape (simulations, parameters).
        rounds: each simulation's round, of shape (simulations,), with 0 for draws from the prior.
        is_discrete: a mask of the discrete parameters. Each of their commoner values gets an ellipsoid of its own.

    Returns:
        None if all simulations are from the prior, or if the last round is too small.
    """
    is_discrete = torch.zeros_like(theta[0], dtype=torch.bool) if is_discrete is None else is_discrete
    latest, size = theta[rounds == rounds.max()], _ROWS_A_PARAMETER * (int((~is_discrete).sum()) + 2)
    if rounds.max() == 0 or len(latest) < size:
        return None
    return region_around(latest, is_discrete, _around, size // 2)


def islands_of(theta: Tensor, rounds: Tensor) -> Ellipsoid | Islands | None:
    """Return an ellipsoid around each mode of the last round. For a single mode, that is `focus_of`."""
    if not isinstance(focus := focus_of(theta, rounds), Ellipsoid):
        return None
    latest = _without_strays(thinned(theta[rounds == rounds.max()], _MOST_CLUSTERED))
    if len(cells := Partition.of(latest)) == 1:
        return focus
    modes = (latest[rows] for rows in cells.masks(latest))
    # The covariance of few points is too narrow in some direction (Marchenko and Pastur 1967).
    return Islands(cells, tuple(_around(each).scaled(1 + (theta.shape[1] / len(each)) ** 0.5) for each in modes))


def _without_strays(points: Tensor) -> Tensor:
    """Drop the most isolated points, as a round's draws from the prior would swamp a small mode."""
    z = z_scores(points)
    distances = torch.cdist(z, z).kthvalue(1 + _NEIGHBOURS, 1).values
    return points[distances <= quantile(distances, 1 - _STRAYS)]


def _around(points: Tensor) -> Ellipsoid:
    """Return an ellipsoid that holds the bulk of some draws from a proposal."""
    core, count = points, points.shape[1]
    for _ in range(_TRIMMINGS):
        core = points[Ellipsoid.holding(points, _CORE_SHARE, core).radii(points) <= 1 + 1e-9]
    quartile, margin = Ellipsoid.holding(points, 0.75, core), min(1.0, _MARGIN / count**0.5)
    share = _SHARES[0] + margin * (_SHARES[1] - _SHARES[0])
    return quartile.scaled(max(1 + margin, float(quantile(quartile.radii(points), share))))
