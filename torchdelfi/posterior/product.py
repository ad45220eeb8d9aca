"""The likelihood of what was observed: one experiment, several trials of it, or several experiments."""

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


@dataclass(frozen=True, eq=False)
class Factor:
    """One experiment's likelihood at the summaries of its independent trials."""

    likelihood: Likelihood
    summaries: Summaries
    names: tuple[str, ...]  # of its parameters
    external: Callable[[Tensor], Tensor] | None = None  # a further log-likelihood of those
    fixed: Mapping[str, float] = field(default_factory=dict)  # those among them that were fixed after training
    repeats: tuple[int, ...] = ()  # the trials whose known quantities have been counted elsewhere

    @cached_property
    def _trials(self) -> list[tuple[Likelihood, Summaries]]:
        conditional, repeats = replace(self.likelihood, of_known=None), set(self.repeats)
        trials = enumerate(self.summaries.each())
        return [(conditional if number in repeats else self.likelihood, trial) for number, trial in trials]

    def informative_values(self) -> np.ndarray:
        """Return the known values that tell of the parameters, of shape (trials, quantities).

        A round value that only some trials have is NaN, as other measurements may equal it by chance.
        """
        if self.likelihood.of_known is None:
            return np.empty((len(self.summaries), 0))
        values = self.summaries.context.known[:, self.likelihood.of_known.columns].numpy(force=True)
        return np.where((values == values[0]).all(0) | is_unrounded(values), values.astype(np.float32), np.nan)

    def counting_once(self, counted: Collection[float], *, among_trials: bool) -> "Factor":
        """Return the factor without the information in known values that are `counted`, or that trials share."""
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
        total = 0.0 if self.external is None else self.external(theta)
        for likelihood, trial in self._trials:
            rows = trial.expand(len(theta))
            total = total + in_chunks(likelihood.log_prob, rows.x, theta, rows.context)
        assert isinstance(total, Tensor)
        return total

    def changes(self, theta: Tensor) -> Tensor:
        """From this fit to each equally good one: (members, rows). Every trial meets the same error."""
        changes = []
        for likelihood, trial in self._trials:
            rows = trial.expand(len(theta))
            arguments = rows.x, theta, rows.context
            changes.append(likelihood.members(*arguments) - likelihood.log_prob(*arguments))
        return torch.stack(changes).sum(0)


@dataclass(frozen=True, eq=False)
class Product:
    factors: tuple[Factor, ...]
    names: tuple[str, ...]  # of all their free parameters

    def own(self, factor: Factor, theta: Tensor) -> Tensor:
        """The columns of one factor's parameters, with the values of those that are fixed."""
        if factor.names == self.names:
            return theta
        whole = torch.cat([theta, theta.new_tensor(list(factor.fixed.values())).expand(len(theta), -1)], 1)
        return whole[:, [(*self.names, *factor.fixed).index(name) for name in factor.names]]

    def log_prob(self, theta: Tensor) -> Tensor:
        return torch.stack([factor.log_prob(self.own(factor, theta)) for factor in self.factors]).sum(0)

    def changes(self, theta: Tensor) -> Tensor:
        each = [factor.changes(self.own(factor, theta)) for factor in self.factors]
        count = max(map(len, each))
        # Models with one seed drew their members alike, but their errors are independent.
        return torch.stack([cycled(changes, count).roll(place, 0) for place, changes in enumerate(each)]).sum(0)

    @property
    def error_scale(self) -> float:
        return max(factor.likelihood.error_scale for factor in self.factors)

    @property
    def shared_error(self) -> float:
        return math.hypot(*(len(factor.summaries) * factor.likelihood.shared_error for factor in self.factors))
