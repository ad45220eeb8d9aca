"""A lower bound on the mutual information of summaries and parameters, as a held-out score for each simulation.

The mutual information is estimated by the mean of ln q(t | θ) − ln q(t), where q(t | θ) is a quickly fitted likelihood
and q(t) its mean over θ. A mean over the N simulated θ would cap the score at ln N. So q(t) is estimated by importance
sampling from a quickly fitted posterior r(θ | t), with the true θ among the draws. The result is a lower bound whatever
the two fits (Brekelmans et al. 2022):

    ln r(θ | t) / p(θ)  +  ln w(θ) / mean of w(θ′),    w = p q / r

The first term alone (Barber and Agakov 2003) detects only information that changes the posterior's mean or width. The
second detects the rest, such as that in a measurement of θ².

The indicators of a categorical parameter are scored apart, by how well the summaries tell their true values from those
of other rows (van den Oord et al. 2018). A Gaussian r would reward summaries that saturate, and add no information.
"""

import math
from functools import cache, reduce
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from torchdelfi.core.groups import fold_numbers
from torchdelfi.core.seeding import Random
from torchdelfi.stats.densities import log_mean_exp, standard_normal_log_prob
from torchdelfi.stats.linalg import identity, log_diagonal, whitening
from torchdelfi.stats.moments import covariance, spread, z_scores
from torchdelfi.stats.regression import regress, with_constant

_FOLDS = 8  # each fit then has nearly all rows, and all are solved in one batch
_DRAWS = 16  # importance samples θ′, with which the second term can reach ln 16 = 2.8 nats
_FREEDOM = 6  # degrees of freedom of the Student-t errors, whose tails allow for much less informative simulations
_FARTHEST = 6.0  # standard deviations at which a summary is clipped, so that one outlier does not decide a fit
_MOST_TERMS, _ROWS_A_TERM = 70, 4  # limits on a polynomial's terms, which bound its cost and its variance
_PENALTIES = (1e4, 0.5, 0.02, 1e-7)  # ridge penalties for each row, from a nearly linear fit to least squares


def information(theta: Tensor, summaries: Tensor, groups: Tensor) -> Tensor:
    """Estimate the mutual information of summaries and parameters in nats, as a held-out score for each row.

    Args:
        theta: of shape (rows, parameters). A column of two values is an indicator. The distribution of the others is
            taken to be the Gaussian with their mean and covariance.
        summaries: of shape (rows, any), each from a compressor that did not see its row.
        groups: of shape (rows,), the same number for rows that share their noise.

    Returns:
        A score of shape (rows,), for `choose`. Its mean is a lower bound on the mutual information.

    Examples:
        >>> random = Random(0, torch.device("cpu"))
        >>> theta = random.normal(1000, 1)
        >>> summaries = theta + 0.1 * random.normal(1000, 1)  # which tell ln(101) / 2 = 2.3 nats
        >>> round(float(information(theta, summaries, torch.arange(1000)).mean()), 1)
        2.3
    """
    t, fold = z_scores(summaries).nan_to_num(0.0).clamp(-_FARTHEST, _FARTHEST), fold_numbers(groups, _FOLDS)
    is_indicator = ((theta == theta.amin(0)) | (theta == theta.amax(0))).all(0)
    if not is_indicator.any():
        return _of_continuous(theta, t, fold)
    x, indicators = z_scores(theta[:, ~is_indicator]), z_scores(theta[:, is_indicator])
    of_the_rest = _of_continuous(x, torch.cat([t, indicators], 1), fold) if x.shape[1] else 0.0
    return _of_categories(indicators, x, t, fold) + of_the_rest


def _of_categories(indicators: Tensor, x: Tensor, t: Tensor, fold: Tensor) -> Tensor:
    """Bound the information of the summaries `t` on some indicators, given the continuous parameters `x`."""
    order, shifts = Random(0, t.device).permutation(len(t)), torch.arange(_DRAWS, device=t.device)
    rivals = indicators[order[(order.argsort()[:, None] + shifts) % len(t)]]  # the first is the row's own
    points = torch.cat([x[:, None].expand(-1, _DRAWS, -1), rivals], 2)
    return _contrast(_Student(points[:, 0], t, fold, degree=2).log_prob(t[:, None], points))


def _contrast(log_weights: Tensor) -> Tensor:
    """Return the log of the first weight of each row (rows, draws) over their mean.

    Any power of the weights gives a bound. A lower one is tighter where the likelihood is poorly fitted.
    """
    bounds = [power * log_weights[:, 0] - log_mean_exp(power * log_weights, 1) for power in (0, 0.25, 0.5, 1)]
    return max(bounds, key=lambda bound: float(bound.mean()))


def _of_continuous(theta: Tensor, t: Tensor, fold: Tensor) -> Tensor:
    white = (theta - theta.mean(0)) @ whitening(covariance(theta)).T
    # Along canonical directions a tight combination of the parameters gets a fit of its own.
    canonical = torch.linalg.eigh(covariance(regress(with_constant(t), white)[1])).eigenvectors
    x = white @ canonical
    posterior, likelihood = _Student(t, x, fold, degree=2), _Student(x, t, fold, degree=4)

    random = Random(0, theta.device)  # all candidates get the same draws, which sharpens their comparison
    noise = random.normal(len(x), _DRAWS - 1, x.shape[1]) @ canonical
    noise = noise / random.normal(len(x), _DRAWS - 1, _FREEDOM).square().mean(2, keepdim=True).sqrt()
    points = torch.cat([x[:, None], posterior.sample(t[:, None], noise)], 1)
    log_ratios = posterior.log_prob(points, t[:, None]) - standard_normal_log_prob(points)
    return log_ratios[:, 0] + _contrast(likelihood.log_prob(t[:, None], points) - log_ratios)


class _Student:
    """A cross-validated heteroscedastic regression with Student-t errors, with polynomial mean and log-scales.

    Its methods take arrays of shape (rows, any, columns), and give each row the fit that left out its fold.
    """

    def __init__(self, x: Tensor, y: Tensor, fold: Tensor, degree: int) -> None:
        weights, self._size = torch.ones_like(x[:, :1]), y.shape[1]
        self._mean, self._log_scale = _Ridge(x, fold, degree, free=1), _Ridge(x, fold, 2, free=0)
        for _ in range(2):  # the second pass gives noisy rows their lower weight
            errors = y - self._mean.fit(y, weights)
            self._whiten = whitening((errors * weights).T @ errors / weights.sum())
            white = errors @ self._whiten.T
            floor = 0.01 * white.square().median(0).values + 1e-30  # an error near zero says little of the scale
            log_scales = self._log_scale.fit((white.square() + floor).log() / 2)
            z = white / log_scales.exp()
            self._width = z.abs().median(0).values.clamp_min(1e-100) / 0.7  # near the quartile of such errors
            for _ in range(3):  # EM for the constant factor of each scale
                tails = (_FREEDOM + self._size) / (_FREEDOM + (z / self._width).square().sum(1, keepdim=True))
                self._width = ((tails * z.square()).sum(0) / tails.sum()).sqrt().clamp_min(1e-100)
            weights = tails / (2 * log_scales.mean(1, keepdim=True)).exp()

    def _scales(self, x: Tensor) -> Tensor:
        return self._log_scale(x).exp() * self._width

    def sample(self, x: Tensor, noise: Tensor) -> Tensor:
        """Transform standard Student-t `noise` into draws of y given `x`."""
        return self._mean(x) + (noise * self._scales(x)) @ torch.linalg.inv(self._whiten).T

    def log_prob(self, y: Tensor, x: Tensor) -> Tensor:
        """Return the log-density of `y` given `x`, of shape (rows, any)."""
        scales, half = self._scales(x), (_FREEDOM + self._size) / 2
        distance = ((y - self._mean(x)) @ self._whiten.T / scales).square().sum(-1)
        constant = math.lgamma(half) - math.lgamma(_FREEDOM / 2) - self._size / 2 * math.log(_FREEDOM * math.pi)
        return constant + log_diagonal(self._whiten) - scales.log().sum(-1) - half * (distance / _FREEDOM).log1p()


class _Ridge:
    """A cross-validated polynomial ridge regression on `x`, with a penalty chosen separately for each output.

    Terms up to the degree `free` are not penalised.
    """

    def __init__(self, x: Tensor, fold: Tensor, degree: int, free: int) -> None:
        factors = _monomials(x.shape[1], degree, min(_MOST_TERMS, len(x) // _ROWS_A_TERM))
        self._factors, self._fold, self._range = torch.tensor(factors, device=x.device), fold, x.aminmax(dim=0)
        self._terms, self._order, self._sizes = self._at(x), fold.argsort(), fold.bincount(minlength=_FOLDS).tolist()
        self._penalised = torch.diag(spread(self._terms).square() * ((self._factors > 0).sum(1) > free))

    def _at(self, x: Tensor) -> Tensor:
        """Return the polynomial's terms at `x`, which is first clamped to the range of the training rows."""
        columns = with_constant(x.clamp(*self._range).flatten(0, -2)).T.contiguous()
        return reduce(Tensor.mul_, (columns.index_select(0, factor) for factor in self._factors.T)).T.unflatten(
            0, x.shape[:-1]
        )

    def fit(self, y: Tensor, weights: Tensor | None = None) -> Tensor:
        """Fit `y` (rows, outputs) once without each fold, and return the out-of-fold predictions."""
        weights = torch.ones_like(y[:, :1]) if weights is None else weights / weights.mean()
        terms, size = self._terms, self._terms.shape[1]
        left, right = (rows[self._order].split(self._sizes) for rows in (terms * weights, torch.cat([terms, y], 1)))
        own = torch.stack([first.T @ second for first, second in zip(left, right, strict=True)])
        gram, projected = (own.sum(0) - own).tensor_split([size], 2)
        ridges = len(y) * y.new_tensor(_PENALTIES)[:, None, None, None] * self._penalised
        fits = torch.linalg.solve(gram + ridges + 1e-9 * identity(size, y), projected[None])
        predictions = (terms @ fits.permute(2, 0, 1, 3).flatten(1)).unflatten(1, (len(fits), _FOLDS, -1))
        predictions = predictions[torch.arange(len(y), device=y.device), :, self._fold]
        best = (weights[:, None] * (predictions - y[:, None]).square()).sum(0).argmin(0)
        self._coefficients = fits.take_along_dim(best[None, None, None], 0)[0, self._fold]
        return predictions.take_along_dim(best[None, None], 1)[:, 0]

    def __call__(self, x: Tensor) -> Tensor:
        return self._at(x) @ self._coefficients


@cache
def _monomials(inputs: int, degree: int, most: int) -> list[tuple[int, ...]]:
    """Return each monomial as the indices of its factors, where 0 stands for the constant.

    The degree is lowered until there are at most `most` terms. If even a full quadratic has more, only the constant,
    the linear terms and the squares are returned.
    """
    for lower in range(degree, 1, -1):
        if math.comb(inputs + lower, lower) <= most:
            return list(combinations_with_replacement(range(inputs + 1), lower))
    return [*((0, i) for i in range(inputs + 1)), *((i, i) for i in range(1, inputs + 1))]
