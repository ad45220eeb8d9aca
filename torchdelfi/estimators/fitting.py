"""From simulations to a likelihood: the steps that all estimators share."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdelfi.compression.compressor import Linearisation
from torchdelfi.core import limits, networks
from torchdelfi.core.errors import InputError
from torchdelfi.core.groups import group_count
from torchdelfi.core.outliers import outlying_rows
from torchdelfi.core.purpose import Purpose
from torchdelfi.core.region import Ellipsoid, last_round
from torchdelfi.core.seeding import Random
from torchdelfi.core.tensors import finite_rows, quantile
from torchdelfi.estimators.continuation import Continued
from torchdelfi.estimators.coordinates import best_coordinates, lattice_steps
from torchdelfi.estimators.counts import Counts
from torchdelfi.estimators.cover import partial_cover, share_of_prior
from torchdelfi.estimators.discrete import Discrete
from torchdelfi.estimators.exponential import scatter_follows_slope
from torchdelfi.estimators.gmm import GMM, JointMixture
from torchdelfi.estimators.likelihood import Likelihood, Training, Warp
from torchdelfi.estimators.mdn import MDN
from torchdelfi.estimators.protocol import Density, Estimator, Examples
from torchdelfi.estimators.rates import Rates
from torchdelfi.estimators.success import Success, fit_success
from torchdelfi.estimators.trend import Inputs, Trend, TrendFit
from torchdelfi.priors.prior import Prior

# Networks are used where the trend misfits, and all of them start from it. This over the root of the number of
# simulations is the size of the error in ln P(summary) that their scatter does not show. It is empirical.
_SHARED_ERROR = 4.0
_OUTLIER_PASSES = 4  # an outlier can hide a lesser one, but seldom more than a few deep
# The region of a fit reaches beyond the last round's radius by this over the root of the number of parameters, and by
# one radius at most. It then holds 99.9% of a Gaussian round in any dimension, so the posterior stays well inside.
_FOCUS_MARGIN = 1.4
# It also holds a share of that round, so that no mode of note is left outside. These are for margins of none and of one
# radius, which leave out the draws from the prior and all or a third of those from the proposal's tails.
_FOCUS_SHARES = 0.81, 0.91
_SMALL_REGION = 0.2  # a region with more of the prior than this gains nothing from a fit of its own
_FOCUS_GAIN = 0.04  # nats a simulation, for less than which a fit should not give up the rest of the prior
_FOCUS_SIGMAS = 1.0  # lenient, as a polynomial of all that misfits a little may also invent modes far away
# The nats a simulation that an exponential family may gain on the polynomial. Unlike networks it learns much from the
# distant simulations, so where it applies, a fit without them must gain more.
_FAMILY_GAIN = 1.5
_ROWS_A_SUMMARY = 4  # the fewest for a fit of its own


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

    def examples(self, prior: Prior, purpose: Purpose = Purpose.FINAL) -> Examples:
        rows = self.successful
        return Examples(rows.theta, self.warp(rows.summary)[0], rows.groups, prior, self.trend, purpose)


@torch.no_grad()
def fit_likelihood(
    training: Training,
    prior: Prior,
    estimator: Estimator,
    fisher: Linearisation | None,
    random: Random,
    purpose: Purpose = Purpose.FINAL,
    earlier: Likelihood | None = None,
) -> Likelihood:
    """The density of the summaries of the successful simulations, times the chance that a simulation is successful.

    An `earlier` likelihood, of the same summaries and some of these simulations, is a place to start from.
    """
    whole, notes = _start(training, prior, fisher, random), []
    may_choose = isinstance(estimator, MDN) and estimator.grow  # another kind of likelihood, if that fits better
    if outliers := int(finite_rows(training.summary).sum()) - len(whole.successful):
        notes.append(f"{outliers} simulations lay far from all others, and count as failures.")

    start, region = _focused(whole, prior, may_choose, random) or (whole, None)
    discrete = Discrete(training[whole.kept], whole.steps, prior, random)
    if may_choose and (fit := discrete.best(whole.trend.trend.inputs, whole.heldout, region, purpose)):
        warp = Warp(0 * start.warp.knee)
    else:
        successful, warp, examples = start.successful, start.warp, start.examples(prior, purpose)
        if earlier is not None and torch.equal(earlier.warp.knee > 0, warp.knee > 0):
            examples = replace(examples, earlier=getattr(earlier.density, "inner", earlier.density))
        fit = estimator.fit(examples, random).near_the_posterior(len(successful), len(whole.successful))
        if fit.density is whole.trend.trend and purpose is not Purpose.DRAFT:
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


def _start(training: Training, prior: Prior, fisher: Linearisation | None, random: Random) -> _Start:
    finite = finite_rows(training.summary)
    count, fewest = group_count(training.groups[finite]), max(limits.FEWEST_SIMULATIONS, training.summary.shape[1] + 2)
    if count < fewest:
        raise InputError(
            f"only {count} of {group_count(training.groups)} simulations can be fitted; at least {fewest} are needed"
        )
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


def _focused(whole: _Start, prior: Prior, tries_family: bool, random: Random) -> tuple[_Start, Ellipsoid] | None:
    """The region of the last round if that is a small part of the prior, and its own simulations if they fit it better.

    A selection on theta leaves q(summary | theta) unbiased. The earlier rounds have ruled out the rest of the prior,
    where a fit would be so much wider that it could put as much of the posterior there as there is within.
    """
    successful = whole.successful
    if (core := last_round(successful.theta, successful.round)) is None:
        return None
    latest = core.radii(successful.theta[successful.round == successful.round.max()])
    margin, (least, most) = min(1.0, _FOCUS_MARGIN / len(core.centre) ** 0.5), _FOCUS_SHARES
    region = core.scaled(max(1 + margin, float(quantile(latest, least + margin * (most - least)))))
    inside = region.radii(successful.theta) <= 1
    if share_of_prior(region, prior) > _SMALL_REGION or inside.sum() < _ROWS_A_SUMMARY * successful.summary.shape[1]:
        return None
    near = successful[inside]
    local = _Start(inside, near, whole.steps, *best_coordinates(near, whole.steps, prior, None, random))
    needed = whole.heldout[inside] + _FAMILY_GAIN * (tries_family and scatter_follows_slope(whole.examples(prior)))
    is_better = networks.gains(local.heldout, needed, local.successful.groups, _FOCUS_SIGMAS, _FOCUS_GAIN)
    return local if is_better else whole, region


def _success(training: Training, start: _Start, density: Density, random: Random) -> Success | None:
    if start.kept.all():
        return None
    # A joint density already follows the successes, and needs only their number.
    is_joint = isinstance(density, JointMixture) and not density.conditional
    known = start.trend.trend.inputs
    inputs = None if is_joint else Inputs.of(training.theta, known.logarithmic, known.periods)
    return fit_success(training.theta, start.kept, training.groups, inputs, random)


def _shared_error(density: Density, groups: Tensor) -> float:
    fitted = density.inner if isinstance(density, Continued) else density
    return (
        0.0 if isinstance(fitted, Trend | JointMixture | Counts | Rates) else _SHARED_ERROR / group_count(groups) ** 0.5
    )
