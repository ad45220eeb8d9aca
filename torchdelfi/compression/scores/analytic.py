"""Score compression (Alsing and Wandelt 2018), with derivatives from autograd.

For a score s with Fisher matrix F at the fiducial point θ*, and a prior of mean μ_P and precision P, the summaries are

    t = θ* + (F + P)⁻¹ [s + P (μ_P − θ*)].

The rows of t that belong to the inferred parameters are the nuisance-hardened score (Alsing and Wandelt 2019).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdelfi.compression.compressor import Compressor, Linearisation, Projection, RowFunction, Stage
from torchdelfi.core.errors import InputError
from torchdelfi.core.tensors import CPU, as_tensor, as_vector
from torchdelfi.features.function import UserFunction
from torchdelfi.priors.parameters import Parameters
from torchdelfi.simulation.inspection import code_digest
from torchdelfi.stats.linalg import cholesky, identity, inverse, principal_axes

_MOST_STEPS = 60  # of Fisher scoring, which usually settles within ten
_CURVATURE_DRAWS = 200  # from the prior, enough to find a few directions
_CURVATURE_SIGNAL = 0.3  # a direction is kept if the prior moves the data along it by this many sigma


@dataclass(frozen=True, eq=False)
class Setting:
    """What a compressor may use to build itself."""

    parameters: Parameters
    observed: Tensor | None  # in a row, and after the user's function if there is one
    device: torch.device
    read: Callable[[Any, str], Tensor] | None = None  # brings other simulations of the user's to such rows

    def moments(self) -> tuple[Tensor, Tensor]:
        mean, covariance = self.parameters.varied.moments
        return mean.to(self.device), covariance.to(self.device)

    def inside(self, theta: Tensor, margin: float = 1e-3) -> Tensor:
        """The nearest point that is `margin` prior widths within the bounds."""
        low, high = self.parameters.varied.low.to(theta), self.parameters.varied.high.to(theta)
        gap = margin * torch.minimum(self.moments()[1].diagonal().sqrt(), high - low)
        return theta.clamp(low + gap, high - gap)

    def fiducial(self, given: Any) -> Tensor:
        """The varied parameters of a whole vector, or the prior's centre if none is given."""
        whole, varied = self.parameters.whole, self.parameters.varied
        if given is None:
            return self.inside(self.moments()[0], 0.1)
        point = as_vector(whole.by_name(given, "the fiducial point"), "the fiducial point", len(whole), self.device)
        return point[whole.index(varied.names)]


@dataclass(frozen=True, eq=False)
class FiducialScore:
    """A stage that gives the score, and after it any further summaries of unit variance."""

    fiducial: Tensor
    stage: Stage
    fisher: Tensor
    further: int = 0

    def estimate(self, setting: Setting) -> Projection:
        """The map from the score to t, for all varied parameters."""
        mean, covariance = setting.moments()
        precision = inverse(covariance)
        gain = inverse(self.fisher + precision)
        return Projection(0 * mean, gain, self.fiducial + gain @ precision @ (mean - self.fiducial))

    def next_fiducial(self, setting: Setting) -> Tensor:
        assert setting.observed is not None
        return self.estimate(setting)(self.stage(setting.observed[None]))[0]

    def compressor(self, setting: Setting, description: str) -> Compressor:
        if not self.fisher.isfinite().all():
            raise InputError(f"the Fisher matrix is not finite at the fiducial point {self.fiducial.tolist()}")
        varied, estimate = setting.parameters.varied, self.estimate(setting)
        at, unit = varied.index(setting.parameters.inferred.names), identity(self.further, self.fisher)
        matrix = torch.block_diag(estimate.matrix[:, at], unit)
        offset = torch.cat([estimate.offset[at], unit.new_zeros(self.further)])
        covariance = matrix.T @ torch.block_diag(self.fisher, unit) @ matrix
        fisher = Linearisation(varied.names, self.fiducial, offset, matrix[: len(varied)].T @ self.fisher, covariance)
        if setting.parameters.nuisances is not None:
            description += f", hardened against {', '.join(setting.parameters.nuisances.names)}"
        stages = self.stage, Projection(matrix.new_zeros(len(matrix)), matrix, offset)
        return Compressor(description, stages, fisher, device=setting.device)


def gaussian_score(
    fiducial: Tensor, mean: Tensor, slope: Tensor, solve: Callable[[Tensor], Tensor], covariance_slopes: Tensor | None
) -> FiducialScore:
    """From μ, ∇μ of shape (data, parameters), a function that applies C⁻¹, and ∇C of shape (parameters, data, data)."""
    weights = solve(slope)
    fisher, offset, quadratic = slope.T @ weights, torch.zeros_like(fiducial), None
    if covariance_slopes is not None:
        ratios = torch.stack([solve(derivative) for derivative in covariance_slopes])
        quadratic = 0.5 * torch.stack([solve(ratio.T) for ratio in ratios])
        offset = -0.5 * ratios.diagonal(dim1=1, dim2=2).sum(1)
        fisher = fisher + 0.5 * ratios.flatten(1) @ ratios.mT.flatten(1).T
    return FiducialScore(fiducial, Projection(mean, weights, offset, quadratic), (fisher + fisher.T) / 2)


def fisher_scoring(score_at: Callable[[Tensor], FiducialScore], setting: Setting, fiducial: Any) -> FiducialScore:
    """The score at `fiducial`. With none, at the fixed point of θ* ← t(observed) within the prior's bounds."""
    score = score_at(setting.fiducial(fiducial))
    if fiducial is not None or setting.observed is None:
        return score
    rate, last = 1.0, torch.inf
    for _ in range(_MOST_STEPS):
        step = setting.inside(score.next_fiducial(setting)) - score.fiducial
        length = float((step / score.estimate(setting).matrix.diagonal().sqrt()).abs().max())
        if not length > 1e-7:
            break
        rate, last = rate if length < last else rate / 2, length
        score = score_at(score.fiducial + rate * step)
    return score


def on_either_device(function: Callable[..., Any], *arguments: Tensor) -> Any:
    """A user's function gets tensors on the CPU, or on the arguments' GPU if that is where its constants are.

    The result is on the arguments' device either way, and autograd follows the moves.
    """
    device = arguments[0].device
    try:
        value = function(*(argument.cpu() for argument in arguments))
    except RuntimeError:
        if device == CPU:
            raise
        value = function(*arguments)
    return value.to(device) if isinstance(value, Tensor) else value


@torch.enable_grad()
def derivatives(function: Callable[[Tensor], Any], theta: Tensor, what: str) -> tuple[Tensor, Tensor]:
    """A function's value, and its derivative along each parameter. Two backward passes stand in for forward mode."""
    theta = theta.clone().requires_grad_()
    try:
        value = function(theta)
    except (RuntimeError, TypeError) as error:
        raise InputError(f"{what} must be a differentiable function of a float64 tensor; it raised: {error}") from error
    if not isinstance(value, Tensor):
        raise InputError(f"{what} must return a tensor that autograd can follow, got {type(value).__name__}")
    if not value.requires_grad:
        return value.double(), value.new_zeros(len(theta), *value.shape).double()
    dummy = torch.zeros_like(value, requires_grad=True)
    (pulled,) = torch.autograd.grad(value, theta, dummy, create_graph=True)
    slopes = [torch.autograd.grad(entry, dummy, retain_graph=True, materialize_grads=True)[0] for entry in pulled]
    return value.detach().double(), torch.stack(slopes).double()


@dataclass(frozen=True, eq=False)
class GaussianScore:
    """The score of an approximate Gaussian likelihood, which costs no simulations. Pass it as `compressor=`.

    Args:
        mean: a torch function from the whole parameter vector, of shape (parameters,), to the expected data.
        covariance: a matrix of shape (values, values), a vector of variances, or a torch function that gives either.
        fiducial: the parameters at which the score is taken. By default Fisher scoring finds them from the observation.
        curvature: whether to add a summary for each further direction along which the mean moves over the prior, which
            keeps the information that one score loses on a curved degeneracy.

    Examples:
        >>> times = torch.linspace(0, 1, 50)
        >>> score = GaussianScore(lambda theta: theta[0] + theta[1] * times, covariance=torch.full((50,), 0.1**2))
    """

    mean: Callable[[Tensor], Tensor]
    covariance: Any
    fiducial: Any = None
    curvature: bool = False

    def build(self, setting: Setting) -> Compressor:
        constant = None if callable(self.covariance) else self._factor(self.covariance, setting)
        score = fisher_scoring(partial(self._score, setting, constant), setting, self.fiducial)
        description, widening = "the score of a Gaussian likelihood", None
        factor = constant
        if factor is None:
            factor = self._factor(
                on_either_device(self.covariance, setting.parameters.complete(score.fiducial)), setting
            )
        if self.curvature:
            score = self._with_curvature(score, factor, setting)
            description += f" with {score.further} directions of curvature" * bool(score.further)
        if constant is not None:
            widening = self._widening(score, constant, setting)
        return replace(score.compressor(setting, description), widening=widening)

    def _factor(self, covariance: Any, setting: Setting) -> Tensor:
        matrix = _square(as_tensor(covariance, "the covariance", setting.device).detach())
        if matrix.shape != (len(matrix),) * 2 or not matrix.isfinite().all():
            raise InputError(f"the covariance must be a finite square matrix, got shape {tuple(matrix.shape)}")
        return cholesky(matrix)

    def _slope(self, theta: Tensor, setting: Setting) -> tuple[Tensor, Tensor]:
        mean, slope = derivatives(
            lambda varied: on_either_device(self.mean, setting.parameters.complete(varied)), theta, "the mean"
        )
        return mean.flatten(), slope.flatten(1).T

    def _score(self, setting: Setting, factor: Tensor | None, theta: Tensor) -> FiducialScore:
        (mean, slope), slopes = self._slope(theta, setting), None
        if factor is None:
            complete = setting.parameters.complete
            matrix, slopes = derivatives(
                lambda v: _square(on_either_device(self.covariance, complete(v))), theta, "the covariance"
            )
            factor = self._factor(matrix, setting)
        if len(factor) != len(mean):
            raise InputError(f"the mean has {len(mean)} values, but the covariance has {len(factor)} rows")
        return gaussian_score(theta, mean, slope, partial(torch.cholesky_solve, input2=factor), slopes)

    def _with_curvature(self, score: FiducialScore, factor: Tensor, setting: Setting) -> FiducialScore:
        stage = score.stage
        assert isinstance(stage, Projection)
        draws = setting.parameters.complete(setting.parameters.varied.sample((_CURVATURE_DRAWS,), seed=0))
        moves = (
            torch.stack([on_either_device(self.mean, theta).flatten() for theta in draws.to(setting.device)])
            - stage.centre
        )
        moves = torch.linalg.solve_triangular(factor, moves.detach().T, upper=False).T.nan_to_num()
        known = _span(factor.T @ stage.matrix)
        values, axes = principal_axes(moves - moves @ known @ known.T)
        axes = axes[:, values > _CURVATURE_DRAWS * _CURVATURE_SIGNAL**2][:, : len(score.fiducial)]
        axes = axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()
        matrix = torch.cat([stage.matrix, torch.linalg.solve_triangular(factor.T, axes, upper=True)], 1)
        stage = replace(stage, matrix=matrix, offset=torch.cat([stage.offset, axes.new_zeros(axes.shape[1])]))
        return replace(score, stage=stage, further=axes.shape[1])

    def _widening(self, score: FiducialScore, factor: Tensor, setting: Setting) -> float:
        """Compare Fisher forecasts from the summaries and from all data, one sigma along each posterior axis."""
        assert isinstance(score.stage, Projection)
        kept, precision = _span(factor.T @ score.stage.matrix), inverse(setting.moments()[1])
        ratios = []
        for axis in cholesky(score.estimate(setting).matrix).T:
            for point in (score.fiducial - axis, score.fiducial + axis):
                slope = self._slope(setting.inside(point), setting)[1]
                slope = torch.linalg.solve_triangular(factor, slope, upper=False)
                whole, part = (inverse(s.T @ s + precision).diagonal() for s in (slope, kept.T @ slope))
                ratios.append((part / whole).sqrt().max())
        return float(torch.stack(ratios).max()) - 1


def _square(covariance: Tensor) -> Tensor:
    return torch.diag(covariance.reshape(-1)) if covariance.ndim < 2 else covariance


def _span(columns: Tensor) -> Tensor:
    return principal_axes((columns / columns.norm(dim=0).clamp_min(1e-300)).T)[1]


@dataclass(frozen=True, eq=False)
class LikelihoodScore:
    """The score of any approximate likelihood. Pass it as `compressor=`, with an observation.

    Its negative Hessian at the observation stands in for the Fisher matrix.

    Args:
        log_likelihood: a function of theta, of shape (parameters,), and flat data, that torch can differentiate twice.
        fiducial: as in `GaussianScore`.

    Examples:
        >>> score = LikelihoodScore(lambda theta, counts: torch.distributions.Poisson(theta[0]).log_prob(counts).sum())
    """

    log_likelihood: Callable[[Tensor, Tensor], Tensor]
    fiducial: Any = None

    def build(self, setting: Setting) -> Compressor:
        if setting.observed is None:
            raise InputError("a LikelihoodScore needs the observation; pass observed=")
        score = fisher_scoring(partial(self._score, setting), setting, self.fiducial)
        return replace(score.compressor(setting, "the score of a log-likelihood"), fisher=None)

    def gradient(self, whole: Tensor, varied: list[int], data: np.ndarray) -> Tensor:
        with torch.enable_grad():
            theta = whole.clone().requires_grad_()
            value = on_either_device(self.log_likelihood, theta, torch.from_numpy(data).to(whole))
            return torch.autograd.grad(value.sum(), theta)[0][varied]

    def _score(self, setting: Setting, theta: Tensor) -> FiducialScore:
        parameters, observed = setting.parameters, setting.observed
        assert observed is not None

        def gradient(varied: Tensor) -> Tensor:
            value = on_either_device(self.log_likelihood, parameters.complete(varied), observed).sum()
            return torch.autograd.grad(value, varied, create_graph=True)[0]

        scale = setting.moments()[1].diagonal().sqrt()
        values, vectors = torch.linalg.eigh(derivatives(gradient, theta, "the log-likelihood")[1] * scale.outer(scale))
        fisher = (vectors * values.abs()) @ vectors.T / scale.outer(scale)  # positive even far from the peak
        point = parameters.complete(theta), parameters.whole.index(parameters.varied.names)
        name, code = "LikelihoodScore(log_likelihood)", code_digest(self.log_likelihood)
        function = UserFunction(name, code, function=partial(self.gradient, *point))
        return FiducialScore(theta, RowFunction(name, code, point=point, function=function), fisher)
