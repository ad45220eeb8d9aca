"""Telling from its smoothness whether an array is a HEALPix map, and in which order. It needs no extra."""

import math

import numpy as np

from torchdelfi.data import healpix

_LEAST_NSIDE = 4  # a coarser map has too few pixels to tell
_SURE = 6.0  # standard errors
_MOST_VALUES = 4_000_000  # that are examined
_CLIPPED = 3.0  # mean deviations, so that outliers decide nothing

Pairs = tuple[np.ndarray, np.ndarray, np.ndarray]  # pixels, their neighbours on the sphere, and controls that are not


def _ring_pairs(nside: int) -> Pairs:
    """A neighbour in the next ring; and a pixel half as many places on, to which a series would be more alike."""
    rings = np.arange(1, 4 * nside)
    lengths = 4 * np.minimum(np.minimum(rings, rings[::-1]), nside)
    starts, ring = lengths.cumsum() - lengths, np.repeat(np.arange(len(rings) - 1), lengths[:-1])
    pixels = np.arange(len(ring))
    neighbours = starts[ring + 1] + ((pixels - starts[ring] + 0.5) * lengths[ring + 1] / lengths[ring]).astype(int)
    return pixels, neighbours, (pixels + neighbours) // 2


def _nested_pairs(nside: int) -> Pairs:
    """Within a base pixel, the bits of a place alternate between its two coordinates.

    The neighbour is one step on in a coordinate, across the edge of a block. The control is nearer in the array.
    """
    pixels, bits = np.arange(12 * nside**2), (nside**2 - 1) // 3
    found = []
    for own in (bits, 2 * bits):
        lowest = own & -own
        at = pixels[(pixels & own != own) & (pixels & lowest > 0)]
        neighbours = at & ~own | ((at & own) - own) & own
        # The control lies along the same edge, at the mirrored place.
        block = 2 ** np.log2(at ^ neighbours).astype(int)
        controls = neighbours ^ (3 * bits & ~own & (block - 1))
        found.append(np.stack([at, neighbours, controls])[:, controls < neighbours])
    first, second, third = np.concatenate(found, 1)
    return first, second, third


def ordering_of(values: np.ndarray, axis: int) -> str | None:
    """Of some simulations, which may have NaN under a mask. None unless they are plainly smooth in one order."""
    nside = healpix.nside_of(values.shape[1 + axis])
    if nside is None or nside < _LEAST_NSIDE:
        return None
    count = max(1, _MOST_VALUES // values[0].size)
    maps = np.moveaxis(values[:count].real, 1 + axis, -1).reshape(-1, 12 * nside**2)
    standard = np.stack([_standard(each) for each in maps[: max(1, _MOST_VALUES // maps.shape[1])]])

    def significance(pixels: np.ndarray, neighbours: np.ndarray, controls: np.ndarray) -> float:
        """By how much more alike neighbours are than controls."""
        gains = abs(standard[:, pixels] - standard[:, controls]) - abs(standard[:, pixels] - standard[:, neighbours])
        return float(np.nansum(gains)) / math.sqrt(np.nansum(np.square(gains)) + 1e-12)

    found = {healpix.RING: significance(*_ring_pairs(nside))}
    if healpix.can_nest(nside):
        found[healpix.NESTED] = significance(*_nested_pairs(nside))
    best = max(found, key=found.__getitem__)
    return best if found[best] > _SURE else None


def _standard(pixels: np.ndarray) -> np.ndarray:
    """NaN where it is masked."""
    is_seen = np.isfinite(pixels) & ~healpix.is_unseen(pixels)
    if not is_seen.any():
        return np.full(len(pixels), np.nan, np.float32)
    deviations = np.where(is_seen, pixels, np.nan).astype(float) - np.median(pixels[is_seen])
    return (deviations / (np.nanmean(abs(deviations)) or 1.0)).clip(-_CLIPPED, _CLIPPED).astype(np.float32)
