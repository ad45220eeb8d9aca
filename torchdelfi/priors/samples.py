"""A prior from the samples of an earlier result: a Gaussian mixture in coordinates without bounds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdelfi.chains.chain import Chain
from torchdelfi.chains.drift import drift_warnings
from torchdelfi.core.errors import InputError, unknown
from torchdelfi.core.seeding import Random
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import CPU
from torchdelfi.priors.unbounded import Unbounded
from torchdelfi.priors.usage import Usage
from torchdelfi.stats.mixture import EM, Mixture
from torchdelfi.stats.moments import covariance, discrete_columns

_COMPONENTS = (1, 2, 4, 8, 16)  # doubled while that helps
_MOST_FITTED = 20_000  # samples, which give a mean to 0.01 sigma
_ROWS_A_PARAMETER = 20  # effective samples, with which a covariance costs a few hundredths of a nat
_LEAST_GAIN = 0.003  # nats on held-out samples, for which the components are doubled
_FARTHEST = 5.0  # in unbounded coordinates, where a sample that lies on a bound is put
_FARTHEST_FIXED = 8.0  # likewise for a fixed value, which may lie well beyond the samples
_FAR_WIDER, _NEGLIGIBLE = 3.0, 1e-6  # rows that spread so much more than their weight, and the weight of those dropped


@storable("mixture_block")
@dataclass(frozen=True, eq=False)
class MixtureBlock:
    coordinates: Unbounded
    mixture: Mixture
    notes: tuple[str, ...] = ()  # on the chain that it was fitted to
    doubts: tuple[str, ...] = ()
    used: Usage | None = None  # by the result that gave the samples, if it is one of ours

    def bounds(self) -> tuple[Tensor, Tensor]:
        return self.coordinates.low.cpu(), self.coordinates.high.cpu()

    def log_prob(self, theta: Tensor) -> Tensor:
        z = self.coordinates.forward(theta.to(self.mixture.means))
        return (self.mixture.log_prob(z) - self.coordinates.log_jacobian(z)).to(theta)

    def draw(self, size: int) -> Tensor:
        random = Random(int(np.random.randint(2**31)), self.mixture.means.device)
        return self.coordinates.backward(self.mixture.sample(size, random)).cpu()

    def given(self, values: dict[int, float]) -> "MixtureBlock":
        """The conditional distribution of the other parameters."""
        fixed, point = list(values), self.coordinates.backward(self.mixture.means[:1])
        point[0, fixed] = point.new_tensor(list(values.values()))
        z = self.coordinates.forward(point)[:, fixed].clamp(-_FARTHEST_FIXED, _FARTHEST_FIXED)
        log_weights, means, covariances = self.mixture.conditional(fixed, z)
        free = [place for place in range(point.shape[1]) if place not in values]
        coordinates = self.coordinates[free]
        return replace(self, coordinates=coordinates, mixture=Mixture(log_weights[0], means[0], covariances))


def fitted_block(chain: Chain, bounds: Mapping[str, Any]) -> MixtureBlock:
    """The mixture grows while held-out stretches of the chain reward it. `bounds` replace the chain's own."""
    names = chain.names or ()
    for name in bounds:
        if name not in names:
            raise unknown("parameter of the chain", name, names)
    chain = replace(chain, bounds={**chain.bounds, **bounds})
    _require_enough(chain)
    low, high = _edges(chain)
    notes, doubts = (chain.description,), tuple(drift_warnings(chain))
    # Walker by walker, or the rows that are thinned out and held out could be those of a few walkers alone.
    chain = _without_negligible(chain[np.argsort(np.arange(len(chain.samples)) % chain.walkers, kind="stable")])
    samples = torch.from_numpy(np.ascontiguousarray(chain.samples))
    for place in discrete_columns(samples).logical_and(samples.std(0) > 0).nonzero()[:, 0]:
        raise InputError(
            f"{names[place]} has only {len(samples[:, place].unique())} values, and a prior from samples is "
            "continuous. Leave it out with `names`, or multiply the two experiments with `joint`"
        )
    weights = torch.ones_like(samples[:, 0]) if chain.weights is None else torch.from_numpy(chain.weights.copy())
    for place in map(names.index, chain.periodic):
        turns = (
            ((samples[:, place] - low[place]) / (high - low)[place])
            .floor()
            .where(samples[:, place] != high[place], 0.0)
        )
        samples = samples.index_add(1, torch.tensor(place, device=CPU), -(turns * (high - low)[place])[:, None])
    slack = 1e-4 * samples.std(0) + 1e-6 * samples.abs().amax(0)  # chains are written with few digits
    if (outside := ((samples < low - slack) | (samples > high + slack)).any(0)).any():
        raise InputError(f"some samples of {names[int(outside.nonzero()[0])]} lie outside its bounds")

    coordinates = Unbounded.between(low, high, samples.mean(0), samples.std(0), CPU)
    z = coordinates.forward(samples)
    # A logarithm has no natural centre, so it is floored relative to its usual values.
    floored = z.maximum(z.median(0).values - 3 * _FARTHEST)
    z = torch.where(low.isfinite() & high.isfinite(), z.clamp(-_FARTHEST, _FARTHEST), floored)
    if len(z) > _MOST_FITTED:
        levels = (torch.arange(_MOST_FITTED, device=CPU) + 0.5) / _MOST_FITTED
        z = z[torch.searchsorted(weights.cumsum(0) / weights.sum(), levels.double())]
        weights = torch.ones_like(z[:, 0])
    centre, (factor, failed) = z.mean(0), torch.linalg.cholesky_ex(covariance(z))
    if failed or (factor.diagonal() < 1e-6 * z.std(0)).any():
        raise InputError(f"one of {', '.join(names)} is constant or follows from the others; leave it out")
    white = torch.linalg.solve_triangular(factor, (z - centre).T, upper=False).T
    return MixtureBlock(
        coordinates, _best_mixture(white, weights / weights.mean()).moved(factor, centre), notes, doubts
    )


def _require_enough(chain: Chain) -> None:
    weights, size = np.ones(1) if chain.weights is None else chain.weights, chain.samples.shape[1]
    if not (np.isfinite(chain.samples).all() and np.isfinite(weights).all() and (weights >= 0).all()):
        raise InputError("the samples must be finite, and their weights zero or more")
    if chain.effective_size < (fewest := _ROWS_A_PARAMETER * (size + 1)):
        raise InputError(f"{size} parameter(s) need {fewest} effective samples or more, got {chain.effective_size:.0f}")


def _edges(chain: Chain) -> tuple[Tensor, Tensor]:
    pairs = [chain.bounds.get(name, (None, None)) for name in chain.names or ()]
    edges = [[-math.inf if low is None else low, math.inf if high is None else high] for low, high in pairs]
    low, high = torch.tensor(edges, dtype=torch.float64, device=CPU).T.contiguous()
    return low, high


def _without_negligible(chain: Chain) -> Chain:
    """The dead points of nested sampling fill the prior, in the order of their likelihood, and would steer the fit."""
    if chain.weights is None:
        return chain
    mean = np.average(chain.samples, 0, chain.weights)
    if not (chain.samples.var(0) > _FAR_WIDER**2 * np.average((chain.samples - mean) ** 2, 0, chain.weights)).any():
        return chain
    kept = np.flatnonzero(chain.weights > _NEGLIGIBLE * chain.weights.max())
    return chain[kept if chain.is_markov else np.random.default_rng(0).permutation(kept)]


def _best_mixture(white: Tensor, weights: Tensor) -> Mixture:
    """Neighbours in a chain are alike, so whole stretches of it are held out."""
    held = (torch.arange(len(white), device=CPU) * 25 // len(white)) % 5 == 2
    em, random = EM(white[~held], shrinkage=2.0), Random(0, CPU)
    best, record = None, -math.inf
    for count in _COMPONENTS:
        mixture = em.fit(em.start(count, random), 200, 3e-5, weights[~held])
        score = float(weights[held] @ mixture.log_prob(white[held]) / weights[held].sum().clamp_min(1e-300))
        if best is not None and not score > record + _LEAST_GAIN and count > 2:
            break
        if best is None or score > record + _LEAST_GAIN:
            best, record = mixture, score
    assert best is not None
    return EM(white, shrinkage=2.0).fit(best, 50, 3e-5, weights)
