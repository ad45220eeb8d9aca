"""Detection of the mask of simulated maps, and of how their amplitude changes at its edge."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.util import find_spec

import numpy as np
from scipy import stats

from torchdelfi.data import healpix
from torchdelfi.data.footprint import Footprint, edge_contrasts, masking_zeros
from torchdelfi.data.layout import Part
from torchdelfi.data.omitted import Omitted
from torchdelfi.features.one_point import mask_of

Neighbours = Callable[[np.ndarray], np.ndarray]  # maps pixel indices to the four pixels that share a side with each

_USUAL_ZEROS = 1e-3  # the fraction of zero pixels above which zero counts as an ordinary value
_FEWEST_EXAMPLES = 8  # simulations that are needed to estimate the scatter of the contrast at a mask's edge
# The usual and the fewest pairs of neighbours in a channel, and the most channels. The usual number measures a contrast
# to 4%.
_PAIRS, _FEWEST_PAIRS, _MOST_CHANNELS = 1024, 16, 12
_MOST_SCATTER = 0.5  # a contrast that scatters more shows an object or a trend, rather than a homogeneous field
_FALSE_ALARM = 1e-6  # the probability that one contrast of a simulated map exceeds its limit
# For a map to be refused, the edge amplitude of its values or of their differences must also change by these factors.
# Simulations that share their phases scatter too little, above all on large scales, and a real survey's depth varies.
_LEAST_FADING = (0.6, 0.8)


def footprint_of(part: Part, maps: np.ndarray) -> Footprint | None:
    """Infer a map's footprint from two or more simulations (simulations, *shape). Return None if all is masked."""
    rows, omitted = maps.reshape(len(maps), -1), part.omitted.mask(maps[0].size)
    is_unseen = healpix.is_unseen(rows)
    unseen, zeros = is_unseen.all(0) & ~omitted, (rows == 0).all(0) & ~omitted
    is_sure = not zeros.any() or (bool(part.form.ordering) and mask_of(rows) is not None)
    mask = unseen | zeros
    if (hidden := mask | omitted).all():
        return None
    seen = rows[:, ~hidden]
    has_zeros = bool((seen == 0).mean() > _USUAL_ZEROS) or any(map(masking_zeros, seen))
    is_varying = bool(is_unseen[:, ~hidden].any())
    footprint = Footprint(Omitted.of(mask, np.where(unseen, healpix.UNSEEN, 0.0)[mask]), is_sure, is_varying, has_zeros)
    if len(rows) < _FEWEST_EXAMPLES or is_varying or mask_of(rows) is None:
        return footprint
    if (pairs := _edge_pairs(part, hidden)) is None:
        return footprint
    limits = _contrast_limits(np.stack([edge_contrasts(row, pairs) for row in rows]))
    return replace(footprint, pairs=pairs.astype("<i8").tobytes(), limits=tuple(limits.ravel().tolist()))


def _contrast_limits(contrasts: np.ndarray) -> np.ndarray:
    """Return Student's prediction interval for the edge contrasts of a new map, widened to at least `_LEAST_FADING`.

    It has an upper limit only where the simulations themselves fade, as a noisier edge does not imply another mask.
    """
    count, mean, scatter = len(contrasts), contrasts.mean(0), contrasts.std(0, ddof=1)
    least, endless = -np.log(_LEAST_FADING), np.finfo(float).max
    reach = np.maximum(stats.t.isf(_FALSE_ALARM, count - 1) * scatter * math.sqrt(1 + 1 / count), least)
    is_field = scatter < _MOST_SCATTER
    return np.stack(
        [np.where(is_field, mean - reach, -endless), np.where(is_field & (mean < -least), mean + reach, endless)]
    )


def _edge_pairs(part: Part, hidden: np.ndarray) -> np.ndarray | None:
    """Return the flat indices of neighbouring pixels, in the form of `Footprint.pairs`, for the masked channels."""
    axes, geometries = _geometries(part)
    places = np.moveaxis(np.arange(hidden.size).reshape(part.shape), axes, range(-len(axes), 0))
    found = []
    for channel in places.reshape(-1, math.prod(places.shape[-len(axes) :]))[: _MOST_CHANNELS if geometries else 0]:
        # Where the order of the pixels is not known, the mask has the shorter edge in the true one.
        edges = ((_edge(hidden[channel], neighbours), neighbours) for neighbours in geometries)
        edge, neighbours = min(edges, key=lambda each: each[0].sum())
        pairs = [_neighbours_within(region, neighbours) for region in (edge, ~edge & ~hidden[channel])]
        if min(each.shape[1] for each in pairs) >= _FEWEST_PAIRS:
            found.append([channel[each[:, np.arange(_PAIRS) * each.shape[1] // _PAIRS]] for each in pairs])
    return np.array(found) if found else None


def _geometries(part: Part) -> tuple[list[int], list[Neighbours]]:
    """Return the pixel axes of a map, and a neighbour function for each possible ordering of its pixels."""
    longest = np.argsort(part.shape, kind="stable").tolist()
    if not (part.may_be_sphere or part.form.ordering):
        axes = sorted(longest[-2:])
        return axes, [partial(_grid_neighbours, shape=(part.shape[axes[0]], part.shape[axes[1]]))]
    nside = healpix.nside_of(max(part.shape)) or 0
    possible = [healpix.RING, healpix.NESTED] if healpix.can_nest(nside) else [healpix.RING]
    orderings = [part.form.ordering] if part.form.ordering else possible
    geometries: list[Neighbours] = [partial(healpix.neighbours, nside=nside, ordering=each) for each in orderings]
    return longest[-1:], geometries if find_spec("ducc0") else []


def _grid_neighbours(pixels: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Return the four neighbours of each pixel on a flat grid. Beyond the border, the pixel itself is returned."""
    rows, columns = np.unravel_index(pixels[:, None], shape)
    steps = np.array([0, 1, 0, -1])
    return np.ravel_multi_index((rows + steps, columns + steps[::-1]), shape, "clip")


def _edge(hidden: np.ndarray, neighbours: Neighbours) -> np.ndarray:
    """Return which pixels are not hidden, and share a side with one that is."""
    touches = np.zeros(len(hidden), bool)
    touches[neighbours(np.flatnonzero(hidden))] = True
    return touches & ~hidden


def _neighbours_within(region: np.ndarray, neighbours: Neighbours) -> np.ndarray:
    """Return some pixels of a region, and for each another in it that is one or two steps away, of shape (2, any)."""
    pixels = np.flatnonzero(region)
    pixels = pixels[:: 1 + len(pixels) // (2 * _PAIRS)]
    near = neighbours(pixels)
    around = np.hstack([near, neighbours(near.ravel()).reshape(len(pixels), 16)])
    is_inside = region[around] & (around != pixels[:, None])
    return np.stack([pixels, around[np.arange(len(pixels)), is_inside.argmax(1)]])[:, is_inside.any(1)]
