"""The likelihood of the observed data, as a product over independent trials and experiments."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchdelfi.core.errors import InputError
from torchdelfi.core.simulations import Summaries
from torchdelfi.core.tensors import in_chunks
from torchdelfi.data.overlap import is_unrounded
from torchdelfi.estimators.continuation import cycled
from torchdelfi.estimators.likelihood import Likelihood
from torchdelfi.posterior.error import Shortfall
from torchdelfi.posterior.variation import Variation, informed_parameters

LOWEST = -1e3  # the floor on a change of the log-density, which stands for a density of zero
_LEAST_WIDENING = 0.05  # of a posterior's variance; less is not worth a second run of the sampler


@dataclass(frozen=True, eq=False)
class Factor:
    """One experiment's likelihood at the summaries of its independent trials.

    Attributes:
        likelihood: the learned one.
        summaries: a row for each trial.
        names: of the likelihood's parameters, in its order.
        external: a further log-likelihood, from (rows, parameters) to (rows,).
        fixed: the values of the parameters that were fixed after training.
        shortfall: the errors that training has measured.
        power: to which the learned likelihood is raised, so that the posterior allows for the error of its fit.
        repeats: the trials whose known quantities have been counted elsewhere.
    """

    likelihood: Likelihood
    summaries: Summaries
    names: tuple[str, ...]
    external: Callable[[Tensor], Tensor] | None = None
    fixed: Mapping[str, float] = field(default_factory=dict)
    shortfall: Shortfall = field(default_factory=Shortfall)
    power: float = 1.0
    repeats: tuple[int, ...] = ()

    @cached_property
    def _trials(self) -> list[tuple[Likelihood, Summaries]]:
        conditional, repeats = replace(self.likelihood, of_known=None), set(self.repeats)
        trials = enumerate(self.summaries.each())
        return [(conditional if number in repeats else self.likelihood, trial) for number, trial in trials]

    def informative_values(self) -> np.ndarray:
        """Return the known values that carry information on the parameters, of shape (trials, quantities).

        A round value that only some trials have is NaN, as other measurements may equal it by chance.
        """
        if self.likelihood.of_known is None:
            return np.empty((len(self.summaries), 0))
        values = self.summaries.context.known[:, self.likelihood.of_known.columns].numpy(force=True)
        return np.where((values == values[0]).all(0) | is_unrounded(values), values.astype(np.float32), np.nan)

    def counting_once(self, counted: Collection[float], *, among_trials: bool) -> "Factor":
        """Return the factor without the information in known values that would otherwise count twice.

        Args:
            counted: the values that the prior or another experiment has used.
            among_trials: whether a value that several trials share also counts only once.
        """
        seen, repeats = set(counted), set(self.repeats)
        for trial, values in enumerate(self.informative_values().tolist()):
            is_seen = [value in seen for value in values]
            if any(is_seen) and not all(is_seen):
                raise InputError(
                    "several known quantities depend on the parameters, and the trials or experiments share only some "
                    f"of them, such as the value {values[is_seen.index(True)]:g}, which would count twice. Simulate "
                    "them together as one observation. If the values are equal by chance, say so with distinct=True"
                )
            repeats.update([trial] if any(is_seen) else [])
            seen.update(values if among_trials else [])
        return replace(self, repeats=tuple(sorted(repeats)))

    def log_prob(self, theta: Tensor) -> Tensor:
        """Return the log-likelihood (rows,) of all trials, plus the external one, at theta (rows, parameters)."""
        total = 0.0 if self.external is None else self.external(theta)
        for likelihood, trial in self._trials:
            rows = trial.expand(len(theta))
            total = total + self.power * in_chunks(likelihood.log_prob, rows.x, theta, rows.context)
        assert isinstance(total, Tensor)
        return total

    def changes(self, theta: Tensor) -> Tensor:
        """Return each member's log-likelihood less the whole fit's, of shape (members, rows).

        All trials share a member's error, so it is summed over them.
        """
        changes = []
        for likelihood, trial in self._trials:
            rows = trial.expand(len(theta))
            arguments = rows.x, theta, rows.context
            changes.append(likelihood.members(*arguments) - likelihood.log_prob(*arguments))
        return self.power * torch.stack(changes).sum(0).nan_to_num(LOWEST).clamp_min(LOWEST)


@dataclass(frozen=True, eq=False)
class Product:
    """The product of the likelihoods of independent experiments, whose parameters are matched by name."""

    factors: tuple[Factor, ...]
    names: tuple[str, ...]  # of all their free parameters

    def own(self, factor: Factor, theta: Tensor) -> Tensor:
        """Select one factor's parameters from theta (rows, free parameters), and fill in its fixed values."""
        if factor.names == self.names:
            return theta
        whole = torch.cat([theta, theta.new_tensor(list(factor.fixed.values())).expand(len(theta), -1)], 1)
        return whole[:, [(*self.names, *factor.fixed).index(name) for name in factor.names]]

    def log_prob(self, theta: Tensor) -> Tensor:
        """Return the total log-likelihood (rows,) at theta (rows, free parameters)."""
        return torch.stack([factor.log_prob(self.own(factor, theta)) for factor in self.factors]).sum(0)

    def changes(self, theta: Tensor) -> Tensor:
        """Return the sum of `Factor.changes` over the experiments, of shape (members, rows)."""
        each = [factor.changes(self.own(factor, theta)) for factor in self.factors]
        count = max(map(len, each))
        # Models with one seed drew their members alike, but their errors are independent.
        return torch.stack([cycled(changes, count).roll(place, 0) for place, changes in enumerate(each)]).sum(0)

    def tempered(self, theta: Tensor, log_prior: Tensor) -> "Product":
        """Return the product with each likelihood of several trials raised to a power, or itself if none needs that.

        The error of a fitted mean is the same in every trial, and is shaped like their noise. So it widens their joint
        likelihood by one factor in all directions. The density already allows for the error of a single trial.

        Args:
            theta: samples (rows, free parameters) of the posterior under this product.
            log_prior: at each of those.
        """

        def own(factor: Factor) -> Factor:
            if (trials := len(factor.summaries)) == 1:
                return factor
            points = self.own(factor, theta)
            shifts = factor.likelihood.error_scale * Variation.of(factor.changes(points), theta).shifts
            informed = informed_parameters(factor.log_prob(points), log_posterior)
            variance = float(shifts.square().sum(1).mean()) / informed * (1 - 1 / trials)
            return replace(factor, power=1 / (1 + variance)) if variance > _LEAST_WIDENING else factor

        if all(len(factor.summaries) == 1 for factor in self.factors):
            return self
        log_posterior = log_prior + self.log_prob(theta)
        factors = tuple(map(own, self.factors))
        return self if factors == self.factors else replace(self, factors=factors)

    def untempered(self) -> "Product":
        """Undo `tempered`."""
        return replace(self, factors=tuple(replace(factor, power=1.0) for factor in self.factors))

    @property
    def error_scale(self) -> float:
        """The ratio of the fit's error to the scatter of its members; the largest among the factors."""
        return max(factor.likelihood.error_scale for factor in self.factors)

    @property
    def shared_error(self) -> float:
        """The error of ln L that all members share, summed over trials and in quadrature over experiments."""
        return math.hypot(*(len(factor.summaries) * factor.likelihood.shared_error for factor in self.factors))
