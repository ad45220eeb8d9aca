"""From simulations to a likelihood: the steps that all estimators share."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdelfi.compression.compressor import Linearisation
from torchdelfi.core import limits, networks
from torchdelfi.core.errors import InputError
from torchdelfi.core.outliers import wild_rows
from torchdelfi.core.region import last_round
from torchdelfi.core.seeding import Random
from torchdelfi.core.tensors import finite_rows
from torchdelfi.estimators.coordinates import best_coordinates, lattice_steps
from torchdelfi.estimators.counts import Counts, Levels, fit_counts
from torchdelfi.estimators.gmm import JointMixture
from torchdelfi.estimators.likelihood import FocusedDensity, Likelihood, Training, Warp
from torchdelfi.estimators.mdn import MDN
from torchdelfi.estimators.protocol import Density, Estimator, Examples, Fit
from torchdelfi.estimators.success import Success, fit_success
from torchdelfi.estimators.trend import Inputs, Trend, TrendFit, fit_trend
from torchdelfi.priors.prior import Prior

# Networks are used where the trend misfits, and all of them start from it. This over the root of the number of
# simulations is the size of the error in ln P(summary) that their scatter does not show. It is empirical.
_SHARED_ERROR = 4.0
_OUTLIER_PASSES = 4  # an outlier can hide a lesser one, but seldom more than a few deep
_FOCUS_RADIUS = 2.0  # in radii of the last round, so that the posterior stays well inside
_SHELL_RATIO = 3.0  # of neighbouring radii; the errors within a shell are then well below its inner radius
_SHELL_RADII = tuple(_FOCUS_RADIUS * _SHELL_RATIO**level for level in (3, 2, 1))
_FEWEST_IN_A_SHELL = 8  # simulations on which to judge a fit
_SMALL_REGION = 0.2  # a region with more of the prior's draws than this gains nothing from a fit of its own


@dataclass(frozen=True, eq=False)
class _Start:
    """The simulations that can be fitted, in the coordinates in which a Gaussian trend fits them best."""

    kept: Tensor  # a mask of those that neither failed nor lie far from all others
    summary: Tensor  # of those, with discrete values spread over their steps
    steps: Tensor
    warp: Warp
    trend: TrendFit


@torch.no_grad()
def fit_likelihood(
    training: Training,
    prior: Prior,
    estimator: Estimator,
    fisher: Linearisation | None,
    random: Random,
    draft: bool = False,
) -> Likelihood:
    """The density of the summaries of the sound simulations, times the chance that a simulation is sound."""
    start = _start(training, prior, fisher, random)
    sound, notes = training[start.kept], []
    if outliers := int(finite_rows(training.summary).sum()) - len(sound):
        notes.append(f"{outliers} simulations lay far from all others, and count as failures.")

    if isinstance(estimator, MDN) and (fit := _discrete_fit(sound, start, random)):
        warp = Warp(0 * start.warp.knee)
    else:
        warp = start.warp
        examples = Examples(sound.theta, warp(start.summary)[0], prior, start.trend, draft)
        fit = _focused(estimator.fit(examples, random), examples, sound.round, estimator, random)
        if start.steps.any():
            notes.append(
                f"{int((start.steps > 0).sum())} summaries are discrete, and were spread evenly over their steps."
            )

    if training.has_gaps and isinstance(fit.density, JointMixture):
        fit = replace(fit, density=replace(fit.density, conditional=True))
    success, shared = _success(training.theta, start, fit.density, random), _shared_error(fit.density, len(sound))
    return Likelihood(fit.density, warp, success, fit.description, fit.curves, tuple(notes), fit.error_scale, shared)


def _start(training: Training, prior: Prior, fisher: Linearisation | None, random: Random) -> _Start:
    finite = finite_rows(training.summary)
    count, fewest = int(finite.sum()), max(limits.FEWEST_SIMULATIONS, training.summary.shape[1] + 2)
    if count < fewest:
        raise InputError(f"only {count} of {len(training)} simulations can be fitted; at least {fewest} are needed")
    summary, steps = training.summary.clone(), lattice_steps(training.summary[finite])
    summary[finite] += steps * (random.uniform(count, len(steps)) - 0.5)

    kept = finite.clone()
    kept[finite] = ~wild_rows(training.theta[finite], summary[finite])
    for remaining in reversed(range(_OUTLIER_PASSES)):
        warp, trend = best_coordinates(training.theta[kept], summary[kept], steps, prior, fisher, random)
        outliers = wild_rows(training.theta[kept], trend.residuals)
        if not outliers.any() or not remaining:
            break
        kept[kept.clone()] = ~outliers
    return _Start(kept, summary[kept], steps, warp, trend)


def _discrete_fit(sound: Training, start: _Start, random: Random) -> Fit | None:
    """The chance of each value, if the summaries take few values and that beats the smooth trend."""
    levels = Levels.of(sound.summary, start.steps)
    if levels is None:
        return None
    fit = fit_counts(sound.theta, sound.summary, levels, start.trend.trend.inputs, random)
    smooth = start.trend.heldout + start.warp(start.summary)[1]
    return fit if fit.heldout is not None and networks.gains(fit.heldout, smooth, 0.0) else None


def _focused(fit: Fit, examples: Examples, rounds: Tensor, estimator: Estimator, random: Random) -> Fit:
    """Refit around the last round if that is a small part of the prior and a local fit predicts it better.

    A selection on theta leaves q(summary | theta) unbiased. A fit to the whole prior may be far wider than the region,
    and would then put as much of the posterior just outside it as there is within. So wider shells are refitted first.
    """
    latest = last_round(examples.theta, rounds)
    if fit.heldout is None or latest is None:
        return fit
    centre, whiten = latest
    distance = ((examples.theta - centre) @ whiten.T).norm(dim=1)
    for radius in (*_SHELL_RADII, _FOCUS_RADIUS):
        inside, is_focus = distance <= radius, radius == _FOCUS_RADIUS
        judged = inside if is_focus else inside & (distance > radius / _SHELL_RATIO)
        is_small = inside[rounds == 0].double().mean() <= _SMALL_REGION
        if not is_small or inside.sum() <= 2 * examples.summary.shape[1] or judged.sum() < _FEWEST_IN_A_SHELL:
            continue
        theta, summary = examples.theta[inside], examples.summary[inside]
        start = fit_trend(theta, summary, Inputs.of(theta), None, random if is_focus else Random(0, theta.device))
        local = Fit(start.trend, fit.description, start.heldout, fit.curves)
        if is_focus:
            local = estimator.fit(replace(examples, theta=theta, summary=summary, start=start), random)
        assert fit.heldout is not None
        if local.heldout is not None and networks.gains(local.heldout[judged[inside]], fit.heldout[judged]):
            fit = replace(
                local,
                density=FocusedDensity(centre, whiten / radius, local.density, fit.density),
                description=f"{local.description}, refitted to the {len(theta):,} simulations near the posterior",
                heldout=fit.heldout.masked_scatter(inside, local.heldout),
            )
    return fit


def _success(theta: Tensor, start: _Start, density: Density, random: Random) -> Success | None:
    if start.kept.all():
        return None
    # A joint density already follows the successes, and needs only their number.
    is_joint = isinstance(density, JointMixture) and not density.conditional
    inputs = None if is_joint else Inputs.of(theta, start.trend.trend.inputs.logarithmic)
    return fit_success(theta, start.kept, inputs, random)


def _shared_error(density: Density, simulations: int) -> float:
    near_posterior = density.inner if isinstance(density, FocusedDensity) else density
    return 0.0 if isinstance(near_posterior, Trend | JointMixture | Counts) else _SHARED_ERROR / simulations**0.5
