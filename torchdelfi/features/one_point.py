"""One-point statistics of a field: the distribution of its values, regardless of their positions."""

from functools import lru_cache

import numpy as np
from scipy import special

from torchdelfi.features.spectra import TINY, logarithm

# The probability levels of the quantiles, which are denser in the tails.
LEVELS = (0.003, 0.02, 0.06, 0.15, 0.3, 0.43, 0.57, 0.7, 0.85, 0.94, 0.98, 0.997)
_SORTED_QUICKLY = 2**16  # for a simulation with more values than this, sorting takes longer than all else
_NEARLY_NORMAL = 0.995  # the correlation of values with their normal scores above which the scores are redundant
_CHANGING = 0.3  # the fraction of pixels that differ between two simulations, below which maps count as sparse counts


@lru_cache(maxsize=8)
def _scores_of_ranks(count: int) -> np.ndarray:
    """Return the normal score of each whole and half rank among `count` values."""
    return special.ndtri(np.arange(1, 2 * count) / (2 * count))  # a tie may have half a rank


def normal_scores(values: np.ndarray) -> np.ndarray:
    """Return the normal scores of the ranks along the last axis. Ties get their average rank."""
    order, places = values.argsort(-1), np.arange(values.shape[-1])
    ordered = np.take_along_axis(values, order, -1)
    rises = ordered[..., 1:] != ordered[..., :-1]
    first = np.maximum.accumulate(np.insert(rises, 0, True, -1) * places, -1)
    from_the_end = np.maximum.accumulate(np.insert(rises[..., ::-1], 0, True, -1) * places, -1)[..., ::-1]
    scores = np.empty(values.shape)
    np.put_along_axis(scores, order, _scores_of_ranks(len(places))[first + len(places) - 1 - from_the_end], -1)
    return scores


def is_worth_gaussianising(maps: np.ndarray, seen: np.ndarray) -> bool:
    """Test whether statistics of the normal scores are worth their cost: for small or clearly non-Gaussian maps.

    `maps` has shape (simulations, channels, *sites), and the mask `seen` has the shape of one simulation.
    """
    if seen.size <= _SORTED_QUICKLY:
        return True
    samples = (pixels[:: 1 + len(pixels) // _SORTED_QUICKLY] for each in maps for pixels in map(np.extract, seen, each))
    return any(np.corrcoef(x, normal_scores(x))[0, 1] < _NEARLY_NORMAL for x in samples if len(x) and np.ptp(x))


def mask_of(maps: np.ndarray) -> np.ndarray | None:
    """Return a mask of the pixels that vary between the simulations on the first axis, or None for unmasked maps."""
    varies = (maps != maps[0]).any(0)
    # Sparse counts are zero in many pixels by chance. A mask is constant while the other pixels keep changing.
    is_masked = not varies.all() and varies.any() and (maps[1:] != maps[:-1])[:, varies].mean() > _CHANGING
    return varies if is_masked else None


def within_mask(
    maps: np.ndarray, seen: np.ndarray, levels: tuple[float, ...], with_scores: bool
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """Centre each channel and compute its one-point statistics, over the unmasked pixels.

    Args:
        maps: of shape (simulations, channels, *sites).
        seen: true for the unmasked pixels, of shape (channels, *sites).
        levels: the probability levels for `distribution`.
        with_scores: whether to compute the normal scores.

    Returns:
        The centred maps and their normal scores (or None), both zero under the mask; and the concatenated
            `distribution` of each channel that is not wholly masked, of shape (simulations, any).
    """
    centred, scores, distributions = np.zeros(maps.shape), np.zeros(maps.shape) if with_scores else None, []
    for channel, inside in enumerate(seen):
        if inside.any():
            at = np.s_[:, channel] if inside.all() else np.s_[:, channel, inside]
            pixels = maps[at].reshape(len(maps), -1).astype(float, copy=False)
            shape = maps.shape[:1] + (inside.shape if inside.all() else (-1,))
            centred[at] = (pixels - pixels.mean(1, keepdims=True)).reshape(shape)
            if scores is not None:
                scores[at] = normal_scores(pixels).reshape(shape)
            distributions.append(distribution(pixels, levels))
    return centred, scores, np.concatenate(distributions, 1)


def distribution(values: np.ndarray, levels: tuple[float, ...]) -> np.ndarray:
    """Return the robust location, the log scale and the shape of each row of `values` (rows, values).

    The shape is the asinh of the standardised means between the quantiles at `levels`, with the minimum and the maximum
    taken separately. Unlike a quantile, such a mean varies smoothly for counts too.
    """
    count = values.shape[1]
    starts = np.unique(np.clip([0, 1, *(round(level * count) for level in levels), count - 1], 0, count - 1))
    ordered = np.sort(values, 1)
    means = np.add.reduceat(ordered, starts, 1) / np.diff([*starts, count])
    middle = ordered[:, count // 4 : count - count // 4].mean(1, keepdims=True)
    deviations = np.abs(ordered - middle)
    # One outlier must not set the width, unless nearly all values are equal, as sparse counts are.
    usual = deviations[:, count // 10 : count - count // 10].mean(1, keepdims=True)
    width = np.where(usual > 0, usual, deviations.mean(1, keepdims=True))
    shape = np.arcsinh((means - middle) / (width + TINY))
    return np.concatenate([middle, logarithm(width, 0.0), shape], 1)
