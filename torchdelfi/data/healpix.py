"""The HEALPix pixelisation (Górski et al. 2005): which arrays may be maps on it, and the orders of their pixels."""

import math
from functools import lru_cache
from importlib import import_module
from typing import Any

import numpy as np

from torchdelfi.core.errors import InputError

RING, NESTED = "RING", "NESTED"
UNSEEN = -1.6375e30  # marks a masked pixel
_LEAST_NSIDE = 2


def ducc() -> Any:
    """An extra, as its licence is the GPL. Unlike healpy it starts no threads, which would hang a forked worker."""
    try:
        return import_module("ducc0")
    except ImportError:
        raise InputError(
            "maps on the sphere need ducc0: pip install 'torchdelfi[sphere]', or pip install ducc0. If these data are "
            "no such map, say what they are, as with compressor=td.Map(axes=1)"
        ) from None


def nside_of(length: int) -> int | None:
    """None unless a map may have so many pixels.

    Examples:
        >>> nside_of(12 * 32**2), nside_of(1000)
        (32, None)
    """
    nside = math.isqrt(length // 12)
    return nside if 12 * nside**2 == length and nside >= _LEAST_NSIDE else None


def can_nest(nside: int) -> bool:
    return nside & (nside - 1) == 0


def pixel_axis(shape: tuple[int, ...]) -> int | None:
    """The longest axis, if a map may have its length."""
    return shape.index(max(shape)) if shape and nside_of(max(shape)) else None


def is_unseen(values: np.ndarray) -> np.ndarray:
    """The marker may have been through single precision."""
    return (values.real < UNSEEN * (1 - 1e-5)) & (values.real > UNSEEN * (1 + 1e-5))


def without_unseen(values: np.ndarray) -> np.ndarray:
    """With zeros in its place."""
    return np.where(is_unseen(values), 0, values) if (values.real < UNSEEN / 2).any() else values


@lru_cache(maxsize=4)
def places_in(ordering: str, nside: int) -> np.ndarray:
    """For each pixel in the other order, its place in this one."""
    base, pixels = ducc().healpix.Healpix_Base(nside, RING), np.arange(12 * nside**2)
    return base.ring2nest(pixels) if ordering == NESTED else base.nest2ring(pixels)


def reordered(values: np.ndarray, axis: int, old: str, new: str) -> np.ndarray:
    nside = nside_of(values.shape[axis])
    assert nside is not None
    return values if old == new else values.take(places_in(old, nside), axis)


def neighbours(pixels: np.ndarray, nside: int, ordering: str) -> np.ndarray:
    """Return the four pixels that share a side with each."""
    base = ducc().healpix.Healpix_Base(nside, "NEST" if ordering == NESTED else RING)
    return base.neighbors(pixels)[:, ::2] if len(pixels) else np.zeros((0, 4), int)
