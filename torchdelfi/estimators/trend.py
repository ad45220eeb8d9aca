"""The trend: a Gaussian q(summary | theta) with a sparse polynomial mean and a constant covariance.

It is the baseline from which the networks start.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdelfi.compression.compressor import Linearisation
from torchdelfi.core.groups import inflation
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Context, Rows
from torchdelfi.core.state import storable, to_device
from torchdelfi.core.tensors import in_chunks
from torchdelfi.priors.prior import Prior
from torchdelfi.stats import polynomial
from torchdelfi.stats.coordinates import Categories, logarithms, on_circles, with_indicators
from torchdelfi.stats.covariance_shrinkage import ledoit_wolf
from torchdelfi.stats.densities import standard_normal_log_prob
from torchdelfi.stats.linalg import cholesky, identity, log_diagonal, whitening
from torchdelfi.stats.moments import covariance, spread, z_scores
from torchdelfi.stats.regression import with_constant

MEMBERS = 24  # draws of the fit's error, which give its size to about 15%
_ERROR_COLUMNS = 48  # of `Trend.uncertainty`, which give the error's variance to 20% and are quick to evaluate
_RIDGE = 0.3  # the parameters are decorrelated if their correlation matrix has an eigenvalue below this
_LEAST_NOISE = 1e-9  # of a summary's spread, so that a noiseless simulator still has a density


@storable("inputs")
@dataclass(frozen=True, eq=False)
class Inputs:
    """The scaling of parameters for a regression, which maps each one's simulated range to [-1, 1].

    An angle gives two inputs: its cosine in its own place, and its sine at the end. A category gives indicators.

    Attributes:
        logarithmic: a mask (parameters,) of those that are log-transformed first.
        centre, scale: the midpoint and the half-width of each input's range, of shape (inputs,).
        periods: each parameter's period, or zero if it is no angle. None if there are no angles.
        whiten: a matrix that decorrelates the inputs before they are centred and scaled, if they need one.
        categories: the place and the values of each categorical parameter.
    """

    logarithmic: Tensor
    centre: Tensor
    scale: Tensor
    periods: Tensor | None = None
    whiten: Tensor | None = None
    categories: Categories = ()

    @classmethod
    def of(cls, theta: Tensor, logarithmic: Tensor, prior: Prior | None) -> "Inputs":
        """Return the scaling that spans `theta` (rows, parameters), with any angles and categories of its `prior`."""
        periods = prior.periods.to(theta) if prior and prior.periodic else None
        categories = to_device(prior.categories, theta.device) if prior else ()
        return cls(logarithmic, theta.new_zeros(()), theta.new_ones(()), periods, None, categories).spanning(theta)

    @classmethod
    def options(cls, theta: Tensor, prior: Prior, candidates: Tensor) -> list["Inputs"]:
        """Return the scalings to compare: the plain one and, if any parameter qualifies, one with logarithms.

        Args:
            theta: the simulated parameters, of shape (rows, parameters).
            prior: gives their bounds and periods.
            candidates: a mask (parameters,) of those to log-transform, if the prior keeps them positive and they are
                no angles.
        """
        periods = prior.periods.to(theta)
        chosen = candidates & (prior.low.to(theta) >= 0) & (periods == 0)
        masks = [torch.zeros_like(chosen), chosen] if chosen.any() else [chosen]
        return [cls.of(theta, mask, prior) for mask in masks]

    def __call__(self, theta: Tensor) -> Tensor:
        """Return the scaled inputs (rows, inputs) for `theta` (rows, parameters)."""
        x = logarithms(theta, self.logarithmic)
        x = with_indicators(x if self.periods is None else on_circles(x, self.periods), theta, self.categories)
        return ((x if self.whiten is None else x @ self.whiten.T) - self.centre) / self.scale

    @property
    def is_plain(self) -> bool:
        """Whether each parameter gives one input, as it is neither an angle nor a category."""
        return self.periods is None and not self.categories

    def decorrelated(self, theta: Tensor) -> "Inputs":
        """Return a scaling that also whitens the inputs, if the simulations lie on a ridge and the scaling `is_plain`.

        Without that, no single polynomial term would show a slope across the ridge.
        """
        values = self(theta) * self.scale
        if not self.is_plain or torch.linalg.eigvalsh(covariance(z_scores(values)))[0] > _RIDGE:
            return self
        return replace(self, whiten=whitening(covariance(values))).spanning(theta)

    def spanning(self, theta: Tensor) -> "Inputs":
        """Return a copy whose centre and scale map the range of `theta` to [-1, 1]."""
        low, high = replace(self, centre=theta.new_zeros(()), scale=theta.new_ones(()))(theta).aminmax(dim=0)
        return replace(self, centre=(low + high) / 2, scale=torch.where(high > low, (high - low) / 2, 1.0))


@storable("trend")
@dataclass(frozen=True, eq=False)
class Trend:
    """A Gaussian likelihood with a polynomial mean, whose covariance is widened by the uncertainty of that mean.

    Index 0 of `coefficients` and of `whiten` is the fit. The rest are the members: draws from its sampling
    distribution.

    Attributes:
        inputs: scales the parameters.
        exponents: the powers of the inputs in each term, of shape (terms, inputs).
        origin: the offset of the summaries, of shape (summaries,).
        coefficients: of shape (1 + members, terms, summaries).
        whiten: the inverse Cholesky factors of the covariance, of shape (1 + members, summaries, summaries).
        uncertainty: of shape (terms, any). The norm of a row's terms times this is the standard error of its mean, in
            standard deviations of the noise.
        most_uncertain: the cap on the square of that error. Without it, a corner with no simulations would come to fit
            any observation.
    """

    inputs: Inputs
    exponents: Tensor
    origin: Tensor
    coefficients: Tensor
    whiten: Tensor
    uncertainty: Tensor | None = None
    most_uncertain: float = 3.0

    def terms(self, theta: Tensor) -> Tensor:
        """Return the polynomial features, of shape (rows, terms)."""
        return polynomial.features(self.inputs(theta), self.exponents)

    def mean(self, terms: Tensor) -> Tensor:
        """Return the fitted mean (rows, summaries), given the polynomial features (rows, terms)."""
        return self.origin + terms @ self.coefficients[0]

    def log_prob(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the predictive log density (rows,), which allows for the uncertainty of the mean."""
        terms = self.terms(theta)
        widening = self.widening(terms)
        return self.residual_log_prob((summary - self.mean(terms)) / widening) - len(self.origin) * widening[:, 0].log()

    def widening(self, terms: Tensor) -> Tensor:
        """Return the ratio (rows, 1) of the predictive standard deviation to that of the noise alone."""
        if self.uncertainty is None:
            return torch.ones_like(terms[:, :1])
        return (1 + (terms @ self.uncertainty).square().sum(1, keepdim=True).clamp_max(self.most_uncertain)).sqrt()

    def residual_log_prob(self, residuals: Tensor) -> Tensor:
        """Return the log density (rows,) of residuals (rows, summaries) under the fitted covariance, not widened."""
        return standard_normal_log_prob(residuals @ self.whiten[0].T) + log_diagonal(self.whiten[0])

    def members(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the log densities (members, rows) under each draw of the coefficients and the covariance."""
        terms = self.terms(theta)
        widening = self.widening(terms)
        z = (summary - self.origin - terms @ self.coefficients[1:]) @ self.whiten[1:].mT / widening
        volume = log_diagonal(self.whiten[1:])[:, None] - len(self.origin) * widening[:, 0].log()
        return standard_normal_log_prob(z) + volume

    def sample(self, theta: Tensor, random: Random, context: Context | None = None) -> Tensor:
        """Draw one vector of summaries for each row of `theta` from the predictive distribution."""
        terms, noise = self.terms(theta), random.normal(len(self.origin), len(theta))
        noise = torch.linalg.solve_triangular(self.whiten[0], noise, upper=False).T
        return self.mean(terms) + self.widening(terms) * noise


@dataclass(frozen=True, eq=False)
class TrendFit(Rows):
    """A fitted trend, with the residuals of its simulations.

    Attributes:
        trend: the fitted density.
        residuals: of shape (rows, summaries).
        optimism: the expected excess of each row's in-sample log-likelihood over a held-out one, of shape (rows,).
    """

    BY_ROW = ("residuals", "optimism")

    trend: Trend
    residuals: Tensor
    optimism: Tensor

    @property
    def heldout(self) -> Tensor:
        """Estimate each row's held-out log-likelihood, as its in-sample value less the optimism."""
        return self.trend.residual_log_prob(self.residuals) - self.optimism


def fisher_start(fisher: Linearisation | None, inputs: Inputs, origin: Tensor, scale: Tensor) -> Tensor | None:
    """Return the Fisher prediction of (summary − origin) / scale, as coefficients (1 + parameters, summaries).

    None if there is no prediction, or if it is not linear in the inputs.
    """
    if fisher is None or inputs.logarithmic.any() or not inputs.is_plain:
        return None
    return torch.cat([fisher.mean(inputs.centre[None]) - origin, (fisher.slope * inputs.scale).T]) / scale


def fit_trend(
    theta: Tensor,
    summary: Tensor,
    groups: Tensor,
    inputs: Inputs,
    fisher: Linearisation | None,
    random: Random,
    rotates: bool = True,
) -> TrendFit:
    """Fit a sparse polynomial mean by least squares, and a covariance with Ledoit-Wolf shrinkage.

    Terms are selected in two bases, and the fit with the better penalised likelihood is kept: summary by summary, and
    in whitened directions ordered by how much signal they carry. The first suits summaries that each depend on few
    parameters, the second those that share one curvature.

    Args:
        theta: of shape (rows, parameters).
        summary: of shape (rows, summaries).
        groups: of shape (rows,), the same number for rows that share their noise.
        inputs: scales the parameters.
        fisher: the compressor's prediction, if any. The polynomial is fitted to the residuals from its mean, if that is
            linear in the inputs, and its covariance is a candidate target of the shrinkage.
        random: draws the members.
        rotates: whether the second basis is tried. In residuals with no signal left, it would pick out the noise.
    """
    x, origin, scale = inputs(theta), summary.mean(0), spread(summary)
    y = (summary - origin) / scale
    if (start := fisher_start(fisher, inputs, origin, scale)) is None:
        start = x.new_zeros(1 + x.shape[1], y.shape[1])
    targets = y - with_constant(x) @ start
    fit = _Regression(x, theta.shape[1], targets, groups, identity(y.shape[1], y))
    if y.shape[1] > 1 and rotates:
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
    """A sparse polynomial regression of the combinations `frame · targets`, transformed back to the targets."""

    def __init__(self, x: Tensor, parameters: int, targets: Tensor, groups: Tensor, frame: Tensor) -> None:
        framed, self._back = targets @ frame.T, torch.linalg.inv(frame)
        selection = polynomial.select(x, parameters, framed, groups)
        self._fit, self._x, self._selection = polynomial.PolynomialFit(x, selection, framed), x, selection
        self.exponents, self._groups, coefficients = selection.exponents, groups, self._fit.coefficients
        # Rows that share their noise have more leverage, and a smaller effective sample size.
        shared = inflation(self._fit.residuals, groups)
        self.leverage, self.independent = (self._fit.leverage() * shared).clamp_max(0.99), len(x) / float(shared.mean())
        self._residuals = self._fit.residuals.div_((1 - self.leverage).sqrt())
        self.coefficients, self.residuals = coefficients @ self._back.T, self._residuals @ self._back.T
        self.covariance = self.residuals.T @ self.residuals / len(x) + _LEAST_NOISE**2 * identity(len(frame), x)
        self.cost = float(self.independent * log_diagonal(cholesky(self.covariance)) + selection.used.sum())

    def errors(self, random: Random) -> Tensor:
        """Return wild-bootstrap draws of the coefficients' error, of shape (members, terms, summaries).

        A non-linear term that one output has may be too faint to be selected for another, so all outputs get its error.
        """
        curved = self.exponents.sum(1) > 1
        fuller = replace(self._selection, used=self._selection.used | curved)
        fit = self._fit if not curved.any() else polynomial.PolynomialFit(self._x, fuller, self._residuals)
        return fit.errors(self._residuals, self._groups, MEMBERS, random) @ self._back.T
