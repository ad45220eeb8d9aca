"""A Gaussian cut to a box, and normalised there."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchdelfi.core.errors import InputError
from torchdelfi.core.state import storable
from torchdelfi.stats.densities import standard_normal_log_prob
from torchdelfi.stats.linalg import log_diagonal, whitening

_LEAST_MASS = 1e-4  # correlated parameters are drawn by rejection


@storable("gaussian_block")
@dataclass(frozen=True, eq=False)
class GaussianBlock:
    mean: Tensor
    covariance: Tensor
    low: Tensor
    high: Tensor
    log_mass: float

    @classmethod
    def cut(cls, mean: Tensor, covariance: Tensor, low: Tensor, high: Tensor) -> "GaussianBlock":
        std = covariance.diagonal().sqrt()
        below, above = (((edge - mean) / std).cpu().numpy() for edge in (low, high))
        if len(mean) == 1:
            inside = np.clip(0.0, below[0], above[0])
            log_mass = stats.norm.logpdf(inside) - stats.truncnorm.logpdf(inside, below[0], above[0])
            return cls(mean, covariance, low, high, float(log_mass))
        mass = 1.0
        bounded = np.isfinite(below) | np.isfinite(above)
        if bounded.any():
            correlation = (covariance / std.outer(std)).cpu().numpy()[np.ix_(bounded, bounded)]
            gaussian = stats.multivariate_normal(cov=correlation, seed=0)
            mass = float(gaussian.cdf(above[bounded], lower_limit=below[bounded]))
        if mass < _LEAST_MASS:
            raise InputError(f"the bounds keep {mass:.1e} of the Gaussian prior; at least {_LEAST_MASS} is needed")
        return cls(mean, covariance, low, high, math.log(mass))

    def bounds(self) -> tuple[Tensor, Tensor]:
        return self.low.cpu(), self.high.cpu()

    @cached_property
    def _whiten(self) -> Tensor:
        return whitening(self.covariance)

    def log_prob(self, theta: Tensor) -> Tensor:
        whiten = self._whiten.to(theta.device)
        z = (theta - self.mean.to(theta.device)) @ whiten.T
        return standard_normal_log_prob(z) + log_diagonal(whiten) - self.log_mass

    def draw(self, size: int) -> Tensor:
        mean, factor = self.mean.cpu().numpy(), np.linalg.cholesky(self.covariance.cpu().numpy())
        low, high = (edge.numpy() for edge in self.bounds())
        if len(mean) == 1:
            std = factor[0]
            levels = np.random.random((size, 1))
            return torch.from_numpy(mean + std * stats.truncnorm.ppf(levels, (low - mean) / std, (high - mean) / std))
        kept = [np.empty((0, len(mean)))]
        while (missing := size - sum(map(len, kept))) > 0:
            tries = min(int(1.2 * missing / math.exp(self.log_mass)) + 16, 500_000)
            theta = mean + np.random.standard_normal((tries, len(mean))) @ factor.T
            kept.append(theta[((theta >= low) & (theta <= high)).all(1)])
        return torch.from_numpy(np.concatenate(kept)[:size])

    def given(self, values: dict[int, float]) -> "GaussianBlock":
        """The conditional distribution of the other parameters."""
        fixed = list(values)
        free = [i for i in range(len(self.mean)) if i not in values]
        gain = torch.linalg.solve(self.covariance[fixed][:, fixed], self.covariance[fixed][:, free]).T
        mean = self.mean[free] + gain @ (self.mean.new_tensor(list(values.values())) - self.mean[fixed])
        covariance = self.covariance[free][:, free] - gain @ self.covariance[fixed][:, free]
        return self.cut(mean, covariance, self.low[free], self.high[free])
