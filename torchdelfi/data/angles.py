"""The longitudes and latitudes of a catalogue's objects, in the unit and the range that the simulations use."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import starmap

import numpy as np

from torchdelfi.core.state import storable

_VARIANT = r"(_?(j?2000|icrs|deg|rad|obs|true|gal))?"
LONGITUDE = rf"(target_|_)?(ra|right_?ascension|alpha_?j2000|[ge]?lon(gitude)?){_VARIANT}"
LATITUDE = rf"(target_|_)?(dec?|declination|delta_?j2000|[ge]?lat(itude)?){_VARIANT}"

Unit = tuple[float, float]  # the degrees in one unit of the longitude, and of the latitude
DEGREES, RADIANS = (1.0, 1.0), (math.degrees(1), math.degrees(1))

_ARCMINUTES, _ARCSECONDS = (1 / 60, 1 / 60), (1 / 3600, 1 / 3600)
_WIDEST = 400.0  # degrees of longitude; a field across zero may run on a little past 360
_NEARLY = 0.98  # of a full circle of longitude, or of the latitude of a pole
_ROUNDING = 1.001  # by which factor an angle in a file may pass π/2 or 2π
_FEWEST_OBJECTS = 5  # that must all lie within the range of radians before that counts as evidence


def is_coordinate(name: object) -> bool:
    return bool(re.fullmatch(f"{LONGITUDE}|{LATITUDE}", str(name), re.IGNORECASE))


def fit_radians(longitudes: np.ndarray, latitudes: np.ndarray) -> bool:
    """Return whether no angle is too large to be in radians."""
    return not ((abs(longitudes) > 2 * math.pi * _ROUNDING) | (abs(latitudes) > math.pi / 2 * _ROUNDING)).any()


def possible_units(longitudes: np.ndarray, latitudes: np.ndarray, stated: Sequence[float | None]) -> tuple[Unit, ...]:
    """Return the unit of some angles, or two if either may be right. `stated` has the degrees in each, where known.

    Angles without a unit that are small enough for radians may also be a field of a few degrees at the origin, unless
    they end where radians must.
    """
    if known := [each for each in stated if each is not None]:
        return ((stated[0] or known[0], stated[1] or known[0]),)
    if not fit_radians(longitudes, latitudes):
        return (DEGREES,)
    is_whole = np.ptp(longitudes) > _NEARLY * 2 * math.pi or abs(latitudes).max() > _NEARLY * math.pi / 2
    return (RADIANS,) if is_whole else (RADIANS, DEGREES)


@storable("sky_range")
@dataclass(frozen=True)
class SkyRange:
    """Where the objects of the first simulations lie, in their own unit."""

    places: tuple[int, int]  # of the parts that hold the longitude and the latitude
    columns: tuple[int | None, int | None]  # of each in its part, or None where the part is that one list
    longitudes: tuple[float, float]  # the least and the largest
    latitudes: tuple[float, float]
    units: tuple[Unit, ...]  # that they may be in: one, or two where small angles may be radians or degrees
    is_always_wide: bool  # whether each simulation has an angle that is too large for radians

    @classmethod
    def of(
        cls,
        places: tuple[int, int],
        columns: tuple[int | None, int | None],
        examples: Sequence[tuple[np.ndarray, np.ndarray]],
        stated: Sequence[float | None],
    ) -> "SkyRange":
        """From the two angles of some catalogues, and the degrees in the unit of each, where that is stated."""
        longitudes, latitudes = (np.concatenate(angles) for angles in zip(*examples, strict=True))
        return cls(
            places,
            columns,
            (float(longitudes.min()), float(longitudes.max())),
            (float(latitudes.min()), float(latitudes.max())),
            possible_units(longitudes, latitudes, stated),
            not any(fit_radians(*each) for each in examples if len(each[0]) >= _FEWEST_OBJECTS),
        )

    def converted(self, longitudes: np.ndarray, latitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the angles of one catalogue in the simulations' unit, and the longitudes in their range.

        A catalogue is taken to be in other units only if it then lies where the simulations do,
        and does not as it stands.
        """
        is_small = fit_radians(longitudes, latitudes)
        possible = [unit for unit in self.units if not (abs(longitudes) * unit[0] > _WIDEST).any()]
        readings = [(unit, unit) for unit in possible if is_small or unit != RADIANS]
        usual = [DEGREES, RADIANS] if is_small else [DEGREES]
        usual += [_ARCMINUTES, _ARCSECONDS] if (abs(latitudes) > 90).any() else []
        others = [(own, unit) for own in usual for unit in self.units]
        # In a survey that covers the origin, angles in radians pass for degrees, but crowd into a corner.
        is_crowded = is_small and self.is_always_wide and len(longitudes) >= _FEWEST_OBJECTS

        def read(own: Unit, unit: Unit) -> tuple[np.ndarray, np.ndarray]:
            return self._wrapped(longitudes * (own[0] / unit[0]), 360 / unit[0]), latitudes * (own[1] / unit[1])

        options = [*([(RADIANS, self.units[0])] if is_crowded else []), *readings, *others]
        fitting = (angles for angles in starmap(read, options) if self._holds(*angles))
        return next(fitting, None) or (read(*readings[0]) if readings else (longitudes, latitudes))

    def _wrapped(self, longitudes: np.ndarray, turn: float) -> np.ndarray:
        """Return longitudes within half a turn of the middle of the simulated ones.

        Where those span more than half a turn, they run from zero or from minus half a turn, as the simulated ones do.
        """
        low, high = self.longitudes
        usual = [start for start in (0.0, -turn / 2) if start <= low and high <= start + turn * _ROUNDING]
        start = usual[0] if usual and high - low > turn / 2 else (low + high - turn) / 2
        is_outside = (longitudes < min(start, low)) | (longitudes > max(start + turn, high))
        return np.where(is_outside, (longitudes - start) % turn + start, longitudes)

    def _holds(self, longitudes: np.ndarray, latitudes: np.ndarray) -> bool:
        """Return whether at least half of the objects lie within the simulated ranges."""
        (west, east), (south, north) = self.longitudes, self.latitudes
        inside = (longitudes >= west) & (longitudes <= east) & (latitudes >= south) & (latitudes <= north)
        return 2 * int(inside.sum()) >= int(np.isfinite(longitudes + latitudes).sum())
