"""Each simulation's maximum a posteriori estimate under an emulator, by Fisher scoring."""

from dataclasses import dataclass

import torch
from scipy.stats import qmc
from torch import Tensor

from torchdelfi.compression.emulation.kernel import Kernel
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import in_chunks
from torchdelfi.stats.fisher_scoring import maximise
from torchdelfi.stats.linalg import identity, inverse
from torchdelfi.stats.moments import covariance
from torchdelfi.stats.regression import with_constant

_STARTS = 3000  # candidate starting points; each search begins at the best of them
ROUGHLY_SETTLED = 1e-3  # a tolerance in chi-square: a thirtieth of a sigma, negligible beside the summaries' scatter
# A local prior's precision over that of the simulations near the posterior, and so about half the posterior's.
# An estimate is then halfway between the maximum likelihood, whose mean is linear, and the score, whose noise is even.
_PRIOR_WEIGHT = 2.0


def starts_among(points: Tensor) -> Tensor:
    """Return starting points (starts, parameters) from a Halton sequence over the range of `points`.

    The simulations' own parameters are not used, as each search could then start at its true value.
    """
    low, high = points.aminmax(dim=0)
    return low + (high - low) * points.new_tensor(qmc.Halton(points.shape[1], seed=0).random(_STARTS))


def local_prior(near: Tensor) -> tuple[Tensor, Tensor]:
    """Return the centre and the precision of a Gaussian prior for estimates, from the points near the posterior."""
    return near.mean(0), _PRIOR_WEIGHT * inverse(covariance(near) + 1e-9 * identity(near.shape[1], near))


@storable("best_fit")
@dataclass(frozen=True, eq=False)
class BestFit:
    """A stage that returns the maximum a posteriori parameters, in standard coordinates with a standard normal prior.

    Its input rows must have white noise about the mean (1, point) @ `linear` + kernel(point) @ `on_bumps`.

    Attributes:
        kernel: the radial basis functions.
        linear: the intercept and the slopes, of shape (1 + parameters, directions).
        on_bumps: the coefficients of the radial basis functions, of shape (centres, directions).
        starts: candidate starting points, of shape (starts, parameters). Their range bounds the search.
        steps: the most steps of Fisher scoring, which usually converges in two or three from so near a start.
        settled: the change in chi-square at which the search stops; it corresponds to a thousandth of a sigma.
    """

    kernel: Kernel
    linear: Tensor
    on_bumps: Tensor
    starts: Tensor
    steps: int = 8
    settled: float = 1e-6

    def __call__(self, rows: Tensor) -> Tensor:
        return self.search(rows, self._mean(self.starts, self.kernel(self.starts)), self.settled)

    def search(self, rows: Tensor, means: Tensor, settled: float) -> Tensor:
        """Return the estimates (rows, parameters), each found by Fisher scoring from the best of the `starts`.

        Args:
            rows: whitened features, of shape (rows, directions).
            means: the mean at each start, of shape (starts, directions). It is passed in so that the fits of several
                folds can share one evaluation of the kernel.
            settled: the change in chi-square at which the search stops.
        """
        cost = 0.5 * (means.square().sum(1) + self.starts.square().sum(1))

        def from_the_best_start(chunk: Tensor) -> Tensor:
            return self._climb(chunk, self.starts[torch.addmm(cost, chunk, means.T, alpha=-1).min(1).indices], settled)

        return in_chunks(from_the_best_start, rows, size=1024)

    def _mean(self, points: Tensor, bumps: Tensor) -> Tensor:
        return with_constant(points) @ self.linear + bumps @ self.on_bumps

    def _expansion(self, rows: Tensor, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the log-posterior of each row at its point, the gradient, and the Fisher information."""
        bumps, metric, centres = self.kernel(points), self.kernel.metric, self.kernel.centres
        curved = bumps @ self.on_bumps
        towards = (bumps @ (centres[:, :, None] * self.on_bumps[:, None]).flatten(1)).unflatten(1, (len(metric), -1))
        slopes = self.linear[1:] + metric @ (towards - (points @ metric)[:, :, None] * curved[:, None])
        residuals = rows - with_constant(points) @ self.linear - curved
        value = -0.5 * (residuals.square().sum(1) + points.square().sum(1))
        return (
            value,
            (slopes @ residuals[:, :, None])[..., 0] - points,
            slopes @ slopes.mT + identity(len(metric), rows),
        )

    def _climb(self, rows: Tensor, points: Tensor, settled: float) -> Tensor:
        """Run Fisher scoring from `points`, within the simulated range.

        A final unconstrained step keeps estimates from piling up on the boundary.
        """
        box = self.starts.amin(0), self.starts.amax(0)
        found = maximise(
            lambda some, at: self._expansion(rows[some], at), points, self.steps, box, least_change=settled
        )
        return torch.where(found.at_edge[:, None], found.points + found.step(), found.points)
