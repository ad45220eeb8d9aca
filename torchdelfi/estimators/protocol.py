"""What every estimator of a likelihood takes and gives.

An `Estimator` fits a `Density` to `Examples`. The steps that all estimators share, such as finding outliers or
extrapolating, are estimators too, which wrap another one; `fitting.py` composes them.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, runtime_checkable

from torch import Tensor

from torchdelfi.compression.compressor import Linearisation
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Context, Simulations
from torchdelfi.estimators.coordinates import Coordinates, Warp
from torchdelfi.estimators.success import Success
from torchdelfi.estimators.trend import TrendFit
from torchdelfi.priors.prior import Prior
from torchdelfi.selection.effort import FULL, Effort
from torchdelfi.stats.region import Ellipsoid

if TYPE_CHECKING:
    from torchdelfi.estimators.conditional.known_evidence import KnownEvidence

NO_NETWORK = "no network was needed"  # begins the description of a fit for which the MDN was asked, and not used


class Density(Protocol):
    """A fitted q(x | theta, context). Each argument has one row for each point, in float64.

    A density that was fitted without a context ignores it, and needs none.
    """

    def log_prob(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the log density, of shape (rows,)."""

    def members(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the log densities (members, rows) of equally good fits, whose scatter is the error of this one."""

    def sample(self, theta: Tensor, random: Random, context: Context | None = None) -> Tensor:
        """Return one draw of x for each row."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Examples(Simulations):
    """Simulations whose `x` are summaries, with all else that a fit to them may use.

    Attributes:
        prior: of `theta`.
        effort: how long networks may train.
        focus: the region near the posterior, if rounds have ruled out the rest of the prior.
        fisher: the compressor's prediction of its summaries, if it has one.
        coordinates: those of `x`, and the Gaussian trend in them. `Warped` finds them, for the estimator that it wraps.
    """

    BY_ROW: ClassVar[tuple[str, ...]] = Simulations.BY_ROW

    prior: Prior
    effort: Effort = FULL
    focus: Ellipsoid | None = None
    fisher: Linearisation | None = None
    coordinates: Coordinates | None = None

    def __getitem__(self, rows: Any) -> "Examples":
        return replace(super().__getitem__(rows), coordinates=self.coordinates and self.coordinates[rows])

    @property
    def start(self) -> TrendFit:
        """The Gaussian with a polynomial mean from which an estimator may start."""
        assert self.coordinates is not None
        return self.coordinates.fit

    def in_coordinates(self, coordinates: Coordinates) -> "Examples":
        return replace(self, x=coordinates.warp(coordinates.spread)[0], coordinates=coordinates)


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted density, with what the steps around its estimator need to know of it and have added to it.

    Attributes:
        description: in words that a paper can quote.
        error_scale: the fit's error over the scatter of its members.
        is_parametric: whether the density has no network, so that its members show all of its error.
        holds_everywhere: whether it is one polynomial trend, which needs no help beyond the posterior's region.
        is_joint: whether it is a joint density within the prior's bounds, which needs no extrapolation at all.
        follows_successes: whether it already leans to the parameters at which simulations succeed.
        warp: the change of variables from the summaries to the density's `x`, if there is one.
        outliers: a mask of the examples that were left out as lying far from all others.
        logarithmic: a mask of the parameters that were taken in logarithms.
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
        """Return the fit with a description that says so, if only some of the simulations were fitted."""
        words = f", fitted to {fitted:,} simulations near the posterior" if fitted < simulations else ""
        return replace(self, description=self.description + words)

    def noting(self, note: str) -> "Fit":
        return replace(self, notes=(*self.notes, note))


@runtime_checkable
class Estimator(Protocol):
    """Fits a density of the summaries given the parameters. It may also have the attributes that are read below."""

    def fit(self, examples: Examples, random: Random) -> Fit: ...


class Attempt(Protocol):
    """An estimator for one kind of data, which returns None for any other."""

    def fit(self, examples: Examples, random: Random) -> Fit | None: ...


def adapts(estimator: Estimator) -> bool:
    """Return whether the user leaves the kind of density to the simulations, so that counts may get their own."""
    return getattr(estimator, "adapts", False)


def needs_prior_draws(estimator: Estimator) -> bool:
    """Return whether the estimator is only right for parameters that were drawn from the prior."""
    return getattr(estimator, "needs_prior_draws", False)
