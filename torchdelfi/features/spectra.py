"""Band powers and cross-spectra, in the harmonic basis of a grid or of the sphere."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from torchdelfi.core import frozen
from torchdelfi.core.state import storable

TINY = 1e-300  # keeps the logarithm of an empty band finite


@storable("filters")
@dataclass(frozen=True)
class Filters:
    """The settings by which modes are binned into bands and octaves.

    Attributes:
        band_ratio: the ratio of a band's upper edge to its lower. A steep power law is then nearly flat within it.
        widest_band: the largest width of a band, in cycles per pixel, so that the many modes at high frequency are
            resolved too.
        fewest_modes: the fewest modes in a band. The log power of fewer is far from Gaussian.
        octave_width: the width of the finest Gaussian smoothing, in pixels.
    """

    band_ratio: float = 2 ** (1 / 3)
    widest_band: float = 1 / 24
    fewest_modes: int = 8
    octave_width: float = 0.7


@dataclass(frozen=True, eq=False)
class Harmonics(ABC):
    """A harmonic basis in which a field is expanded.

    Attributes:
        frequency: of each mode, in cycles per pixel, of shape (modes,).
        bands: the matrix (bands, modes) that averages the modes within each band.
    """

    frequency: np.ndarray
    bands: sparse.csr_array

    @abstractmethod
    def transform(self, maps: np.ndarray) -> np.ndarray:
        """Return the coefficients (..., modes) of maps (..., *sites)."""

    @abstractmethod
    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the maps (..., *sites) that have the coefficients (..., modes)."""

    def in_bands(self, values: np.ndarray) -> np.ndarray:
        """Average `values` (..., modes) within each band, to shape (..., bands)."""
        rows = values.reshape(-1, values.shape[-1])
        means = (
            (self.bands @ rows.T).T if len(rows) > len(self.frequency) // 256 else [self.bands @ row for row in rows]
        )
        return np.reshape(means, (*values.shape[:-1], -1))

    def smoothing(self, width: float) -> np.ndarray:
        """Return the transfer function (modes,) of a Gaussian kernel whose standard deviation is `width` pixels."""
        return np.exp(-2 * (np.pi * width * self.frequency) ** 2)


def bands_of(frequency: np.ndarray, counts: np.ndarray, filters: Filters) -> sparse.csr_array:
    """Bin modes by frequency, and return the sparse matrix (bands, modes) that averages within each band.

    Args:
        frequency: of each coefficient, of shape (modes,).
        counts: the number of real modes that each coefficient represents, which is its weight in the average.
        filters: the limits on the widths of the bands.
    """
    edges = [frequency[frequency > 0].min() * (1 - 1e-9)]
    order = np.argsort(frequency)
    ascending, totals = frequency[order], counts[order].cumsum()
    while True:
        before = totals[np.searchsorted(ascending, edges[-1]) - 1]
        enough = ascending[min(np.searchsorted(totals, before + filters.fewest_modes), len(totals) - 1)] * (1 + 1e-9)
        edge = max(min(edges[-1] * filters.band_ratio, edges[-1] + filters.widest_band), enough)
        if counts[frequency >= edge].sum() < filters.fewest_modes:
            break
        edges.append(edge)
    band = np.maximum(np.searchsorted(edges, frequency, "right") - 1, 0)
    weights = counts / np.bincount(band, counts)[band]
    return sparse.csr_array((weights, (band, np.arange(len(band)))))


def logarithm(power: np.ndarray, floor: np.ndarray | float) -> np.ndarray:
    """Return log(power + floor). A zero, as of a map without counts, gets about the value of a single count."""
    return np.log(np.where(power + floor > 0, power + floor, 1e-3))


def power_of(coefficients: np.ndarray) -> np.ndarray:
    """Return the squared modulus of each coefficient."""
    return np.square(coefficients.real) + np.square(coefficients.imag)


def log_powers(coefficients: np.ndarray, modes: Harmonics) -> np.ndarray:
    """Return the log band powers (..., bands) of `coefficients` (..., modes), with a floor at the rounding error."""
    powers = modes.in_bands(power_of(coefficients))
    return logarithm(powers, frozen.NO_POWER * powers.sum(-1, keepdims=True))


def coherences(coefficients: np.ndarray, modes: Harmonics, most_pairs: int, beyond: int = 0) -> np.ndarray:
    """Return the correlation of pairs of channels in each band, as Fisher's z, whose noise does not depend on it.

    Args:
        coefficients: of shape (simulations, channels, modes).
        modes: their basis.
        most_pairs: the largest number of pairs. Those of the nearest channels come first.
        beyond: pairs whose channels both come before this index are left out.

    Returns:
        An array (simulations, pairs, bands), or an empty one if there is no pair.
    """
    pairs = sorted(combinations(range(coefficients.shape[1]), 2), key=lambda pair: pair[1] - pair[0])
    pairs = [pair for pair in pairs if pair[1] >= beyond][:most_pairs]
    if not pairs:
        return np.empty(0)
    amplitudes = np.sqrt(modes.in_bands(power_of(coefficients)))
    each = [
        modes.in_bands((coefficients[:, i] * coefficients[:, j].conj()).real)
        / (amplitudes[:, i] * amplitudes[:, j] + TINY)
        for i, j in pairs
    ]
    return np.arctanh(np.clip(np.stack(each, 1), -frozen.LARGEST_COHERENCE, frozen.LARGEST_COHERENCE))
