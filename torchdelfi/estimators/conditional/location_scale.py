"""The mean and the scale of each summary, given the parameters and the known quantities.

This is a location-scale regression (Rigby and Stasinopoulos 2005). The variance has two terms, as error bars and
intrinsic scatter do: one is a product of powers of the known quantities, and the other is free of them. Rows are
weighted by its inverse, so that precisely measured objects determine the mean where noisy ones cannot. A gap has no
weight.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdelfi.core.groups import fold_numbers, group_count
from torchdelfi.core.seeding import Random
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import finite_rows, in_chunks
from torchdelfi.estimators.trend import MEMBERS
from torchdelfi.selection.effort import Effort
from torchdelfi.stats import polynomial, soap
from torchdelfi.stats.covariance_shrinkage import shrunk_to_identity
from torchdelfi.stats.linalg import cholesky
from torchdelfi.stats.moments import spread, z_scores
from torchdelfi.stats.regression import LeastSquares, with_constant
from torchdelfi.stats.stepwise import stepwise

_FREEDOM = 8.0  # degrees of freedom of the Student's t errors, which lose 3% on Gaussian noise and withstand outliers
_WINSOR = 5.0  # standard deviations at which residuals are winsorised
_SCALE_STEPS = 40  # of L-BFGS
_LEAST_SCALE = 1e-7  # of a summary's spread, so that a noiseless one still has a density
_FEWEST_PRESENT = 8  # a summary with fewer values gets a constant mean
_FOLDS, _HIDDEN, _BATCH, _RATE = 4, (48, 48), 256, 0.02  # of the network
_FACTORS = 2  # latent factors of noise that the summaries share, as from a nuisance; the estimator learns any more
# Training steps: for each simulation and each fold of the round's effort; the fewest in all; the most for each fold.
_STEPS_A_SIMULATION, _FEWEST_STEPS, _MOST_STEPS = 0.05, 200, 600
_DECAY, _MOST_DECAY = 300.0, 2.0  # weight decay is the first over the number of simulations, as from a Gaussian prior
_IN_CACHE = 1024  # rows whose terms stay in the processor's cache
_INPUT_GAIN = 0.1  # the known quantities start with small weights, as most do not move the mean


@dataclass(frozen=True, eq=False)
class Regressors:
    """The covariates of the regression, with a row for each point and a scale near one.

    Attributes:
        theta: the scaled parameters, followed by the sines of any angles.
        known: the scaled known quantities.
        logarithms: the same, but with the positive ones log-transformed before scaling.
        gaps: an indicator for each kind of gap in each summary.
    """

    theta: Tensor
    known: Tensor
    logarithms: Tensor
    gaps: Tensor

    def __len__(self) -> int:
        return len(self.theta)

    def __getitem__(self, rows: Tensor) -> "Regressors":
        return Regressors(*(each[rows] for each in vars(self).values()))

    @property
    def of_the_mean(self) -> Tensor:
        """Return the covariates of the polynomial mean: the parameters and the known quantities."""
        return torch.cat([self.theta, self.known], 1)

    @property
    def of_the_scale(self) -> Tensor:
        """Return the covariates of the log-scale: the parameters and the logarithms of the known quantities."""
        return torch.cat([self.theta, self.logarithms], 1)

    @property
    def of_networks(self) -> Tensor:
        """Return the inputs of a network: the covariates of the log-scale, and the indicators of the gaps."""
        return torch.cat([self.theta, self.logarithms, self.gaps], 1)


@dataclass(frozen=True, eq=False)
class Moments:
    """The mean and the covariance of the summaries: a diagonal `variance`, plus a rank-one term for each factor.

    Each tensor, and each argument of a method, broadcasts to the shape (members, summaries, rows).
    """

    mean: Tensor
    variance: Tensor
    factors: Sequence[Tensor] = ()

    def _directions(self, present: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Return each factor v in the coordinates that whiten the earlier ones, with its stretch √(1 + |v|²)."""
        found: list[tuple[Tensor, Tensor]] = []
        for factor in self.factors:
            v = _whiten_along(factor * self.variance.rsqrt() * present, found)
            found.append((v, (1 + v.square().sum(1, keepdim=True)).sqrt()))
        return found

    def white(self, values: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
        """Whiten the values, with the gaps marginalised.

        Returns:
            Residuals with unit covariance, which are zero where `present` is not, and their log-Jacobian (members,
            rows).
        """
        directions = self._directions(present)
        z = _whiten_along((values - self.mean) * self.variance.rsqrt() * present, directions)
        return z, -(self.variance.log() * present).sum(1) / 2 - sum(stretch[:, 0].log() for _, stretch in directions)

    def coloured(self, z: Tensor, present: Tensor) -> Tensor:
        """Convert whitened residuals back to values, which inverts `white` where they are `present`."""
        for v, stretch in reversed(self._directions(present)):
            z = z + v * (v * z).sum(1, keepdim=True) / (1 + stretch)
        return self.mean + self.variance.sqrt() * z


def _whiten_along(z: Tensor, directions: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
    """Multiply z by (I + v vᵀ) to the power −1/2, for each direction v in turn."""
    for v, stretch in directions:
        z = z - v * ((v * z).sum(1, keepdim=True) / (stretch * (1 + stretch)))
    return z


def student_score(z: Tensor, log_jacobian: Tensor) -> Tensor:
    """Return each row's log-likelihood (members, rows) under independent Student's t errors, up to a constant.

    `z` (members, summaries, rows) and `log_jacobian` (members, rows) are as `Moments.white` returns them.
    """
    return log_jacobian - (_FREEDOM + 1) / 2 * (z.square() / _FREEDOM).log1p().sum(1)


def _known_variance(powers: Tensor, x: Tensor, limit: float) -> Tensor:
    """Return the log-linear term of the variance, exp(2 powers · (1, x)), with the log-scale clamped to ±`limit`."""
    return (2 * (powers[..., 1:] @ x + powers[..., :1]).clamp(-limit, limit)).exp()


@storable("polynomial_moments")
@dataclass(frozen=True, eq=False)
class PolynomialMoments:
    """A location-scale model with a polynomial mean, and a variance that is a log-linear term plus a constant.

    Attributes:
        exponents: the powers of the mean's covariates in each term, of shape (terms, covariates).
        coefficients: of shape (1 + members, summaries, terms). Index 0 is the fit, and the rest are wild-bootstrap
            draws.
        powers: the coefficients of the log-scale, of shape (summaries, 1 + covariates of the scale).
        floor: the constant term of the variance, of shape (summaries, 1).
        log_scale_limit: the bound on the absolute value of the log-scale.
    """

    exponents: Tensor
    coefficients: Tensor
    powers: Tensor
    floor: Tensor
    log_scale_limit: float = 30.0

    @property
    def words(self) -> str:
        """Return a description of the model for the user."""
        return f"a polynomial mean of {len(self.exponents)} terms"

    def __call__(self, x: Regressors, members: slice) -> Moments:
        """Return the moments at `x`, for a slice of the first axis of the coefficients."""
        pieces = x.of_the_mean.split(_IN_CACHE)
        mean = torch.cat(
            [self.coefficients[members] @ polynomial.features(each, self.exponents).T for each in pieces], 2
        )
        return Moments(mean, (_known_variance(self.powers, x.of_the_scale.T, self.log_scale_limit) + self.floor)[None])


@dataclass(frozen=True, eq=False)
class MomentsFit:
    """A fitted location-scale model, with its cross-validated residuals.

    Attributes:
        moments: the model.
        white: the whitened residuals (rows, summaries), each from a fit that did not see its row.
        heldout: the held-out log-likelihood of each row, up to a constant.
    """

    moments: "PolynomialMoments | NetworkMoments"
    white: Tensor
    heldout: Tensor

    @classmethod
    def of(
        cls, moments: "PolynomialMoments | NetworkMoments", white: Tensor, log_jacobian: Tensor, present: Tensor
    ) -> "MomentsFit":
        """Return the fit, with its residuals scored under their own covariance.

        The inner estimator will learn that covariance in any case. Without it, a network would win for its shared
        factors, even where a polynomial has the far better mean.

        Args:
            moments, white: as the attributes.
            log_jacobian: of the whitening, of shape (rows,).
            present: a mask (rows, summaries) of the values that are not gaps.
        """
        z, size = white.nan_to_num(), white.shape[1]
        # Winsorised, and shrunk by one uncorrelated row for each summary, so that it is never singular.
        factor = cholesky(shrunk_to_identity(z.clamp(-_WINSOR, _WINSOR), present.sum(0), size))
        z = torch.linalg.solve_triangular(factor, z.T, upper=False).T * present
        scores = student_score(z, log_jacobian - present.to(z) @ factor.diagonal().log())
        return cls(moments, white, scores.where(finite_rows(white), torch.nan).nan_to_num(-math.inf))


def fit_polynomial(
    x: Regressors,
    values: Tensor,
    present: Tensor,
    parameters: int,
    groups: Tensor,
    random: Random,
    start: Tensor | None,
) -> MomentsFit:
    """Fit a sparse polynomial mean and the scales, by iteratively reweighted least squares with Student's t errors.

    Args:
        x: the covariates of each row.
        values: the standardised summaries, of shape (rows, summaries).
        present: a mask (rows, summaries) of the values that are not gaps.
        parameters: the number of parameters, without the sines of angles.
        groups: of shape (rows,), the same number for rows that share their noise.
        random: for the draws of the fit's error.
        start: a linear mean, of shape (1 + parameters, summaries). If given, the residuals from it are fitted.
    """
    values = values if start is None else values - with_constant(x.theta) @ start
    inputs, weights, selections = x.of_the_mean, present.double(), list[polynomial.Selection]()
    for reweighting in range(3):  # the last pass selects no new terms
        fits, left_out = [], torch.zeros_like(values)
        for column, rows in enumerate(present.T):
            own = inputs[rows], (values * weights)[rows, column, None]
            if reweighting < 2:
                selections[column : column + 1] = [
                    _select_terms(*own, parameters, x.theta.shape[1], groups[rows], weights[rows, column])
                ]
            fits.append(fit := polynomial.PolynomialFit(own[0], selections[column], own[1], weights[rows, column]))
            left_out[rows, column] = (fit.residuals / (1 - fit.leverage()))[:, 0] / weights[rows, column]
        powers, floor = _fit_scales(x.of_the_scale, left_out, present)
        noise = Moments(
            values.new_zeros(()),
            (_known_variance(powers, x.of_the_scale.T, PolynomialMoments.log_scale_limit) + floor)[None],
        )
        z, log_jacobian = noise.white(left_out.T, present.T)
        weights = (noise.variance * (_FREEDOM + z.square()) / (_FREEDOM + 1)).rsqrt()[0].T
        weights = weights / weights.median(0).values
    terms = [
        *(each.exponents for each in selections),
        polynomial.linear_terms(inputs)[: 0 if start is None else len(start)],
    ]
    exponents, places = torch.cat(terms).unique(dim=0, return_inverse=True)
    *of_each_summary, of_the_start = places.split(list(map(len, terms)))
    coefficients = values.new_zeros(1 + MEMBERS, values.shape[1], len(exponents))
    for column, own in enumerate(of_each_summary):
        fit, rows = fits[column], present[:, column]
        errors = fit.errors(fit.residuals / (1 - fit.leverage()), groups[rows], MEMBERS, random)[..., 0]
        coefficients[:, column, own] = fit.coefficients.T + torch.cat([0 * errors[:1], errors])
    if start is not None:
        coefficients[..., of_the_start] += start.T
    moments = PolynomialMoments(exponents, coefficients, powers, floor)
    return MomentsFit.of(moments, z[0].T, log_jacobian[0], present)


def _select_terms(
    inputs: Tensor, targets: Tensor, parameters: int, angles_end: int, groups: Tensor, weights: Tensor
) -> polynomial.Selection:
    """Select the polynomial terms of one summary's mean, or only a constant if it has too few values.

    The sines of any angles are the columns from `parameters` to `angles_end`, and are moved last for the selection.
    """
    if len(inputs) < _FEWEST_PRESENT:
        constant = polynomial.linear_terms(inputs)[:1]
        return polynomial.Selection(constant, torch.ones_like(constant[:, :1]).bool())
    order = [*range(parameters), *range(angles_end, inputs.shape[1]), *range(parameters, angles_end)]
    found = polynomial.select(inputs[:, order], inputs.shape[1] - angles_end + parameters, targets, groups, weights)
    return replace(found, exponents=found.exponents[:, sorted(range(len(order)), key=order.__getitem__)])


def _fit_scales(x: Tensor, residuals: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
    """Fit each summary's variance, and return the `powers` and the `floor` of a `PolynomialMoments`.

    Stepwise regression of the log absolute residuals selects the covariates, and maximum likelihood fits them.
    """
    x, used, start = with_constant(x), [], []
    for column, rows in enumerate(present.T):
        sizes = residuals[rows, column].abs()
        sizes, own = (sizes + 0.05 * sizes.median() + _LEAST_SCALE).log(), x[rows]
        used.append(_select_regressors(own, sizes))
        start.append(LeastSquares(own * used[-1]).coefficients(sizes))
    powers, mask = torch.stack(start), torch.stack(used)
    powers[:, 0] += 0.5  # the mean log-size of a standard normal is about as far below zero
    log_floor = (powers @ x.T).amin(1, keepdim=True) - 1
    leaves = powers.requires_grad_(), log_floor.requires_grad_()
    optimiser = torch.optim.LBFGS(leaves, max_iter=_SCALE_STEPS, line_search_fn="strong_wolfe", tolerance_change=1e-6)

    def floor() -> Tensor:
        return (2 * log_floor.clamp_max(PolynomialMoments.log_scale_limit)).exp() + _LEAST_SCALE**2

    def cost() -> Tensor:
        optimiser.zero_grad()
        variance = _known_variance(powers * mask, x.T[1:], PolynomialMoments.log_scale_limit) + floor()
        loss = -student_score(*Moments(x.new_zeros(()), variance[None]).white(residuals.T, present.T)).mean()
        loss.backward()
        return loss

    optimiser.step(cost)
    return (powers * mask).detach(), floor().detach()


def _select_regressors(x: Tensor, target: Tensor) -> Tensor:
    """Select columns of `x` by stepwise regression, and return their mask.

    The first column is the constant, which is always kept. Each other must gain a chi-square of 2 ln(columns + 4).
    """
    unit, y = z_scores(x) / math.sqrt(max(1, len(x) - 1)), target - target.mean()
    price = torch.full_like(x[:1], 2 * math.log(x.shape[1] + 4))
    chosen = stepwise(
        unit.T @ unit,
        (y @ unit)[None],
        y.square().sum()[None],
        price,
        min(x.shape[1], len(x) // _FEWEST_PRESENT),
        lambda step, active, left, gain: (left - gain) / (len(x) - step - 2),
    )[0][0]
    return (torch.arange(x.shape[1], device=x.device) == 0).index_fill(0, chosen[chosen >= 0], True)


@storable("network_moments")
@dataclass(frozen=True, eq=False)
class NetworkMoments:
    """A location-scale model given by networks. Member 0 was fitted to all simulations, and each other without a fold.

    For each summary the network gives an amplitude, in logarithms as fluxes span decades, and in units of that the
    mean, the intrinsic scatter and the shared factors. A log-linear term with the coefficients `powers` is added to the
    variance.
    """

    layers: tuple[Tensor, ...]
    powers: Tensor  # (members, summaries, 1 + covariates of the scale)
    log_scale_limit: float = 18.0  # keeps single precision finite
    words = "a network for the mean and the scatter"

    def __call__(self, x: Regressors, members: slice) -> Moments:
        """Return the moments at `x`, for a slice of the members."""
        own = NetworkMoments(tuple(layer[members] for layer in self.layers), self.powers[members], self.log_scale_limit)
        return own.at(x.of_networks.T.float().expand(len(own.powers), -1, -1))

    def at(self, inputs: Tensor) -> Moments:
        """Return the moments for network inputs of shape (members, inputs, rows)."""
        outputs, limit = (
            soap.outputs(self.layers, inputs).unflatten(1, (-1, self.powers.shape[1])),
            self.log_scale_limit,
        )
        log_amplitude, mean, log_scatter, *factors = outputs.unbind(1)
        amplitude = log_amplitude.clamp(-limit, limit).exp()
        scatter = (2 * (log_amplitude + log_scatter).clamp(-limit, limit)).exp()
        variance = _known_variance(self.powers, inputs[:, : self.powers.shape[2] - 1], limit) + scatter
        return Moments(amplitude * mean, variance, [amplitude * factor for factor in factors])


class Folded:
    """A cross-validation plan for networks: member 0 trains on all rows, and each other member without one fold.

    Args:
        groups: of shape (rows,), the same number for rows that share their noise, and so their fold.
        effort: scales the number of steps.
        random: draws the minibatches.

    Attributes:
        members: the number of networks.
        steps: the number of training steps.
        decay: the weight decay.
    """

    def __init__(self, groups: Tensor, effort: Effort, random: Random) -> None:
        self._fold, self._random = fold_numbers(groups, _FOLDS), random
        self._taught = [(self._fold != number).nonzero()[:, 0] for number in range(-1, _FOLDS)]
        self.members = len(self._taught)
        self.steps = round(max(_FEWEST_STEPS, effort.folds * min(_STEPS_A_SIMULATION * len(groups), _MOST_STEPS)))
        self.decay = min(_MOST_DECAY, _DECAY / group_count(groups))

    def batch(self) -> Tensor:
        """Draw a minibatch from each member's training rows, as indices of shape (members, batch)."""
        return torch.stack([rows[self._random.integers(len(rows), (_BATCH,))] for rows in self._taught])

    def held_out(self, values: Tensor) -> Tensor:
        """Select from `values` (rows, members, ...) each row's value under the member that did not train on it."""
        return values[torch.arange(len(values), device=values.device), 1 + self._fold]


def fit_network(
    x: Regressors, values: Tensor, present: Tensor, start: PolynomialMoments, folded: Folded, random: Random
) -> MomentsFit:
    """Fit networks for the mean, the scatter and the shared factors, by maximum likelihood with Student's t errors.

    Args:
        x, values, present: as in `fit_polynomial`.
        start: the polynomial fit. Only its log-linear variance is used: which covariates enter, and their initial
            powers.
        folded: the folds and the training schedule.
        random: draws the initial weights.
    """
    inputs, size = x.of_networks.float(), values.shape[1]
    factors = min(_FACTORS, size - 1)
    layers = soap.perceptron(folded.members, [inputs.shape[1], *_HIDDEN, (3 + factors) * size], random)
    layers[0][..., 1 + x.theta.shape[1] :] *= _INPUT_GAIN
    layers[0][..., 1 : 1 + x.theta.shape[1]] *= math.sqrt(inputs.shape[1] / x.theta.shape[1])
    biases = layers[-1][..., 0].unflatten(1, (-1, size))
    biases[:, 1], biases[:, 2] = values.median(0).values.float(), spread(values).log().float()
    biases[:, 3:] = 0.1 * random.normal(factors, size).float()  # at zero they would have no gradient
    used, first = start.powers != 0, start.powers.float()
    change = torch.zeros_like(first).repeat(folded.members, 1, 1)
    table = torch.cat([inputs, values.float(), present.float()], 1)

    def fitted(weights: Sequence[Tensor]) -> NetworkMoments:
        return NetworkMoments(tuple(weights[1:]), first + used * weights[0])

    def white(network: NetworkMoments, rows: Tensor) -> tuple[Tensor, Tensor]:
        own, seen, mask = table[rows].mT.contiguous().split([inputs.shape[1], size, size], 1)
        return network.at(own).white(seen, mask)

    def objective(weights: Sequence[Tensor]) -> Tensor:
        return student_score(*white(fitted(weights), folded.batch())).sum() / _BATCH

    soap.ascend([change, *layers], objective, folded.steps, _RATE, folded.decay)
    network = fitted([change, *layers])

    def with_jacobian(rows: Tensor) -> Tensor:
        z, log_jacobian = white(network, rows.expand(folded.members, -1))
        return torch.cat([z, log_jacobian[:, None]], 1).permute(2, 0, 1)

    found = folded.held_out(in_chunks(with_jacobian, torch.arange(len(x), device=table.device))).double()
    return MomentsFit.of(network, found[:, :-1], found[:, -1], present)
