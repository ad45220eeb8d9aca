"""Converting data from the conventions that their header states to those of the simulations."""

import math
from dataclasses import replace

import numpy as np

from torchdelfi.core.errors import InputError
from torchdelfi.data import healpix, stokes, units
from torchdelfi.data.angles import DEGREES, is_coordinate
from torchdelfi.data.labels import shown, spelling
from torchdelfi.data.layout import Part

_LEAST_NSIDE = 4  # from which two bare arrays of 12 nside² values are taken for maps in an error
_PLACE_OF_U = {2: 1, 3: 2, 4: 2}  # along an axis of Q, U; of I, Q, U; and of I, Q, U, V


class UnknownOrder(InputError):
    """A HEALPix file is matched to simulations whose order of pixels is not known."""


def converted(values: np.ndarray, given: Part, wanted: Part, what: str) -> tuple[np.ndarray, Part]:
    """Return some simulations of a part in the units and the polarisation convention of `wanted`, and their new part.

    A HEALPix map also keeps only the columns that `wanted` has, and gets its pixels along the same axis.
    """
    if given.form.frame and wanted.form.frame and given.form.frame != wanted.form.frame:
        raise InputError(
            f"{what} is in {given.form.frame} coordinates, by its COORDSYS, but the model's data are in "
            f"{wanted.form.frame} ones; rotate it, as with healpy.Rotator"
        )
    _require_one_nside(given, wanted, what)
    values = _in_units(_in_polarisation(values, given, wanted, what), given, wanted, what)
    if healpix.pixel_axis(given.shape) is None or max(given.shape) not in wanted.shape:
        return values, given
    if given.form.ordering and given.has_names:
        values, given = _channels(values, given, wanted, what)
    return _with_pixel_axis(values, given, wanted) if given.form.ordering or wanted.form.ordering else (values, given)


def reordered(values: np.ndarray, ordering: str, wanted: Part, what: str) -> np.ndarray:
    """Return maps that have the shape of `wanted`, and whose pixels are in `ordering`, in the order of `wanted`."""
    if not ordering or wanted.varies or (axis := healpix.pixel_axis(wanted.shape)) is None:
        return values
    if not wanted.form.ordering:
        raise UnknownOrder(
            f"{what} is a HEALPix map in {ordering} order, but the order of the simulations' pixels is not known, as "
            "they are not visibly smooth in either. State it for training, with compressor=td.Sphere(nest=True) or "
            "nest=False, or in a config with {kind: sphere, nest: true}; or give the map as an array in their order"
        )
    return healpix.reordered(values, 1 + axis, ordering, wanted.form.ordering)


def have_other_nsides(given: Part, wanted: Part) -> bool:
    """Return whether both parts are HEALPix maps, by a header or by their lengths, and differ in resolution."""
    ours, theirs = (healpix.nside_of(max(part.shape, default=0)) for part in (given, wanted))
    if not ours or not theirs or ours == theirs or wanted.varies:
        return False
    return bool(given.form.ordering or wanted.form.ordering) or min(ours, theirs) >= _LEAST_NSIDE


def _require_one_nside(given: Part, wanted: Part, what: str) -> None:
    if have_other_nsides(given, wanted):
        ours, theirs = (f"nside {healpix.nside_of(max(p.shape))} ({max(p.shape):,} pixels)" for p in (given, wanted))
        raise InputError(
            f"{what} has {ours}, but a simulation has {theirs}; bring both to one nside in the same way, as with "
            "healpy.ud_grade"
        )


def _in_polarisation(values: np.ndarray, given: Part, wanted: Part, what: str) -> np.ndarray:
    ours, theirs = given.form.polarisation, wanted.form.polarisation
    # Stored simulations that have an order and no convention were kept as their files had them.
    if not stokes.differ(ours, theirs) or (wanted.form.ordering and not theirs):
        return values
    signs = _signs(given, what)
    if theirs == stokes.UNRECORDED and (signs < 0).any():
        raise InputError(
            f"{what} has POLCCONV = IAU, but this checkpoint does not record the convention of its simulations; give "
            "the map as an array in their convention, or train again"
        )
    return _scaled(values, signs, wanted)


def _signs(part: Part, what: str) -> np.ndarray:
    """Return −1 for the values that change sign with the polarisation convention, in a shape that broadcasts."""
    odd = part.form.odd_columns
    if part.has_names and (odd or any(map(stokes.parameter, part.columns or ()))):
        return np.where([name in odd for name in part.columns or ()], -1.0, 1.0)
    spatial = 1 if part.form.ordering else 2
    axes = [axis for axis in np.argsort(part.shape)[:-spatial] if part.shape[axis] > 1]
    if not axes:
        return np.array(-1.0 if odd else 1.0)
    if len(axes := [axis for axis in axes if part.shape[axis] in _PLACE_OF_U]) != 1:
        raise InputError(
            f"{what} has another POLCCONV than the simulations, and which of its maps are Stokes U is not clear; name "
            "those columns U_..., or change their sign and the keyword"
        )
    signs = np.where(np.arange(side := part.shape[axes[0]]) == _PLACE_OF_U[side], -1.0, 1.0)
    return signs.reshape(-1, *[1] * (len(part.shape) - 1 - axes[0]))


def _in_units(values: np.ndarray, given: Part, wanted: Part, what: str) -> np.ndarray:
    """Convert each column whose unit is stated on both sides.

    Coordinates of simulations that state no unit are in degrees or radians, which `angles.py` tells apart.
    """
    if not given.form.units or given.form.units == wanted.form.units:
        return values
    theirs = {stokes.parameter(name) or spelling(name): unit for name, unit in wanted.form.units}
    are_degrees = wanted.sky_range is not None and wanted.sky_range.units == (DEGREES,)
    to_degrees, factors = [units.HOUR, units.RADIAN] if are_degrees else [units.HOUR], {}
    for name, unit in given.form.units:
        other = theirs.get(stokes.parameter(name) or spelling(name))
        if other is None and len(theirs) == 1 and not (given.has_names and wanted.has_names):
            (other,) = theirs.values()
        if other is None and is_coordinate(name or given.name) and unit in to_degrees:
            other = units.DEGREE
        if (factor := units.factor(unit, other or unit)) is None:
            raise InputError(f"{what} is in {unit}, but the simulations are in {other}; convert it")
        factors[name] = factor
    if given.has_names:
        return _scaled(values, np.array([factors.get(str(name), 1.0) for name in given.columns or ()]), wanted)
    return _scaled(values, np.array(next(iter(factors.values()))), wanted)


def _scaled(values: np.ndarray, factors: np.ndarray, part: Part) -> np.ndarray:
    """Multiply all values but the markers of masked pixels and of the part's gaps."""
    is_marker = healpix.is_unseen(values) | (part.gap_codes(values) > 0)
    return values if (factors == 1).all() else np.where(is_marker, values, values * factors).astype(values.dtype)


def _channels(values: np.ndarray, given: Part, wanted: Part, what: str) -> tuple[np.ndarray, Part]:
    """Match the columns of a HEALPix table to a simulation's channels, leaving out hit counts and covariances."""
    names, count = given.columns or (), math.prod(wanted.shape) // max(given.shape)
    if wanted.has_names:
        return values, replace(given, columns=stokes.renamed(names, wanted.columns or ()))
    if len(names) <= count:
        return values, given
    if (kept := stokes.channels(names, count)) is None:
        raise InputError(
            f"{what} has the columns {shown(names)}, but a simulation has {count} map(s); pick those, as in "
            f"FILE:{','.join(map(str, names[:count]))}"
        )
    return values[..., kept], replace(given, shape=(*given.shape[:-1], count), columns=None)


def _with_pixel_axis(values: np.ndarray, given: Part, wanted: Part) -> tuple[np.ndarray, Part]:
    """Transpose a map whose channels are along the other of two axes."""
    pixels = max(given.shape)
    if len(given.shape) == len(wanted.shape) == 2 and given.shape.index(pixels) != wanted.shape.index(pixels):
        return values.swapaxes(1, 2), replace(given, shape=given.shape[::-1], columns=None, index=None)
    return values, given
