"""The weighted regression of the simulations' features on basis functions of their parameters."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdelfi.compression.emulation.kernel import smooth_basis
from torchdelfi.compression.protocol import Task
from torchdelfi.core.groups import group_count, inflation
from torchdelfi.stats.linalg import principal_axes
from torchdelfi.stats.moments import spread
from torchdelfi.stats.regression import with_constant

_ROWS_A_FUNCTION = 4  # rows for each basis function, so that the residuals keep 3/4 of the degrees of freedom
LEAST_NOISE = 1e-5  # floor on the noise as a fraction of a feature's spread, so that a noiseless one cannot dominate
_NOISY_ROW = 2.0  # a simulation is down-weighted if its residual variance exceeds this multiple of the median
_ROW_SCATTER = 10.0  # divided by the number of features and added to that multiple, to allow for sampling error
_LEAST_WEIGHT = 1e-8  # keeps the design matrix non-singular
_LEAST_FREEDOM = 0.01  # floor on the residual degrees of freedom of a row that the fit interpolates


@dataclass(frozen=True, eq=False)
class Regression:
    """The training data of an emulator.

    Attributes:
        points: the parameters in standard coordinates, of shape (rows, parameters).
        functions: the values of a `Basis` at those points, of shape (rows, functions).
        features: the responses, of shape (rows, features).
        near: a mask of the rows near the posterior.
        weights: the regression weights, of shape (rows,).
        groups: of shape (rows,), the same number for rows that share their noise.
    """

    points: Tensor
    functions: Tensor
    features: Tensor
    near: Tensor
    weights: Tensor
    groups: Tensor

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Tensor | slice) -> "Regression":
        by_row = self.points, self.functions, self.features, self.near, self.weights, self.groups
        return Regression(*(values[rows] for values in by_row))

    @classmethod
    def of(cls, task: Task) -> "Regression":
        """Return the reweighted regression of a task's selected features on a smooth basis of its parameters."""
        features = task.features(task.selected)
        points, weights = task.points, torch.ones_like(task.theta[:, 0])
        return cls(points, smooth_basis(points).values, features, task.near, weights, task.groups).weighted()

    def weighted(self) -> "Regression":
        """Return a copy with robust weights, found by iteratively reweighted least squares.

        A row is down-weighted if its residuals are far larger than those near the posterior, by noise or by misfit.
        """
        weighted = replace(self, weights=torch.ones_like(self.weights))
        for _ in range(2):  # the first fit is still influenced by the rows that it then down-weights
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
    """An orthonormalised weighted design matrix: the linear terms, then the kernel's from smooth to rough.

    Attributes:
        centre: the mean of the features near the posterior, of shape (features,).
        features: centred and multiplied by the square roots of the weights, of shape (rows, features).
        linear: orthonormal columns (rows, 1 + parameters) that span the constant and the linear terms.
        curved: orthonormal columns (rows, rank) that span the rest of the basis functions.
        variances: the prior variances of the coefficients of `curved` under the Gaussian process, of shape (rank,).
        projections: the features' coefficients on `linear` and then `curved`, one row for each column of those.
        inflation: the design effect, by which shared noise between rows multiplies the variance of a coefficient.
    """

    def __init__(self, simulations: Regression) -> None:
        self._simulations, root = simulations, simulations.weights.sqrt()[:, None]
        self.centre = simulations.features[simulations.near].mean(0)
        self.features = (simulations.features - self.centre).mul_(root)
        self.linear, triangle = torch.linalg.qr(root * with_constant(simulations.points))
        self._from_linear = torch.linalg.pinv(triangle)
        functions = root * simulations.functions
        self._overlap = self.linear.T @ functions
        functions = functions - self.linear @ self._overlap
        self.variances, axes = principal_axes(functions)  # prior variances of the curved coefficients
        self._from_curved = axes / self.variances.sqrt()
        self.curved = functions @ self._from_curved
        self._basis = torch.cat([self.linear, self.curved], 1)
        self.projections = self._basis.T @ self.features
        # Shared noise inflates the variance of a coefficient beyond that for independent rows.
        self._independent, self.inflation = group_count(simulations.groups), 1.0
        if self._independent < len(simulations):
            residuals = self.residuals()[0]
            self.inflation = float(inflation(residuals[:, residuals.any(0)], simulations.groups).mean())

    def coefficients(self, linear: Tensor, curved: Tensor) -> tuple[Tensor, Tensor]:
        """Convert coefficients of the orthonormal columns to those of (1, point) and of the basis functions."""
        curved = self._from_curved @ curved
        return self._from_linear @ (linear - self._overlap @ curved), curved

    def residuals(self) -> tuple[Tensor, Tensor]:
        """Return the residuals (rows, features) of a flexible fit, and each row's residual degrees of freedom.

        The residuals are corrected for leverage, so that each has the variance of its weighted noise.
        """
        count = max(self.linear.shape[1], self._independent // _ROWS_A_FUNCTION)
        basis = self._basis[:, :count]
        freedom = (1 - self.inflation * basis.square().sum(1)).clamp_min(_LEAST_FREEDOM)
        residuals = torch.addmm(self.features, basis, self.projections[:count], alpha=-1)
        return residuals.div_(freedom.sqrt()[:, None]), freedom

    def noise(self, residuals: Tensor) -> Tensor:
        """Return each feature's noise standard deviation near the posterior, or zero if it is constant throughout."""
        features, near = self._simulations.features, self._simulations.near
        nearby, squares = features[near], residuals.square()
        noise = (near.to(squares) @ squares / len(nearby)).sqrt()
        if (varies := nearby.amax(0) > nearby.amin(0)).all():
            return noise.maximum(LEAST_NOISE * spread(nearby))
        # A feature that is constant near the posterior, as a count of zero may be, keeps its noise elsewhere.
        elsewhere = noise.maximum(squares.mean(0).sqrt()).maximum(LEAST_NOISE * spread(features))
        noise = torch.where(varies, noise.maximum(LEAST_NOISE * spread(nearby)), elsewhere)
        return noise * (features.amax(0) > features.amin(0))
