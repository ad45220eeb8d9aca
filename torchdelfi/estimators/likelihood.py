"""From simulations to a likelihood: everything that the estimators have in common."""

from dataclasses import dataclass, field, replace
from itertools import product

import torch
from torch import Tensor

from torchdelfi.compression.compressor import Linearisation
from torchdelfi.core import limits, networks
from torchdelfi.core.errors import InputError
from torchdelfi.core.outliers import wild_rows
from torchdelfi.core.region import last_round
from torchdelfi.core.seeding import Random
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import finite_rows, log_mean_exp, quantile
from torchdelfi.estimators.counts import Counts, Levels, fit_counts
from torchdelfi.estimators.gmm import GMM, JointMixture
from torchdelfi.estimators.mdn import MDN
from torchdelfi.estimators.protocol import Density, Estimator, Examples, Fit
from torchdelfi.estimators.success import Success, fit_success
from torchdelfi.estimators.trend import Inputs, Trend, TrendFit, fit_trend
from torchdelfi.priors.prior import Prior

_DECADE = 10.0
# Networks are used where the trend misfits, and all of them start from it. This over the root of the number of
# simulations is the size of the error in ln P(summary) that their scatter does not show. It is empirical.
_SHARED_ERROR = 4.0


@storable("training")
@dataclass(frozen=True, eq=False)
class Training:
    """Simulations as an estimator gets them. A failed one has NaN in its summary."""

    theta: Tensor
    summary: Tensor
    round: Tensor  # 0 for draws from the prior

    def __len__(self) -> int:
        return len(self.theta)

    def __getitem__(self, rows: Tensor) -> "Training":
        return Training(self.theta[rows], self.summary[rows], self.round[rows])


@storable("warp")
@dataclass(frozen=True, eq=False)
class Warp:
    """asinh(summary / knee) where the knee is positive: a logarithm that allows zero."""

    knee: Tensor

    def __call__(self, summary: Tensor) -> tuple[Tensor, Tensor | float]:
        """The warped rows and the log-Jacobian."""
        warped = self.knee > 0
        if not warped.any():
            return summary, 0.0
        knee = torch.where(warped, self.knee, 1.0)
        log_jacobian = -torch.hypot(summary, knee)[:, warped].log().sum(1)
        return torch.where(warped, torch.asinh(summary / knee), summary), log_jacobian

    def inverse(self, values: Tensor) -> Tensor:
        return torch.where(self.knee > 0, self.knee * values.sinh(), values)


@storable("focused_density")
@dataclass(frozen=True, eq=False)
class FocusedDensity:
    """One density within an ellipsoid of parameters, and another outside it."""

    centre: Tensor
    whiten: Tensor  # maps the ellipsoid to the unit ball
    inner: Density
    outer: Density

    def contains(self, theta: Tensor) -> Tensor:
        return ((theta - self.centre) @ self.whiten.T).norm(dim=1) <= 1

    def log_prob(self, summary: Tensor, theta: Tensor) -> Tensor:
        inside, values = self.contains(theta), theta.new_empty(len(theta))
        for rows, density in ((inside, self.inner), (~inside, self.outer)):
            if rows.any():
                values[rows] = density.log_prob(summary[rows], theta[rows])
        return values

    def members(self, summary: Tensor, theta: Tensor) -> Tensor:
        inner, outer = self.inner.members(summary, theta), self.outer.members(summary, theta)
        return torch.where(self.contains(theta), inner, _cycled(outer, len(inner)))

    def sample(self, theta: Tensor, random: Random) -> Tensor:
        draws = self.inner.sample(theta, random), self.outer.sample(theta, random)
        return torch.where(self.contains(theta)[:, None], *draws)


def _cycled(members: Tensor, count: int) -> Tensor:
    return members[torch.arange(count, device=members.device) % len(members)]


@storable("likelihood")
@dataclass(frozen=True, eq=False)
class Likelihood:
    """P(success | theta) q(summary | theta, success), with the methods of a `Density`."""

    density: Density
    warp: Warp
    success: Success | None
    description: str
    curves: dict[str, list[float]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    error_scale: float = 1.0
    shared_error: float = 0.0  # of ln q: an allowance for the bias that all members have

    def log_prob(self, summary: Tensor, theta: Tensor) -> Tensor:
        values, log_jacobian = self.warp(summary)
        chance = 0.0 if self.success is None else log_mean_exp(self.success.members(theta))
        return self.density.log_prob(values, theta) + log_jacobian + chance

    def members(self, summary: Tensor, theta: Tensor) -> Tensor:
        values, log_jacobian = self.warp(summary)
        members = self.density.members(values, theta) + log_jacobian
        return members if self.success is None else members + _cycled(self.success.members(theta), len(members))

    def sample(self, theta: Tensor, random: Random) -> Tensor:
        return self.warp.inverse(self.density.sample(theta, random))

    def marginal_log_prob(self, summary: Tensor) -> float | None:
        """The evidence from a mixture of the summaries alone, which only the GMM has."""
        if not isinstance(self.density, JointMixture):
            return None
        values, log_jacobian = self.warp(summary[None])
        chance = 0.0 if self.success is None else self.success.members(summary[None])[0]
        return float(self.density.marginal.log_prob(values) + log_jacobian + chance)


@torch.no_grad()
def fit_likelihood(
    training: Training,
    prior: Prior,
    estimator: Estimator,
    fisher: Linearisation | None,
    random: Random,
    draft: bool = False,
) -> Likelihood:
    """Set failed and wild simulations aside, choose coordinates, fit the estimator, and model the failures."""
    finite = finite_rows(training.summary)
    if int(finite.sum()) < max(limits.FEWEST_SIMULATIONS, training.summary.shape[1] + 2):
        raise InputError(
            f"only {int(finite.sum())} of {len(training)} simulations can be fitted; at least "
            f"{max(limits.FEWEST_SIMULATIONS, training.summary.shape[1] + 2)} are needed"
        )
    summary, notes = training.summary.clone(), []
    steps = _steps(summary[finite])
    summary[finite] += steps * (random.uniform(int(finite.sum()), len(steps)) - 0.5)

    sound = finite.clone()
    sound[finite] = ~wild_rows(training.theta[finite], summary[finite])
    for attempt in range(4):
        warp, start = _best_coordinates(training.theta[sound], summary[sound], steps, prior, fisher, random)
        wild = wild_rows(training.theta[sound], start.residuals)
        if not wild.any() or attempt == 3:
            break
        sound[sound.clone()] = ~wild
    if not sound[finite].all():
        notes.append(f"{int((finite & ~sound).sum())} simulations lay far from all others, and count as failures.")

    theta, (values, log_jacobian) = training.theta[sound], warp(summary[sound])
    levels = Levels.of(training.summary[sound], steps) if isinstance(estimator, MDN) else None
    fit = levels and fit_counts(theta, training.summary[sound], levels, start.trend.inputs, random)
    if fit and fit.heldout is not None and networks.gains(fit.heldout, start.heldout + log_jacobian, 0.0):
        warp = Warp(0 * warp.knee)
    else:
        examples = Examples(theta, values, prior, start, draft)
        fit = _focused(estimator.fit(examples, random), examples, training.round[sound], estimator, random)
        if steps.any():
            notes.append(f"{int((steps > 0).sum())} summaries are discrete, and were spread evenly over their steps.")
    success = None
    if not sound.all():  # a joint density already follows the successes, and needs only their number
        inputs = None if isinstance(estimator, GMM) else Inputs.of(training.theta, start.trend.inputs.logarithmic)
        success = fit_success(training.theta, sound, inputs, random)
    near = fit.density.inner if isinstance(fit.density, FocusedDensity) else fit.density
    shared = 0.0 if isinstance(near, Trend | JointMixture | Counts) else _SHARED_ERROR / len(theta) ** 0.5
    return Likelihood(fit.density, warp, success, fit.description, fit.curves, tuple(notes), fit.error_scale, shared)


def _steps(summary: Tensor) -> Tensor:
    """The spacing of counts and other lattice values, on which a density could grow without limit; else zero."""
    gaps = summary.sort(0).values.diff(dim=0)
    distinct = (gaps > 1e-12 * summary.abs().median(0).values).sum(0)
    lattice = (distinct > 0) & (distinct < 0.5 * len(summary))
    steps = torch.where(gaps > 1e-12 * summary.abs().median(0).values, gaps, torch.nan).nanmedian(0).values
    return steps.where(lattice, 0.0)


def _best_coordinates(
    theta: Tensor, summary: Tensor, steps: Tensor, prior: Prior, fisher: Linearisation | None, random: Random
) -> tuple[Warp, TrendFit]:
    """Try logarithms of the positive parameters and summaries that span decades, and keep the likeliest trend."""
    wide = (prior.low.to(theta.device) >= 0) & (theta.amin(0) > 0) & _spans_decades(theta)
    knee = quantile(summary.abs(), 0.05).maximum(steps) * ((summary.amin(0) >= -0.5) & _spans_decades(summary.abs()))
    knee = knee * (summary.amin(0) >= -0.02 * summary.amax(0))
    logarithms = [wide & False, wide][: 1 + bool(wide.any())]
    options = []
    for logarithmic, warp in product(logarithms, [Warp(0 * knee), Warp(knee)][: 1 + bool(knee.any())]):
        values, log_jacobian = warp(summary)
        fit = fit_trend(theta, values, Inputs.of(theta, logarithmic), None if warp.knee.any() else fisher, random)
        options.append((float((fit.heldout + log_jacobian).mean()), warp, fit))
    return max(options, key=lambda option: option[0])[1:]


def _spans_decades(rows: Tensor) -> Tensor:
    low, middle, high = (quantile(rows, level) for level in (0.05, 0.5, 0.95))
    return (high > _DECADE * low) & (high > 2.5 * middle)


def _focused(fit: Fit, examples: Examples, rounds: Tensor, estimator: Estimator, random: Random) -> Fit:
    """Refit around the last round if that is a small part of the prior and a local fit predicts it better.

    A selection on theta leaves q(summary | theta) unbiased.
    """
    latest = last_round(examples.theta, rounds)
    if fit.heldout is None or latest is None:
        return fit
    region = FocusedDensity(latest[0], latest[1] / 2, fit.density, fit.density)
    inside = region.contains(examples.theta)
    if inside[rounds == 0].double().mean() > 0.2 or inside.sum() <= 2 * examples.summary.shape[1]:
        return fit
    theta, summary = examples.theta[inside], examples.summary[inside]
    start = fit_trend(theta, summary, Inputs.of(theta), None, random)
    local = estimator.fit(replace(examples, theta=theta, summary=summary, start=start), random)
    if local.heldout is None or not networks.gains(local.heldout, fit.heldout[inside]):
        return fit
    description = f"{local.description}, refitted to the {len(theta):,} simulations near the posterior"
    return replace(local, density=replace(region, inner=local.density), description=description, heldout=None)
