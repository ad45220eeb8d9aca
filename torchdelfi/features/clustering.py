"""The clustering of a catalogue's objects: their density field, its multipoles, and its non-Gaussian statistics.

The field is that of Feldman, Kaiser and Peacock (1994), with the mean of the first simulations in place of a random
catalogue. On the sky each object has its own line of sight (Yamamoto et al. 2006, by the transforms of Scoccimarro
2015). Aliasing and shot noise are left in, as the simulations have them too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
import torch
from torch import Tensor

from torchdelfi.core.state import storable
from torchdelfi.features.fourier import Modes, modes_of
from torchdelfi.features.multiscale import Multiscale
from torchdelfi.features.protocol import NamedFeatures
from torchdelfi.features.spectra import TINY, Filters, coherences, log_powers, power_of
from torchdelfi.features.volume import Volume

_WIDEST_BAND = 1 / 32  # in cycles per cell, which is one fundamental mode in a small grid
_OF_THE_SURVEY = 9.0  # a mode of the mean field with more than this multiple of the noise power is due to the survey
_EXAMINED = 4  # simulations that are used to find the principal channels and the line of sight
_USUAL_AXIS = 1.5  # the line of sight is the last axis, unless another has this multiple of its anisotropy


@storable("clustering")
@dataclass(frozen=True, eq=False)
class Clustering:
    """The reader of a catalogue's clustering: power spectrum multipoles and non-Gaussian statistics of its density.

    Attributes:
        volume: the grid on which the objects are counted.
        words: the names of the position columns.
        weight: the column of the objects' weights, if any. The weighted field is then a second channel.
        filters: the bands of the spectra.
        survey_modes: the flat indices, into (channels, modes), at which the mean field is not zero.
        survey: the real and imaginary parts of the mean field there, of shape (indices, 2).
        line_of_sight: in a box, the axis of the line of sight.
        multiscale: computes the non-Gaussian statistics.
        folds: the factor by which the box is folded onto itself, for scales below a cell (Jenkins et al. 1998).
        coarse: the number of coarse cells along each axis, whose counts show a smooth gradient.
        least_density: the fraction of the typical mean density from which a cell counts as within the survey.
    """

    volume: Volume
    words: str
    weight: int | None
    filters: Filters
    survey_modes: Tensor
    survey: Tensor
    line_of_sight: int = -1
    multiscale: Multiscale | None = None
    folds: int = 4
    coarse: int = 3
    least_density: float = 0.3

    @classmethod
    def of(cls, tables: Sequence[np.ndarray], volume: Volume, words: str, weight: int | None) -> "Clustering":
        """Estimate the survey's mean field, the line of sight and the principal channels from example catalogues.

        Args:
            tables: each of shape (objects, columns).
            volume: the grid on which the objects are counted.
            words: the names of the position columns.
            weight: the column of the objects' weights, if any.
        """
        none = torch.from_numpy(np.zeros((0, 2)))
        reader = cls(volume, words, weight, Filters(widest_band=_WIDEST_BAND), none[:, 0].long(), none)
        modes, total, power, first = reader._modes, 0j, 0.0, list[np.ndarray]()
        for table in tables:
            coefficients = modes.transform(reader._densities(table, volume.in_cells(table)))
            total, power = total + coefficients, power + power_of(coefficients)
            first += [coefficients] * (len(first) < _EXAMINED)
        mean = np.asarray(total / len(tables))
        band = modes.bands.argmax(0)
        noise = modes.in_bands(power / len(tables) - power_of(mean))[:, band] / max(1, len(tables) - 1)
        is_kept = (power_of(mean) > _OF_THE_SURVEY * noise) & (len(tables) > 2) | (modes.frequency == 0)
        fields = np.stack(first) - mean * is_kept
        quadrupoles = [
            np.square(
                modes.in_bands(power_of(fields) * (np.square(each) - 1 / len(volume.sides)))
                / (modes.in_bands(power_of(fields)) + TINY)
                * np.sqrt(np.bincount(band))
            ).sum()
            for each in reader._waves
        ]
        return replace(
            reader,
            survey_modes=torch.from_numpy(np.flatnonzero(is_kept)),
            survey=torch.from_numpy(mean[is_kept][:, None].view(float)),
            line_of_sight=int(np.argmax(np.multiply(quadrupoles, [*[1] * (len(quadrupoles) - 1), _USUAL_AXIS]))),
            multiscale=Multiscale.of(fields, modes, min(volume.sides)),
        )

    @property
    def kind(self) -> str:
        """Return a description of the density field."""
        place = "on the sky" if self.volume.axes is not None else "in a box"
        return f"the {'weighted ' * (self.weight is not None)}density of ({self.words}) {place}"

    def arrangement(self, values: Sequence[np.ndarray]) -> None:
        """Return None, as the features hold no elements."""

    @property
    def _modes(self) -> Modes:
        return modes_of(self.volume.sides, True, self.filters)

    @cached_property
    def _waves(self) -> list[np.ndarray]:
        return self.volume.wave_directions()

    @cached_property
    def _mean_field(self) -> np.ndarray:
        coefficients = np.zeros((1 + (self.weight is not None), len(self._modes.frequency)), complex)
        coefficients.flat[self.survey_modes.numpy(force=True)] = self.survey.numpy(force=True) @ [1, 1j]
        return self._modes.inverse(coefficients)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def _densities(self, table: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the number density and any weighted density, of shape (channels, *sides), scaled to a mean of one."""
        weights = [None] if self.weight is None else [None, table[:, self.weight].astype(float)]
        totals = [len(table) if each is None else abs(each).sum() for each in weights]
        grids = (self.volume.counts(points, each) / (total or 1) for each, total in zip(weights, totals, strict=True))
        return np.stack(list(grids)) * math.prod(self.volume.sides)

    def _along_the_sight(self, fields: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Return the fields' Fourier transform weighted by μ², the squared cosine of wave vector and line of sight."""
        if self.volume.axes is None or self.volume.is_angular:
            return coefficients * np.square(self._waves[self.line_of_sight])
        directions, fields = self.volume.directions(), fields.astype(np.float32)
        terms = (
            (1 + (i != j))
            * self._waves[i]
            * self._waves[j]
            * self._modes.transform(fields * directions[i] * directions[j])
            for i, j in combinations_with_replacement(range(3), 2)
        )
        return np.asarray(sum(terms))

    def _quadrupole_in_a_box(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the power-weighted mean of 3μ² - 1 in each band.

        The result is empty on the sky, where folding mixes the lines of sight.
        """
        if self.volume.axes is not None:
            return np.empty(0)
        power, cosines = power_of(coefficients), self._waves[self.line_of_sight]
        return self._modes.in_bands(power * (3 * np.square(cosines) - 1)) / (self._modes.in_bands(power) + TINY)

    def _of_one(self, table: np.ndarray) -> NamedFeatures:
        """Return the features of one catalogue."""
        assert self.multiscale is not None
        modes, points, mean = self._modes, self.volume.in_cells(table), self._mean_field
        densities = self._densities(table, points)
        plain = modes.transform(fields := densities - mean)
        along, power = self._along_the_sight(fields, plain), modes.in_bands(power_of(plain)) + TINY
        second, fourth = (modes.in_bands((each * along.conj()).real) / power for each in (plain, along))
        # In units of the shot noise, so that the number of objects hardly shows in a band that has nothing else.
        unit = math.sqrt(len(table) / math.prod(self.volume.sides))
        folded = modes.transform(self.volume.counts(self.folds * points)) / (unit or 1)
        for axis, side in enumerate(self.volume.sides, 1):
            densities = np.add.reduceat(densities, np.arange(self.coarse) * side // self.coarse, axis)
        groups = {
            "its count": np.log1p([len(table), *([] if self.weight is None else [abs(table[:, self.weight]).sum()])]),
            "the monopole of its power": log_powers(unit * plain, modes),
            "the quadrupole": 5 * (3 * second - 1) / 2,
            "the hexadecapole": 9 * (35 * fourth - 30 * second + 3) / 8,
            "its cross-spectrum with the unweighted density": coherences(plain[None], modes, 1),
            "the power below a cell": log_powers(folded, modes),
            "the quadrupole below a cell": self._quadrupole_in_a_box(folded),
            "counts in coarse cells": densities / math.prod(self.volume.sides),
        }
        if self.volume.is_angular:  # there is no line of sight
            del groups["the quadrupole"], groups["the hexadecapole"]
        seen = mean[0] >= self.least_density * np.square(mean[0]).mean()
        return groups | self.multiscale(plain[None], modes, seen if seen.any() else ~seen)

    def __call__(self, values: Sequence[np.ndarray]) -> NamedFeatures:
        each = [self._of_one(table) for table in values]
        return {words: np.stack([one[words].ravel() for one in each]) for words, first in each[0].items() if first.size}
