"""Statistics of values on a regular grid: a series, a map or a cube, with any number of channels."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from torchdelfi.core.state import storable
from torchdelfi.core.tensors import CPU
from torchdelfi.features import one_point
from torchdelfi.features.arrangement import MOST_ELEMENTS, Arrangement, time_column
from torchdelfi.features.fourier import Modes, modes_of
from torchdelfi.features.multiscale import Multiscale
from torchdelfi.features.protocol import VALUES, NamedFeatures
from torchdelfi.features.spectra import TINY, Filters, coherences, log_powers, power_of

# The largest ratio of the mean squared jump across a periodic map's edges to that within it. It exceeds one to allow
# for noise.
_SEAMLESS = 1.5
_MOST_EXAMINED, _FEWEST_EXAMINED = 2**21, 4  # the most values that are examined, and the fewest simulations
_LEAST_FOR_SCALES = 16  # the shortest side, in pixels, that leaves two scales for the multiscale statistics


@storable("field")
@dataclass(frozen=True, eq=False)
class Field:
    """The reader of a regular grid: translation-invariant statistics, and the pixels for what depends on position.

    Attributes:
        axes: the axes of one simulation that are space or time. The others are channels.
        periodic: whether the grid has periodic boundaries.
        mask: true where the data vary between simulations, of shape (channels, *sides); None if there is no mask.
        filters: the bands and the octaves of the spectra.
        most_pixels: larger maps are averaged in blocks before their pixels become features.
        most_pairs: the most pairs of channels with cross-spectra, nearest first. 45 covers ten tomographic bins.
        levels: the probability levels of the quantiles.
        fill_width: the width, in pixels, of the Gaussian kernel that fills masked pixels from their neighbours.
        fill_fade: the total kernel weight of unmasked neighbours at which the filled value is halved.
        gaussianised: whether statistics of the normal scores are computed too.
        multiscale: computes the non-Gaussian statistics, except for a series or a small map.
    """

    axes: tuple[int, ...]
    periodic: bool
    mask: Tensor | None = None
    filters: Filters = Filters()
    most_pixels: int = 4096
    most_pairs: int = 45
    levels: tuple[float, ...] = one_point.LEVELS
    fill_width: float = 1.0
    fill_fade: float = 1e-3
    gaussianised: bool = True
    multiscale: Multiscale | None = None

    @classmethod
    def of(cls, examples: np.ndarray, axes: tuple[int, ...]) -> "Field":
        """Infer the mask, the periodicity and the principal channels from example simulations.

        Args:
            examples: of shape (simulations, *shape).
            axes: the axes of one simulation that are space or time.
        """
        grids = cls(axes, False)._grids(examples)
        mask = one_point.mask_of(grids)
        grids = grids[: max(_FEWEST_EXAMINED, _MOST_EXAMINED // grids[0].size)]
        reader = cls(axes, _is_periodic(grids), None if mask is None else torch.from_numpy(mask))
        if len(axes) == 1 or min(grids.shape[2:]) < _LEAST_FOR_SCALES:
            return reader
        modes, seen = modes_of(grids.shape[2:], reader.periodic, reader.filters), reader._seen(grids)
        plain = reader._transform(one_point.within_mask(grids, seen, reader.levels, False)[0], modes)
        multiscale = Multiscale.of(plain, modes, min(grids.shape[2:]))
        return replace(reader, multiscale=multiscale, gaussianised=one_point.is_worth_gaussianising(grids, seen))

    @property
    def kind(self) -> str:
        """Return a description of the kind of data."""
        words = "a series" if len(self.axes) == 1 else f"a map of {len(self.axes)} axes"
        return words + " with a mask" * (self.mask is not None)

    def _grids(self, values: np.ndarray) -> np.ndarray:
        """Reshape values to (simulations, channels, *sides). Real and imaginary parts become separate channels."""
        grids = np.moveaxis(values, [axis + 1 for axis in self.axes], range(-len(self.axes), 0))
        grids = np.stack([grids.real, grids.imag], 1) if grids.dtype.kind == "c" else grids
        return np.ascontiguousarray(grids, float).reshape(len(values), -1, *grids.shape[-len(self.axes) :])

    def _values(self, grids: np.ndarray) -> np.ndarray:
        """Return the pixels that become features: a whole series, or a map averaged in blocks if it is large."""
        return _average_blocks(grids, self.most_pixels) if len(self.axes) > 1 else grids

    def arrangement(self, values: np.ndarray) -> Arrangement:
        """Return the arrangement of the pixels among the features. Of a long series, it covers only the beginning."""
        shape, time = self._values(grids := self._grids(values[:1])).shape[1:], None
        columns = torch.arange(math.prod(shape), device=CPU).view(shape)
        if len(self.axes) == 1:
            columns, time = (
                columns[:, : max(1, MOST_ELEMENTS // shape[0])],
                time_column(self._grids(values).swapaxes(1, 2)),
            )
        return Arrangement(columns, columns.numel() == grids.size, time=time)

    def _seen(self, grids: np.ndarray) -> np.ndarray:
        """Return a mask of the unmasked pixels, of shape (channels, *sides)."""
        return np.ones(grids.shape[1:], bool) if self.mask is None else self.mask.cpu().numpy()

    def pictures(self, values: np.ndarray) -> np.ndarray:
        """Return one simulation for plotting, of shape (channels, *sides), with NaN under the mask."""
        grids = self._grids(values[None])
        return np.where(self._seen(grids), grids[0], np.nan)

    def _transform(self, grids: np.ndarray, modes: Modes) -> np.ndarray:
        """Return the coefficients of grids that are zero under the mask, after filling the masked pixels."""
        is_masked = self.mask is not None
        return modes.transform(
            _fill_masked(grids, self._seen(grids), self.fill_width, self.fill_fade) if is_masked else grids
        )

    def __call__(self, values: np.ndarray) -> NamedFeatures:
        grids = self._grids(values)
        modes, seen = modes_of(grids.shape[2:], self.periodic, self.filters), self._seen(grids)
        centred, scores, distributions = one_point.within_mask(grids, seen, self.levels, self.gaussianised)
        plain = self._transform(centred, modes)
        groups = {
            VALUES: self._values(grids),
            "its mean": grids.reshape(*grids.shape[:2], -1).mean(2),  # a separate block, as it is not robust
            "band powers": log_powers(plain, modes),
            "cross-spectra of its channels": coherences(plain, modes, self.most_pairs),
            "the anisotropy of its power": _anisotropy(plain, modes),
            "quantiles": distributions,
        }
        if self.multiscale is not None and self.multiscale.repeats(not self.gaussianised):
            del groups["band powers"], groups["cross-spectra of its channels"]
        if scores is not None:
            scores = scores if self.mask is None else _fill_masked(scores, seen, self.fill_width, self.fill_fade)
            gaussian = modes.transform(scores)
            groups["band powers of its Gaussianised values"] = log_powers(gaussian, modes)
            groups["cross-spectra of its Gaussianised channels"] = coherences(gaussian, modes, self.most_pairs)
            groups["wavelet moments"] = _wavelet_moments(scores, gaussian, modes)
        groups |= {} if self.multiscale is None else self.multiscale(plain, modes, np.asarray(seen.any(0)))
        return {words: group.reshape(len(values), -1) for words, group in groups.items() if group.size}


def _is_periodic(grids: np.ndarray) -> bool:
    """Test whether the normal scores jump little more across each pair of opposite edges than between neighbours."""
    for axis in range(2, grids.ndim):
        ranks = np.moveaxis(one_point.normal_scores(grids.reshape(*grids.shape[:2], -1)).reshape(grids.shape), axis, 0)
        if np.square(ranks[0] - ranks[-1]).mean() > _SEAMLESS * np.square(np.diff(ranks, axis=0)).mean():
            return False
    return True


def _fill_masked(grids: np.ndarray, seen: np.ndarray, width: float, fade: float) -> np.ndarray:
    """Fill masked pixels by Gaussian smoothing of their neighbours, as a sharp edge leaks power to small scales."""
    widths = [0, *[width] * (seen.ndim - 1)]
    support = ndimage.gaussian_filter(seen.astype(float), widths)
    return np.where(seen, grids, ndimage.gaussian_filter(grids, [0, *widths]) / (support + fade))


def _average_blocks(grids: np.ndarray, most_pixels: int) -> np.ndarray:
    """Average grids in blocks, so that each simulation has about `most_pixels` values at most."""
    block = math.ceil((grids[0].size / most_pixels) ** (1 / (grids.ndim - 2)) - 1e-9)
    for axis in range(2, grids.ndim) if block > 1 else ():
        grids = np.add.reduceat(grids, np.arange(0, grids.shape[axis], block), axis) / block
    return grids


def _anisotropy(coefficients: np.ndarray, modes: Modes) -> np.ndarray:
    """Return the quadrupole moments of the power in each band, divided by the band power."""
    if not modes.quadrupoles:
        return np.empty(0)
    power = power_of(coefficients)
    total = modes.in_bands(power) + TINY
    return np.stack([modes.in_bands(power * pattern) / total for pattern in modes.quadrupoles], 1)


def _wavelet_moments(scores: np.ndarray, coefficients: np.ndarray, modes: Modes) -> np.ndarray:
    """Return four moments of the wavelet coefficients in each octave.

    They are the skewness; the covariances of the local power with the field and with its square; and the ratio of the
    mean modulus to the rms, which measures sparsity.
    """
    level = scores.reshape(*scores.shape[:2], -1)
    extremity, moments = np.square(level) - 1, []
    for octave in modes.octaves:
        wave = modes.inverse(coefficients * octave).reshape(level.shape)
        power = np.square(wave)
        variance = power.mean(-1) + TINY
        sums = power * wave / np.sqrt(variance)[..., None], power * level, power * extremity
        moments += [*(total.mean(-1) / variance for total in sums), np.abs(wave).mean(-1) / np.sqrt(variance)]
    return np.stack(moments, -1)
