"""Maps on the sphere and clustered galaxies, each with the two-point statistics of its standard analysis."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.random import Generator
from scipy import fft, stats

from benchmarks.black_boxes import Array
from torchdelfi.data.healpix import ducc
from torchdelfi.priors.prior import Prior


@dataclass(frozen=True)
class Survey:
    bounds: dict[str, tuple[float, float]]
    simulator: Callable[[Array, Generator], Array]
    two_point: Callable[[Array], Array]

    @property
    def prior(self) -> Prior:
        return Prior({name: stats.uniform(low, high - low) for name, (low, high) in self.bounds.items()})


def wiggled_sky(nside: int = 32, channels: int = 1, hidden: float = np.nan) -> Survey:
    """A Gaussian field whose spectrum has an acoustic wiggle, with white noise, without a band around the equator."""
    base, lmax = ducc().healpix.Healpix_Base(nside, "RING"), 3 * nside - 1
    order, ell = np.triu_indices(lmax + 1)
    seen = abs(np.cos(base.pix2ang(np.arange(12 * nside**2))[:, 0])) > 0.25
    options = {"lmax": lmax, "spin": 0, **base.sht_info()}

    def simulator(theta: Array, rng: Generator) -> Array:
        amplitude, slope, depth, period = theta
        x = 32 * ell.clip(1) / nside
        spectrum = amplitude * (x / 30) ** -slope * (1 + depth * np.sin(2 * np.pi * x / period)) * (ell > 1) / nside**2
        white = np.where(order > 0, rng.normal(size=(len(ell), 2)) @ [1, 1j] / 2**0.5, rng.normal(size=len(ell)))
        signal = ducc().sht.synthesis(alm=(white * spectrum**0.5)[None], **options)
        maps = np.where(seen, signal + 0.3 * rng.standard_normal((channels, len(seen)), np.float32), hidden)
        return maps[0] if channels == 1 else maps

    def pseudo_spectrum(pixels: Array) -> Array:
        alm = ducc().sht.adjoint_synthesis(map=np.nan_to_num(pixels).reshape(channels, -1)[:1], **options)[0]
        return np.log(np.bincount(np.maximum(ell - 2, 0) // 3, (1 + (order > 0)) * abs(alm) ** 2))

    bounds = {"amplitude": (0.5, 1.5), "slope": (0.8, 2.0), "depth": (0.1, 0.5), "period": (20.0, 30.0)}
    return Survey(bounds, simulator, pseudo_spectrum)


BOX = 500.0


@cache
def _waves(side: int) -> tuple[Array, Array]:
    """The wavenumbers in units of the fundamental, and their cosines with the last axis."""
    k = np.meshgrid(*[fft.fftfreq(side, 1 / side)] * 2, fft.rfftfreq(side, 1 / side), indexing="ij")
    size = np.sqrt(sum(np.square(each) for each in k)).clip(1e-9)
    return size, k[2] / size


def galaxy_box(count: int = 4000, side: int = 32) -> Survey:
    """A Poisson sample of a lognormal field, moved along the last axis by its linear velocities."""
    k, cosine = _waves(side)

    def simulator(theta: Array, rng: Generator) -> Array:
        sigma, slope, growth = theta
        root = (k > 0.5) * k ** (-slope / 2) * np.exp(-0.5 * (3 * k / side) ** 2)
        modes = fft.rfftn(rng.normal(size=(side,) * 3)) * root * sigma / np.sqrt(np.square(root).mean())
        density, velocity = np.exp(fft.irfftn(modes)), fft.irfftn(1j * modes * cosine / k) / (2 * np.pi)
        cells = np.repeat(np.arange(side**3), rng.poisson(count * density.ravel() / density.sum()))
        places = (np.column_stack(np.unravel_index(cells, density.shape)) + rng.random((len(cells), 3))) / side
        places[:, 2] += growth * velocity.ravel()[cells]
        return BOX * rng.permutation(places % 1)

    def multipoles(galaxies: Array) -> Array:
        counts = np.histogramdd(galaxies, side, [(0, BOX)] * 3)[0]
        power, band = (
            abs(fft.rfftn(counts / len(galaxies))) ** 2,
            np.where((k > 0.5) & (k < side / 2), k + 0.5, 0).astype(int),
        )
        monopole, quadrupole = (
            np.bincount(band.ravel(), (power * each).ravel())[1:] for each in (1, 3 * cosine**2 - 1)
        )
        return np.concatenate([np.log(monopole), quadrupole / monopole])

    return Survey({"sigma": (0.5, 1.5), "slope": (1.0, 2.5), "growth": (0.0, 1.0)}, simulator, multipoles)
