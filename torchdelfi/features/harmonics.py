"""Spherical harmonic transforms of HEALPix maps in RING order, binned in bands of multipoles."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from torchdelfi.data import healpix
from torchdelfi.features.spectra import Filters, Harmonics, bands_of


@dataclass(frozen=True, eq=False)
class SphericalModes(Harmonics):
    """The spherical harmonics up to the multipole 3 nside − 1, in healpy's order.

    The forward transform is the plain sum over the pixels, without iteration or quadrature weights.
    """

    nside: int
    options: dict[str, Any]  # keyword arguments for ducc0's transforms

    def transform(self, maps: np.ndarray, spin: int = 0) -> np.ndarray:
        """Return the harmonic coefficients (..., modes) of maps (..., pixels).

        With a `spin`, the axis before the pixels holds the field's two components, and holds E and B in the result.
        """
        fields = np.ascontiguousarray(maps, float).reshape(-1, 1 + (spin > 0), maps.shape[-1])
        each = [healpix.ducc().sht.adjoint_synthesis(map=field, spin=spin, **self.options) for field in fields]
        return np.reshape(each, (*maps.shape[:-1], -1)) * (4 * np.pi / maps.shape[-1])

    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the scalar maps (..., pixels) that have the coefficients (..., modes)."""
        maps = np.empty((math.prod(coefficients.shape[:-1]), 1, 12 * self.nside**2), coefficients.real.dtype)
        for field, out in zip(coefficients.reshape(len(maps), 1, -1), maps, strict=True):
            # A smoothed field ends at a lower multipole, which is far quicker. The first coefficients have m = 0.
            sizes = abs(field[0, : 3 * self.nside])
            lmax = max(2, int(np.flatnonzero(sizes >= np.finfo(maps.dtype).eps * sizes.max()).max()))
            options = self.options | {"lmax": lmax, "mstart": self.options["mstart"][: lmax + 1]}
            healpix.ducc().sht.synthesis(alm=field, map=out, spin=0, **options)
        return maps.reshape(*coefficients.shape[:-1], -1)


@lru_cache(maxsize=4)
def spherical_modes(nside: int, filters: Filters) -> SphericalModes:
    """Return the modes of a HEALPix map of resolution `nside`, with their bands. The result is cached."""
    order, multipole = np.triu_indices(3 * nside)
    frequency = multipole * math.sqrt(4 * math.pi / (12 * nside**2)) / (2 * math.pi)
    bands = bands_of(frequency, np.where(order > 0, 2.0, 1.0) * (multipole > 0), filters)
    # Where each order's coefficient of multipole zero would lie.
    starts = (np.flatnonzero(order == multipole) - np.arange(3 * nside)).astype(np.uint64)
    options = {"lmax": 3 * nside - 1, "mstart": starts, "nthreads": 1}
    return SphericalModes(
        frequency, bands, nside, options | healpix.ducc().healpix.Healpix_Base(nside, "RING").sht_info()
    )
