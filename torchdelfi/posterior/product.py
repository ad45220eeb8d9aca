"""The likelihood of what was observed: one experiment, several trials of it, or several experiments."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchdelfi.core.tensors import in_chunks
from torchdelfi.estimators.continuation import cycled
from torchdelfi.estimators.likelihood import Likelihood


@dataclass(frozen=True, eq=False)
class Factor:
    """One experiment's likelihood at the summaries of its independent trials, of shape (trials, summaries)."""

    likelihood: Likelihood
    summaries: Tensor
    names: tuple[str, ...]  # of its parameters
    external: Callable[[Tensor], Tensor] | None = None  # a further log-likelihood of those
    fixed: Mapping[str, float] = field(default_factory=dict)  # those among them that were fixed after training

    def log_prob(self, theta: Tensor) -> Tensor:
        total = 0.0 if self.external is None else self.external(theta)
        for summary in self.summaries:
            total = total + in_chunks(self.likelihood.log_prob, summary.expand(len(theta), -1), theta)
        assert isinstance(total, Tensor)
        return total

    def changes(self, theta: Tensor) -> Tensor:
        """From this fit to each equally good one: (members, rows). Every trial meets the same error."""
        rows = [summary.expand(len(theta), -1) for summary in self.summaries]
        return torch.stack(
            [
                self.likelihood.members(summaries, theta) - self.likelihood.log_prob(summaries, theta)
                for summaries in rows
            ]
        ).sum(0)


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
