"""The learned likelihood, and the simulations from which it is fitted."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchdelfi.core.seeding import Random
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import log_mean_exp, soft_logarithm
from torchdelfi.estimators.conditional import Conditional, ConditionalCounts
from torchdelfi.estimators.continuation import cycled, within_region
from torchdelfi.estimators.gmm import JointMixture
from torchdelfi.estimators.known_evidence import KnownEvidence
from torchdelfi.estimators.protocol import Density
from torchdelfi.estimators.success import Success


@storable("training")
@dataclass(frozen=True, eq=False)
class Training:
    """Simulations as an estimator gets them. A failed one has NaN in its summary."""

    theta: Tensor
    summary: Tensor
    round: Tensor  # 0 for draws from the prior
    groups: Tensor  # the same number for rows that share their noise
    has_gaps: bool = False  # whether some were lost, so that the rest may not follow the prior
    refits: bool = True  # False if the likelihood was fitted to other rows, so that these can only test it
    conditions: int = 0  # so many of the last columns of a summary are gap codes and known values
    coded: bool = False  # whether those begin with a gap code for each summary

    def __len__(self) -> int:
        return len(self.theta)

    def __getitem__(self, rows: Tensor) -> "Training":
        return replace(self, **{name: getattr(self, name)[rows] for name in ("theta", "summary", "round", "groups")})


@storable("warp")
@dataclass(frozen=True, eq=False)
class Warp:
    """Soft logarithms of the summaries whose knee is positive, as a change of variables."""

    knee: Tensor

    def __call__(self, summary: Tensor) -> tuple[Tensor, Tensor | float]:
        """The warped rows and the log-Jacobian."""
        warped = self.knee > 0
        if not warped.any():
            return summary, 0.0
        return soft_logarithm(summary, self.knee), -torch.hypot(summary[:, warped], self.knee[warped]).log().sum(1)

    def inverse(self, values: Tensor) -> Tensor:
        return torch.where(self.knee > 0, self.knee * values.sinh(), values)


@storable("likelihood")
@dataclass(frozen=True, eq=False)
class Likelihood:
    """P(success | theta) q(summary | theta, success), with the methods of a `Density`."""

    density: Density
    warp: Warp
    success: Success | None
    description: str
    notes: tuple[str, ...] = ()
    error_scale: float = 1.0
    shared_error: float = 0.0  # of ln q: an allowance for the bias that all members have
    of_known: KnownEvidence | None = None  # a further factor, if the known values depend on theta

    def log_prob(self, summary: Tensor, theta: Tensor) -> Tensor:
        values, log_jacobian = self.warp(summary)
        chance = 0.0 if self.success is None else log_mean_exp(self.success.members(theta))
        known = 0.0 if self.of_known is None else self.of_known.log_prob(summary, theta)
        return self.density.log_prob(values, theta) + log_jacobian + chance + known

    def members(self, summary: Tensor, theta: Tensor) -> Tensor:
        values, log_jacobian = self.warp(summary)
        members = self.density.members(values, theta) + log_jacobian
        if self.of_known is not None:
            members = members + cycled(self.of_known.members(summary, theta), len(members))
        return members if self.success is None else members + cycled(self.success.members(theta), len(members))

    def sample(self, theta: Tensor, random: Random, like: Tensor | None = None) -> Tensor:
        """Summaries that share the known values and the gaps of some rows, which only a conditional density needs."""
        density: Any = self.density
        return self.warp.inverse(density.sample(theta, random, *[like] * self.is_conditional))

    def simulated(self, theta: Tensor, random: Random, like: Tensor) -> Tensor:
        """The same, with gaps of their own, and with their own values of any known quantities that depend on theta."""
        like = like if self.of_known is None else self.of_known.redrawn(theta, random, like)
        if isinstance(density := within_region(self.density), Conditional):
            like = density.with_new_gaps(theta, random, like)
        return self.sample(theta, random, like)

    @property
    def is_conditional(self) -> bool:
        return isinstance(within_region(self.density), Conditional | ConditionalCounts)

    def marginal_log_prob(self, summary: Tensor) -> float | None:
        """The evidence from a mixture of the summaries alone, which only the GMM has."""
        if not isinstance(self.density, JointMixture) or self.density.conditional:
            return None
        values, log_jacobian = self.warp(summary[None])
        chance = 0.0 if self.success is None else self.success.members(summary[None])[0]
        return float(self.density.marginal.log_prob(values) + log_jacobian + chance)
