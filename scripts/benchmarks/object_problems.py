"""Simulators in which each object has its own errors, with their exact likelihoods."""

import numpy as np
from numpy.random import Generator
from scipy import special, stats

from benchmarks.black_boxes import Array, BlackBox, LogLikelihood

_BANDS = np.array([0.36, 0.48, 0.62, 0.76, 0.87, 1.0])  # microns
_NOISE = np.array([1.6, 0.8, 0.8, 1.0, 1.4, 2.4])  # of each band, relative to the depth
DEPTHS = (0.02, 0.34)


def fluxes(theta: Array) -> Array:
    """A power law with a break at 4000 angstroms, which deepens with age."""
    z, log_flux, age = np.moveaxis(theta, -1, 0)[..., None]
    rest = _BANDS / (1 + z)
    blue = special.expit(np.log(0.4 / rest) / 0.08)
    return 10**log_flux * (_BANDS / 0.76) ** (1.5 * age) * (1 - (0.35 + 0.45 * age) * blue)


def galaxy(theta: Array, rng: Generator, depths: tuple[float, float] = DEPTHS) -> dict[str, Array]:
    error = np.exp(rng.uniform(*np.log(depths))) * _NOISE * rng.lognormal(0, 0.1, 6)
    return {"flux": rng.normal(fluxes(theta), error), "error": error}


def _of_a_galaxy(data: dict[str, Array]) -> LogLikelihood:
    return lambda theta: -0.5 * np.nansum(np.square((data["flux"] - fluxes(theta)) / data["error"]), -1)


REDSHIFTS = BlackBox({"z": (0.05, 1.4), "log_flux": (0.0, 1.0), "age": (0.0, 1.0)}, galaxy, _of_a_galaxy, "vector")

_EXPLOSIONS, _LIMIT, _ERRORS = 800, 24.0, (0.04, 0.6)
_GRID = np.linspace(0, 1.2, 121)


def _moduli(omega_m: Array, z: Array) -> Array:
    """In a flat universe with h = 0.7, of shape (rows, supernovae)."""
    inverse = (omega_m[:, None] * (1 + _GRID) ** 3 + 1 - omega_m[:, None]) ** -0.5
    distances = np.cumsum(inverse[:, 1:] + inverse[:, :-1], 1) * _GRID[1] / 2 / _GRID[1:]
    ratios = np.stack([np.interp(z, _GRID[1:], each) for each in distances])
    return 43.16 + 5 * np.log10((1 + z) * z * ratios)


def _survey(theta: Array, rng: Generator) -> Array:
    count = rng.poisson(_EXPLOSIONS)
    z, error = rng.uniform(0.02, 1.1, count), _ERRORS[0] * (_ERRORS[1] / _ERRORS[0]) ** rng.random(count)
    magnitude = rng.normal(_moduli(theta[:1], z)[0] + theta[1], np.hypot(error, theta[2]))
    return np.column_stack([z, error, magnitude])[magnitude < _LIMIT]


def _of_a_survey(data: Array) -> LogLikelihood:
    """That of a Poisson process: the densities of those that were seen, less the number to expect."""
    z, errors = 0.02 + 1.08 * (np.arange(200) + 0.5) / 200, np.geomspace(*_ERRORS, 25)[1::2]

    def log_likelihood(theta: Array) -> Array:
        means, scales = _moduli(theta[:, 0], data[:, 0]) + theta[:, 1:2], np.hypot(data[:, 1], theta[:, 2:])
        margins = (_LIMIT - _moduli(theta[:, 0], z) - theta[:, 1:2])[..., None] / np.hypot(errors, theta[:, 2:])[
            :, None
        ]
        return stats.norm.logpdf(data[:, 2], means, scales).sum(1) - _EXPLOSIONS * special.ndtr(margins).mean((1, 2))

    return log_likelihood


SUPERNOVAE = BlackBox(
    {"omega_m": (0.1, 0.6), "M": (-19.6, -19.0), "scatter": (0.03, 0.25)}, _survey, _of_a_survey, "catalogue"
)
