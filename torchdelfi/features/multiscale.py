"""Non-Gaussian statistics across scales and channels, for noise-dominated fields.

Channels that share a signal are first rotated to its signal-to-noise eigenbasis (Tegmark, Taylor and Heavens 1997),
which concentrates it in one or two principal channels. Those are smoothed at widths that double. The statistics are
means of bounded functions of the smoothed maps, so that no single peak dominates them. Those across scales resemble the
scattering covariances of Cheng et al. (2024). Peak counts are left out: on lensing maps they add nothing to these.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from torchdelfi.core.state import storable
from torchdelfi.features.protocol import NamedFeatures
from torchdelfi.features.spectra import TINY, Harmonics, coherences, log_powers

# The finest smoothing in pixels, the most smoothing widths, and the fewest times that the widest fits along a side.
_FINEST, _MOST_WIDTHS, _PATCHES = 0.7, 5, 10
# The smoothing, in pixels, after which the signal is estimated, and the frequency above which the noise is.
_SIGNAL_WIDTH, _NOISE_FROM = 3.0, 0.35
_LEAST_SIGNAL = 1.5  # the signal-to-noise eigenvalue below which a further channel's non-Gaussianity cannot be seen
_MOST_SHAPED = 3  # the most principal channels that get non-Gaussian statistics
_RIDGE = 1e-6  # regularises the noise covariance, so that duplicate and constant channels are allowed


@storable("multiscale")
@dataclass(frozen=True, eq=False)
class Multiscale:
    """The spectra and the multiscale non-Gaussian statistics of a field's principal channels.

    Attributes:
        rotation: the matrix (channels, channels) that gives the principal channels, with the strongest signal in its
            first row.
        shaped: the number of leading channels that get non-Gaussian statistics.
        widths: of the Gaussian smoothings, in pixels, from zero up.
        paired: the number of leading channels whose cross-spectra form a separate block.
        most_pairs: the most pairs of channels in a block of cross-spectra.
        knee: the number of standard deviations at which the bounded functions level off.
    """

    rotation: Tensor
    shaped: int
    widths: tuple[float, ...]
    paired: int = 3
    most_pairs: int = 45
    knee: float = 2.0

    @classmethod
    def of(cls, coefficients: np.ndarray, modes: Harmonics, side: float) -> "Multiscale":
        """Fit the principal channels, and choose the smoothing widths.

        Args:
            coefficients: of some example maps, of shape (simulations, channels, modes).
            modes: the basis of the coefficients.
            side: the shortest side of a map, in pixels.
        """

        def covariance(weights: np.ndarray) -> np.ndarray:
            return (
                sum(((each * weights) @ each.conj().T).real for each in coefficients)
                / weights.sum()
                / len(coefficients)
            )

        signal = covariance(modes.smoothing(min(_SIGNAL_WIDTH, side / _PATCHES)) ** 2 * (modes.frequency > 0))
        noise = covariance(modes.frequency >= min(_NOISE_FROM, modes.frequency.max()))
        scale = np.sqrt(signal.diagonal() + noise.diagonal())
        scale = np.where(scale > 0, scale, 1.0)
        signal, noise = (each / np.outer(scale, scale) for each in (signal, noise))
        ratios, axes = linalg.eigh(signal, noise + _RIDGE * np.eye(len(noise)))
        shaped = int(np.clip((ratios > _LEAST_SIGNAL).sum(), 1, _MOST_SHAPED))
        widths = [
            width for power in range(_MOST_WIDTHS) if (width := _FINEST * 2**power) <= side / _PATCHES or not power
        ]
        return cls(torch.from_numpy(axes.T[::-1] / scale), shaped, (0.0, *widths))

    def repeats(self, is_gaussian: bool) -> bool:
        """Test whether the spectra of the original channels are redundant.

        They are for nearly Gaussian maps of several channels, whose principal channels' spectra hold the same
        information.
        """
        return is_gaussian and len(self.rotation) > 1

    def __call__(self, coefficients: np.ndarray, modes: Harmonics, seen: np.ndarray) -> NamedFeatures:
        """Return the features of `coefficients` (simulations, channels, modes). Moments use the sites in `seen`."""
        rotation = self.rotation.numpy(force=True)
        turned = (rotation @ np.ascontiguousarray(coefficients).view(float)).view(coefficients.dtype)
        groups = {}
        if len(rotation) > 1:
            groups["band powers of its principal channels"] = log_powers(turned, modes)
            leading = turned[:, : self.paired]
            groups["cross-spectra of its leading principal channels"] = coherences(leading, modes, self.most_pairs)
            groups["cross-spectra of the others"] = coherences(turned, modes, self.most_pairs, self.paired)
        filters = np.stack([modes.smoothing(width) * (modes.frequency > 0) for width in self.widths]).astype(np.float32)
        # In units of their largest value, as single precision has little range.
        leading = turned[:, : self.shaped] / (abs(turned[:, : self.shaped]).max(2, keepdims=True) + TINY)
        leading = leading.astype(np.complex64 if np.iscomplexobj(leading) else np.float32)
        maps = modes.inverse(leading[:, :, None] * filters).reshape(*leading.shape[:2], len(filters), -1)
        return groups | self._moments(maps if seen.all() else maps.compress(seen.ravel(), 3))

    def _moments(self, maps: np.ndarray) -> NamedFeatures:
        """Return the bounded and the scattering moments of smoothed maps (simulations, channels, widths, sites)."""
        details, maps = _standardise(maps[:, 0, :-1] - maps[:, 0, 1:]), _standardise(maps)
        level, first, sites = np.tanh(maps / np.float32(self.knee)), maps[:, 0], maps.shape[3]
        finer = np.triu_indices(details.shape[1], 0, len(self.widths))
        lead, others, sizes = level[:, :1], level[:, 1:], abs(details)
        one_point = [level.mean(3), np.tanh(first).mean(2), abs(first).mean(2)]
        across_scales = (np.square(details) @ level[:, 0].mT)[:, *finer] / sites
        across_channels = [np.vecdot(lead * others, each) / sites for each in (lead, others)]
        groups = {
            # One block, as each of the three adds too little to the others to be significant alone.
            "bounded moments within and across scales and channels": [*one_point, across_scales, *across_channels],
            "scattering moments": [sizes.mean(2), (sizes @ sizes.mT)[:, *np.triu_indices(details.shape[1], 1)] / sites],
        }
        joined = {words: np.hstack([each.reshape(len(maps), -1) for each in group]) for words, group in groups.items()}
        return {words: values.astype(float) for words, values in joined.items()}


def _standardise(maps: np.ndarray) -> np.ndarray:
    """Return maps with zero mean and unit variance along the last axis."""
    maps = maps - maps.mean(-1, keepdims=True)
    sizes = np.sqrt(np.vecdot(maps, maps) / maps.shape[-1])[..., None]
    return np.divide(maps, np.where(sizes > 0, sizes, 1), out=maps)
