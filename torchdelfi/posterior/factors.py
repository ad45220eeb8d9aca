"""The log-likelihoods that a posterior multiplies: a formula, or a learned one at the summaries of some trials."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchdelfi.core.errors import InputError
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Summaries
from torchdelfi.core.tensors import as_tensor, in_chunks
from torchdelfi.data.overlap import is_unrounded
from torchdelfi.estimators.likelihood import Likelihood
from torchdelfi.posterior.error import Shortfall
from torchdelfi.simulation.forms import ArrayFunction

LOWEST = -1e3  # the floor on a change of the log-density, which stands for a density of zero
FEW = 30  # trials or objects, whose product a sampler can afford to evaluate at every step
_EVALUATED = 4096  # pairs of a trial and a point at once, which stay in the processor's cache


class LogLikelihood(ABC):
    """A log-likelihood of some data, as a function of the parameters. By default it is exact and quick.

    Attributes:
        device: on which it is evaluated.
        count: the number of trials or objects, over which the error of its fit adds up.
        shortfall: the errors that training has measured.
        error_scale, shared_error: as in `Likelihood`, for all of the data.
    """

    device: torch.device
    count: int = 1
    shortfall: Shortfall = Shortfall()
    error_scale: float = 0.0
    shared_error: float = 0.0

    @abstractmethod
    def log_prob(self, theta: Tensor) -> Tensor:
        """Return the log-likelihood (rows,) at theta (rows, parameters)."""

    def changes(self, theta: Tensor) -> Tensor:
        """Return each member's log-likelihood less the whole fit's, of shape (members, rows)."""
        return theta.new_zeros(1, len(theta))

    def added_variance(self, shifts: Tensor, marginal: Tensor, informed: float) -> float:
        """Return the variance that the fit's error adds to a posterior, as a share of its own.

        Args:
            shifts: of the posterior's mean under each member, whitened, of shape (members, parameters).
            marginal: the same in units of each parameter's standard deviation.
            informed: the effective number of parameters that this likelihood constrains.
        """
        return 0.0

    def counting_once(self, counted: Collection[float], *, among_trials: bool) -> Self:
        """Return it without the information in known values that would otherwise count twice.

        Args:
            counted: the values that the prior or another experiment has used.
            among_trials: whether a value that several trials share also counts only once.
        """
        return self

    @property
    def is_costly(self) -> bool:
        """Whether a sampler should use a surrogate of it."""
        return False

    @property
    def needs_surrogate(self) -> bool:
        """Whether it is so costly that even a poor surrogate must serve."""
        return False

    def rough(self, theta: Tensor) -> Tensor:
        """Return a quick estimate of `log_prob`, as precise as `FEW` of its trials or objects can give."""
        return self.log_prob(theta)

    def near(self, theta: Tensor, is_final: bool, random: Random) -> Self:
        """Return it prepared for parameters like `theta` (rows, parameters), at full precision if that `is_final`."""
        return self


@dataclass(frozen=True, eq=False)
class Formula(LogLikelihood):
    """A user's function of the parameters. Booleans stand for zero where they are true, and otherwise for -inf."""

    function: ArrayFunction
    device: torch.device

    @classmethod
    def of(cls, function: Callable[..., Any], device: torch.device, names: Sequence[str] = ()) -> "Formula":
        """Wrap a function of a matrix (rows, parameters), or with `names` one of a dict of its columns."""
        return cls(ArrayFunction(function, device, names, "dict" if names else None), device)

    def log_prob(self, theta: Tensor) -> Tensor:
        """Return the function's values, of shape (rows,)."""
        result = self.function(theta.detach().cpu().numpy())
        values = as_tensor(result, "the external log-likelihood", theta.device)
        if result.dtype == torch.bool if isinstance(result, Tensor) else np.asarray(result).dtype == bool:
            values = values.log()
        if values.numel() != len(theta):
            raise InputError(
                f"log_likelihood must give one value for each of {len(theta)} rows, got shape {tuple(values.shape)}"
            )
        return values.reshape(-1)


@dataclass(frozen=True, eq=False)
class Learned(LogLikelihood):
    """A function of a learned likelihood at the summaries of independent trials or objects, which have a row each."""

    likelihood: Likelihood
    summaries: Summaries
    shortfall: Shortfall = field(default_factory=Shortfall)

    def __post_init__(self) -> None:
        count, fit = len(self.summaries), self.likelihood
        # An error in ln q averages out over the data, as q is normalised, but for a divergence of about its square.
        shared = count**0.5 * fit.shared_error + (count - 1) * fit.shared_error**2
        own = {"count": count, "error_scale": fit.error_scale, "shared_error": shared}
        vars(self).update(own, device=self.summaries.device)


@dataclass(frozen=True, eq=False)
class Trials(Learned):
    """The product of a learned likelihood over trials that share their parameters.

    Attributes:
        repeats: the trials whose known quantities have been counted elsewhere.
    """

    repeats: tuple[int, ...] = ()

    def _total(self, of_pairs: Callable[..., Tensor], theta: Tensor, trials: Sequence[int]) -> Tensor:
        """Sum a function of a likelihood and its arguments over some trials. Its last axis runs over the pairs."""
        conditional, repeats, totals = replace(self.likelihood, of_known=None), set(self.repeats), list[Tensor]()
        for likelihood, is_repeat in ((self.likelihood, False), (conditional, True)):
            own = self.summaries[[trial for trial in trials if (trial in repeats) == is_repeat]]
            for some in own.split(max(1, _EVALUATED // max(1, len(theta)))):
                rows = some.expand(len(theta)) if len(some) == 1 else some.repeat_interleave(len(theta))
                values = of_pairs(likelihood, rows.x, theta.repeat(len(some), 1), rows.context)
                totals = [sum(totals) + values.unflatten(-1, (len(some), len(theta))).sum(-2)]
        return totals[0]

    def log_prob(self, theta: Tensor) -> Tensor:
        """Return the log-likelihood (rows,) of all trials."""
        return self._total(_log_prob, theta, range(self.count))

    def changes(self, theta: Tensor) -> Tensor:
        """Return the members' changes (members, rows). All trials share a member's error, so it is summed over them."""
        return self._total(member_changes, theta, range(self.count))

    def added_variance(self, shifts: Tensor, marginal: Tensor, informed: float) -> float:
        """Return the mean over the directions.

        The error of a fitted mean is the same in every trial, and is shaped like their noise, so it widens their joint
        likelihood alike in all directions. The density already allows for the error of a single trial.
        """
        return float(shifts.square().sum(1).mean()) / informed * (1 - 1 / self.count)

    @property
    def is_costly(self) -> bool:
        """Whether there are more than a few trials."""
        return self.count > FEW

    def rough(self, theta: Tensor) -> Tensor:
        """Return the log-likelihood of evenly spaced trials, scaled up to the number of all."""
        some = range(0, self.count, max(1, self.count // FEW))
        return self._total(_log_prob, theta, some) * (self.count / len(some))

    def informative_values(self) -> np.ndarray:
        """Return the known values that carry information on the parameters, of shape (trials, quantities).

        A round value that only some trials have is NaN, as other measurements may equal it by chance.
        """
        if self.likelihood.of_known is None:
            return np.empty((self.count, 0))
        values = self.summaries.context.known[:, self.likelihood.of_known.columns].numpy(force=True)
        return np.where((values == values[0]).all(0) | is_unrounded(values), values.astype(np.float32), np.nan)

    def counting_once(self, counted: Collection[float], *, among_trials: bool) -> Self:
        """Return the product with the trials marked whose known values have been counted."""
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


def _log_prob(likelihood: Likelihood, *arguments: Any) -> Tensor:
    return in_chunks(likelihood.log_prob, *arguments)


def member_changes(likelihood: Likelihood, *arguments: Any) -> Tensor:
    """Return each member's log-likelihood less the whole fit's, of shape (members, rows)."""
    return (likelihood.members(*arguments) - likelihood.log_prob(*arguments)).nan_to_num(LOWEST).clamp_min(LOWEST)
