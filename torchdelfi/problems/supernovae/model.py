"""The forward model of supernova magnitudes: one Pyro model for simulation, the exact likelihood and NUTS."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import pyro
import torch
from numpy.polynomial import chebyshev
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from torchdelfi.priors.prior import Prior
from torchdelfi.problems.supernovae.catalogue import SupernovaCatalogue
from torchdelfi.stats.densities import standard_normal_log_prob
from torchdelfi.stats.linalg import log_diagonal

HUBBLE_DISTANCE = 299792.458 / 70.0  # Mpc
LINEAR = ("M_B", "alpha", "beta", "delta_M")
ASSUMED = {"w0": -1.0, "wa": 0.0}  # where the prior lacks them
_NODES = 40  # give a distance to rounding for any redshift that is allowed


class SupernovaModel:
    """m = 25 + 5 log10(D_L / Mpc) + M_B − alpha x1 + beta color + delta_M [massive host] + Gaussian noise.

    The universe is flat, with w(a) = w0 + wa (1 − a). The prior's names say which terms there are; w0 is −1 and wa is
    0 where it lacks them. Everything is batched, differentiable, and follows the device and dtype of theta.
    """

    def __init__(self, catalogue: SupernovaCatalogue, prior: Prior) -> None:
        self.prior = prior
        # The integrand is smooth in x = ln(1 + z), so its values at Chebyshev nodes give every integral by one product.
        x, nodes = np.log1p(catalogue.z), chebyshev.chebpts1(_NODES)
        series = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1)), lbnd=-1, scl=x.max() / 2)
        integrals = chebyshev.chebval(2 * x / x.max() - 1, series) * (1 + catalogue.z_observed) * HUBBLE_DISTANCE
        columns = [np.ones_like(x), *([] if catalogue.light_curves is None else catalogue.light_curves.T)]
        self._arrays = x.max() * (nodes + 1) / 2, integrals, np.array(columns), np.linalg.cholesky(catalogue.covariance)

    def __call__(self, observed: Tensor | None = None) -> Tensor:
        theta = pyro.sample("theta", _PyroPrior(self.prior))
        return pyro.sample("magnitudes", _CorrelatedNormal(self.mean(theta), self._tensors(theta)[3]), obs=observed)

    def _tensors(self, like: Tensor) -> tuple[Tensor, ...]:
        return _converted(self, like.dtype, like.device)

    def distance_modulus(self, theta: Tensor) -> Tensor:
        x, integrals, _, _ = self._tensors(theta)
        values: dict[str, Any] = ASSUMED | dict(zip(self.prior.names, theta.split(1, -1), strict=True))
        omega_m, w0, wa = values["omega_m"], values["w0"], values["wa"]
        dark_energy = torch.exp(3 * (1 + w0 + wa) * x + 3 * wa * torch.expm1(-x))
        integrand = x.exp() * torch.rsqrt(omega_m * torch.exp(3 * x) + (1 - omega_m) * dark_energy)
        return 25 + 5 / math.log(10) * torch.log(integrand @ integrals)

    def mean(self, theta: Tensor) -> Tensor:
        columns = self._tensors(theta)[2]
        return self.distance_modulus(theta) + theta[..., self.prior.index(LINEAR[: len(columns)])] @ columns

    def log_likelihood(self, theta: Tensor, observed: Tensor) -> Tensor:
        site: Any = pyro.poutine.trace(pyro.condition(self, {"theta": theta})).get_trace(observed).nodes["magnitudes"]
        return site["fn"].log_prob(observed)


@lru_cache(maxsize=2)
def _converted(model: SupernovaModel, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    return tuple(torch.from_numpy(array).to(device, dtype).contiguous() for array in model._arrays)


class _PyroPrior(TorchDistribution):
    arg_constraints: dict[str, Any] = {}

    def __init__(self, prior: Prior) -> None:
        self._prior = prior
        super().__init__(event_shape=prior.event_shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return self._prior.support

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self._prior.sample(sample_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        return self._prior.log_prob(value)


class _CorrelatedNormal(TorchDistribution):
    """A batch of Gaussians that share one covariance, and so need one matrix product and no copies of its factor."""

    arg_constraints: dict[str, Any] = {}
    support = constraints.real_vector

    def __init__(self, loc: Tensor, factor: Tensor) -> None:
        self.loc, self.factor = loc, factor
        super().__init__(loc.shape[:-1], loc.shape[-1:], validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        noise = torch.randn(self.shape(sample_shape), dtype=self.loc.dtype, device=self.loc.device)
        return (noise @ self.factor.T).add_(self.loc.detach())

    def log_prob(self, value: Tensor) -> Tensor:
        residuals = value - self.loc
        z = torch.linalg.solve_triangular(self.factor, residuals.reshape(-1, len(self.factor)).T, upper=False).T
        return standard_normal_log_prob(z).reshape(residuals.shape[:-1]) - log_diagonal(self.factor)
