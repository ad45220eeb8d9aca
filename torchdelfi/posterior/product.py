"""The likelihood of the observed data, as a product of factors whose parameters are matched by name."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from torchdelfi.core.seeding import Random
from torchdelfi.estimators.continuation import cycled
from torchdelfi.posterior.factors import LOWEST, LogLikelihood
from torchdelfi.posterior.surrogate import Emulation, Surrogate
from torchdelfi.posterior.variation import Variation, informed_parameters, smoothed_changes
from torchdelfi.priors.prior import Prior

_LEAST_WIDENING = 0.05  # of a posterior's variance; less is not worth a second run of the sampler


@dataclass(frozen=True, eq=False)
class Factor:
    """A log-likelihood as it enters a product.

    Attributes:
        source: the log-likelihood.
        names: of its parameters, in its order.
        fixed: the values of those that the posterior does not vary.
        surrogate: stands in for a costly source near the posterior.
        power: to which the likelihood is raised, so that the posterior allows for the error of its fit.
    """

    source: LogLikelihood
    names: tuple[str, ...]
    fixed: Mapping[str, float] = field(default_factory=dict)
    surrogate: Surrogate | None = None
    power: float = 1.0

    def quick(self, theta: Tensor) -> Tensor:
        """Return the log-likelihood (rows,) for a sampler. With a surrogate, it is right only near the posterior."""
        return self.power * (self.surrogate or self.source.log_prob)(theta)

    def log_prob(self, theta: Tensor) -> Tensor:
        """Return the log-likelihood (rows,) at any theta (rows, parameters)."""
        values = self.quick(theta)
        if self.surrogate is not None and (beyond := ~self.surrogate.covers(theta)).any():
            values[beyond] = self.power * self.source.log_prob(theta[beyond])
        return values

    def changes(self, theta: Tensor) -> Tensor:
        """Return each member's log-likelihood less the whole fit's, at posterior samples: (members, rows)."""
        changes = smoothed_changes(self.source.changes, theta) if self.surrogate else self.source.changes(theta)
        return self.power * changes.clamp_min(LOWEST)


@dataclass(frozen=True, eq=False)
class Product:
    """The product of the likelihoods of independent experiments."""

    factors: tuple[Factor, ...]
    names: tuple[str, ...]  # of all their free parameters

    def own(self, factor: Factor, theta: Tensor) -> Tensor:
        """Select one factor's parameters from theta (rows, free parameters), and fill in its fixed values."""
        if factor.names == self.names:
            return theta
        whole = torch.cat([theta, theta.new_tensor(list(factor.fixed.values())).expand(len(theta), -1)], 1)
        return whole[:, [(*self.names, *factor.fixed).index(name) for name in factor.names]]

    def quick(self, theta: Tensor) -> Tensor:
        """Return the sum of `Factor.quick`, of shape (rows,), at theta (rows, free parameters)."""
        return sum((factor.quick(self.own(factor, theta)) for factor in self.factors), theta.new_zeros(len(theta)))

    def log_prob(self, theta: Tensor) -> Tensor:
        """Return the total log-likelihood (rows,) at theta (rows, free parameters)."""
        return torch.stack([factor.log_prob(self.own(factor, theta)) for factor in self.factors]).sum(0)

    def changes(self, theta: Tensor) -> Tensor:
        """Return the sum of `Factor.changes` over the experiments, of shape (members, rows)."""
        each = [factor.changes(self.own(factor, theta)) for factor in self.factors]
        count = max(map(len, each))
        # Models with one seed drew their members alike, but their errors are independent.
        return torch.stack([cycled(changes, count).roll(place, 0) for place, changes in enumerate(each)]).sum(0)

    def emulated(self, prior: Prior, random: Random) -> "Product":
        """Return the product with a surrogate for each costly factor, tested on the posterior under `prior`."""
        factors = list(self.factors)
        for place, factor in enumerate(factors):
            if factor.source.is_costly:
                others = replace(self, factors=(*factors[:place], *factors[place + 1 :]))
                emulation = Emulation(prior, partial(self.own, factor), others.quick, random, factor.power)
                source, surrogate = emulation.run(factor.source, factor.surrogate)
                factors[place] = replace(factor, source=source, surrogate=surrogate)
        return replace(self, factors=tuple(factors))

    def tempered(self, theta: Tensor, log_prior: Tensor) -> "Product":
        """Return the product with each sum over trials or objects raised to a power, or itself if none needs that.

        Args:
            theta: samples (rows, free parameters) of the posterior under this product.
            log_prior: at each of those.
        """

        def own(factor: Factor) -> Factor:
            if (source := factor.source).count == 1:
                return factor
            points = self.own(factor, theta)
            found, informed = (
                Variation.of(factor.changes(points), theta),
                informed_parameters(factor.quick(points), log_posterior),
            )
            variance = source.error_scale**2 * source.added_variance(found.shifts, found.marginal_shifts, informed)
            return replace(factor, power=1 / (1 + variance)) if variance > _LEAST_WIDENING else factor

        if all(factor.source.count == 1 for factor in self.factors):
            return self
        log_posterior = log_prior + self.quick(theta)
        factors = tuple(map(own, self.factors))
        return self if factors == self.factors else replace(self, factors=factors)

    def untempered(self) -> "Product":
        """Undo `tempered`."""
        return replace(self, factors=tuple(replace(factor, power=1.0) for factor in self.factors))

    @property
    def error_scale(self) -> float:
        """The ratio of the fit's error to the scatter of its members; the largest among the factors."""
        return max(factor.source.error_scale for factor in self.factors)

    @property
    def shared_error(self) -> float:
        """The error of ln L that all members share, summed over trials and in quadrature over experiments."""
        return math.hypot(*(factor.source.shared_error for factor in self.factors))
