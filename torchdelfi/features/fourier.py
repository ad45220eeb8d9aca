"""The waves that fit a grid, gathered in bands of frequency."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations

import numpy as np
from scipy import fft, sparse

from torchdelfi.core.state import storable


@storable("filters")
@dataclass(frozen=True)
class Filters:
    """How modes are gathered into bands and octaves."""

    band_ratio: float = 2 ** (1 / 3)  # of a band's edges: a steep power law is then nearly flat within it
    widest_band: float = 1 / 24  # in cycles a pixel, so that the many modes at high frequency are resolved too
    fewest_modes: int = 8  # in a band; the logarithm of the power of fewer is far from Gaussian
    octave_width: float = 0.7  # of the finest Gaussian smoothing, in pixels


@dataclass(frozen=True, eq=False)
class Modes:
    """Fourier modes on a periodic grid. On any other they are cosines, as a jump at the edge would swamp the rest."""

    sides: tuple[int, ...]
    periodic: bool
    bands: sparse.csr_array  # (bands, modes): averages within each band
    octaves: tuple[np.ndarray, ...]  # smooth filters, each of one value for a mode
    quadrupoles: tuple[np.ndarray, ...]

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.sides), 0))

    def transform(self, grids: np.ndarray) -> np.ndarray:
        """From (..., *sides) to (..., modes)."""
        coefficients = (fft.rfftn if self.periodic else fft.dctn)(grids, axes=self._axes, norm="ortho")
        return coefficients.reshape(*grids.shape[: -len(self.sides)], -1)

    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        shaped = coefficients.reshape(*coefficients.shape[:-1], *self.sides[:-1], -1)
        return (fft.irfftn if self.periodic else fft.idctn)(shaped, s=self.sides, axes=self._axes, norm="ortho")

    def in_bands(self, values: np.ndarray) -> np.ndarray:
        """From (..., modes) to their means (..., bands)."""
        return (self.bands @ values.reshape(-1, values.shape[-1]).T).T.reshape(*values.shape[:-1], -1)


@lru_cache(maxsize=8)
def modes_of(sides: tuple[int, ...], periodic: bool, filters: Filters) -> Modes:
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
    return Modes(sides, periodic, _bands(frequency, counts, filters), octaves, tuple(quadrupoles))


def _bands(frequency: np.ndarray, counts: np.ndarray, filters: Filters) -> sparse.csr_array:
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


def _octaves(frequency: np.ndarray, shortest_side: int, finest: float) -> tuple[np.ndarray, ...]:
    """Differences of Gaussian smoothings, from the pixel up to about an eighth of the grid."""
    widths = [0.0, *(2.0**power for power in range(max(1, int(np.log2(shortest_side)) - 2)))]
    smoothings = [np.exp(-2 * (np.pi * finest * width * frequency) ** 2) for width in widths]
    return tuple(finer - coarser for finer, coarser in zip(smoothings, smoothings[1:], strict=False))
