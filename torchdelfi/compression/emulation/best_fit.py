"""Each simulation's maximum a posteriori estimate under an emulator, by Fisher scoring."""

from dataclasses import dataclass

import torch
from scipy.stats import qmc
from torch import Tensor

from torchdelfi.compression.emulation.kernel import Kernel
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import in_chunks
from torchdelfi.stats.fisher_scoring import maximise
from torchdelfi.stats.linalg import identity
from torchdelfi.stats.regression import with_constant

_STARTS = 3000  # points from the best of which each search begins
ROUGHLY_SETTLED = 1e-3  # a thirtieth of a sigma, which adds nothing to the scatter that an estimator must learn


def starts_among(points: Tensor) -> Tensor:
    """An even spread over the range of the simulations. From their own parameters, each would start at its truth."""
    low, high = points.aminmax(dim=0)
    return low + (high - low) * points.new_tensor(qmc.Halton(points.shape[1], seed=0).random(_STARTS))


@storable("best_fit")
@dataclass(frozen=True, eq=False)
class BestFit:
    """The parameters that fit a simulation best, in standard coordinates and under a standard normal prior.

    It takes rows whose noise is white about the mean `linear` (1, point) + `on_bumps` kernel(point).
    """

    kernel: Kernel
    linear: Tensor
    on_bumps: Tensor
    starts: Tensor
    steps: int = 8  # the most of Fisher scoring, which usually converges in two or three from so near a start
    settled: float = 1e-6  # a step that changes the chi-square by less has moved a thousandth of a sigma

    def __call__(self, rows: Tensor) -> Tensor:
        return self.search(rows, self._mean(self.starts, self.kernel(self.starts)), self.settled)

    def search(self, rows: Tensor, means: Tensor, settled: float) -> Tensor:
        """`means` are those at the starts, for which the fits to several folds can share the kernel."""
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
        """Search within the range of the simulations. A last free step keeps summaries off its edge."""
        box = self.starts.amin(0), self.starts.amax(0)
        found = maximise(
            lambda some, at: self._expansion(rows[some], at), points, self.steps, box, least_change=settled
        )
        return torch.where(found.at_edge[:, None], found.points + found.step(), found.points)
