"""The interface that all estimators of a likelihood share.

An `Estimator` fits a `Density` to `Examples`. The steps that all estimators share, such as finding outliers or
extrapolating, are estimators too, which wrap another one; `fitting.py` composes them.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, runtime_checkable

from torch import Tensor

from torchdelfi.compression.compressor import Linearisation
from torchdelfi.compression.seeded.trend import EmulatedTrend
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Context, Simulations
from torchdelfi.estimators.coordinates import Coordinates, Warp
from torchdelfi.estimators.success import Success
from torchdelfi.estimators.trend import TrendFit
from torchdelfi.priors.prior import Prior
from torchdelfi.selection.effort import FULL, Effort
from torchdelfi.stats.region import Focus

if TYPE_CHECKING:
    from torchdelfi.estimators.conditional.known_evidence import KnownEvidence

NO_NETWORK = "no network was needed"  # begins the description of a fit for which the MDN was asked, and not used


class Density(Protocol):
    """A fitted conditional density q(x | theta, context).

    `summary` has shape (rows, summaries) and `theta` has shape (rows, parameters), both in float64, and the context has
    the same rows. A density that was fitted without a context ignores it, and needs none.
    """

    def log_prob(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the log density, of shape (rows,)."""

    def members(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the log densities (members, rows) of equally good fits, whose scatter measures this fit's error."""

    def sample(self, theta: Tensor, random: Random, context: Context | None = None) -> Tensor:
        """Draw one x for each row of `theta`, with shape (rows, summaries)."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Examples(Simulations):
    """The training set of an estimator: simulations whose `x` are summaries, and all else that a fit may use.

    Attributes:
        prior: the prior of `theta`.
        effort: how long networks may train.
        focus: the region near the posterior, if sequential rounds have ruled out the rest of the prior.
        fisher: the compressor's linear Gaussian prediction of its summaries, if it has one.
        trend: an emulator's prediction of the summaries, if there is one.
        coordinates: the change of variables that gave `x`, and the Gaussian trend fitted to the result. `Warped` sets
            them for the estimator that it wraps.
    """

    BY_ROW: ClassVar[tuple[str, ...]] = Simulations.BY_ROW

    prior: Prior
    effort: Effort = FULL
    focus: Focus | None = None
    fisher: Linearisation | None = None
    trend: EmulatedTrend | None = None
    coordinates: Coordinates | None = None

    def __getitem__(self, rows: Any) -> "Examples":
        return replace(super().__getitem__(rows), coordinates=self.coordinates and self.coordinates[rows])

    @property
    def start(self) -> TrendFit:
        """Return the fitted trend: the Gaussian with a polynomial mean from which an estimator may start."""
        assert self.coordinates is not None
        return self.coordinates.fit

    def unwarped(self) -> "Examples":
        """Undo `in_coordinates`, for an estimator that needs the summaries as they were."""
        return self if self.coordinates is None else replace(self, x=self.coordinates.original, coordinates=None)

    def in_coordinates(self, coordinates: Coordinates) -> "Examples":
        """Return the examples with `x` replaced by the dequantised and warped summaries of the `coordinates`."""
        return replace(self, x=coordinates.warp(coordinates.spread)[0], coordinates=coordinates)


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of an estimator: a fitted density, and what the wrappers around it need to know or have added.

    Attributes:
        density: the fitted q(x | theta, context).
        description: the fitted model, in words that a paper can quote.
        error_scale: the ratio of the fit's error to the scatter of its members.
        is_parametric: whether the density has no network, so that its members show all of its error.
        holds_everywhere: whether it is one polynomial trend, which can be trusted beyond the posterior's region.
        is_joint: whether it is a joint density within the prior's bounds, which needs no extrapolation at all.
        follows_successes: whether it already includes how the probability of success varies with theta.
        warp: the change of variables from the summaries to the density's `x`, if there is one.
        outliers: a mask of the examples that were left out as lying far from all others.
        logarithmic: a mask of the parameters that were log-transformed.
        shared_error, success, of_known, notes: as in `Likelihood`.
    """

    density: Density
    description: str
    error_scale: float = 1.0
    is_parametric: bool = False
    holds_everywhere: bool = False
    is_joint: bool = False
    follows_successes: bool = False
    warp: Warp | None = None
    outliers: Tensor | None = None
    logarithmic: Tensor | None = None
    shared_error: float = 0.0
    success: Success | None = None
    of_known: "KnownEvidence | None" = None
    notes: tuple[str, ...] = ()

    def near_the_posterior(self, fitted: int, simulations: int) -> "Fit":
        """Return the fit with the number of `fitted` simulations in its description, if that is not all of them."""
        words = f", fitted to {fitted:,} simulations near the posterior" if fitted < simulations else ""
        return replace(self, description=self.description + words)

    def noting(self, note: str) -> "Fit":
        """Return the fit with one more note for the user."""
        return replace(self, notes=(*self.notes, note))


@runtime_checkable
class Estimator(Protocol):
    """A method that fits a density of the summaries given the parameters.

    It may also have the attributes `adapts` and `needs_prior_draws`; see the functions with those names.
    """

    def fit(self, examples: Examples, random: Random) -> Fit:
        """Fit q(x | theta, context) to the examples."""


class Attempt(Protocol):
    """An estimator for one kind of data, which returns None for any other."""

    def fit(self, examples: Examples, random: Random) -> Fit | None:
        """Fit q(x | theta, context), or return None if the examples are not of the kind that this estimator models."""


def adapts(estimator: Estimator) -> bool:
    """Return whether the family of the density may be chosen from the simulations, such as Poisson for counts."""
    return getattr(estimator, "adapts", False)


def needs_prior_draws(estimator: Estimator) -> bool:
    """Return whether the estimator is valid only for parameters that were drawn from the prior."""
    return getattr(estimator, "needs_prior_draws", False)
