"""From simulations to a likelihood: the steps that all estimators share."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdelfi.compression.compressor import Linearisation
from torchdelfi.compression.conditions import dependent_columns
from torchdelfi.core import limits
from torchdelfi.core.errors import InputError
from torchdelfi.core.groups import group_count, leaders
from torchdelfi.core.outliers import outlying_rows
from torchdelfi.core.region import Ellipsoid
from torchdelfi.core.seeding import Random
from torchdelfi.core.tensors import finite_rows, independent_columns, thinned
from torchdelfi.estimators.conditional_fitting import Standardised, conditional_counts
from torchdelfi.estimators.continuation import Continued, within_region
from torchdelfi.estimators.coordinates import best_coordinates, lattice_steps
from torchdelfi.estimators.cover import partial_cover, share_of_prior
from torchdelfi.estimators.exponential import scatter_follows_slope
from torchdelfi.estimators.gmm import GMM, JointMixture
from torchdelfi.estimators.known_evidence import KnownEvidence
from torchdelfi.estimators.likelihood import Likelihood, Training, Warp
from torchdelfi.estimators.location_scale import PolynomialMoments
from torchdelfi.estimators.mdn import MDN
from torchdelfi.estimators.protocol import Density, Estimator, Examples
from torchdelfi.estimators.rates import Rates, rates_near
from torchdelfi.estimators.success import Success, fit_success
from torchdelfi.estimators.trend import Inputs, Trend, TrendFit
from torchdelfi.priors.prior import Prior
from torchdelfi.selection.effort import FULL, Effort
from torchdelfi.selection.rule import LIKELY, is_better

# Networks are used where the trend misfits, and all of them start from it. This over the root of the number of
# simulations is the size of the error in ln P(summary) that their scatter does not show. It is empirical.
_SHARED_ERROR = 4.0
_OUTLIER_PASSES = 4  # an outlier can hide a lesser one, but seldom more than a few deep
_SMALL_REGION = 0.2  # a region with more of the prior than this gains nothing from a fit of its own
# The nats a simulation that an exponential family may gain on the polynomial. Unlike networks it learns much from the
# distant simulations, so where it applies, a fit without them must gain more.
_FAMILY_GAIN = 1.5
_ROWS_A_SUMMARY = 4  # the fewest for a fit of its own
_MARGINAL_DRAWS = 256  # from the prior, which give the density of weakly dependent known values to a few percent


@dataclass(frozen=True, eq=False)
class _Start:
    """The simulations that can be fitted, in the coordinates in which a Gaussian trend fits them best."""

    kept: Tensor  # a mask of those that neither failed nor lie far from all others
    successful: Training  # those, with discrete values spread over their steps
    steps: Tensor
    warp: Warp
    trend: TrendFit

    @property
    def heldout(self) -> Tensor:
        """The trend's log-likelihood of each summary itself."""
        return self.trend.heldout + self.warp(self.successful.summary)[1]

    def examples(self, prior: Prior, effort: Effort = FULL) -> Examples:
        rows = self.successful
        return Examples(rows.theta, self.warp(rows.summary)[0], rows.groups, prior, self.trend, effort)


@torch.no_grad()
def fit_likelihood(
    training: Training,
    prior: Prior,
    estimator: Estimator,
    fisher: Linearisation | None,
    random: Random,
    effort: Effort = FULL,
    focus: Ellipsoid | None = None,
) -> Likelihood:
    """The density of the summaries of the successful simulations, times the chance that a simulation is successful."""
    # The earlier rounds have ruled out the prior beyond a small focus. A fit would be so much wider there that it could
    # put as much of the posterior outside as there is within, so the density is continued from the edge instead.
    region = focus if focus and share_of_prior(focus, prior) <= _SMALL_REGION else None
    may_choose = isinstance(estimator, MDN) and estimator.grow  # another kind of likelihood, if that fits better
    if training.conditions:
        return _conditional(training, prior, estimator, may_choose, region, effort, random)
    whole = _start(training, prior, fisher, random)
    notes = _outlier_notes(int(finite_rows(training.summary).sum()) - len(whole.successful))
    if may_choose and (fit := rates_near(training[whole.kept], region, prior, random)):
        warp = Warp(0 * whole.warp.knee)
    else:
        start = _focused(whole, region, prior, may_choose, random) if region else whole
        successful, warp, examples = start.successful, start.warp, start.examples(prior, effort)
        fit = estimator.fit(examples, random).near_the_posterior(len(successful), len(whole.successful))
        if fit.density is whole.trend.trend:
            region = None  # one polynomial describes the distant simulations too, so a long, curved tail may follow it
        if region is None and not isinstance(estimator, GMM):
            region = partial_cover(successful.theta, prior)
        if region is not None:
            fit = replace(fit, density=Continued.of(fit.density, region, examples.theta, examples.summary))
        if spread := int((start.steps > 0).sum()):
            notes.append(f"{spread} summaries are discrete, and were spread evenly over their steps.")

    if (training.has_gaps or prior.constraints) and isinstance(fit.density, JointMixture):
        fit = replace(fit, density=replace(fit.density, conditional=True))
    success = _success(training, whole, fit.density, random)
    shared = _shared_error(fit.density, whole.successful.groups)
    return Likelihood(fit.density, warp, success, fit.description, tuple(notes), fit.error_scale, shared)


def _conditional(
    training: Training,
    prior: Prior,
    estimator: Estimator,
    may_choose: bool,
    region: Ellipsoid | None,
    effort: Effort,
    random: Random,
) -> Likelihood:
    """The same, given the known quantities and the gaps. The chance of success goes by the parameters alone."""
    kept, size = _finite(training), training.summary.shape[1] - training.conditions
    successful, notes, shared = training[kept], [], 0.0
    if not (may_choose and (fit := conditional_counts(successful, prior, random))):
        regression = Standardised.of(successful, prior, region, effort, random)
        residuals, wide, further = regression.residuals(successful, prior, random)
        start = _start(residuals, wide, None, random)
        inner = estimator.fit(start.examples(wide, effort), random)
        if isinstance(inner.density, JointMixture):
            inner = replace(inner, density=replace(inner.density, conditional=True))
        fit = regression.around(inner, further, successful, effort, random)
        fit = fit.near_the_posterior(len(residuals), len(successful))
        is_simple = isinstance(regression.fit.moments, PolynomialMoments) and isinstance(inner.density, Trend)
        shared = 0.0 if is_simple else _SHARED_ERROR / group_count(successful.groups) ** 0.5
        if region := (None if is_simple and regression.rows.all() else region) or partial_cover(
            successful.theta, prior
        ):
            slope = region.slope(successful.theta, successful.summary[:, :size])
            fit = replace(
                fit, density=Continued(fit.density, region, torch.nn.functional.pad(slope, (0, training.conditions)))
            )
        kept[kept.nonzero()[regression.rows, 0][~start.kept]] = False
        notes = _outlier_notes(int((~start.kept).sum()))
    inputs = Inputs.of(training.theta, torch.zeros_like(training.theta[0]).bool(), prior.periods)
    success = None if kept.all() else fit_success(training.theta, kept, training.groups, inputs, random)
    warp = Warp(torch.zeros_like(training.summary[0]))
    if of_known := _known_evidence(successful, prior, effort, random):
        notes.append("Some of the known quantities depend on the parameters, and what they tell of those is used.")
    return Likelihood(fit.density, warp, success, fit.description, tuple(notes), fit.error_scale, shared, of_known)


def _known_evidence(successful: Training, prior: Prior, effort: Effort, random: Random) -> KnownEvidence | None:
    """Fit the density of the known values that depend on the parameters; None if none does."""
    start = (successful.summary.shape[1] - successful.conditions) * (1 + successful.coded)
    columns = start + independent_columns(thinned(successful.summary[:, start:])).nonzero()[:, 0]
    rows = successful[leaders(successful.groups)]
    columns = columns[dependent_columns(rows.summary[:, columns], rows.theta)][: limits.SUMMARIES]
    if not len(columns):
        return None
    known = replace(rows, summary=rows.summary[:, columns], conditions=0, coded=False)
    density = replace(fit_likelihood(known, prior, MDN(), None, random, effort), success=None)
    return KnownEvidence(columns, density, prior.sample((_MARGINAL_DRAWS,), seed=0).to(rows.theta))


def _outlier_notes(count: int) -> list[str]:
    return [f"{count} simulations lay far from all others, and count as failures."] * bool(count)


def _finite(training: Training) -> Tensor:
    finite, size = finite_rows(training.summary), training.summary.shape[1] - training.conditions
    count, fewest = group_count(training.groups[finite]), max(limits.FEWEST_SIMULATIONS, size + 2)
    if count < fewest:
        raise InputError(
            f"only {count} of {group_count(training.groups)} simulations can be fitted; at least {fewest} are needed"
        )
    return finite


def _start(training: Training, prior: Prior, fisher: Linearisation | None, random: Random) -> _Start:
    finite = _finite(training)
    summary, steps = training.summary.clone(), lattice_steps(training.summary[finite])
    summary[finite] += steps * (random.uniform(int(finite.sum()), len(steps)) - 0.5)
    training, kept = replace(training, summary=summary), finite.clone()

    kept[finite] = ~outlying_rows(training.theta[finite], summary[finite])
    for remaining in reversed(range(_OUTLIER_PASSES)):
        warp, trend = best_coordinates(training[kept], steps, prior, fisher, random)
        outliers = outlying_rows(training.theta[kept], trend.residuals)
        if not outliers.any() or not remaining:
            break
        kept[kept.clone()] = ~outliers
    return _Start(kept, training[kept], steps, warp, trend)


def _focused(whole: _Start, focus: Ellipsoid, prior: Prior, tries_family: bool, random: Random) -> _Start:
    """The simulations near the posterior alone, if a trend fits those better without the others.

    A selection on theta leaves q(summary | theta) unbiased.
    """
    inside = focus.contains(whole.successful.theta)
    near = whole.successful[inside]
    if len(near) < _ROWS_A_SUMMARY * near.summary.shape[1]:
        return whole
    local = _Start(inside, near, whole.steps, *best_coordinates(near, whole.steps, prior, None, random))
    needed = whole.heldout[inside] + _FAMILY_GAIN * (tries_family and scatter_follows_slope(whole.examples(prior)))
    return local if is_better(local.heldout, needed, near.groups, LIKELY) else whole


def _success(training: Training, start: _Start, density: Density, random: Random) -> Success | None:
    if start.kept.all():
        return None
    # A joint density already follows the successes, and needs only their number.
    is_joint = isinstance(density, JointMixture) and not density.conditional
    known = start.trend.trend.inputs
    inputs = None if is_joint else Inputs.of(training.theta, known.logarithmic, known.periods)
    return fit_success(training.theta, start.kept, training.groups, inputs, random)


def _shared_error(density: Density, groups: Tensor) -> float:
    return (
        0.0
        if isinstance(within_region(density), Trend | JointMixture | Rates)
        else _SHARED_ERROR / group_count(groups) ** 0.5
    )
