"""Finding the edges of the summaries: a quick screen, a frontier for each suspect, and a test that it is sharp."""

import math
from collections.abc import Iterator
from itertools import product

import torch
from scipy import stats
from torch import Tensor

from torchdelfi.core.simulations import Simulations
from torchdelfi.core.tensors import thinned
from torchdelfi.estimators.coordinates import lattice_steps
from torchdelfi.estimators.edges.support import EdgeScale, Support
from torchdelfi.estimators.trend import Inputs
from torchdelfi.priors.prior import Prior
from torchdelfi.stats import polynomial
from torchdelfi.stats.coordinates import wide_columns
from torchdelfi.stats.frontier import frontiers
from torchdelfi.stats.linalg import whitening
from torchdelfi.stats.moments import covariance, quantile, spread, z_scores
from torchdelfi.stats.region import Ellipsoid
from torchdelfi.stats.regression import LeastSquares, quadratic_features, with_constant

_MOST_ROWS = 5000  # which place an edge to a thousandth of the range
_ROWS_A_TERM, _MOST_TERMS, _DEGREE = 25, 36, 4  # with fewer rows, a frontier's error is over 4% of the range
_FAR_WEIGHT = 1e-3  # a frontier must clear the distant simulations too, but need not be tight there
# The outer tail, from the 95% to the 99% quantile, over the distance from the median to the first of those. It is 0.41
# for a Gaussian, and under 0.1 at a sharp edge, to which the errors of the mean and the scale add.
_SHORT_TAIL = 0.27
_PRICE = 5.0  # in nats for each term of a frontier; a needless one gains one or two
# An edge is sharp if this share of the rows lie within a fifth of the median distance from it. That holds
# for 10% of uniform noise, for 2% where a density falls linearly to zero, and for less in a Gaussian tail.
_WINDOW, _CROWDED = 0.2, 0.055
_FALSE_ALARM = 0.003  # the chance that Gaussian noise crowds some frontier as much, as few rows place it further in
_PARTS = 3  # the outermost of so many parts of that window must have its share, or the edge is merely steep
_MOVING = 25.0  # nats that the parameters must add to a frontier; among hundreds of fixed edges, one may gain half that


def find_support(rows: Simulations, prior: Prior) -> Support | None:
    """Return the edges of the summaries of some successful simulations, or None unless the parameters move one."""
    rows = rows[thinned(torch.arange(len(rows), device=rows.device), _MOST_ROWS)]
    if rows.near.sum() < _ROWS_A_TERM * (2 + rows.theta.shape[1]):
        return None
    options = Inputs.options(rows.theta, prior, wide_columns(rows.theta))
    for inputs in options:
        scale, suspects = _screened(rows[rows.near], inputs, options[-1])
        if suspects.any() and (support := _fitted(rows, inputs, scale, suspects)):
            return support
    return None


def _screened(near: Simulations, inputs: Inputs, of_the_scale: Inputs) -> tuple[EdgeScale, Tensor]:
    """Return the size of each summary's noise, and a mask (2, summaries) of the continuous tails that are short."""
    x, count = z_scores(inputs(near.theta)), near.x.shape[1]
    terms = quadratic_features(x, products=len(x) > _ROWS_A_TERM * x.shape[1] ** 2 / 2)
    residuals = LeastSquares(terms).residuals(z_scores(near.x))
    scale = _scale_of(residuals.abs() * spread(near.x), near.theta, of_the_scale)
    views = [z_scores(residuals / scale(near.theta))]
    if 1 < count <= _MOST_TERMS:  # an oblique edge shows only at fixed values of the earlier summaries
        views.append(views[0] @ whitening(covariance(views[0])).T)
    z = torch.cat([sign * view for view in views for sign in (-1, 1)], 1)
    middle, inner, outer = (quantile(z, level) for level in (0.5, 0.95, 0.99))
    is_short = (outer - inner < _SHORT_TAIL * (inner - middle)).view(-1, 2, count).any(0)
    return scale, is_short & (lattice_steps(near.x) == 0) if is_short.any() else is_short


def _scale_of(sizes: Tensor, theta: Tensor, inputs: Inputs) -> EdgeScale:
    """Fit the mean of some positive `sizes` (rows, summaries), by a regression of their logarithms."""
    x = with_constant(inputs(theta))
    coefficients = LeastSquares(x).coefficients((sizes + 0.1 * sizes.median(0).values + 1e-150).log())
    coefficients[0] += (sizes / (x @ coefficients).exp()).mean(0).clamp_min(1e-150).log()
    return EdgeScale(inputs, coefficients)


def _fitted(rows: Simulations, inputs: Inputs, scale: EdgeScale, suspects: Tensor) -> Support | None:
    """Fit a frontier to each short tail. Keep a summary's sharp edges if at least one of them depends on theta."""
    near, count, x = rows.near, rows.x.shape[1], inputs(rows.theta)
    exponents = _exponents(x, min(_MOST_TERMS, int(near.sum()) // _ROWS_A_TERM))
    features = torch.cat([polynomial.features(x, exponents), z_scores(rows.x)], 1)
    # Both tails of a suspect are tried. Each is the upper one of a signed summary.
    columns = suspects.any(0).repeat(2).nonzero()[:, 0]
    signs, own = torch.where(columns < count, -1.0, 1.0).to(x), columns % count
    values, units = signs * z_scores(rows.x)[:, own], (scale(rows.theta) / spread(rows.x))[:, own]
    weights = torch.where(near, 1.0, _FAR_WEIGHT)[:, None] / units

    found, costs = x.new_zeros(len(own), features.shape[1]), torch.full_like(signs, math.inf)
    fixed = costs.clone()  # the lowest cost without the parameters
    for used, tried in _designs(exponents, count, own, int(near.sum())):
        trial = torch.zeros_like(found[tried])
        trial[:, used] = frontiers(features[:, used], values[:, tried], weights[:, tried])
        slack = ((features @ trial.T - values[:, tried]) / units[:, tried])[near]
        cost = len(slack) * slack.mean(0).clamp_min(1e-9).log() + _PRICE * used.sum()
        is_best = cost < costs[tried]
        found[tried], costs[tried] = trial.where(is_best[:, None], found[tried]), cost.minimum(costs[tried])
        if not used[1]:
            fixed[tried] = cost.minimum(fixed[tried])

    slack, terms = ((features @ found.T - values) / units)[near], (found != 0).sum(1)
    window = _WINDOW * slack.median(0).values
    crowd = (slack < window).sum(0) - terms
    is_sharp = crowd > _by_chance(terms, len(slack), _FALSE_ALARM / (2 * count)).clamp_min(_CROWDED * len(slack))
    inner = ((slack < window / _PARTS).sum(0) - terms).clamp_min(0)
    is_sharp &= inner >= torch.tensor(stats.binom.ppf(_FALSE_ALARM, crowd.numpy(force=True), 1 / _PARTS)).to(x)
    moves = is_sharp & (costs < fixed - _MOVING)
    if not (is_kept := is_sharp & torch.isin(own, own[moves])).any():
        return None

    # A new simulation lies beyond the frontier with the chance terms / rows, which gives the frontier's error.
    blur, usual = x.new_zeros(2 * count), torch.zeros_like(scale.coefficients)
    usual[0].scatter_reduce_(0, own[is_kept], slack.mean(0)[is_kept].log(), "mean", include_self=False)
    constant = spread(rows.x)[own] / (1 / units[near]).mean(0)  # which the rows with the least noise decide
    blur[columns[is_kept]] = (terms * window / crowd * constant.where(terms == 1, (-usual[0, own]).exp()))[is_kept]
    terms = torch.zeros_like(blur).index_put((columns,), terms.to(x)).view(2, count)
    coefficients = x.new_zeros(2 * count, features.shape[1]).index_put((columns,), signs[:, None] * found)
    coefficients = _in_own_units(coefficients.view(2, count, -1).mT, rows.x)
    theta = rows.theta[near]
    simulated = Ellipsoid(theta.mean(0), whitening(covariance(theta)) / theta.shape[1] ** 0.5)
    scale = EdgeScale(scale.inputs, scale.coefficients + usual)
    return Support(inputs, exponents, coefficients, terms, blur.view(2, count), scale, simulated)


def _by_chance(terms: Tensor, rows: int, level: float) -> Tensor:
    """Return the count within the window that Gaussian noise exceeds with the chance `level`, for each frontier."""
    beyond = terms.numpy(force=True) / rows
    within = stats.norm.sf((1 - _WINDOW) * stats.norm.isf(beyond)) - beyond
    return torch.tensor(stats.binom.isf(level, rows, within), device=terms.device)


def _exponents(x: Tensor, most: int) -> Tensor:
    """Return the terms of the highest complete polynomial in `x` that has at `most` so many, and is at least linear."""
    size = x.shape[1]
    degree = max(d for d in range(1, _DEGREE + 1) if d == 1 or math.comb(size + d, d) <= most)
    if degree == 1:
        return polynomial.linear_terms(x)
    terms = (term for term in product(range(degree + 1), repeat=size) if sum(term) <= degree)
    return torch.tensor(sorted(terms, key=sum), device=x.device)


def _designs(exponents: Tensor, count: int, own: Tensor, rows: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the mask of the features of each kind of frontier, with a mask of the tails for which it is tried.

    They are the polynomials of each degree, and then the lowest two with the earlier of the `count` summaries.
    """
    degrees, places = exponents.sum(1), torch.arange(count, device=own.device)
    for degree in degrees.unique():
        yield torch.cat([degrees <= degree, places < 0]), own >= 0
    for column, degree in product(own[own > 0].unique() if count <= _MOST_TERMS else (), (0, 1)):
        if (used := torch.cat([degrees <= degree, places < column])).sum() * _ROWS_A_TERM <= rows:
            yield used, own == column


def _in_own_units(coefficients: Tensor, summaries: Tensor) -> Tensor:
    """Convert the coefficients of `Support` from standardised summaries to the `summaries` as they are."""
    count, centre, unit = summaries.shape[1], summaries.mean(0), spread(summaries)
    coefficients = coefficients * unit
    coefficients[:, -count:] /= unit[:, None]
    coefficients[:, 0] += centre - centre @ coefficients[:, -count:]
    return coefficients
