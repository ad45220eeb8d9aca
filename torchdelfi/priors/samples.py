"""A prior from the samples of an earlier result: a Gaussian mixture in coordinates without bounds."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdelfi.core.errors import InputError, unknown
from torchdelfi.core.mixture import EM, Mixture
from torchdelfi.core.seeding import Random
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import CPU, as_rows, as_vector, covariance, finite_rows
from torchdelfi.data.labelled import column_names, named_columns
from torchdelfi.priors.blocks import default_names
from torchdelfi.priors.unbounded import Unbounded

_COMPONENTS = (1, 2, 4, 8, 16)  # doubled while that helps
_MOST_FITTED = 20_000  # samples, which give a mean to 0.01 sigma
_ROWS_A_PARAMETER = 20  # effective samples, with which a covariance costs a few hundredths of a nat
_LEAST_GAIN = 0.003  # nats on held-out samples, for which the components are doubled
_FARTHEST = 5.0  # in unbounded coordinates, where a sample that lies on a bound is put


@storable("mixture_block")
@dataclass(frozen=True, eq=False)
class MixtureBlock:
    coordinates: Unbounded
    mixture: Mixture

    def bounds(self) -> tuple[Tensor, Tensor]:
        return self.coordinates.low.cpu(), self.coordinates.high.cpu()

    def log_prob(self, theta: Tensor) -> Tensor:
        z = self.coordinates.forward(theta.to(self.mixture.means))
        return (self.mixture.log_prob(z) - self.coordinates.log_jacobian(z)).to(theta)

    def draw(self, size: int) -> Tensor:
        random = Random(int(np.random.randint(2**31)), self.mixture.means.device)
        return self.coordinates.backward(self.mixture.sample(size, random)).cpu()


@dataclass(frozen=True, eq=False)
class Chain:
    samples: Tensor
    names: tuple[str, ...]
    weights: Tensor | None = None
    bounds: Mapping[str, tuple[float | None, float | None]] = field(default_factory=dict)
    labels: Mapping[str, str] = field(default_factory=dict)
    periodic: tuple[str, ...] = ()

    @classmethod
    def of(cls, source: Any, names: Sequence[str] | None) -> "Chain":
        """From one of our posteriors, GetDist's object or files, a table or an array."""
        if isinstance(source, str | os.PathLike):
            source = _read_getdist(Path(source))
        if hasattr(source, "getParamNames"):
            parameters = source.getParamNames().names
            bounds = {
                each.name: (source.ranges.getLower(each.name), source.ranges.getUpper(each.name)) for each in parameters
            }
            samples, weights = (
                torch.from_numpy(np.array(values, float)) for values in (source.samples, source.weights)
            )
            whole = cls(
                samples, tuple(bounds), weights, bounds, {each.name: each.label for each in parameters if each.label}
            )
            whole = replace(whole, periodic=tuple(getattr(source.ranges, "periodic", ())))
            return whole._picked(names or [each.name for each in parameters if not each.isDerived])
        if hasattr(source, "chain") and hasattr(source, "prior"):
            prior = source.prior
            bounds = dict(zip(prior.names, zip(prior.low.tolist(), prior.high.tolist(), strict=True), strict=True))
            return cls(source.chain.cpu(), source.names, None, bounds, prior.labels, prior.periodic)._picked(
                names or prior.names
            )
        names = names or (list(source) if isinstance(source, Mapping) else column_names(source))
        named = named_columns(source, names, "the samples") if names else None
        samples = as_rows(source if named is None else named.values, "the samples", CPU)
        if names and len(names) != samples.shape[1]:
            raise InputError(f"there are {len(names)} names, but the samples have shape {tuple(samples.shape)}")
        return cls(samples, tuple(map(str, names or default_names(samples.shape[1]))))

    def _picked(self, names: Sequence[str]) -> "Chain":
        for name in names:
            if name not in self.names:
                raise unknown("parameter of the chain", name, self.names)
        labels = {name: label for name, label in self.labels.items() if name in names}
        samples, periodic = self.samples[:, [self.names.index(name) for name in names]], set(self.periodic) & set(names)
        return replace(self, samples=samples, names=tuple(names), labels=labels, periodic=tuple(sorted(periodic)))

    def block(self, weights: Any, bounds: Mapping[str, Any]) -> MixtureBlock:
        """The mixture grows while held-out stretches of the chain reward it."""
        samples, weights = self.samples, self._weights(weights)
        low, high = self._edges(bounds)
        coordinates = Unbounded.between(low, high, samples.mean(0), samples.std(0), CPU)
        z = coordinates.forward(samples)
        # A logarithm has no natural centre, so it is floored relative to its usual values.
        z = torch.where(
            low.isfinite() & high.isfinite(),
            z.clamp(-_FARTHEST, _FARTHEST),
            z.maximum(z.median(0).values - 3 * _FARTHEST),
        )
        if len(z) > _MOST_FITTED:
            levels = (torch.arange(_MOST_FITTED, device=CPU) + 0.5) / _MOST_FITTED
            z, weights = (
                z[torch.searchsorted(weights.cumsum(0) / weights.sum(), levels.double())],
                torch.ones_like(z[:_MOST_FITTED, 0]),
            )
        centre, (factor, failed) = z.mean(0), torch.linalg.cholesky_ex(covariance(z))
        if failed or (factor.diagonal() < 1e-6 * z.std(0)).any():
            raise InputError(f"one of {', '.join(self.names)} is constant or follows from the others; leave it out")
        white = torch.linalg.solve_triangular(factor, (z - centre).T, upper=False).T
        return MixtureBlock(coordinates, _best_mixture(white, weights / weights.mean()).moved(factor, centre))

    def _weights(self, given: Any) -> Tensor:
        count, size = self.samples.shape
        weights = as_vector(given, "the weights", count, CPU) if given is not None else self.weights
        weights = torch.ones_like(self.samples[:, 0]) if weights is None else weights
        if (weights < 0).any() or not finite_rows(self.samples).all():
            raise InputError("the samples must be finite, and their weights zero or more")
        effective = float((weights.sum().square() / weights.square().sum()).nan_to_num(0.0))
        if effective < (fewest := _ROWS_A_PARAMETER * (size + 1)):
            raise InputError(f"{size} parameter(s) need {fewest} effective samples or more, got {effective:.0f}")
        return weights

    def _edges(self, given: Mapping[str, Any]) -> tuple[Tensor, Tensor]:
        self._picked(list(given))
        pairs = [({**self.bounds, **given}).get(name, (None, None)) for name in self.names]
        edges = [
            [far if bound is None else bound for bound, far in zip(pair, (-math.inf, math.inf), strict=True)]
            for pair in pairs
        ]
        low, high = self.samples.new_tensor(edges).T.contiguous()
        slack = 1e-4 * self.samples.std(0)  # chains are written with few digits
        outside = ((self.samples < low - slack) | (self.samples > high + slack)).any(0)
        if outside.any():
            raise InputError(f"some samples of {self.names[int(outside.nonzero()[0])]} lie outside its bounds")
        return low, high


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


def _read_getdist(path: Path) -> Any:
    """From the root of its files, one of those, or a run folder."""
    import getdist

    root = path / "chain" if path.is_dir() else path.with_suffix("") if path.suffix == ".txt" else path
    printing, getdist.chains.print_load_details = getdist.chains.print_load_details, False
    try:
        return getdist.loadMCSamples(str(root.absolute()), no_cache=True)
    except Exception as error:  # it fails in many ways on what is no chain
        raise InputError(f"cannot read a GetDist chain from {path}: {error}") from None
    finally:
        getdist.chains.print_load_details = printing
