"""Gaussian mixtures, and their fit by expectation-maximisation, with or without hard bounds."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import torch
from scipy.stats import qmc
from torch import Tensor

from torchdelfi.core.seeding import Random
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import (
    LOG_2PI,
    cholesky,
    identity,
    in_chunks,
    log_diagonal,
    log_sum_exp,
    whitening,
    with_constant,
)

_CACHED_FEATURES = 50_000_000  # 400 MB
_SLICE = 5000  # rows whose features stay in the processor's cache between the two products of a step
# Many points take float32, unless a component is so narrow, by its inverse width, that rounding would show.
_SINGLE_FROM, _SINGLE_UP_TO = 10_000, 20.0


@storable("mixture")
@dataclass(frozen=True, eq=False)
class Mixture:
    """K full-covariance Gaussians in D dimensions, with shapes (K,), (K, D) and (K, D, D)."""

    log_weights: Tensor
    means: Tensor
    covariances: Tensor

    @cached_property
    def whiten(self) -> Tensor:
        return whitening(self.covariances)

    def component_log_probs(self, points: Tensor) -> Tensor:
        """ln(weight × density), of shape (K, rows)."""
        offsets, size = (self.whiten @ self.means[..., None]).flatten(0, 1), self.means.shape[1]
        z = torch.addmm(offsets, self.whiten.flatten(0, 1), points.T, beta=-1).unflatten(0, self.means.shape)
        heights = self.log_weights + log_diagonal(self.whiten) - 0.5 * size * LOG_2PI
        return torch.add(heights[:, None], z.square().sum(1), alpha=-0.5)

    def log_prob(self, points: Tensor) -> Tensor:
        return in_chunks(lambda rows: log_sum_exp(self.component_log_probs(rows), 0), points, size=1024)

    def sample(self, size: int, random: Random) -> Tensor:
        chosen = random.choice(self.log_weights, size)
        return self.means[chosen] + _coloured(random.normal(size, self.means.shape[1]), self.covariances, chosen)

    def marginal(self, columns: list[int]) -> "Mixture":
        return Mixture(self.log_weights, self.means[:, columns], self.covariances[:, columns][:, :, columns])

    def conditional(self, columns: list[int], values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mixture of the other columns for each row of `values`: log-weights, means and shared covariances."""
        rest = [i for i in range(self.means.shape[1]) if i not in columns]
        given, others = self.marginal(columns), self.marginal(rest)
        cross = given.whiten @ self.covariances[:, columns][:, :, rest]
        z = torch.einsum("kij,nkj->nki", given.whiten, values[:, None] - given.means)
        means = others.means + torch.einsum("nki,kij->nkj", z, cross)
        return given.component_log_probs(values).T.log_softmax(1), means, others.covariances - cross.mT @ cross

    def sample_given(self, columns: list[int], values: Tensor, random: Random) -> Tensor:
        log_weights, means, covariances = self.conditional(columns, values)
        chosen = random.choice(log_weights, 1)
        centres = means.take_along_dim(chosen[..., None], 1)[:, 0]
        return centres + _coloured(random.normal(*centres.shape), covariances, chosen[:, 0])

    def moved(self, matrix: Tensor, offset: Tensor) -> "Mixture":
        """The distribution of matrix · x + offset."""
        return Mixture(self.log_weights, self.means @ matrix.T + offset, matrix @ self.covariances @ matrix.T)

    def with_tails(self, share: float = 0.1, widening: float = 2.0) -> "Mixture":
        """The same, with a share of each component's weight given to a wider copy of it."""
        log_weights = torch.cat([self.log_weights + math.log(1 - share), self.log_weights + math.log(share)])
        covariances = torch.cat([self.covariances, widening**2 * self.covariances])
        return Mixture(log_weights, self.means.repeat(2, 1), covariances)


def _coloured(noise: Tensor, covariances: Tensor, chosen: Tensor) -> Tensor:
    members = chosen.argsort().split(chosen.bincount(minlength=len(covariances)).tolist())
    for rows, factor in zip(members, cholesky(covariances), strict=True):
        noise[rows] = noise[rows] @ factor.T
    return noise


class Box:
    """Hard bounds low ≤ matrix · x[:b] ≤ high on the first b coordinates, integrated by fixed quasi-random draws."""

    def __init__(self, matrix: Tensor, low: Tensor, high: Tensor, draws: int = 4096) -> None:
        self.matrix, self.low, self.high = matrix, low, high
        normal = qmc.MultivariateNormalQMC([0.0] * len(low), seed=0).random(draws)
        self.normal = torch.from_numpy(normal).to(matrix)
        ones = self.normal.new_ones(draws, 1)
        self._augmented = torch.cat([ones, self.normal], 1)

    def _outside(self, mixture: Mixture, factors: Tensor) -> Tensor:
        b = len(self.low)
        points = self.matrix @ factors[:, :b, :b] @ self.normal.T + self.matrix @ mixture.means[:, :b, None]
        return ((points < self.low[:, None]) | (points > self.high[:, None])).any(1).to(points.dtype)

    def mass(self, mixture: Mixture) -> Tensor:
        """The mixture's mass within the bounds."""
        return 1 - mixture.log_weights.exp() @ self._outside(mixture, cholesky(mixture.covariances)).mean(1)

    def missing(self, mixture: Mixture) -> Tensor:
        """E[y yᵀ; outside] of each weighted component, for y = (1, x). Only the bounded coordinates need draws."""
        factors = cholesky(mixture.covariances)
        outside = self._outside(mixture, factors) / len(self.normal)
        size, b = factors.shape[1] + 1, len(self.low) + 1
        moments = outside.sum(1)[:, None, None] * identity(size, factors)
        moments[:, :b, :b] = (outside[:, None] * self._augmented.T) @ self._augmented
        colour = torch.zeros_like(moments)
        colour[:, 0, 0], colour[:, 1:, 0], colour[:, 1:, 1:] = 1.0, mixture.means, factors
        return mixture.log_weights.exp()[:, None, None] * (colour @ moments @ colour.mT)


class EM:
    """Fits mixtures to points whose scale is near one.

    A Gaussian's log density and its sufficient statistics are both linear in the products y_i y_j of y = (1, x),
    so a step is two matrix products. With a `box`, each step adds the moments that the current mixture has
    outside it (Melchior and Goulding 2018), which fits the mixture as truncated. `shrinkage` counts imaginary
    points that pull each covariance towards the average one.
    """

    def __init__(self, points: Tensor, *, floor: float = 1e-6, shrinkage: float = 0.0, box: Box | None = None) -> None:
        self.points, self.floor, self.shrinkage, self.box = points, floor, shrinkage, box
        self._size = points.shape[1] + 1
        self._row, self._column = torch.tril_indices(self._size, self._size, device=points.device)
        self._cache: dict[torch.dtype, list[Tensor]] = {}

    def _features(self, dtype: torch.dtype) -> Iterable[Tensor]:
        """The products y_i y_j, a slice of the points at a time."""
        if dtype in self._cache:
            return self._cache[dtype]
        ys = (with_constant(part).T.contiguous() for part in self.points.split(_SLICE))
        features = ((y[self._row] * y[self._column]).to(dtype) for y in ys)
        if len(self.points) * len(self._row) > _CACHED_FEATURES:
            return features
        return self._cache.setdefault(dtype, list(features))

    def start(self, components: int, random: Random) -> Mixture:
        """Components of the overall shape, at points spread out as in k-means++."""
        points = self.points[random.permutation(len(self.points))[:4000]]
        means = points[:1]
        for _ in range(components - 1):
            distance = torch.cdist(points, means).amin(1)
            means = torch.cat([means, points[random.choice((distance.clamp_max(2 * distance.mean()) + 1e-9).log(), 1)]])
        centred = points - points.mean(0)
        shape = centred.T @ centred / len(points) + self.floor * identity(self._size - 1, points)
        shape = shape * components ** (-1 / (self._size - 1))
        return Mixture(means.new_full((components,), -math.log(components)), means, shape.repeat(components, 1, 1))

    def step(self, mixture: Mixture, weights: Tensor | None = None) -> tuple[Mixture, float]:
        """The next mixture, and the mean log-likelihood of this one."""
        affine = torch.cat([-mixture.whiten @ mixture.means[..., None], mixture.whiten], 2)
        form = -(affine.mT @ affine)[:, self._row, self._column] * torch.where(self._row == self._column, 0.5, 1.0)
        form[:, 0] += mixture.log_weights + log_diagonal(mixture.whiten) - 0.5 * (self._size - 1) * LOG_2PI
        sums, score = torch.zeros_like(form), form.new_zeros(())
        if len(self.points) >= _SINGLE_FROM and mixture.whiten.abs().max() < _SINGLE_UP_TO:
            form = form.float()
        for i, features in enumerate(self._features(form.dtype)):
            log_probs = form @ features
            top = log_probs.amax(0)
            shares = log_probs.sub_(top).clamp_min_(-40.0).exp_()
            total = shares.sum(0)
            weight = total.new_ones(len(total)) if weights is None else weights[i * _SLICE :][:_SLICE].to(total)
            score += weight @ top.add_(total.log())
            sums += shares.mul_(weight / total) @ features.T
        moments = sums.new_empty(len(sums), self._size, self._size)
        moments[:, self._row, self._column] = moments[:, self._column, self._row] = sums
        count = sums[:, 0].sum()
        score = score / count
        if self.box is not None:
            missing = self.box.missing(mixture)
            inside = (1 - missing[:, 0, 0].sum()).clamp_min(1e-3)
            moments, score = moments + count / inside * missing, score - inside.log()
        return self._from_moments(moments), float(score)

    def _from_moments(self, moments: Tensor) -> Mixture:
        counts = moments[:, :1, :1] + 1e-12
        means = moments[:, 1:, :1] / counts
        scatter = moments[:, 1:, 1:] - counts * means * means.mT
        average = scatter.sum(0) / counts.sum()
        covariances = (scatter + self.shrinkage * average) / (counts + self.shrinkage)
        covariances = covariances + self.floor * identity(self._size - 1, moments)
        return Mixture((counts / counts.sum()).log().flatten(), means[..., 0], covariances)

    def fit(self, mixture: Mixture, steps: int, tolerance: float = 1e-4, weights: Tensor | None = None) -> Mixture:
        """Step until five steps gain less than `tolerance` each."""
        scores: list[float] = []
        while len(scores) < steps and (len(scores) < 6 or scores[-1] - scores[-6] > 5 * tolerance):
            mixture, score = self.step(mixture, weights)
            scores.append(score)
        return mixture
