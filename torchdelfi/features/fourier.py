"""The Fourier or cosine modes of a regular grid, binned in bands of frequency."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations

import numpy as np
from scipy import fft

from torchdelfi.features.spectra import Filters, Harmonics, bands_of


@dataclass(frozen=True, eq=False)
class Modes(Harmonics):
    """The basis of a regular grid: Fourier modes if it is periodic, and otherwise cosines.

    With Fourier modes, the jump at the edge of a non-periodic grid would dominate the spectrum.

    Attributes:
        sides: the shape of the grid.
        periodic: whether its boundaries are periodic.
        octaves: smooth band-pass filters, each of shape (modes,).
        quadrupoles: products of two direction cosines of the wave vector, each of shape (modes,).
    """

    sides: tuple[int, ...]
    periodic: bool
    octaves: tuple[np.ndarray, ...]
    quadrupoles: tuple[np.ndarray, ...]

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.sides), 0))

    def transform(self, maps: np.ndarray) -> np.ndarray:
        """Return the orthonormal Fourier or cosine transform of maps (..., *sides), of shape (..., modes)."""
        coefficients = (fft.rfftn if self.periodic else fft.dctn)(maps, axes=self._axes, norm="ortho")
        return coefficients.reshape(*maps.shape[: -len(self.sides)], -1)

    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the maps (..., *sides) that have the coefficients (..., modes)."""
        shaped = coefficients.reshape(*coefficients.shape[:-1], *self.sides[:-1], -1)
        return (fft.irfftn if self.periodic else fft.idctn)(shaped, s=self.sides, axes=self._axes, norm="ortho")


@lru_cache(maxsize=8)
def modes_of(sides: tuple[int, ...], periodic: bool, filters: Filters) -> Modes:
    """Return the modes of a grid of shape `sides`, with their bands and filters. The result is cached."""
    if periodic:
        along = [*(fft.fftfreq(side) for side in sides[:-1]), fft.rfftfreq(sides[-1])]
    else:
        along = [np.arange(side) / (2 * side) for side in sides]
    components = [grid.ravel() for grid in np.meshgrid(*along, indexing="ij")]
    frequency = np.sqrt(sum(np.square(component) for component in components))
    # The transform of real values lists one of each pair of mirrored modes.
    counts = np.where(periodic & (components[-1] > 0) & (components[-1] < 0.5), 2.0, 1.0) * (frequency > 0)

    cosines = [component / np.where(frequency > 0, frequency, 1.0) for component in components]
    quadrupoles = [np.square(cosine) for cosine in cosines[1:]]
    quadrupoles += [first * second for first, second in combinations(cosines, 2) if periodic]
    octaves = _octaves(frequency, min(sides), filters.octave_width)
    return Modes(frequency, bands_of(frequency, counts, filters), sides, periodic, octaves, tuple(quadrupoles))


def _octaves(frequency: np.ndarray, shortest_side: int, finest: float) -> tuple[np.ndarray, ...]:
    """Return difference-of-Gaussians filters, on scales from the pixel up to about an eighth of the grid."""
    widths = [0.0, *(2.0**power for power in range(max(1, int(np.log2(shortest_side)) - 2)))]
    smoothings = [np.exp(-2 * (np.pi * finest * width * frequency) ** 2) for width in widths]
    return tuple(finer - coarser for finer, coarser in zip(smoothings, smoothings[1:], strict=False))
