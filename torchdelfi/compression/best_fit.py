"""The score at each simulation's own best fit, for data that are far from linear in the parameters."""

from dataclasses import dataclass

import torch
from scipy.stats import qmc
from torch import Tensor

from torchdelfi.compression.kernel import Kernel
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import identity, in_chunks, with_constant

_STARTS = 3000  # points from the best of which each search begins
_STEPS = 8  # of Fisher scoring, which converges in two or three from so near a start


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

    def __call__(self, rows: Tensor) -> Tensor:
        means = self._mean(self.starts)
        cost = 0.5 * (means.square().sum(1) + self.starts.square().sum(1))
        return in_chunks(
            lambda chunk: self._climb(chunk, self.starts[(cost - chunk @ means.T).argmin(1)]), rows, size=1024
        )

    def _mean(self, points: Tensor) -> Tensor:
        return with_constant(points) @ self.linear + self.kernel(points) @ self.on_bumps

    def _cost(self, rows: Tensor, points: Tensor) -> Tensor:
        return (rows - self._mean(points)).square().sum(1) + points.square().sum(1)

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

    def _climb(self, rows: Tensor, points: Tensor) -> Tensor:
        """The search stays where there were simulations. A last free step keeps summaries off the edge."""
        low, high = self.starts.aminmax(dim=0)
        cost, rate = self._cost(rows, points), torch.ones_like(rows[:, :1])
        for _ in range(_STEPS):
            step = self._step(rows, points)
            blocked = ((points <= low) & (step < 0)) | ((points >= high) & (step > 0))
            if (held := blocked.any(1)).any():
                step[held] = self._step(rows[held], points[held], ~blocked[held])
            tried = (points + rate * step).clamp(low, high)
            better = (new_cost := self._cost(rows, tried)) <= cost
            points, cost = torch.where(better[:, None], tried, points), torch.where(better, new_cost, cost)
            rate = torch.where(better[:, None], (2 * rate).clamp_max(1.0), rate / 3)
        at_edge = ((points <= low) | (points >= high)).any(1, keepdim=True)
        return points + at_edge * self._step(rows, points)
