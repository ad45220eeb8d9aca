"""Statistics of HEALPix maps with any number of channels, of spin 0 or 2, under a mask.

The spectra are pseudo-spectra (Hivon et al. 2002). The mask's coupling of the modes is not undone, as the simulations
have it too.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchdelfi.core.errors import InputError
from torchdelfi.core.state import storable
from torchdelfi.data import healpix
from torchdelfi.data.omitted import Omitted
from torchdelfi.features import one_point
from torchdelfi.features.harmonics import SphericalModes, spherical_modes
from torchdelfi.features.multiscale import Multiscale
from torchdelfi.features.protocol import VALUES, NamedFeatures
from torchdelfi.features.spectra import Filters, coherences, log_powers

# The number of bands of equal width up to the highest multipole. The first gives an acoustic peak several bands. It is
# reduced, as far as the second, if the bands of all auto- and cross-spectra together would exceed the third.
_MOST_BANDS, _FEWEST_BANDS, _MOST_IN_ALL = 64, 24, 1000
_MOST_VALUES = 768  # the size of the low-resolution copy of the maps, which captures what depends on position
_EXAMINED = 8  # simulations that are used to infer the spin and the principal channels
_SURE = 4.0  # the significance, in standard errors, at which two channels are inferred to be a field of spin 2


@storable("spherical")
@dataclass(frozen=True, eq=False)
class Spherical:
    """The reader of HEALPix maps: pseudo-spectra, one-point and multiscale statistics, and a low-resolution copy.

    Attributes:
        axis: the pixel axis of one simulation. The others are channels.
        ordering: the order of the pixels, RING or NESTED.
        hidden: the masked pixels of each channel, in RING order. They are those that never vary.
        filters: the bands of the spectra.
        coarse: the number of patches over which the values are averaged.
        pairs: the channels that are the two components of a field of spin 2, of shape (fields, 2).
        sign: the factor on the second components, as surveys differ in its convention.
        gaussianised: whether spectra of the normal scores are computed too.
        multiscale: computes the non-Gaussian statistics.
        most_pairs: the most pairs of channels with cross-spectra.
        levels: the probability levels of the quantiles.
    """

    axis: int
    ordering: str
    hidden: Omitted
    filters: Filters
    coarse: int
    pairs: Tensor
    sign: float = 1.0
    gaussianised: bool = False
    multiscale: Multiscale | None = None
    most_pairs: int = 45
    levels: tuple[float, ...] = one_point.LEVELS

    @classmethod
    def of(cls, examples: np.ndarray, axis: int, ordering: str, spin: int | None) -> "Spherical":
        """Infer the mask, the spin and the principal channels from example simulations.

        Args:
            examples: of shape (simulations, *shape).
            axis: the pixel axis of one simulation.
            ordering: the order of the pixels, RING or NESTED.
            spin: 0 or 2, or None to infer it.
        """
        none = torch.from_numpy(np.zeros((0, 2), np.int64))
        maps = cls(axis, ordering, Omitted(), Filters(), 0, none)._maps(examples)
        channels, pixels = maps.shape[1:]
        seen = one_point.mask_of(maps) if len(maps) > 1 else None
        seen = np.ones(maps.shape[1:], bool) if seen is None else seen
        bands = np.clip(_MOST_IN_ALL // (channels * (channels + 1) // 2), _FEWEST_BANDS, _MOST_BANDS)
        coarse = max(
            count for count in (12, 48, 192, 768) if count == 12 or count * channels <= min(_MOST_VALUES, pixels)
        )
        reader = cls(
            axis, ordering, Omitted.of(~seen.ravel(), 0.0), Filters(widest_band=0.5 / int(bands)), coarse, none
        )

        maps = maps[:_EXAMINED]
        centred, pairs = reader._centred(maps, seen), _pairs(examples, axis)
        if spin == 2 and not len(pairs):
            raise InputError(
                "a map of spin 2 needs two components for each field, as in the shape (2, pixels), (bins, 2, pixels), "
                f"or (3, pixels) for T, Q and U; got {examples.shape[1:]}"
            )
        if spin != 0 and len(pairs):
            reader = reader._with_spin(centred, torch.from_numpy(pairs), is_declared=spin == 2)
        multiscale = Multiscale.of(reader._coefficients(centred)[0], reader._modes(maps), pixels**0.5)
        gaussianised = not len(reader.pairs) and one_point.is_worth_gaussianising(maps, seen)
        return replace(reader, multiscale=multiscale, gaussianised=gaussianised)

    def _with_spin(self, centred: np.ndarray, pairs: Tensor, is_declared: bool) -> "Spherical":
        """Choose between scalars and spin 2 of either sign, by the likelihood of an isotropic Gaussian field.

        Without a significant gain, a field that is declared to have spin 2 gets the usual sign, and any other stays
        scalar.
        """
        gains, noise = _gains_of_spin(centred[:, pairs[0].numpy()], self._modes(centred))
        best, is_sure = int(np.argmax(gains)), max(gains) > _SURE * noise
        return replace(self, pairs=pairs, sign=(1.0, -1.0)[best * is_sure]) if is_declared or is_sure else self

    @property
    def kind(self) -> str:
        """Return a description of the kind of data."""
        words = f"a HEALPix map in {self.ordering} order" + " of spin 2" * bool(len(self.pairs))
        return words + " with a mask" * bool(self.hidden)

    def arrangement(self, values: np.ndarray) -> None:
        """Return None, as the features hold no elements."""

    def _maps(self, values: np.ndarray) -> np.ndarray:
        """Reshape values to (simulations, channels, pixels), in RING order. Real and imaginary parts are channels."""
        maps = np.moveaxis(healpix.without_unseen(values), 1 + self.axis, -1)
        maps = np.stack([maps.real, maps.imag], -2) if maps.dtype.kind == "c" else maps
        return healpix.reordered(maps.reshape(len(maps), -1, maps.shape[-1]), 2, self.ordering, healpix.RING)

    def _seen(self, maps: np.ndarray) -> np.ndarray:
        """Return a mask of the unmasked pixels, of shape (channels, pixels)."""
        return ~self.hidden.mask(maps[0].size).reshape(maps.shape[1:])

    def pictures(self, values: np.ndarray) -> np.ndarray:
        """Return one simulation for plotting, of shape (channels, pixels) in RING order, with NaN under the mask."""
        maps = self._maps(values[None])
        return np.where(self._seen(maps), maps[0], np.nan)

    def _modes(self, maps: np.ndarray) -> SphericalModes:
        return spherical_modes(healpix.nside_of(maps.shape[-1]) or 0, self.filters)

    def _centred(self, maps: np.ndarray, seen: np.ndarray) -> np.ndarray:
        return one_point.within_mask(maps, seen, self.levels, False)[0]

    def _coefficients(self, centred: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the harmonic coefficients of the scalar channels and the E modes, and separately of the B modes."""
        modes, pairs = self._modes(centred), self.pairs.numpy(force=True)
        if not len(pairs):
            return (coefficients := modes.transform(centred)), coefficients[:, :0]
        e, b = np.moveaxis(modes.transform(centred[:, pairs] * [[1.0], [self.sign]], 2), 2, 0)
        scalars = np.setdiff1d(range(centred.shape[1]), pairs)
        return np.concatenate([modes.transform(centred[:, scalars]), e], 1) if len(scalars) else e, b

    def __call__(self, values: np.ndarray) -> NamedFeatures:
        assert self.multiscale is not None
        maps = self._maps(values)
        modes, seen = self._modes(maps), self._seen(maps)
        centred, scores, distributions = one_point.within_mask(maps, seen, self.levels, self.gaussianised)
        plain, curls = self._coefficients(centred)
        groups = {
            VALUES: self._patches(maps * seen),
            # An observation with a wider mask than the simulations' then stands out.
            "the share of its pixels that are blank": ((maps == 0) & seen).mean(2),
            "pseudo-spectra": log_powers(plain, modes),
            "cross-spectra of its channels": coherences(plain, modes, self.most_pairs),
            "quantiles": distributions,
        }
        if self.multiscale.repeats(not self.gaussianised):
            del groups["pseudo-spectra"], groups["cross-spectra of its channels"]
        if curls.size:
            each = np.stack([plain[:, -curls.shape[1] :], curls], 2).reshape(-1, 2, curls.shape[2])
            groups["pseudo-spectra of its B modes"] = log_powers(curls, modes)
            groups["cross-spectra of its B modes"] = coherences(curls, modes, self.most_pairs)
            groups["cross-spectra of E with B"] = coherences(each, modes, 1)
        if scores is not None:
            gaussian = modes.transform(scores)
            groups["pseudo-spectra of its Gaussianised values"] = log_powers(gaussian, modes)
            groups["cross-spectra of its Gaussianised channels"] = coherences(gaussian, modes, self.most_pairs)
        groups |= self.multiscale(plain, modes, np.asarray(seen.any(0)))
        return {words: group.reshape(len(values), -1) for words, group in groups.items() if group.size}

    def _patches(self, maps: np.ndarray) -> np.ndarray:
        """Return the means over coarse pixels, or over segments of the rings if nside is not a power of two."""
        can_nest = healpix.can_nest(healpix.nside_of(maps.shape[2]) or 0)
        maps = healpix.reordered(maps, 2, healpix.RING, healpix.NESTED) if can_nest else maps
        starts = np.arange(self.coarse) * maps.shape[2] // self.coarse
        return np.add.reduceat(maps, starts, 2, float) / np.diff([*starts, maps.shape[2]])


def seems_iau(examples: np.ndarray, ordering: str) -> bool:
    """Test whether maps (simulations, *shape) clearly have a field of spin 2 in the IAU's sign convention."""
    axis = examples.shape[1:].index(max(examples.shape[1:]))
    if not len(pairs := _pairs(examples, axis)):
        return False
    reader = Spherical(axis, ordering, Omitted(), Filters(widest_band=0.5 / _MOST_BANDS), 0, torch.from_numpy(pairs))
    maps = reader._maps(np.nan_to_num(examples[:_EXAMINED]))[:, pairs[0]]
    if not maps.any():
        return False
    (usual, opposite), noise = _gains_of_spin(reader._centred(maps, (maps != 0).any(0)), reader._modes(maps))
    return opposite - max(usual, 0.0) > _SURE * noise


def _gains_of_spin(components: np.ndarray, modes: SphericalModes) -> tuple[list[float], float]:
    """Return the gain in log-likelihood of reading two channels as a field of spin 2, with either sign, and its error.

    `components` has shape (simulations, 2, pixels). The likelihood is that of an isotropic Gaussian field.
    """
    components = components[: max(1, 2**22 // components[0].size)]
    counts = np.bincount(modes.bands.nonzero()[0])  # of complex coefficients

    def cost(coefficients: np.ndarray) -> np.ndarray:
        """Return twice the negative log-likelihood per real mode, for each band of each simulation."""
        return log_powers(coefficients, modes).sum(1) - 2 * np.log(np.cosh(coherences(coefficients, modes, 1)[:, 0]))

    scalars = cost(modes.transform(components))
    gains = [(scalars - cost(modes.transform(components * [[1.0], [sign]], 2)))[:, 1:] * counts[1:] for sign in (1, -1)]
    # Chance gives each band's gain a variance of about two for each of its coefficients.
    return [float(gain.sum()) for gain in gains], float(np.sqrt(2 * len(components) * counts[1:].sum()))


def _pairs(examples: np.ndarray, axis: int) -> np.ndarray:
    """Return the pairs of channels that may be the components of a field of spin 2, of shape (pairs, 2).

    They lie along the last axis of length two, or else are Q and U after T, or else are consecutive channels.
    """
    shape = [
        *(side for place, side in enumerate(examples.shape[1:]) if place != axis),
        *[2] * np.iscomplexobj(examples),
    ]
    channels = np.arange(np.prod(shape, dtype=np.int64)).reshape(shape)
    if twos := [place for place, side in enumerate(shape) if side == 2]:
        return np.moveaxis(channels, twos[-1], -1).reshape(-1, 2).copy()
    if shape[-1:] == [3]:
        return channels[..., 1:].reshape(-1, 2).copy()
    return channels.reshape(-1, 2) if channels.size % 2 == 0 else channels.reshape(-1)[:0].reshape(0, 2)
