"""The part of parameter space on which the last round concentrated."""

from torch import Tensor

from torchdelfi.core import limits
from torchdelfi.core.tensors import covariance, quantile, whitening


def last_round(theta: Tensor, rounds: Tensor) -> tuple[Tensor, Tensor] | None:
    """A centre, and a matrix that maps the nearest three quarters of the round to the unit ball.

    None if all simulations are from the prior, or the round is too small to tell.
    """
    latest = core = theta[rounds == rounds.max()]
    if rounds.max() == 0 or len(latest) < 4 * theta.shape[1] + limits.FEWEST_SIMULATIONS:
        return None
    for _ in range(6):  # leave out the round's draws from the prior
        centre, whiten = core.mean(0), whitening(covariance(core))
        distance = ((latest - centre) @ whiten.T).norm(dim=1)
        core = latest[distance <= quantile(distance, 0.85)]
    return centre, whiten / quantile(distance, 0.75)
