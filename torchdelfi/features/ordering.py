"""Detection of a HEALPix map and of its pixel ordering, from its smoothness. It needs no optional dependency."""

import math

import numpy as np

from torchdelfi.data import healpix

_LEAST_NSIDE = 4  # a coarser map has too few pixels to tell
_SURE = 6.0  # the significance that is required, in standard errors
_MOST_VALUES = 4_000_000  # the most values that are examined
_CLIPPED = 3.0  # values are clipped at this many mean absolute deviations, so that outliers decide nothing

Pairs = tuple[np.ndarray, np.ndarray, np.ndarray]  # pixels, their neighbours on the sphere, and controls that are not


def _ring_pairs(nside: int) -> Pairs:
    """Return pixels in RING order, a neighbour of each in the next ring, and a control.

    The control lies halfway to the neighbour in the array, so in an ordinary series it would be the more similar.
    """
    rings = np.arange(1, 4 * nside)
    lengths = 4 * np.minimum(np.minimum(rings, rings[::-1]), nside)
    starts, ring = lengths.cumsum() - lengths, np.repeat(np.arange(len(rings) - 1), lengths[:-1])
    pixels = np.arange(len(ring))
    neighbours = starts[ring + 1] + ((pixels - starts[ring] + 0.5) * lengths[ring + 1] / lengths[ring]).astype(int)
    return pixels, neighbours, (pixels + neighbours) // 2


def _nested_pairs(nside: int) -> Pairs:
    """Return pixels in NESTED order, a neighbour of each, and a control that is nearer in the array.

    Within a base pixel, the bits of an index alternate between its two coordinates. The neighbour is one step further
    in one coordinate, across the edge of a block.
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
    """Return the HEALPix ordering in which some simulations are significantly smooth, or None.

    Args:
        values: of shape (simulations, *shape). Masked pixels may be NaN.
        axis: the pixel axis of one simulation.
    """
    nside = healpix.nside_of(values.shape[1 + axis])
    if nside is None or nside < _LEAST_NSIDE:
        return None
    count = max(1, _MOST_VALUES // values[0].size)
    maps = np.moveaxis(values[:count].real, 1 + axis, -1).reshape(-1, 12 * nside**2)
    standard = np.stack([_standardise(each) for each in maps[: max(1, _MOST_VALUES // maps.shape[1])]])

    def significance(pixels: np.ndarray, neighbours: np.ndarray, controls: np.ndarray) -> float:
        """Return the z statistic for pixels being more similar to their neighbours than to the controls."""
        gains = abs(standard[:, pixels] - standard[:, controls]) - abs(standard[:, pixels] - standard[:, neighbours])
        return float(np.nansum(gains)) / math.sqrt(np.nansum(np.square(gains)) + 1e-12)

    found = {healpix.RING: significance(*_ring_pairs(nside))}
    if healpix.can_nest(nside):
        found[healpix.NESTED] = significance(*_nested_pairs(nside))
    best = max(found, key=found.__getitem__)
    return best if found[best] > _SURE else None


def _standardise(pixels: np.ndarray) -> np.ndarray:
    """Return one map, robustly standardised and clipped, with NaN under the mask."""
    is_seen = np.isfinite(pixels) & ~healpix.is_unseen(pixels)
    if not is_seen.any():
        return np.full(len(pixels), np.nan, np.float32)
    deviations = np.where(is_seen, pixels, np.nan).astype(float) - np.median(pixels[is_seen])
    return (deviations / (np.nanmean(abs(deviations)) or 1.0)).clip(-_CLIPPED, _CLIPPED).astype(np.float32)
