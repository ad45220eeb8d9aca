"""Fisher scoring for a batch of independent problems, each within the same box."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

# Takes the numbers of some problems and a point for each. Returns the objective there, its gradient and its
# information matrix, of shapes (some,), (some, size) and (some, size, size).
Expansion = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]


@dataclass(frozen=True, eq=False)
class Maximum:
    """The final state of each problem's search.

    Attributes:
        points: of shape (problems, size).
        gradient, information: of the objective at those points.
        rate: the fraction of a full step that the search would have tried next, of shape (problems, 1).
        at_edge: a mask of the points that lie on the boundary of the box.
    """

    points: Tensor
    gradient: Tensor
    information: Tensor
    rate: Tensor
    at_edge: Tensor

    def step(self) -> Tensor:
        """Return the next full step, which ignores the box."""
        return _solve(self.information, self.gradient)


def maximise(
    expansion: Expansion,
    start: Tensor,
    steps: int,
    box: tuple[Tensor, Tensor] | None = None,
    least_expected: float = -math.inf,
    least_change: float = -math.inf,
) -> Maximum:
    """Maximise a log-likelihood for each row of `start`. A step that fails is tried again at a third of its length.

    Args:
        expansion: gives the objective and its derivatives.
        start: of shape (problems, size), within the box.
        steps: the largest number of steps.
        box: the lowest and the highest point, each of shape (size,).
        least_expected: a search ends before a step that would gain no more than this chi-square.
        least_change: a search ends after a step that changed the chi-square by no more than this.
    """
    low, high = box or (start.new_tensor(-math.inf), start.new_tensor(math.inf))
    points, rate, moving = start.clone(), torch.ones_like(start[:, :1]), torch.arange(len(start), device=start.device)
    value, gradient, information = expansion(moving, points)
    for _ in range(steps):
        here, slope = points[moving], gradient[moving]
        tried = (here + rate[moving] * _step_within(here, slope, information[moving], low, high)).clamp(low, high)
        is_worth_it = ((tried - here) * slope).sum(1) > least_expected
        moving, tried = moving[is_worth_it], tried[is_worth_it]
        if not len(moving):
            break
        new = expansion(moving, tried)
        gain = (new[0] - value[moving]).nan_to_num(-math.inf)
        is_better = gain >= 0
        for old, each in zip((points, value, gradient, information), (tried, *new), strict=True):
            old[moving[is_better]] = each[is_better]
        rate[moving] = torch.where(is_better[:, None], (2 * rate[moving]).clamp_max(1.0), rate[moving] / 3)
        moving = moving[2 * gain.abs() > least_change]
    return Maximum(points, gradient, information, rate, ((points <= low) | (points >= high)).any(1))


def _solve(information: Tensor, gradient: Tensor) -> Tensor:
    return torch.linalg.solve_ex(information, gradient[..., None]).result[..., 0]


def _step_within(points: Tensor, gradient: Tensor, information: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Return the scoring step, with each coordinate held that lies at an edge and would cross it."""
    step = _solve(information, gradient)
    held = ((points <= low) & (step < 0)) | ((points >= high) & (step > 0))
    if (rows := held.any(1)).any():
        held = held[rows]
        free = information[rows] * ~(held[:, :, None] | held[:, None]) + torch.diag_embed(held.to(step))
        step[rows] = _solve(free, gradient[rows] * ~held)
    return step
