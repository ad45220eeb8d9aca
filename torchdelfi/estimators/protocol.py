"""What every estimator takes and gives."""

from dataclasses import dataclass, field, replace
from typing import Protocol, runtime_checkable

from torch import Tensor

from torchdelfi.estimators.trend import TrendFit
from torchdelfi.priors.prior import Prior
from torchdelfi.seeding import Random


class Density(Protocol):
    """A fitted q(summary | theta). Both arguments have one row for each point, in float64."""

    def log_prob(self, summary: Tensor, theta: Tensor) -> Tensor: ...

    def members(self, summary: Tensor, theta: Tensor) -> Tensor:
        """The log densities (members, rows) of other fits, whose scatter is the error of this one."""

    def sample(self, theta: Tensor, random: Random) -> Tensor: ...


@dataclass(frozen=True, eq=False)
class Examples:
    """Sound simulations, with the Gaussian trend that has been fitted to them."""

    theta: Tensor
    summary: Tensor
    prior: Prior
    start: TrendFit

    def __len__(self) -> int:
        return len(self.theta)

    def __getitem__(self, rows: Tensor) -> "Examples":
        start = replace(self.start, residuals=self.start.residuals[rows], optimism=self.start.optimism[rows])
        return Examples(self.theta[rows], self.summary[rows], self.prior, start)


@dataclass(frozen=True, eq=False)
class Fit:
    density: Density
    description: str
    heldout: Tensor | None = None  # each row's cross-validated log-likelihood, where the estimator has it
    curves: dict[str, list[float]] = field(default_factory=dict)  # held-out log-likelihood along the fit


@runtime_checkable
class Estimator(Protocol):
    def fit(self, examples: Examples, random: Random) -> Fit: ...
