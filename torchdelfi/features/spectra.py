"""Band powers and cross-spectra, in the waves of a grid or of the sphere alike."""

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
    """How modes are gathered into bands and octaves."""

    band_ratio: float = 2 ** (1 / 3)  # of a band's edges: a steep power law is then nearly flat within it
    widest_band: float = 1 / 24  # in cycles a pixel, so that the many modes at high frequency are resolved too
    fewest_modes: int = 8  # in a band; the logarithm of the power of fewer is far from Gaussian
    octave_width: float = 0.7  # of the finest Gaussian smoothing, in pixels


@dataclass(frozen=True, eq=False)
class Harmonics(ABC):
    """The waves in which a field is expanded."""

    frequency: np.ndarray  # of each mode, in cycles a pixel
    bands: sparse.csr_array  # (bands, modes): averages within each band

    @abstractmethod
    def transform(self, maps: np.ndarray) -> np.ndarray:
        """From (..., *sites) to (..., modes)."""

    @abstractmethod
    def inverse(self, coefficients: np.ndarray) -> np.ndarray: ...

    def in_bands(self, values: np.ndarray) -> np.ndarray:
        """From (..., modes) to their means (..., bands)."""
        rows = values.reshape(-1, values.shape[-1])
        means = (
            (self.bands @ rows.T).T if len(rows) > len(self.frequency) // 256 else [self.bands @ row for row in rows]
        )
        return np.reshape(means, (*values.shape[:-1], -1))

    def smoothing(self, width: float) -> np.ndarray:
        """The filter of a Gaussian whose standard deviation is so many pixels."""
        return np.exp(-2 * (np.pi * width * self.frequency) ** 2)


def bands_of(frequency: np.ndarray, counts: np.ndarray, filters: Filters) -> sparse.csr_array:
    """`counts` says how many real modes each coefficient stands for."""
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
    """Zero, as of a map with no counts at all, takes the value that a single count would about have."""
    return np.log(np.where(power + floor > 0, power + floor, 1e-3))


def power_of(coefficients: np.ndarray) -> np.ndarray:
    return np.square(coefficients.real) + np.square(coefficients.imag)


def log_powers(coefficients: np.ndarray, modes: Harmonics) -> np.ndarray:
    powers = modes.in_bands(power_of(coefficients))
    return logarithm(powers, frozen.NO_POWER * powers.sum(-1, keepdims=True))


def coherences(coefficients: np.ndarray, modes: Harmonics, most_pairs: int, beyond: int = 0) -> np.ndarray:
    """The correlation of two channels in each band, as Fisher's z, whose noise does not depend on its value.

    The nearest pairs come first. Those within the channels before `beyond` are left out.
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
