"""Each simulation's maximum a posteriori estimate under an emulator, by Fisher scoring."""

from dataclasses import dataclass

import torch
from scipy.stats import qmc
from torch import Tensor

from torchdelfi.compression.emulation.kernel import Kernel
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import in_chunks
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

    def _cost(self, rows: Tensor, points: Tensor) -> Tensor:
        return (rows - self._mean(points, self.kernel(points))).square().sum(1) + points.square().sum(1)

    def _step(self, rows: Tensor, points: Tensor, free: Tensor | None = None) -> Tensor:
        """(F + P)⁻¹ times the gradient of the log-posterior."""
        bumps, metric, centres = self.kernel(points), self.kernel.metric, self.kernel.centres
        curved = bumps @ self.on_bumps
        towards = (bumps @ (centres[:, :, None] * self.on_bumps[:, None]).flatten(1)).unflatten(1, (len(metric), -1))
        slopes = self.linear[1:] + metric @ (towards - (points @ metric)[:, :, None] * curved[:, None])
        residuals = rows - with_constant(points) @ self.linear - curved
        gradient = (slopes @ residuals[:, :, None])[..., 0] - points
        if free is not None:
            slopes, gradient = slopes * free[..., None], gradient * free
        factor = torch.linalg.cholesky_ex(slopes @ slopes.mT + identity(len(metric), rows)).L
        return torch.cholesky_solve(gradient[..., None], factor)[..., 0]

    def _climb(self, rows: Tensor, points: Tensor, settled: float) -> Tensor:
        """The search stays where there were simulations. A last free step keeps summaries off the edge."""
        low, high = self.starts.aminmax(dim=0)
        cost, rate = self._cost(rows, points), torch.ones_like(rows[:, :1])
        moving = torch.arange(len(rows), device=rows.device)
        for _ in range(self.steps):
            own, here = rows[moving], points[moving]
            tried = (here + rate * self._step_within(own, here, low, high)).clamp(low, high)
            new_cost = self._cost(own, tried)
            better, goes_on = new_cost <= cost, (new_cost - cost).abs() > settled
            points = points.index_copy(0, moving, torch.where(better[:, None], tried, here))
            rate = torch.where(better[:, None], (2 * rate).clamp_max(1.0), rate / 3)
            moving, rate, cost = moving[goes_on], rate[goes_on], torch.where(better, new_cost, cost)[goes_on]
            if not len(moving):
                break
        at_edge = ((points <= low) | (points >= high)).any(1).nonzero()[:, 0]
        return points.index_add(0, at_edge, self._step(rows[at_edge], points[at_edge]))

    def _step_within(self, rows: Tensor, points: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """A parameter that lies at an edge, and would cross it, stays."""
        step = self._step(rows, points)
        blocked = ((points <= low) & (step < 0)) | ((points >= high) & (step > 0))
        if (held := blocked.any(1)).any():
            step[held] = self._step(rows[held], points[held], ~blocked[held])
        return step
