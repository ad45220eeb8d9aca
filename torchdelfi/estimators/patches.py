"""Local experts for the small regions of the parameters in which a density fails.

A narrow mode or a resonance may have only a few simulations, which a smooth fit takes for the tails of the noise. They
differ from those in lying together. A scan statistic (Kulldorff 1997) finds such a cluster, and a Gaussian of its own
takes over there, as in a mixture of experts (Jacobs et al. 1991).
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchdelfi.core.errors import InputError
from torchdelfi.core.groups import leaders
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Context
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import in_chunks, thinned
from torchdelfi.estimators.continuation import cycled
from torchdelfi.estimators.coordinates import Warp
from torchdelfi.estimators.likelihood import Likelihood
from torchdelfi.estimators.protocol import Density, Estimator, Examples, Fit
from torchdelfi.estimators.trend import MEMBERS
from torchdelfi.stats.densities import standard_normal_log_prob
from torchdelfi.stats.linalg import log_diagonal, whitening
from torchdelfi.stats.moments import covariance, quantile, spread, z_scores
from torchdelfi.stats.region import Ellipsoid
from torchdelfi.stats.regression import LeastSquares, with_constant

_MOST_ROWS = 10_000  # that are searched
_WORST = 0.03  # the share of the rows that are suspects; a larger region is within the reach of a network
_CHANCE = 5.0  # nats by which a cluster's scan statistic must exceed the log of the number of suspects
_FEWEST, _MOST_PATCHES = 3, 4  # the rows of a cluster, and the clusters of one fit
# The most rows in a patch, for each of its cluster. In many dimensions an ellipsoid around a few scattered rows can
# hold most others, which the density would then lose.
_MOST_HELD = 4
_SHORE, _USUAL = 12, 0.3  # the fewest rows around a cluster, and the quantile that their median score must reach
_ROWS_A_SLOPE = 3  # with fewer for each term, a patch has a constant mean and is round
_STEEPNESS = (2.0, 4.0, 8.0)  # the slopes of a gate's logit in the squared radius that are tried
_NOISE_DRAWS = 200  # of the fit at the cluster, towards whose covariance that of the patch is shrunk


@storable("patch")
@dataclass(frozen=True, eq=False)
class Patch:
    """A Gaussian with a linear mean, and a logistic gate that opens within an ellipsoid.

    Attributes:
        region: at whose surface the gate is half open.
        steepness: the slope of the gate's logit in the squared radius.
        coefficients: of the mean, in the region's own coordinates: (1 + members, 1 + parameters, summaries). Index 0 is
            the fit, and the rest are draws of its error.
        whiten: the inverse Cholesky factor of the covariance.
    """

    region: Ellipsoid
    steepness: float
    coefficients: Tensor
    whiten: Tensor

    def logit(self, theta: Tensor) -> Tensor:
        """Return the log-odds (rows,) that the patch applies."""
        return self.steepness * (1 - self.region.radii(theta).square())

    def means(self, theta: Tensor) -> Tensor:
        """Return the means of the fit and its members, of shape (1 + members, rows, summaries)."""
        return (
            with_constant((self.region.nearest(theta) - self.region.centre) @ self.region.whiten.T) @ self.coefficients
        )

    def log_probs(self, summary: Tensor, theta: Tensor) -> Tensor:
        """Return the log densities of the fit and its members, of shape (1 + members, rows)."""
        return standard_normal_log_prob((summary - self.means(theta)) @ self.whiten.T) + log_diagonal(self.whiten)


def _mixed(logit: Tensor, inside: Tensor, outside: Tensor) -> Tensor:
    return torch.logaddexp(logsigmoid(logit) + inside, logsigmoid(-logit) + outside)


@storable("patched")
@dataclass(frozen=True, eq=False)
class Patched:
    """A density that a patch replaces in one region."""

    inner: Density
    patch: Patch

    def log_prob(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the log density, of shape (rows,)."""
        own = replace(self.patch, coefficients=self.patch.coefficients[:1]).log_probs(summary, theta)[0]
        return _mixed(self.patch.logit(theta), own, self.inner.log_prob(summary, theta, context))

    def members(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the log densities (members, rows) of equally good fits."""
        others = self.inner.members(summary, theta, context)
        return _mixed(self.patch.logit(theta), cycled(self.patch.log_probs(summary, theta)[1:], len(others)), others)

    def sample(self, theta: Tensor, random: Random, context: Context | None = None) -> Tensor:
        """Draw one vector of summaries for each row of `theta`."""
        others = self.inner.sample(theta, random, context)
        noise = torch.linalg.solve_triangular(self.patch.whiten, random.normal(*others.T.shape), upper=False).T
        applies = random.uniform(len(theta)).logit() < self.patch.logit(theta)
        return torch.where(applies[:, None], self.patch.means(theta)[0] + noise, others)


@dataclass(frozen=True)
class WithPatches:
    """A wrapper that gives each cluster of badly fitted simulations a patch, and fits the rest again without them."""

    inner: Estimator

    def fit(self, examples: Examples, random: Random) -> Fit:
        """Return the inner estimator's fit, with any patches that raise its likelihood by more than they cost."""
        fit = self.inner.fit(examples, random)
        found = _patches(examples, Likelihood.of(fit, Warp.none(examples.x)), Random(0, examples.device))
        if not found:
            return fit
        is_other = ~torch.stack([patch.region.contains(examples.theta) for patch in found]).any(0)
        fit, outliers = self.inner.fit(examples[is_other], random), torch.zeros_like(is_other)
        outliers[is_other] = False if fit.outliers is None else fit.outliers
        density: Density = Likelihood.of(fit, Warp.none(examples.x))
        for patch in found:
            density = Patched(density, patch)
        words = f"{fit.description}; and {len(found)} local Gaussian(s) for simulations that this misses"
        return replace(fit, density=density, description=words, warp=Warp.none(examples.x), outliers=outliers)


def _patches(examples: Examples, density: Density, random: Random) -> list[Patch]:
    """Fit a patch to each cluster of the least likely rows in turn, and keep it by Akaike's criterion."""
    rows = examples[thinned(leaders(examples.groups).nonzero()[:, 0], _MOST_ROWS)]
    scores, found = in_chunks(density.log_prob, rows.x, rows.theta).nan_to_num(-math.inf), []
    is_suspect = scores <= scores.kthvalue(math.ceil(_WORST * len(scores))).values
    z = z_scores(rows.theta)
    nearest = torch.cdist(z[is_suspect], z).topk(min(len(rows), 2 * int(is_suspect.sum())), largest=False).indices
    for _ in range(_MOST_PATCHES):
        if (cluster := _cluster(is_suspect, nearest)) is None:
            break
        is_suspect[cluster] = False
        if rows.near[cluster].all() or _is_an_island(z, cluster, scores):
            with suppress(InputError):  # discrete summaries may have no covariance
                patch, gain = _patch(rows, cluster, scores, density, random)
                is_local = patch.region.contains(rows.theta).sum() <= _MOST_HELD * len(cluster)
                found += [patch] if is_local and gain > 2 * (rows.theta.shape[1] + 2) else []
    return found


def _is_an_island(z: Tensor, cluster: Tensor, scores: Tensor) -> bool:
    """Test whether the rows around a cluster are fitted as well as most, unlike those where a local fit runs out."""
    distances = torch.cdist(z[cluster], z).amin(0).index_fill(0, cluster, math.inf)
    shore = distances.topk(max(len(cluster), _SHORE), largest=False).indices
    return bool(scores[shore].median() > quantile(scores, _USUAL))


def _cluster(is_suspect: Tensor, nearest: Tensor) -> Tensor | None:
    """Return the badly fitted rows in the ball with the largest scan statistic, or None if it is not significant.

    `nearest` (centres, any) lists the rows around each centre, from the nearest on.
    """
    hits = is_suspect[nearest].double().cumsum(1)
    sizes = torch.arange(1, 1 + nearest.shape[1], device=hits.device)
    misses = sizes - hits
    ratios = hits.xlogy(hits / sizes / _WORST) + misses.xlogy(misses / sizes / (1 - _WORST))
    ratios = ratios.where((hits >= _FEWEST) & (hits > _WORST * sizes), 0.0)
    if ratios.max() < math.log(len(nearest)) + _CHANCE:
        return None
    centre, size = divmod(int(ratios.argmax()), nearest.shape[1])
    ball = nearest[centre, : size + 1]
    return ball[is_suspect[ball]]


def _patch(rows: Examples, cluster: Tensor, scores: Tensor, density: Density, random: Random) -> tuple[Patch, float]:
    """Fit a patch to a cluster. Return it with its gain over the `scores` of all rows, in which each is left out."""
    theta, x, count = rows.theta[cluster], rows.x[cluster], len(cluster)
    size = theta.shape[1]
    has_slopes = count >= _ROWS_A_SLOPE * (size + 1)
    shape = covariance(theta) if has_slopes else torch.diag(spread(rows.theta).square())
    region = Ellipsoid(theta.mean(0), whitening(shape))
    radii = region.radii(rows.theta)
    outermost = radii[cluster].max()
    region = region.scaled(float(outermost + radii.where(radii > outermost, 2 * outermost).min()) / 2 + 1e-100)

    terms = with_constant((theta - region.centre) @ region.whiten.T * has_slopes)
    fit = LeastSquares(terms)
    errors = fit.left_out(x)
    noise = covariance(density.sample(region.centre.expand(_NOISE_DRAWS, -1), random))
    whiten = whitening((errors.T @ errors + noise) / (count + 1))
    draws = fit.to_basis @ random.normal(MEMBERS, fit.basis.shape[1], x.shape[1]) @ torch.linalg.inv(whiten).T
    coefficients = fit.coefficients(x) + torch.cat([0 * draws[:1], draws])

    patch = Patch(region, 0.0, coefficients, whiten)
    own = replace(patch, coefficients=coefficients[:1]).log_probs(rows.x, rows.theta)[0]
    own[cluster] = standard_normal_log_prob(errors @ whiten.T) + log_diagonal(whiten) - x.shape[1] ** 2 / (2 * count)
    options = [replace(patch, steepness=each) for each in _STEEPNESS]
    gains = [float((_mixed(each.logit(rows.theta), own, scores) - scores).nan_to_num(0.0).sum()) for each in options]
    return max(zip(options, gains, strict=True), key=lambda pair: pair[1])
