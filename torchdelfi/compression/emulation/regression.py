"""Simulations as a regression of their features on functions of their parameters."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdelfi.compression.candidates.blocks import Blocks
from torchdelfi.compression.emulation.kernel import smooth_basis
from torchdelfi.compression.protocol import Task
from torchdelfi.core.groups import group_count, inflation
from torchdelfi.stats.linalg import principal_axes
from torchdelfi.stats.moments import spread
from torchdelfi.stats.regression import with_constant

_ROWS_A_FUNCTION = 4  # the fit whose residuals give the covariance leaves three quarters of the degrees of freedom
LEAST_NOISE = 1e-5  # of a feature's spread, so that one without noise does not swamp the arithmetic
_NOISY_ROW = 2.0  # a simulation with more than this times the usual variance counts for less
_ROW_SCATTER = 10.0  # over the number of features: the further allowance for the chance in a short row's variance
_LEAST_WEIGHT = 1e-8  # keeps the design regular
_LEAST_FREEDOM = 0.01  # of a row that the fit passes through


@dataclass(frozen=True, eq=False)
class Regression:
    """What a mean and a covariance are learned from."""

    points: Tensor  # the parameters, in standard coordinates
    functions: Tensor  # the values of a `Basis` at those
    features: Tensor
    near: Tensor  # a mask of the rows near the posterior
    weights: Tensor
    groups: Tensor  # the same number for rows that share their noise
    moves: Tensor | None = None  # differences between other simulations that shared a seed, and so much of their noise

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Tensor | slice) -> "Regression":
        by_row = self.points, self.functions, self.features, self.near, self.weights, self.groups
        points, functions, features, near, weights, groups = (values[rows] for values in by_row)
        return Regression(points, functions, features, near, weights, groups, self.moves)

    @classmethod
    def of(cls, task: Task) -> "Regression":
        """The selected features of a task, with smooth functions of its parameters."""
        features = task.features(task.selected)
        matched = list(map(Blocks(task.selected), task.matched))
        moves = torch.cat([rows - rows.mean(0) for rows in matched]) if matched else None
        points, weights = task.points, torch.ones_like(task.theta[:, 0])
        return cls(points, smooth_basis(points).values, features, task.near, weights, task.groups, moves).weighted()

    def weighted(self) -> "Regression":
        """Iteratively reweighted, against rows that are far noisier than the near ones, or that the mean misfits."""
        weighted = replace(self, weights=torch.ones_like(self.weights))
        for _ in range(2):  # the first fit is still pulled by the rows that it then finds
            design = Design(weighted)
            residuals = design.residuals()[0]
            noise = design.noise(residuals)
            variance = (residuals / noise.where(noise > 0, torch.inf)).square().mean(1) / weighted.weights
            usual = variance[self.near].median() * (_NOISY_ROW + _ROW_SCATTER / residuals.shape[1])
            if not usual > 0 or variance.max() <= usual:
                break
            weighted = replace(weighted, weights=(usual / variance).clamp(_LEAST_WEIGHT, 1.0))
        return weighted


class Design:
    """Orthonormal functions over the weighted simulations: the linear ones, and the kernel's from smooth to rough."""

    def __init__(self, simulations: Regression) -> None:
        self._simulations, root = simulations, simulations.weights.sqrt()[:, None]
        self.centre = simulations.features[simulations.near].mean(0)
        self.features = (simulations.features - self.centre).mul_(root)
        self.linear, triangle = torch.linalg.qr(root * with_constant(simulations.points))
        self._from_linear = torch.linalg.pinv(triangle)
        functions = root * simulations.functions
        self._overlap = self.linear.T @ functions
        functions = functions - self.linear @ self._overlap
        self.variances, axes = principal_axes(functions)  # of the curved functions' coefficients, under the process
        self._from_curved = axes / self.variances.sqrt()
        self.curved = functions @ self._from_curved
        self._basis = torch.cat([self.linear, self.curved], 1)
        self.projections = self._basis.T @ self.features
        # Where rows share their noise, a coefficient has so many times the variance that their number suggests.
        self._independent, self.inflation = group_count(simulations.groups), 1.0
        if self._independent < len(simulations):
            residuals = self.residuals()[0]
            self.inflation = float(inflation(residuals[:, residuals.any(0)], simulations.groups).mean())

    def coefficients(self, linear: Tensor, curved: Tensor) -> tuple[Tensor, Tensor]:
        """From those of the orthonormal functions to those of (1, point) and of the basis."""
        curved = self._from_curved @ curved
        return self._from_linear @ (linear - self._overlap @ curved), curved

    def residuals(self) -> tuple[Tensor, Tensor]:
        """Of a generous fit, each with the variance of its weighted noise; and each row's degree of freedom."""
        count = max(self.linear.shape[1], self._independent // _ROWS_A_FUNCTION)
        basis = self._basis[:, :count]
        freedom = (1 - self.inflation * basis.square().sum(1)).clamp_min(_LEAST_FREEDOM)
        residuals = torch.addmm(self.features, basis, self.projections[:count], alpha=-1)
        return residuals.div_(freedom.sqrt()[:, None]), freedom

    def noise(self, residuals: Tensor) -> Tensor:
        """Each feature's standard deviation among the near simulations, or zero if it is constant throughout."""
        features, near = self._simulations.features, self._simulations.near
        nearby, squares = features[near], residuals.square()
        noise = (near.to(squares) @ squares / len(nearby)).sqrt()
        if (varies := nearby.amax(0) > nearby.amin(0)).all():
            return noise.maximum(LEAST_NOISE * spread(nearby))
        # A feature that is constant near the posterior, as a count of zero may be, keeps its noise elsewhere.
        elsewhere = noise.maximum(squares.mean(0).sqrt()).maximum(LEAST_NOISE * spread(features))
        noise = torch.where(varies, noise.maximum(LEAST_NOISE * spread(nearby)), elsewhere)
        return noise * (features.amax(0) > features.amin(0))
