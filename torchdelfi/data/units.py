"""The units of sky data that are converted: angles, and the temperatures of maps."""

import math
import re
from collections.abc import Iterable
from typing import Any

DEGREE, RADIAN, HOUR = "deg", "rad", "hourangle"

# The quantity that each unit measures, and its size in degrees or kelvins.
_SIZES = {
    DEGREE: ("angle", 1.0),
    RADIAN: ("angle", math.degrees(1)),
    HOUR: ("angle", 15.0),
    "arcmin": ("angle", 1 / 60),
    "arcsec": ("angle", 1 / 3600),
} | {
    prefix + kelvin: (kelvin, size)
    for kelvin in ("K", "K_CMB", "K_RJ")
    for prefix, size in (("", 1.0), ("m", 1e-3), ("u", 1e-6))
}
_SPELLINGS = {"degree": DEGREE, "degrees": DEGREE, "radian": RADIAN, "radians": RADIAN} | {
    unit.lower().replace("_", ""): unit for unit in _SIZES
}


def known_units(columns: Iterable[tuple[object, object]]) -> tuple[tuple[str, str], ...]:
    """Return those pairs of a column's name and its unit in which the unit can be converted, in its usual spelling.

    Examples:
        >>> known_units([("ra", "Radians"), ("I_STOKES", "muKcmb"), ("flux", "Jy"), ("id", None)])
        (('ra', 'rad'), ('I_STOKES', 'uK_CMB'))
    """
    spelled = ((str(name), _spelling(str(unit))) for name, unit in columns)
    return tuple((name, _SPELLINGS[unit]) for name, unit in spelled if unit in _SPELLINGS)


def _spelling(unit: str) -> str:
    """Return a unit in lower case and without separators. A megakelvin stays apart from a millikelvin."""
    return unit if unit == "MK" else re.sub(r"^(mu|µ|μ)", "u", re.sub(r"[\s_]", "", unit.lower()))


def column_units(table: Any) -> tuple[tuple[str, str], ...]:
    """Return the `known_units` of an astropy table."""
    return known_units((name, getattr(table[name], "unit", None)) for name in table.colnames)


def factor(old: str, new: str) -> float | None:
    """Return the number that converts values from one unit to another, or None if they measure different things."""
    (ours, size), (theirs, other) = _SIZES[old], _SIZES[new]
    is_alike = ours == theirs or ("K" in (ours, theirs) and "angle" not in (ours, theirs))
    return size / other if is_alike else None
