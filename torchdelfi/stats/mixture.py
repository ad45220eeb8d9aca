"""Gaussian mixtures, and their fit by expectation-maximisation, with or without hard bounds."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from scipy.stats import qmc
from torch import Tensor

from torchdelfi.core.seeding import Random
from torchdelfi.core.state import storable
from torchdelfi.stats.densities import LOG_2PI, log_sum_exp
from torchdelfi.stats.linalg import cholesky, identity, log_diagonal, whitening
from torchdelfi.stats.regression import with_constant

_CACHED_FEATURES = 50_000_000  # the most values of the sufficient statistics that are cached: 400 MB
_SLICE = 5000  # rows whose features stay in the processor's cache between the two products of a step
# EM uses float32 from this number of points on, unless a component's inverse width reaches the second value, at which
# rounding errors would matter.
_SINGLE_FROM, _SINGLE_UP_TO = 10_000, 20.0


@storable("mixture")
@dataclass(frozen=True, eq=False)
class Mixture:
    """A mixture of K full-covariance Gaussians in D dimensions, or a batch of such mixtures.

    A batch has one more leading axis, and so have its points. It does not support `sample`, `marginal`, `conditional`
    or `sample_given`.

    Attributes:
        log_weights: of shape (K,).
        means: of shape (K, D).
        covariances: of shape (K, D, D).
    """

    log_weights: Tensor
    means: Tensor
    covariances: Tensor

    @classmethod
    def joined(cls, parts: Sequence["Mixture"], log_shares: Tensor) -> "Mixture":
        """Return the mixture of several, in shares whose logarithms have shape (parts,)."""
        log_weights = torch.cat([part.log_weights + share for part, share in zip(parts, log_shares, strict=True)])
        return cls(
            log_weights, torch.cat([part.means for part in parts]), torch.cat([part.covariances for part in parts])
        )

    @cached_property
    def whiten(self) -> Tensor:
        """Return the inverse Cholesky factor of each covariance, of shape (K, D, D)."""
        return whitening(self.covariances)

    def component_log_probs(self, points: Tensor) -> Tensor:
        """Return ln(weight × density) of each component at `points` (rows, D), of shape (K, rows)."""
        offsets, size = (self.whiten @ self.means[..., None]).flatten(-3, -2), self.means.shape[-1]
        z = (self.whiten.flatten(-3, -2) @ points.mT).sub_(offsets).unflatten(-2, self.means.shape[-2:])
        heights = self.log_weights + log_diagonal(self.whiten) - 0.5 * size * LOG_2PI
        return torch.add(heights[..., None], z.square().sum(-2), alpha=-0.5)

    def log_prob(self, points: Tensor) -> Tensor:
        """Return the log density at `points` (rows, D), of shape (rows,)."""
        return torch.cat([log_sum_exp(self.component_log_probs(rows), -2) for rows in points.split(1024, -2)], -1)

    def __getitem__(self, rows: Tensor | int | None) -> "Mixture":
        """Index a batch of mixtures. The index None turns a single mixture into a batch of one."""
        return Mixture(self.log_weights[rows], self.means[rows], self.covariances[rows])

    def at(self, levels: Tensor) -> Tensor:
        """Transform uniform variates into draws from each mixture of a batch, of shape (batch, size, D).

        `levels` has shape (batch, size, 1 + D). Its first coordinate selects the component.
        """
        count, totals = len(self.means), self.log_weights.softmax(1).cumsum(1)
        chosen = torch.searchsorted(totals, levels[..., 0] * totals[:, -1:]).clamp_max(totals.shape[1] - 1)
        noise, own = torch.special.ndtri(levels[..., 1:]), torch.arange(count, device=totals.device)[:, None]
        if count == 1:  # a single mixture may have too many dimensions to copy its factor for each draw
            return self.means[own, chosen] + _colour_noise(noise[0], self.covariances[0], chosen[0])
        return self.means[own, chosen] + (cholesky(self.covariances)[own, chosen] * noise[:, :, None]).sum(3)

    def proposed(self, size: int, random: Random) -> tuple[Tensor, Tensor]:
        """Draw quasi-random importance-sampling proposals for each mixture of a batch.

        The proposal distribution is `with_tails`, whose wider tails keep the importance weights bounded.

        Returns:
            The points (batch, size, D), and their log density (batch, size) under the proposal distribution.
        """
        cover, (count, _, dimensions) = self.with_tails(), self.means.shape
        points = cover.at(random.sobol(count, size, 1 + dimensions))
        return points, cover.log_prob(points)

    def sample(self, size: int, random: Random) -> Tensor:
        """Draw independent samples, of shape (size, D)."""
        chosen = random.choice(self.log_weights, size)
        return self.means[chosen] + _colour_noise(random.normal(size, self.means.shape[1]), self.covariances, chosen)

    def marginal(self, columns: list[int]) -> "Mixture":
        """Return the marginal distribution of the coordinates in `columns`."""
        return Mixture(self.log_weights, self.means[:, columns], self.covariances[:, columns][:, :, columns])

    def conditional(self, columns: list[int], values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the conditional distribution of the other coordinates, given `values` (rows, given) in `columns`.

        Returns:
            The log-weights (rows, K), the means (rows, K, others), and the covariances (K, others, others), which are
                the same for all rows.
        """
        rest = [i for i in range(self.means.shape[1]) if i not in columns]
        given, others = self.marginal(columns), self.marginal(rest)
        cross = given.whiten @ self.covariances[:, columns][:, :, rest]
        z = torch.einsum("kij,nkj->nki", given.whiten, values[:, None] - given.means)
        means = others.means + torch.einsum("nki,kij->nkj", z, cross)
        return given.component_log_probs(values).T.log_softmax(1), means, others.covariances - cross.mT @ cross

    def sample_given(self, columns: list[int], values: Tensor, random: Random) -> Tensor:
        """Draw one sample from `conditional` for each row of `values`, of shape (rows, others)."""
        log_weights, means, covariances = self.conditional(columns, values)
        chosen = random.choice(log_weights, 1)
        centres = means.take_along_dim(chosen[..., None], 1)[:, 0]
        return centres + _colour_noise(random.normal(*centres.shape), covariances, chosen[:, 0])

    def moved(self, matrix: Tensor, offset: Tensor) -> "Mixture":
        """Return the distribution of the affine transform matrix · x + offset."""
        each = matrix[..., None, :, :]
        return Mixture(
            self.log_weights, self.means @ matrix.mT + offset[..., None, :], each @ self.covariances @ each.mT
        )

    def with_tails(self, share: float = 0.1, widening: float = 2.0) -> "Mixture":
        """Return a heavier-tailed mixture, in which a `share` of each component's weight goes to a wider copy of it.

        The copy's standard deviations are `widening` times the original's.
        """
        log_weights = torch.cat([self.log_weights + math.log(1 - share), self.log_weights + math.log(share)], -1)
        covariances = torch.cat([self.covariances, widening**2 * self.covariances], -3)
        return Mixture(log_weights, torch.cat([self.means, self.means], -2), covariances)


def _colour_noise(noise: Tensor, covariances: Tensor, chosen: Tensor) -> Tensor:
    """Give each row of standard normal `noise` the covariance of its `chosen` component, in place."""
    members = chosen.argsort().split(chosen.bincount(minlength=len(covariances)).tolist())
    for rows, factor in zip(members, cholesky(covariances), strict=True):
        noise[rows] = noise[rows] @ factor.T
    return noise


class Box:
    """Hard bounds low ≤ matrix · x[:b] ≤ high on the first b coordinates, which truncate a mixture.

    Integrals over the bounds use quasi-Monte Carlo with fixed points.

    Args:
        matrix: of shape (b, b).
        low, high: each of shape (b,).
        draws: the number of quasi-random points for each component.
    """

    def __init__(self, matrix: Tensor, low: Tensor, high: Tensor, draws: int = 4096) -> None:
        self.matrix, self.low, self.high = matrix, low, high
        normal = qmc.MultivariateNormalQMC([0.0] * len(low), seed=0).random(draws)
        self.normal = torch.from_numpy(normal).to(matrix)
        ones = self.normal.new_ones(draws, 1)
        self._augmented = torch.cat([ones, self.normal], 1)

    def _outside(self, mixture: Mixture, factors: Tensor) -> Tensor:
        """Return the indicator that each component's quasi-random points lie out of bounds, of shape (K, draws)."""
        b = len(self.low)
        points = self.matrix @ factors[:, :b, :b] @ self.normal.T + self.matrix @ mixture.means[:, :b, None]
        return ((points < self.low[:, None]) | (points > self.high[:, None])).any(1).to(points.dtype)

    def mass(self, mixture: Mixture) -> Tensor:
        """Return the mixture's probability mass within the bounds."""
        return 1 - mixture.log_weights.exp() @ self._outside(mixture, cholesky(mixture.covariances)).mean(1)

    def missing(self, mixture: Mixture) -> Tensor:
        """Return the moments that the bounds cut off, of shape (K, 1 + D, 1 + D).

        They are each component's weight times E[y yᵀ; outside], for y = (1, x). Only the bounded coordinates need
        numerical integration.
        """
        factors = cholesky(mixture.covariances)
        outside = self._outside(mixture, factors) / len(self.normal)
        size, b = factors.shape[1] + 1, len(self.low) + 1
        moments = outside.sum(1)[:, None, None] * identity(size, factors)
        moments[:, :b, :b] = (outside[:, None] * self._augmented.T) @ self._augmented
        colour = torch.zeros_like(moments)
        colour[:, 0, 0], colour[:, 1:, 0], colour[:, 1:, 1:] = 1.0, mixture.means, factors
        return mixture.log_weights.exp()[:, None, None] * (colour @ moments @ colour.mT)


class EM:
    """Expectation-maximisation for a Gaussian mixture, or for a batch of mixtures that each have their own points.

    A Gaussian's log density and its sufficient statistics are both linear in the products y_i y_j of y = (1, x), so a
    step is two matrix products.

    Args:
        points: of shape (rows, D) or (batch, rows, D), with a scale near one.
        floor: a variance that is added to the diagonal of each covariance.
        shrinkage: the number of pseudo-observations that pull each covariance towards the average one.
        box: the bounds of a truncated mixture. Each step then adds the moments that the current mixture has outside
            them (Melchior and Goulding 2018).
    """

    def __init__(self, points: Tensor, *, floor: float = 1e-6, shrinkage: float = 0.0, box: Box | None = None) -> None:
        self.points, self.floor, self.shrinkage, self.box = points, floor, shrinkage, box
        self._size = points.shape[-1] + 1
        self._row, self._column = torch.tril_indices(self._size, self._size, device=points.device)
        self._cache: dict[torch.dtype, list[Tensor]] = {}

    def _features(self, dtype: torch.dtype) -> Iterable[Tensor]:
        """Return the products y_i y_j for each slice of the points, cached if they are small enough."""
        if dtype in self._cache:
            return self._cache[dtype]
        ys = (with_constant(part).mT.contiguous() for part in self.points.split(_SLICE, -2))
        features = ((y[..., self._row, :] * y[..., self._column, :]).to(dtype) for y in ys)
        if self.points.shape[:-1].numel() * len(self._row) > _CACHED_FEATURES:
            return features
        return self._cache.setdefault(dtype, list(features))

    def start(self, components: int, random: Random) -> Mixture:
        """Return an initial mixture, with means chosen as in k-means++ and covariances proportional to the points'."""
        points = self.points[..., random.permutation(self.points.shape[-2])[:4000], :]
        means = points[..., :1, :]
        for _ in range(components - 1):
            distance = torch.cdist(points, means).amin(-1)
            chosen = random.choice((distance.minimum(2 * distance.mean(-1, keepdim=True)) + 1e-9).log(), 1)
            means = torch.cat([means, points.take_along_dim(chosen[..., None], -2)], -2)
        centred = points - points.mean(-2, keepdim=True)
        shape = centred.mT @ centred / points.shape[-2] + self.floor * identity(self._size - 1, points)
        shapes = (shape * components ** (-1 / (self._size - 1)))[..., None, :, :].repeat_interleave(components, -3)
        return Mixture(torch.full_like(means[..., 0], -math.log(components)), means, shapes)

    def step(self, mixture: Mixture, weights: Tensor | None = None) -> tuple[Mixture, float]:
        """Take one EM step, with optional `weights` (..., rows) for the points.

        Returns:
            The updated mixture, and the mean log-likelihood of the points before the update.
        """
        affine = torch.cat([-mixture.whiten @ mixture.means[..., None], mixture.whiten], -1)
        form = -(affine.mT @ affine)[..., self._row, self._column] * torch.where(self._row == self._column, 0.5, 1.0)
        form[..., 0] += mixture.log_weights + log_diagonal(mixture.whiten) - 0.5 * (self._size - 1) * LOG_2PI
        sums, score = torch.zeros_like(form), form.new_zeros(())
        if self.points.shape[-2] >= _SINGLE_FROM and mixture.whiten.abs().max() < _SINGLE_UP_TO:
            form = form.float()
        for i, features in enumerate(self._features(form.dtype)):
            log_probs = form @ features
            top = log_probs.amax(-2, keepdim=True)
            shares = log_probs.sub_(top).clamp_min_(-40.0).exp_()
            total = shares.sum(-2, keepdim=True)
            weight = 1.0 if weights is None else weights[..., None, i * _SLICE : (i + 1) * _SLICE].to(total)
            score += (weight * top.add_(total.log())).sum()
            sums += shares.mul_(weight / total) @ features.mT
        moments = sums.new_empty(*sums.shape[:-1], self._size, self._size)
        moments[..., self._row, self._column] = moments[..., self._column, self._row] = sums
        count = sums[..., 0].sum()
        score = score / count
        if self.box is not None:
            missing = self.box.missing(mixture)
            inside = (1 - missing[:, 0, 0].sum()).clamp_min(1e-3)
            moments, score = moments + count / inside * missing, score - inside.log()
        return self._from_moments(moments), float(score)

    def _from_moments(self, moments: Tensor) -> Mixture:
        """Return the mixture of the M-step, from each component's weighted sum of y yᵀ."""
        counts = moments[..., :1, :1] + 1e-12
        means, total = moments[..., 1:, :1] / counts, counts.sum(-3, keepdim=True)
        scatter = moments[..., 1:, 1:] - counts * means * means.mT
        average = scatter.sum(-3, keepdim=True) / total
        covariances = (scatter + self.shrinkage * average) / (counts + self.shrinkage)
        covariances = covariances + self.floor * identity(self._size - 1, moments)
        return Mixture((counts / total).log()[..., 0, 0], means[..., 0], covariances)

    def fit(self, mixture: Mixture, steps: int, tolerance: float = 1e-4, weights: Tensor | None = None) -> Mixture:
        """Run EM from `mixture` for at most `steps` steps, with optional `weights` (..., rows) for the points.

        It stops once five steps have raised the mean log-likelihood by no more than `tolerance` each on average.
        """
        scores: list[float] = []
        while len(scores) < steps and (len(scores) < 6 or scores[-1] - scores[-6] > 5 * tolerance):
            mixture, score = self.step(mixture, weights)
            scores.append(score)
        return mixture
