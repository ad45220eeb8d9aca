"""What "near the posterior" means: one region for each round, which compression and estimation share."""

from torch import Tensor

from torchdelfi.stats.moments import quantile
from torchdelfi.stats.region import Ellipsoid

_ROWS_A_PARAMETER = 8  # with fewer, a round can neither shape a region nor judge a fit
_CORE_SHARE = 0.65  # of a round, which set its shape: leaves out its draws from the prior, its tails and lesser modes
_TRIMMINGS = 5  # after which the core no longer changes
# The region reaches beyond the round's upper quartile by this over the root of the number of parameters, and doubles
# it at most. It then holds 99.9% of a Gaussian round in any dimension, so the posterior stays well inside.
_MARGIN = 1.4
# It also holds a share of the round, so that no mode of note is left outside. These are for the least and the largest
# margin, and leave out the draws from the prior and all or a third of those from the proposal's tails.
_SHARES = 0.81, 0.91


def focus_of(theta: Tensor, rounds: Tensor) -> Ellipsoid | None:
    """An ellipsoid around the last round, shaped by its trimmed covariance (Rousseeuw and Van Driessen 1999).

    None if all simulations are from the prior, or the round is too small to tell.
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
