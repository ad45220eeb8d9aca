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

_MOST_STEPS = 60  # the most steps of Fisher scoring, which usually converges within ten
_CURVATURE_DRAWS = 200  # draws from the prior, enough to find a few directions of curvature
_CURVATURE_SIGNAL = 0.3  # a direction is kept if the prior moves the data along it by this many sigma


@dataclass(frozen=True, eq=False)
class Setting:
    """The information available for building a score compressor.

    Attributes:
        parameters: the prior, with the role of each parameter.
        observed: the flattened observation, after the user's function if there is one.
        device: on which the score is built.
        read: converts further simulations from the user to rows of that form. Its second argument names them in errors.
    """

    parameters: Parameters
    observed: Tensor | None
    device: torch.device
    read: Callable[[Any, str], Tensor] | None = None

    def moments(self) -> tuple[Tensor, Tensor]:
        """Return the prior mean and covariance of the varied parameters, on the device."""
        mean, covariance = self.parameters.varied.moments
        return mean.to(self.device), covariance.to(self.device)

    def inside(self, theta: Tensor, margin: float = 1e-3) -> Tensor:
        """Clamp the varied parameters `theta` to at least `margin` prior standard deviations inside the bounds."""
        low, high = self.parameters.varied.low.to(theta), self.parameters.varied.high.to(theta)
        gap = margin * torch.minimum(self.moments()[1].diagonal().sqrt(), high - low)
        return theta.clamp(low + gap, high - gap)

    def fiducial(self, given: Any) -> Tensor:
        """Return the varied entries of the user's full vector. With None, return the prior mean, kept in bounds."""
        whole, varied = self.parameters.whole, self.parameters.varied
        if given is None:
            return self.inside(self.moments()[0], 0.1)
        point = as_vector(whole.by_name(given, "the fiducial point"), "the fiducial point", len(whole), self.device)
        return point[whole.index(varied.names)]


@dataclass(frozen=True, eq=False)
class FiducialScore:
    """The score at a fiducial point, with its Fisher matrix.

    Attributes:
        fiducial: the varied parameters, of shape (varied,).
        stage: maps rows of data to the score followed by any further summaries, of shape (rows, varied + further).
        fisher: of shape (varied, varied).
        further: the number of further summaries, each of unit variance.
    """

    fiducial: Tensor
    stage: Stage
    fisher: Tensor
    further: int = 0

    def estimate(self, setting: Setting) -> Projection:
        """Return the affine map from the score to the estimate t of all varied parameters; see the module."""
        mean, covariance = setting.moments()
        precision = inverse(covariance)
        gain = inverse(self.fisher + precision)
        return Projection(0 * mean, gain, self.fiducial + gain @ precision @ (mean - self.fiducial))

    def next_fiducial(self, setting: Setting) -> Tensor:
        """Return the estimate t for the observation, which is one step of Fisher scoring."""
        assert setting.observed is not None
        return self.estimate(setting)(self.stage(setting.observed[None]))[0]

    def compressor(self, setting: Setting, description: str) -> Compressor:
        """Return the compressor that outputs t for the inferred parameters, and then any further summaries."""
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
    """Return the score and the Fisher matrix of a Gaussian likelihood N(μ, C).

    Args:
        fiducial: the point at which the score is taken, of shape (parameters,).
        mean: μ, of shape (data,).
        slope: ∇μ, of shape (data, parameters).
        solve: multiplies a matrix (data, any) by C⁻¹.
        covariance_slopes: ∇C, of shape (parameters, data, data), or None for a constant covariance.
    """
    weights = solve(slope)
    fisher, offset, quadratic = slope.T @ weights, torch.zeros_like(fiducial), None
    if covariance_slopes is not None:
        ratios = torch.stack([solve(derivative) for derivative in covariance_slopes])
        quadratic = 0.5 * torch.stack([solve(ratio.T) for ratio in ratios])
        offset = -0.5 * ratios.diagonal(dim1=1, dim2=2).sum(1)
        fisher = fisher + 0.5 * ratios.flatten(1) @ ratios.mT.flatten(1).T
    return FiducialScore(fiducial, Projection(mean, weights, offset, quadratic), (fisher + fisher.T) / 2)


def fisher_scoring(score_at: Callable[[Tensor], FiducialScore], setting: Setting, fiducial: Any) -> FiducialScore:
    """Return the score at the user's fiducial point, or at one that is found by Fisher scoring.

    Args:
        score_at: computes the score at a vector of the varied parameters.
        setting: the prior and the observation.
        fiducial: the user's full parameter vector. With None, θ* ← t(observed) is iterated to its fixed point within
            the prior's bounds, or the prior's centre is used if there is no observation.
    """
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
    """Call a user's function with its arguments on the CPU, or on their own GPU if that raises `RuntimeError`.

    The second call serves functions whose constants are on the GPU. A tensor result is on the arguments' device either
    way, and autograd follows the transfers.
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
    """Return a function's value (...) and its Jacobian (parameters, ...) at `theta`, of shape (parameters,).

    Forward-mode derivatives are obtained from two backward passes. `what` names the function in an error.
    """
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
        """Return the score compressor, with a forecast of its loss if the covariance is constant."""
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
        """Validate a covariance matrix or a vector of variances, and return its Cholesky factor."""
        matrix = _as_matrix(as_tensor(covariance, "the covariance", setting.device).detach())
        if matrix.shape != (len(matrix),) * 2 or not matrix.isfinite().all():
            raise InputError(f"the covariance must be a finite square matrix, got shape {tuple(matrix.shape)}")
        return cholesky(matrix)

    def _slope(self, theta: Tensor, setting: Setting) -> tuple[Tensor, Tensor]:
        """Return the mean (data,) and its Jacobian (data, varied) at `theta`."""
        mean, slope = derivatives(
            lambda varied: on_either_device(self.mean, setting.parameters.complete(varied)), theta, "the mean"
        )
        return mean.flatten(), slope.flatten(1).T

    def _score(self, setting: Setting, factor: Tensor | None, theta: Tensor) -> FiducialScore:
        """Return the score at `theta`. `factor` is the Cholesky factor of a constant covariance, or None."""
        (mean, slope), slopes = self._slope(theta, setting), None
        if factor is None:
            complete = setting.parameters.complete
            matrix, slopes = derivatives(
                lambda v: _as_matrix(on_either_device(self.covariance, complete(v))), theta, "the covariance"
            )
            factor = self._factor(matrix, setting)
        if len(factor) != len(mean):
            raise InputError(f"the mean has {len(mean)} values, but the covariance has {len(factor)} rows")
        return gaussian_score(theta, mean, slope, partial(torch.cholesky_solve, input2=factor), slopes)

    def _with_curvature(self, score: FiducialScore, factor: Tensor, setting: Setting) -> FiducialScore:
        """Add summaries along the principal directions, beyond the score's, in which the mean varies over the prior."""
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
        """Return the largest fractional increase of a marginal posterior width due to compression.

        Fisher forecasts from the summaries and from all data are compared at one sigma along each posterior axis.
        """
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


def _as_matrix(covariance: Tensor) -> Tensor:
    """Expand a scalar or a vector of variances to a diagonal matrix. A matrix is returned unchanged."""
    return torch.diag(covariance.reshape(-1)) if covariance.ndim < 2 else covariance


def _span(columns: Tensor) -> Tensor:
    """Return an orthonormal basis for the span of the columns."""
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
        """Return the score compressor. The setting must have an observation."""
        if setting.observed is None:
            raise InputError("a LikelihoodScore needs the observation; pass observed=")
        score = fisher_scoring(partial(self._score, setting), setting, self.fiducial)
        return replace(score.compressor(setting, "the score of a log-likelihood"), fisher=None)

    def gradient(self, whole: Tensor, varied: list[int], data: np.ndarray) -> Tensor:
        """Return the score of one simulation's flat `data`, of shape (varied,).

        Args:
            whole: the full parameter vector at which the gradient is taken.
            varied: the indices of the parameters that vary.
            data: of shape (values,).
        """
        with torch.enable_grad():
            theta = whole.clone().requires_grad_()
            value = on_either_device(self.log_likelihood, theta, torch.from_numpy(data).to(whole))
            return torch.autograd.grad(value.sum(), theta)[0][varied]

    def _score(self, setting: Setting, theta: Tensor) -> FiducialScore:
        """Return the score at `theta`, with the observed information in place of the Fisher matrix."""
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
