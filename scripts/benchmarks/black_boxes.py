"""Simulators whose data have the shapes of real ones, each with its exact likelihood."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from scipy import special, stats
from torch import Tensor

from torchdelfi.core.seeding import Random
from torchdelfi.core.tensors import CPU, in_chunks
from torchdelfi.posterior.sampler import Sampler
from torchdelfi.posterior.smc import Target
from torchdelfi.priors.prior import Prior
from torchdelfi.priors.unbounded import Unbounded

Array = np.ndarray
LogLikelihood = Callable[[Array], Array]  # from rows of theta

_EASY, _MOVES = 6, 30  # exact samples get so many Metropolis moves for each parameter beyond the first few
_ANGLE_MOVES = 150  # and at least so many for each angle, which carry them across its bounds


@dataclass(frozen=True)
class BlackBox:
    bounds: dict[str, tuple[float, float]]
    simulator: Callable[[Array, Generator], Any]
    likelihood_of: Callable[[Any], LogLikelihood]  # from one data set
    shape: str  # for sbi's embedding: "map", "catalogue" or "vector"
    truths: tuple[float, float] = (0.25, 0.75)  # the part of each parameter's range in which observations are simulated
    priors: dict[str, Any] | None = None  # by default uniform within the bounds
    # What the exact sampler needs to weigh thin modes. No method is told of either.
    angles: tuple[str, ...] = ()
    mirror: Callable[[Tensor], Tensor] | None = None  # a map of the parameters that changes no likelihood

    @property
    def prior(self) -> Prior:
        return Prior(self.priors or {name: stats.uniform(low, high - low) for name, (low, high) in self.bounds.items()})

    def observation(self, seed: int) -> Any:
        rng, (low, high) = np.random.default_rng([seed, 1]), np.array(list(self.bounds.values())).T
        return self.simulator(low + (high - low) * rng.uniform(*self.truths, len(low)), rng)

    def log_likelihood(self, data: Any) -> Callable[[Tensor], Tensor]:
        """Return the exact log-likelihood of some data, as a function of a tensor (rows, parameters)."""
        function = self.likelihood_of(data)
        return partial(in_chunks, lambda rows: torch.from_numpy(function(rows.numpy())).double(), size=1000)

    def exact(self, data: Any, size: int = 10_000) -> Tensor:
        """Return samples of the exact posterior."""
        log_likelihood, prior, random = self.log_likelihood(data), self.prior, Random(0, CPU)
        target = Target(prior, Unbounded.of(prior, CPU), lambda theta: log_likelihood(theta[0])[None])
        theta = Sampler.of(target, random).sample(size, random)[0]
        circular, moves = Prior(prior, periodic=self.angles), _MOVES * max(0, len(prior) - _EASY)
        theta = _evolved(theta, circular, log_likelihood, max(moves, _ANGLE_MOVES * len(self.angles)), random)
        if self.mirror is not None:
            theta = self.mirror(theta).where(random.uniform(size, 1) < 0.5, theta)
        return circular.wrapped(theta)


def _evolved(
    theta: Tensor, prior: Prior, log_likelihood: Callable[[Tensor], Tensor], moves: int, random: Random
) -> Tensor:
    """Move posterior samples by differential evolution (ter Braak 2006), which lets them forget their sampler."""
    size, values = len(theta), prior.log_prob(theta) + log_likelihood(theta)
    for _ in range(moves):
        jumps = theta[random.permutation(size)] - theta[random.permutation(size)]
        tried = theta + 0.05 ** random.uniform(size, 1) * jumps
        new = prior.log_prob(tried)
        new[new.isfinite()] += log_likelihood(tried[new.isfinite()])
        taken = random.uniform(size).log() < new - values
        theta, values = tried.where(taken[:, None], theta), new.where(taken, values)
    return theta


class _Grid:
    """Periodic Gaussian fields whose power depends on the wavenumber alone, in units of a quarter of the largest."""

    def __init__(self, *sides: int) -> None:
        self.sides, self.axes = sides, tuple(range(-len(sides), 0))
        k = 8 * np.sqrt(
            sum(np.square(frequencies) for frequencies in np.meshgrid(*map(np.fft.fftfreq, sides), indexing="ij"))
        )
        self.k = np.where(k > 0, k, k[k > 0].min())
        self.radii, self._shell, self.modes = np.unique(self.k.round(9), return_inverse=True, return_counts=True)

    def draw(self, power: Array, rng: Generator) -> Array:
        return np.fft.ifftn(np.fft.fftn(rng.normal(size=self.sides)) * np.sqrt(power)).real

    def shells(self, first: Array, second: Array) -> Array:
        """The cross-power, summed over the modes of each radius."""
        product = np.fft.fftn(first, norm="ortho") * np.fft.fftn(second, norm="ortho").conj()
        return np.bincount(self._shell.ravel(), product.real.ravel())

    def log_likelihood(self, power: Array, shells: Array) -> Array:
        return -0.5 * (shells / power + self.modes * np.log(power)).sum(-1)


def _power_law(theta: Array, k: Array) -> Array:
    return theta[..., 0, None] * k ** -theta[..., 1, None]


_SPECTRUM = {"amplitude": (0.4, 1.6), "slope": (0.6, 2.4)}


def gaussian_field(*sides: int) -> BlackBox:
    grid = _Grid(*sides)

    def likelihood_of(data: Array) -> LogLikelihood:
        shells = grid.shells(data, data)
        return lambda theta: grid.log_likelihood(_power_law(theta, grid.radii), shells)

    return BlackBox(_SPECTRUM, lambda theta, rng: grid.draw(_power_law(theta, grid.k), rng), likelihood_of, "map")


def skewed_map() -> BlackBox:
    """Pixels are sinh(asinh(g) + skew) of a Gaussian field g, so the band powers alone do not suffice."""
    grid = _Grid(32, 32)

    def simulator(theta: Array, rng: Generator) -> Array:
        return np.sinh(np.arcsinh(grid.draw(_power_law(theta, grid.k), rng)) + theta[2])

    def likelihood_of(data: Array) -> LogLikelihood:
        # g = data cosh(skew) - root sinh(skew), so its power is a quadratic form in those two maps.
        root, skews = np.hypot(1, data), np.linspace(0, 0.8, 400)
        forms = np.stack([grid.shells(data, data), -2 * grid.shells(data, root), grid.shells(root, root)])
        jacobians = [np.log(np.cosh(np.arcsinh(data) - skew)).sum() for skew in skews]

        def log_likelihood(theta: Array) -> Array:
            cosh, sinh = np.cosh(theta[:, 2]), np.sinh(theta[:, 2])
            shells = np.column_stack([cosh**2, cosh * sinh, sinh**2]) @ forms
            return grid.log_likelihood(_power_law(theta, grid.radii), shells) + np.interp(theta[:, 2], skews, jacobians)

        return log_likelihood

    return BlackBox(_SPECTRUM | {"skew": (0.0, 0.8)}, simulator, likelihood_of, "map")


def two_channels() -> BlackBox:
    """A field, and a tracer of it with a bias and white noise of its own."""
    grid = _Grid(24, 24)

    def simulator(theta: Array, rng: Generator) -> Array:
        field = grid.draw(_power_law(theta, grid.k), rng)
        return np.stack([field, rng.normal(theta[2] * field, 1.5)])

    def likelihood_of(data: Array) -> LogLikelihood:
        shells, cross, auto = grid.shells(data[0], data[0]), (data[0] * data[1]).sum(), np.square(data[0]).sum()
        return lambda theta: (
            grid.log_likelihood(_power_law(theta, grid.radii), shells)
            + (theta[:, 2] * cross - 0.5 * theta[:, 2] ** 2 * auto) / 1.5**2
        )

    return BlackBox(_SPECTRUM | {"bias": (-1.0, 1.0)}, simulator, likelihood_of, "map")


def masked_map() -> BlackBox:
    """A patch that is not periodic, with a hole and a cut corner. Its covariance is exponential."""
    y, x = np.mgrid[:20, :20]
    seen = (np.hypot(x - 6, y - 7) > 3.5) & (x + y < 30)
    distance = np.hypot(x[seen][:, None] - x[seen], y[seen][:, None] - y[seen])
    lengths = np.linspace(0.7, 4.0, 100)

    def factor(length: float) -> Array:
        return np.linalg.cholesky(np.exp(-distance / length))

    def simulator(theta: Array, rng: Generator) -> Array:
        pixels = np.zeros(seen.shape)
        pixels[seen] = theta[0] * factor(theta[1]) @ rng.normal(size=len(distance))
        return pixels

    def likelihood_of(data: Array) -> LogLikelihood:
        factors = list(map(factor, lengths))
        squares = [np.square(np.linalg.solve(factor, data[seen])).sum() for factor in factors]
        volumes = [np.log(factor.diagonal()).sum() for factor in factors]
        return lambda theta: (
            -0.5 * np.interp(theta[:, 1], lengths, squares) / theta[:, 0] ** 2
            - np.interp(theta[:, 1], lengths, volumes)
            - len(distance) * np.log(theta[:, 0])
        )

    return BlackBox({"sigma": (0.5, 2.0), "length": (0.7, 4.0)}, simulator, likelihood_of, "map")


def poisson_image() -> BlackBox:
    """Photon counts of a source at an unknown place, over a background."""
    y, x = (pixels.ravel() for pixels in np.mgrid[:16, :16])

    def rate(theta: Array) -> Array:
        peak, across, down = theta.T[..., None]
        return 1 + peak * np.exp(-0.5 * (np.square(x - across) + np.square(y - down)) / 2**2)

    return BlackBox(
        {"peak": (3.0, 10.0), "x": (4.0, 12.0), "y": (4.0, 12.0)},
        lambda theta, rng: rng.poisson(rate(theta)).reshape(16, 16),
        lambda data: lambda theta: (special.xlogy(data.ravel(), expected := rate(theta)) - expected).sum(1),
        "map",
    )


def curve(
    signal: Callable[..., Array], bounds: dict[str, tuple[float, float]], noise: float, memory: float
) -> BlackBox:
    """150 readings, whose noise has the correlation `memory` from each to the next."""
    time, lag = np.linspace(0, 1, 150), np.abs(np.subtract.outer(range(150), range(150)))
    factor = noise * np.linalg.cholesky(memory**lag)
    whiten = np.linalg.inv(factor)

    def mean(theta: Array) -> Array:
        return signal(time, *theta.T[..., None])

    return BlackBox(
        bounds,
        lambda theta, rng: mean(theta) + factor @ rng.normal(size=150),
        lambda data: lambda theta: -0.5 * np.square((data - mean(theta)) @ whiten.T).sum(1),
        "vector",
    )


def clusters(usual_count: int = 300) -> BlackBox:
    """A Poisson number of masses near 1e14 from a power law, each with a noisy richness and three idle columns."""

    def simulator(theta: Array, rng: Generator) -> Array:
        count = rng.poisson(theta[0])
        log_mass = rng.exponential(1 / theta[1], count)
        richness = 30 * np.exp(rng.normal(theta[2] * log_mass, 0.3))
        return np.column_stack(
            [rng.uniform(0, 360, count), 1e14 * np.exp(log_mass), richness, *rng.normal(size=(2, count))]
        )

    def likelihood_of(data: Array) -> LogLikelihood:
        log_mass, log_richness = np.log(data[:, 1] / 1e14), np.log(data[:, 2] / 30)
        return lambda theta: (
            len(data) * np.log(theta[:, 0] * theta[:, 1])
            - theta[:, 0]
            - theta[:, 1] * log_mass.sum()
            + (theta[:, 2] * (log_mass @ log_richness) - 0.5 * theta[:, 2] ** 2 * (log_mass @ log_mass)) / 0.3**2
        )

    return BlackBox(
        {"count": (0.5 * usual_count, 1.5 * usual_count), "index": (1.5, 3.0), "scaling": (0.5, 1.3)},
        simulator,
        likelihood_of,
        "catalogue",
    )


def stream() -> BlackBox:
    """400 stars with a position and a velocity, of which a share belong to a cold stream."""

    def simulator(theta: Array, rng: Generator) -> Array:
        position, member = rng.uniform(-1, 1, 400), rng.random(400) < theta[0]
        return np.column_stack(
            [position, np.where(member, rng.normal(theta[1] * position, theta[2]), rng.normal(0, 2, 400))]
        )

    def likelihood_of(data: Array) -> LogLikelihood:
        field = stats.norm.pdf(data[:, 1], 0, 2)

        def log_likelihood(theta: Array) -> Array:
            share, gradient, width = theta.T[..., None]
            member = np.exp(-0.5 * np.square((data[:, 1] - gradient * data[:, 0]) / width)) / (
                width * np.sqrt(2 * np.pi)
            )
            return np.log(share * member + (1 - share) * field).sum(1)

        return log_likelihood

    return BlackBox(
        {"share": (0.3, 0.8), "gradient": (0.0, 1.5), "width": (0.3, 0.8)}, simulator, likelihood_of, "catalogue"
    )


def two_probes() -> BlackBox:
    """A map, and twelve distances that share its slope and have an offset of their own."""
    field, depth = gaussian_field(24, 24), np.linspace(0, 1, 12)

    def mean(theta: Array) -> Array:
        return theta[..., 1, None] * depth + theta[..., 2, None]

    def likelihood_of(data: dict[str, Array]) -> LogLikelihood:
        of_the_map = field.likelihood_of(data["map"])
        return lambda theta: of_the_map(theta) - 0.5 * np.square((data["distances"] - mean(theta)) / 0.1).sum(1)

    def simulator(theta: Array, rng: Generator) -> dict[str, Array]:
        return {"map": field.simulator(theta, rng), "distances": rng.normal(mean(theta), 0.1)}

    return BlackBox(_SPECTRUM | {"offset": (-1.0, 1.0)}, simulator, likelihood_of, "vector")


def _transit(time: Array, depth: Array, middle: Array, duration: Array) -> Array:
    return -depth * special.expit((duration / 2 - np.abs(time - middle)) / 0.015)


BLACK_BOXES = {
    "oblong map": gaussian_field(16, 48),
    "cube": gaussian_field(12, 12, 12),
    "skewed map": skewed_map(),
    "two channels": two_channels(),
    "masked map": masked_map(),
    "Poisson image": poisson_image(),
    "transit in red noise": curve(_transit, {"depth": (1, 3), "middle": (0.2, 0.8), "duration": (0.1, 0.3)}, 0.4, 0.7),
    "clusters": clusters(),
    "stream": stream(),
    "two probes": two_probes(),
}
