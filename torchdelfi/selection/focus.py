"""The region that counts as "near the posterior" in each round, shared by compression and density estimation."""

from torch import Tensor

from torchdelfi.stats.moments import quantile
from torchdelfi.stats.region import Ellipsoid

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


def focus_of(theta: Tensor, rounds: Tensor) -> Ellipsoid | None:
    """Return an ellipsoid around the last round, shaped by its trimmed covariance (Rousseeuw and Van Driessen 1999).

    Args:
        theta: of shape (simulations, parameters).
        rounds: each simulation's round, of shape (simulations,), with 0 for draws from the prior.

    Returns:
        None if all simulations are from the prior, or if the last round is too small.
    """
    latest = core = theta[rounds == rounds.max()]
    count = theta.shape[1]
    if rounds.max() == 0 or len(latest) < _ROWS_A_PARAMETER * (count + 2):
        return None
    for _ in range(_TRIMMINGS):
        core = latest[Ellipsoid.holding(latest, _CORE_SHARE, core).radii(latest) <= 1 + 1e-9]
    quartile, margin = Ellipsoid.holding(latest, 0.75, core), min(1.0, _MARGIN / count**0.5)
    share = _SHARES[0] + margin * (_SHARES[1] - _SHARES[0])
    return quartile.scaled(max(1 + margin, float(quantile(quartile.radii(latest), share))))
