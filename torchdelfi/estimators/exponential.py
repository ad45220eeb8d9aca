"""A Gaussian with the mean and the covariance of an exponential family, as sums of counts or of detections have.

In such a family the summaries have the mean ∇A(η) and the covariance ∇²A(η), for one convex function A of the natural
parameters η. Here η is linear in the scaled parameters, and A is a network with one layer of units:

    A(η) = b·η + ½ ηᵀ Q η + Σ_k a_k softplus(v_k·η + c_k).

Ten coupled parameters bend the mean in hundreds of ways, which a thousand simulations cannot fix one by one. With one
function behind them all there are far fewer, and each simulation's scatter also tells how the mean bends.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchdelfi.core.groups import standard_error
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Context
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import in_chunks, thinned
from torchdelfi.estimators.protocol import Examples
from torchdelfi.estimators.trend import Inputs
from torchdelfi.stats import networks, polynomial
from torchdelfi.stats.densities import standard_normal_log_prob
from torchdelfi.stats.linalg import identity, log_diagonal, whitening
from torchdelfi.stats.moments import covariance, quantile
from torchdelfi.stats.networks import FOLDS, Folds, Layers, Stopping, Weights
from torchdelfi.stats.regression import regress, with_constant

_FEWEST_TERMS = 60  # of the trend's polynomial; plain networks learn a simpler mean well
_MOST_SUMMARIES = 32  # each step factors a covariance for every row, which takes too long with more
_MOST_TESTED = 2000  # rows in the test, enough to detect any dependence that is worth a fit
# The test's threshold, in standard errors. Held-out scores alone are unsafe: with constant noise, the family may
# predict distant simulations better than the polynomial does, and yet give a worse posterior.
_SIGNIFICANT = 2.0
_UNCLIPPED = 0.95  # the quantile at which differences are winsorised, as a polynomial's slopes are wild at the edges
_DIFFERENCE = 1e-3  # the finite-difference step, in scaled parameters

_SLICE = 512  # rows whose covariances are held at once
_UNITS = 64  # hidden units; from 40 to 100 do equally well with ten parameters
_FIRST_INPUT = 1.3  # the spread of a new unit's input, over which its sigmoid bends but seldom saturates
_USUAL_SLOPE = 0.2  # of a sigmoid over such inputs
_FIRST_QUADRATIC, _FIRST_NOISE = 0.3, 0.2  # roots of their initial shares of the variance; the units have the rest
_LEAST_VARIANCE = 0.01  # of the trend's noise, which keeps each covariance regular in single precision
_PACE, _UNIT_PACE = 2.0, 4.0  # multiples of Adam's usual rate, as these weights move further than a plain network's
_SHARPNESS_COST = 3.0  # nats in the whole log-likelihood for each unit of a_k |v_k|⁴, the size of A's fourth derivative


class _Family(NamedTuple):
    """The weights of A and of η. Each has a leading axis over the members, before the shape that is given below."""

    natural: Tensor  # (inputs, summaries), which gives η
    offset: Tensor  # (1, summaries): b
    quadratic: Tensor  # (summaries, summaries): Q
    directions: Tensor  # (units, summaries): v
    thresholds: Tensor  # (1, units): c
    sizes: Tensor  # (1, units): a
    noise: Tensor  # (summaries, summaries): a further covariance, for noise that tells nothing of the parameters

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the means (members, rows, summaries) and the covariances (members, rows, summaries, summaries).

        `x` has shape (members, rows, inputs).
        """
        eta, scaled = x @ self.natural, self.directions * self.sizes.mT
        active = torch.baddbmm(self.thresholds, eta, self.directions.mT).sigmoid()
        means = self.offset + eta @ self.quadratic + (active - self.thresholds.sigmoid()) @ scaled
        of_each_unit = (scaled[..., None] * self.directions[..., None, :]).flatten(2)
        covariances = torch.baddbmm(
            (self.quadratic + self.noise).flatten(1)[:, None], active * (1 - active), of_each_unit
        )
        return means, covariances.unflatten(2, self.noise.shape[1:])

    def penalty(self) -> Tensor:
        """Return a penalty (members, 1) that favours units that bend gently, near the middle of the simulations."""
        sharpness = self.sizes * self.directions.square().sum(2).square()[:, None]
        return (self.thresholds.square() + _SHARPNESS_COST * sharpness).sum(2)


def _log_prob(residuals: Tensor, covariances: Tensor) -> Tensor:
    """Return the Gaussian log density of residuals (..., summaries), each with its own covariance."""
    factor = torch.linalg.cholesky_ex(covariances).L
    z = torch.linalg.solve_triangular(factor, residuals[..., None], upper=False)[..., 0]
    return standard_normal_log_prob(z) - log_diagonal(factor)


def _tangent(residuals: Tensor, covariances: Tensor) -> Tensor:
    """Return a surrogate with the gradient of `_log_prob`, as autograd is slow through a Cholesky factor."""
    with torch.no_grad():
        factor = torch.linalg.cholesky_ex(covariances).L
        whiten = torch.linalg.solve_triangular(factor, identity(factor.shape[-1], factor), upper=False)
        precision = whiten.mT @ whiten
        pull = (precision * residuals[..., None, :]).sum(-1)
        by_covariance = 0.5 * (pull[..., None] * pull[..., None, :] - precision)
    return (by_covariance * covariances).sum((-1, -2)) - (pull * residuals).sum(-1)


@storable("exponential_family")
@dataclass(frozen=True, eq=False)
class ExponentialFamily:
    """A Gaussian likelihood whose mean and covariance are averages over several fitted exponential families.

    Attributes:
        inputs: scales the parameters.
        input_centre, input_whiten: centre and whiten the scaled parameters.
        centre, whiten: centre and whiten the summaries.
        layers: the fields of a `_Family`.
    """

    inputs: Inputs
    input_centre: Tensor
    input_whiten: Tensor
    centre: Tensor
    whiten: Tensor
    layers: Layers

    def white_inputs(self, theta: Tensor) -> Tensor:
        """Return the scaled and whitened parameters (rows, inputs), in single precision."""
        return ((self.inputs(theta) - self.input_centre) @ self.input_whiten.T).float()

    def white(self, summary: Tensor) -> Tensor:
        """Return the centred and whitened summaries."""
        return (summary - self.centre) @ self.whiten.T

    def _moments(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return each member's mean and covariance of the whitened summaries."""
        return _Family(*self.layers).moments(self.white_inputs(theta).expand(len(self.layers[0]), -1, -1))

    def _average(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the covariance of the whitened summaries, averaged over the members."""
        means, covariances = self._moments(theta)
        return means.mean(0).double(), covariances.mean(0).double()

    def log_prob(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the log density (rows,) under the average mean and covariance."""

        def evaluate(summary: Tensor, theta: Tensor) -> Tensor:
            mean, spread = self._average(theta)
            return _log_prob(self.white(summary) - mean, spread)

        return in_chunks(evaluate, summary, theta, size=_SLICE) + log_diagonal(self.whiten)

    def members(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the log densities (members, rows) under each member's own mean and covariance."""

        def evaluate(summary: Tensor, theta: Tensor) -> Tensor:
            means, covariances = self._moments(theta)
            return _log_prob(self.white(summary) - means, covariances.double()).T

        return in_chunks(evaluate, summary, theta, size=_SLICE).T + log_diagonal(self.whiten)

    def sample(self, theta: Tensor, random: Random, context: Context | None = None) -> Tensor:
        """Draw one vector of summaries for each row of `theta`."""

        def draw(theta: Tensor, noise: Tensor) -> Tensor:
            mean, spread = self._average(theta)
            return mean + (torch.linalg.cholesky_ex(spread).L @ noise[..., None])[..., 0]

        white = in_chunks(draw, theta, random.normal(len(theta), len(self.centre)), size=_SLICE)
        return self.centre + torch.linalg.solve_triangular(self.whiten, white.T, upper=False).T


def scatter_follows_slope(examples: Examples) -> bool:
    """Test whether the mean has many terms and the noise is larger where it is steeper, as in an exponential family.

    In such a family the whitened covariance is the local slope of the mean over the average slope. So the quadratic
    form of a residual in that ratio is larger at the residual's own parameters than at those of another simulation. The
    test is a paired one, on the winsorised differences.
    """
    trend = examples.start.trend
    if len(trend.exponents) < _FEWEST_TERMS or len(trend.origin) > _MOST_SUMMARIES:
        return False
    theta, residuals, groups = (
        thinned(rows, _MOST_TESTED) for rows in (examples.theta, examples.start.residuals, examples.groups)
    )
    x, white = trend.inputs(theta), residuals @ trend.whiten[0].T

    def mean(x: Tensor) -> Tensor:
        return polynomial.features(x, trend.exponents) @ trend.coefficients[0] @ trend.whiten[0].T

    means = mean(x)
    steps = _DIFFERENCE * white @ torch.linalg.pinv(regress(with_constant(x), means)[0][1:])
    own, other = (((mean(x.roll(by, 0) + steps) - means.roll(by, 0)) * white).sum(1) for by in (0, len(x) // 2))
    limit = quantile((own - other).abs(), _UNCLIPPED)
    excess = (own - other).clamp(-limit, limit)
    return bool(excess.mean() > _SIGNIFICANT * standard_error(excess, groups))


def fit_family(examples: Examples, random: Random, stopping: Stopping) -> tuple[ExponentialFamily, Tensor]:
    """Fit an exponential family by penalised maximum likelihood, with one member for each cross-validation fold.

    Returns:
        The density, and each simulation's log-likelihood under the member that did not train on it, of shape (rows,).
    """
    trend, folds = examples.start.trend, Folds.of(examples.groups)
    inputs = trend.inputs(examples.theta)
    frame = inputs.mean(0), whitening(covariance(inputs)), examples.x.mean(0), trend.whiten[0]
    unfitted = ExponentialFamily(trend.inputs, *frame, layers=())
    x, white = unfitted.white_inputs(examples.theta), unfitted.white(examples.x).float()
    start = _Start(x.T @ white / len(x))

    def score(weights: Weights, rows: Tensor) -> Tensor:
        family = start.moved(weights["family"])
        means, covariances = family.moments(x[rows])
        if means.requires_grad:
            return _tangent(white[rows] - means, covariances) - family.penalty() / len(x)
        return _log_prob(white[rows] - means, covariances)

    weights = networks.descend({"family": start.moves(random)}, score, {}, folds, random, stopping)
    fitted = ExponentialFamily(trend.inputs, *frame, layers=tuple(start.moved(weights["family"])))
    return fitted, folds.scores(score, weights) + log_diagonal(fitted.whiten)


class _Start:
    """A reparametrisation of the family, as offsets from one with the simulations' average slopes and noise.

    The offsets are scaled so that gradient descent moves all of them in steps of a similar size.
    """

    def __init__(self, slopes: Tensor) -> None:
        self._slopes, self._size = slopes, slopes.shape[1]
        self._reach = float(slopes.norm()) / self._size**0.5  # the spread of each natural parameter

    def moves(self, random: Random) -> Layers:
        """Return the initial offsets: zero, except for the units' random directions and thresholds."""
        size = self._size
        directions = random.normal(FOLDS, _UNITS, size).float() / (_PACE * size**0.5)
        thresholds = random.normal(FOLDS, 1, _UNITS).float() / (2 * _UNIT_PACE)
        natural, offset, quadratic, sizes, noise = (
            directions.new_zeros(FOLDS, *shape)
            for shape in (self._slopes.shape, (1, size), (size, size), (1, _UNITS), (size, size))
        )
        return _Family(natural, offset, quadratic, directions, thresholds, sizes, noise)

    def moved(self, layers: Layers) -> _Family:
        """Return the family that has these offsets from the start."""
        moves, unit, length = _Family(*layers), identity(self._size, self._slopes), _FIRST_INPUT / self._reach
        quadratic, noise = _FIRST_QUADRATIC * unit + _PACE * moves.quadratic, _FIRST_NOISE * unit + _PACE * moves.noise
        return _Family(
            natural=self._slopes + self._reach * moves.natural,
            offset=_PACE * moves.offset,
            quadratic=quadratic @ quadratic.mT,
            directions=_PACE * length * moves.directions,
            thresholds=_UNIT_PACE * moves.thresholds,
            sizes=(_UNIT_PACE * moves.sizes).exp() * self._size / (_UNITS * _USUAL_SLOPE * length**2),
            noise=noise @ noise.mT + _LEAST_VARIANCE * unit,
        )
