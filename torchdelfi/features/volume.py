"""The grid on which the objects of a box, or of a survey of the sky, are counted."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from torchdelfi.core.state import storable
from torchdelfi.features.spectra import TINY

# Cells per object, as finer ones would hold only shot noise; and the limits on their number, up to 128 cubed.
_CELLS_AN_OBJECT, _FEWEST_CELLS, _MOST_CELLS = 8, 2**12, 2**21
_SHORTEST_SIDE = 8
_STRAY = 1e-5  # the fraction of the objects that may lie beyond each face of the grid
_BENDING = 0.225  # z / (1 + _BENDING z) is proportional to the comoving distance at Ωm = 0.3, to 3% up to z = 1
_LARGEST_REDSHIFT = 20.0  # a column that goes beyond is a distance or a velocity


@storable("volume")
@dataclass(frozen=True, eq=False)
class Volume:
    """A periodic grid, with the map from a catalogue's position columns to its cells.

    Attributes:
        columns: the position columns of the catalogue.
        sides: the number of cells along each axis.
        low, lengths: the lower corner and the extent of the grid, each of shape (axes,).
        axes: on the sky, the orthogonal matrix (3, 3) that aligns the survey with the grid. None in a box.
        bending: the coefficient b in the distance z / (1 + b |z|). It is zero unless the third column is a redshift.
        degrees: on the sky, the unit of each of the two angles, in degrees.
    """

    columns: tuple[int, ...]
    sides: tuple[int, ...]
    low: Tensor
    lengths: Tensor
    axes: Tensor | None = None
    bending: float = 0.0
    degrees: tuple[float, ...] = (1.0, 1.0)

    @classmethod
    def of(
        cls,
        tables: Sequence[np.ndarray],
        columns: tuple[int, ...],
        box: Sequence[float] | None,
        degrees: tuple[float, ...] | None,
    ) -> "Volume":
        """Fit a grid to some catalogues.

        Args:
            tables: each of shape (objects, columns).
            columns: the two or three position columns.
            box: the sides of a periodic box with a corner at the origin, or None to use the range of the objects.
            degrees: the units, in degrees, of the first two columns if they are angles on the sky; otherwise None.
        """
        pooled = np.concatenate([table[:: 1 + len(table) // 50_000] for table in tables])
        pooled = pooled if len(pooled) else np.zeros((1, pooled.shape[1]))
        unit = torch.from_numpy(np.ones(len(columns)))
        volume = cls(columns, (), 0 * unit, unit)
        if degrees is not None and len(columns) == 2:
            volume = replace(volume, degrees=degrees)
            volume = replace(volume, axes=torch.from_numpy(_equatorial_rotation(volume._directions(pooled))))
        elif degrees is not None:
            bending = _BENDING * bool(pooled[:, columns[2]].max() < _LARGEST_REDSHIFT)
            volume = replace(volume, axes=torch.from_numpy(np.eye(3)), bending=bending, degrees=degrees)
            scatter = np.cov(volume._cartesian(pooled), ddof=0)
            volume = replace(volume, axes=torch.from_numpy(np.linalg.eigh(scatter).eigenvectors.T.copy()))
        low, high = np.quantile(volume._cartesian(pooled), [_STRAY, 1 - _STRAY], axis=1)
        low, lengths = (low, np.where(high > low, high - low, 1.0)) if box is None else (0 * low, np.array(box, float))
        cells = np.clip(_CELLS_AN_OBJECT * np.median([len(table) for table in tables]), _FEWEST_CELLS, _MOST_CELLS)
        # Nearly cubic cells, unless an axis is so short or so long that it must be in other units.
        shares = np.clip(lengths / np.median(lengths), 1 / 8, 8)
        wanted = shares * (cells / shares.prod()) ** (1 / len(columns))
        sides = tuple(max(_SHORTEST_SIDE, 2 ** round(math.log2(side))) for side in wanted)
        return replace(volume, sides=sides, low=torch.from_numpy(low.copy()), lengths=torch.from_numpy(lengths))

    def _cartesian(self, table: np.ndarray) -> np.ndarray:
        """Return the objects' coordinates along the axes of the grid, of shape (axes, objects)."""
        if self.axes is None:
            return np.stack([table[:, column] for column in self.columns]).astype(float, copy=False)
        directions = self.axes.numpy(force=True) @ self._directions(table)
        if self.is_angular:  # Lambert's cylindrical projection, which keeps areas
            return np.stack([np.arctan2(directions[1], directions[0]), directions[2]])
        z = table[:, self.columns[2]].astype(float)
        return directions * (z / (1 + self.bending * abs(z)))

    @property
    def is_angular(self) -> bool:
        """Test whether the objects have positions on the sky but no distances."""
        return self.axes is not None and len(self.columns) == 2

    def _directions(self, table: np.ndarray) -> np.ndarray:
        """Return the unit vector to each object, of shape (3, objects)."""
        ra, dec = np.radians(table[:, self.columns[:2]].astype(float) * self.degrees).T
        return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])

    def in_cells(self, table: np.ndarray) -> np.ndarray:
        """Return the objects' coordinates in units of cells from the lower corner, of shape (axes, objects)."""
        low, lengths = (each.numpy(force=True)[:, None] for each in (self.low, self.lengths))
        return (self._cartesian(table) - low) * (np.array(self.sides)[:, None] / lengths)

    def counts(self, points: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Count `points` (axes, objects) from `in_cells` on the grid, with periodic wrapping and optional `weights`.

        It uses nearest-grid-point assignment, which keeps the shot noise white.
        """
        cells = np.ravel_multi_index(tuple(np.floor(points).clip(-1e15, 1e15).astype(np.int64)), self.sides, "wrap")
        return np.bincount(cells, weights, math.prod(self.sides)).reshape(self.sides)

    def directions(self) -> list[np.ndarray]:
        """Return the unit vector from the observer to each cell, as one array of shape `sides` for each component."""
        along = (
            low + (np.arange(side) + 0.5) * length / side
            for low, length, side in zip(self.low.tolist(), self.lengths.tolist(), self.sides, strict=True)
        )
        return _normalise(np.meshgrid(*along, indexing="ij", sparse=True))

    def wave_directions(self) -> list[np.ndarray]:
        """Return the unit wave vector of each Fourier mode, as one array of shape (modes,) for each component."""
        along = [*(fft.fftfreq(side) for side in self.sides[:-1]), fft.rfftfreq(self.sides[-1])]
        waves = (
            each * side / length for each, side, length in zip(along, self.sides, self.lengths.tolist(), strict=True)
        )
        return [each.ravel() for each in _normalise(np.meshgrid(*waves, indexing="ij", sparse=True))]


def _equatorial_rotation(directions: np.ndarray) -> np.ndarray:
    """Return the rotation that lays a footprint along the equator, around longitude zero, to distort it least."""
    pole, _, widest = np.linalg.eigh(directions @ directions.T).eigenvectors.T
    mean = directions.mean(1)
    centre = mean - (mean @ pole) * pole
    centre = centre / np.linalg.norm(centre) if np.linalg.norm(centre) > TINY else widest
    return np.stack([centre, np.cross(pole, centre), pole])


def _normalise(vectors: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Normalise vectors that are given as one array for each component."""
    length = np.sqrt(sum(np.square(each) for each in vectors)) + TINY
    return [(each / length).astype(np.float32) for each in vectors]
