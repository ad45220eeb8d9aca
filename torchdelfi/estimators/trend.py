"""The Gaussian first answer for q(summary | theta): a sparse polynomial mean and one covariance."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdelfi.compression.compressor import Linearisation
from torchdelfi.core.groups import inflation
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Context, Rows
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import in_chunks
from torchdelfi.priors.prior import Prior
from torchdelfi.stats import polynomial
from torchdelfi.stats.coordinates import logarithms, on_circles
from torchdelfi.stats.covariance_shrinkage import ledoit_wolf
from torchdelfi.stats.densities import standard_normal_log_prob
from torchdelfi.stats.linalg import cholesky, identity, log_diagonal, whitening
from torchdelfi.stats.moments import covariance, spread, z_scores
from torchdelfi.stats.regression import with_constant

MEMBERS = 24  # draws of the fit's error, which give its size to about 15%
_ERROR_COLUMNS = 48  # give the variance of that error to 20%, at a small cost for each evaluation
_RIDGE = 0.3  # the least eigenvalue of the parameters' correlations, below which they are no longer taken one by one
_LEAST_NOISE = 1e-9  # of a summary's spread, so that a noiseless simulator still has a density


@storable("inputs")
@dataclass(frozen=True, eq=False)
class Inputs:
    """Maps the simulated range of each parameter, or of its logarithm, to [-1, 1]. An angle gives two inputs."""

    logarithmic: Tensor
    centre: Tensor
    scale: Tensor
    periods: Tensor | None = None
    whiten: Tensor | None = None  # mixes them first

    @classmethod
    def of(cls, theta: Tensor, logarithmic: Tensor, periods: Tensor | None) -> "Inputs":
        periods = periods.to(theta) if periods is not None and periods.any() else None
        return cls(logarithmic, theta.new_zeros(()), theta.new_ones(()), periods).spanning(theta)

    @classmethod
    def options(cls, theta: Tensor, prior: Prior, candidates: Tensor) -> list["Inputs"]:
        """Return the plain inputs, and those with logarithms of the `candidates` that the prior keeps positive."""
        periods = prior.periods.to(theta)
        chosen = candidates & (prior.low.to(theta) >= 0) & (periods == 0)
        masks = [torch.zeros_like(chosen), chosen] if chosen.any() else [chosen]
        return [cls.of(theta, mask, periods) for mask in masks]

    def __call__(self, theta: Tensor) -> Tensor:
        theta = logarithms(theta, self.logarithmic)
        theta = theta if self.periods is None else on_circles(theta, self.periods)
        return ((theta if self.whiten is None else theta @ self.whiten.T) - self.centre) / self.scale

    def decorrelated(self, theta: Tensor) -> "Inputs":
        """Along and across a ridge, if the simulations lie on one. No single term would show a slope across it."""
        values = self(theta) * self.scale
        if self.periods is not None or torch.linalg.eigvalsh(covariance(z_scores(values)))[0] > _RIDGE:
            return self
        return replace(self, whiten=whitening(covariance(values))).spanning(theta)

    def spanning(self, theta: Tensor) -> "Inputs":
        low, high = replace(self, centre=theta.new_zeros(()), scale=theta.new_ones(()))(theta).aminmax(dim=0)
        return replace(self, centre=(low + high) / 2, scale=torch.where(high > low, (high - low) / 2, 1.0))


@storable("trend")
@dataclass(frozen=True, eq=False)
class Trend:
    """A Gaussian likelihood. Index 0 of the last two fields is the fit; the rest are draws of its error."""

    inputs: Inputs
    exponents: Tensor
    origin: Tensor
    coefficients: Tensor  # (1 + members, terms, summaries)
    whiten: Tensor  # (1 + members, summaries, summaries)
    uncertainty: Tensor | None = None  # (terms, any): the terms times this have the length of the mean's error
    # In variances of the noise; a corner with no simulations must not come to fit any observation.
    most_uncertain: float = 3.0

    def terms(self, theta: Tensor) -> Tensor:
        return polynomial.features(self.inputs(theta), self.exponents)

    def mean(self, terms: Tensor) -> Tensor:
        return self.origin + terms @ self.coefficients[0]

    def log_prob(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        terms = self.terms(theta)
        widening = self.widening(terms)
        return self.residual_log_prob((summary - self.mean(terms)) / widening) - len(self.origin) * widening[:, 0].log()

    def widening(self, terms: Tensor) -> Tensor:
        """The scatter of a new simulation about the fitted mean, over that about the true one."""
        if self.uncertainty is None:
            return torch.ones_like(terms[:, :1])
        return (1 + (terms @ self.uncertainty).square().sum(1, keepdim=True).clamp_max(self.most_uncertain)).sqrt()

    def residual_log_prob(self, residuals: Tensor) -> Tensor:
        return standard_normal_log_prob(residuals @ self.whiten[0].T) + log_diagonal(self.whiten[0])

    def members(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        terms = self.terms(theta)
        widening = self.widening(terms)
        z = (summary - self.origin - terms @ self.coefficients[1:]) @ self.whiten[1:].mT / widening
        volume = log_diagonal(self.whiten[1:])[:, None] - len(self.origin) * widening[:, 0].log()
        return standard_normal_log_prob(z) + volume

    def sample(self, theta: Tensor, random: Random, context: Context | None = None) -> Tensor:
        terms, noise = self.terms(theta), random.normal(len(self.origin), len(theta))
        noise = torch.linalg.solve_triangular(self.whiten[0], noise, upper=False).T
        return self.mean(terms) + self.widening(terms) * noise


@dataclass(frozen=True, eq=False)
class TrendFit(Rows):
    """A fitted trend, with the residuals of its simulations."""

    BY_ROW = ("residuals", "optimism")

    trend: Trend
    residuals: Tensor
    optimism: Tensor  # what each row's log-likelihood owes to its being in the fit

    @property
    def heldout(self) -> Tensor:
        return self.trend.residual_log_prob(self.residuals) - self.optimism


def fisher_start(fisher: Linearisation | None, inputs: Inputs, origin: Tensor, scale: Tensor) -> Tensor | None:
    """Return the Fisher prediction of (summary − origin) / scale, as coefficients (1 + parameters, summaries).

    None if there is no prediction, or if it is not linear in the inputs.
    """
    if fisher is None or inputs.logarithmic.any() or inputs.periods is not None:
        return None
    return torch.cat([fisher.mean(inputs.centre[None]) - origin, (fisher.slope * inputs.scale).T]) / scale


def fit_trend(
    theta: Tensor, summary: Tensor, groups: Tensor, inputs: Inputs, fisher: Linearisation | None, random: Random
) -> TrendFit:
    """Fit what the Fisher prediction, if there is one, leaves over.

    Terms are chosen in two frames: summary by summary, and in whitened directions ordered by how much signal they
    carry. The first suits summaries that each depend on few parameters, the second those that share one curvature.
    """
    x, origin, scale = inputs(theta), summary.mean(0), spread(summary)
    y = (summary - origin) / scale
    if (start := fisher_start(fisher, inputs, origin, scale)) is None:
        start = x.new_zeros(1 + x.shape[1], y.shape[1])
    targets = y - with_constant(x) @ start
    fit = _Regression(x, theta.shape[1], targets, groups, identity(y.shape[1], y))
    if y.shape[1] > 1:
        whiten = whitening(fit.covariance)
        signal = (targets - fit.residuals) @ whiten.T
        rotated = _Regression(
            x, theta.shape[1], targets, groups, torch.linalg.eigh(signal.T @ signal).eigenvectors.T @ whiten
        )
        fit = min(fit, rotated, key=lambda regression: regression.cost)

    anchors = [torch.diag(fit.covariance.diagonal())]
    anchors += [] if fisher is None else [fisher.covariance / scale.outer(scale)]
    covariance, kept = ledoit_wolf(fit.covariance, fit.residuals, fit.independent, anchors)
    coefficients = fit.coefficients + torch.cat([torch.zeros_like(fit.coefficients)[None], fit.errors(random)])
    noise = random.normal(MEMBERS, *covariance.shape) * math.sqrt(max(kept, 0.25) / (2 * fit.independent))
    factor = cholesky(covariance)
    covariances = torch.cat([covariance[None], factor @ torch.linalg.matrix_exp(noise + noise.mT) @ factor.T])

    exponents, place = torch.cat([fit.exponents, polynomial.linear_terms(x)]).unique(dim=0, return_inverse=True)
    merged = y.new_zeros(1 + MEMBERS, len(exponents), y.shape[1])
    merged.index_add_(1, place, torch.cat([coefficients, start.expand(1 + MEMBERS, -1, -1)], 1))
    errors = ((merged[1:] - merged[0]) @ whitening(covariance).T).transpose(0, 1).flatten(1)
    if errors.shape[1] > _ERROR_COLUMNS:  # random combinations of the columns have the same mean square
        errors = errors @ random.normal(errors.shape[1], _ERROR_COLUMNS) / math.sqrt(errors.shape[1])
    uncertainty = errors / math.sqrt(errors.shape[1])
    trend = Trend(inputs, exponents, origin, merged * scale, whitening(covariances) / scale, uncertainty)
    size = y.shape[1]
    optimism = (fit.leverage / (1 - fit.leverage)).sum(1) + kept * size * (size + 1) / (2 * fit.independent)
    return TrendFit(trend, summary - in_chunks(lambda rows: trend.mean(trend.terms(rows)), theta), optimism)


class _Regression:
    """Sparse regression of the combinations `frame · targets`, reported for the targets themselves."""

    def __init__(self, x: Tensor, parameters: int, targets: Tensor, groups: Tensor, frame: Tensor) -> None:
        framed, self._back = targets @ frame.T, torch.linalg.inv(frame)
        selection = polynomial.select(x, parameters, framed, groups)
        self._fit, self._x, self._selection = polynomial.PolynomialFit(x, selection, framed), x, selection
        self.exponents, self._groups, coefficients = selection.exponents, groups, self._fit.coefficients
        # Rows that share their noise pull the fit together, and count as fewer.
        shared = inflation(self._fit.residuals, groups)
        self.leverage, self.independent = (self._fit.leverage() * shared).clamp_max(0.99), len(x) / float(shared.mean())
        self._residuals = self._fit.residuals.div_((1 - self.leverage).sqrt())
        self.coefficients, self.residuals = coefficients @ self._back.T, self._residuals @ self._back.T
        self.covariance = self.residuals.T @ self.residuals / len(x) + _LEAST_NOISE**2 * identity(len(frame), x)
        self.cost = float(self.independent * log_diagonal(cholesky(self.covariance)) + selection.used.sum())

    def errors(self, random: Random) -> Tensor:
        """A curvature that one output has may be too faint to be chosen for another, so all get its error."""
        curved = self.exponents.sum(1) > 1
        fuller = replace(self._selection, used=self._selection.used | curved)
        fit = self._fit if not curved.any() else polynomial.PolynomialFit(self._x, fuller, self._residuals)
        return fit.errors(self._residuals, self._groups, MEMBERS, random) @ self._back.T
