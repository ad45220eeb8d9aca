"""The Stokes parameters among the columns of a sky file, and the two conventions for the sign of U.

The IAU measures the angle of polarisation from north through east, and HEALPix (`POLCCONV = COSMO`) the other way, so
U has opposite signs in the two.
"""

import re
from collections.abc import Sequence

from torchdelfi.data.labels import Label

COSMO, IAU = "COSMO", "IAU"  # as a header states them
UNSTATED = "COSMO by default"  # which HEALPix defines for a map without the keyword
SEEMS_IAU = "IAU by its values"  # of simulations that state none, and whose E and B modes show it
UNRECORDED = "not recorded"  # of a map whose convention is not known

_NAMES = {
    "I": r"[it]|temp(erature)?|intensity|signal|i_?stokes|stokes_?i",
    "Q": r"q|q_?(stokes|pol\w*)|stokes_?q",
    "U": r"u|u_?(stokes|pol\w*)|stokes_?u",
}
_ODD = rf"(\w+_)?({_NAMES['U']}|[iqt]u)(_\w+|\d+)?"  # U itself, its variants such as U_STOKES_INP, and IU_COV or QU_COV
_ANCILLARY = r"(\w+_)?(n?_?hits?|n_?obs|cov|var|variance|[tp]?mask)|[iqut]{2}"
_OF_COUNT = {2: "QU", 3: "IQU"}


def parameter(name: Label | None) -> str | None:
    """Return "I", "Q" or "U" if that is what a column's name means.

    Examples:
        >>> parameter("TEMPERATURE"), parameter("U_STOKES"), parameter("UU_COV")
        ('I', 'U', None)
    """
    return next((letter for letter, pattern in _NAMES.items() if re.fullmatch(pattern, str(name), re.IGNORECASE)), None)


def _maps(names: Sequence[Label]) -> list[int]:
    """Return the places of the columns other than hit counts, covariances and masks."""
    return [place for place, name in enumerate(names) if not re.fullmatch(_ANCILLARY, str(name), re.IGNORECASE)]


def odd_columns(names: Sequence[str]) -> tuple[str, ...]:
    """Return the columns whose sign depends on the convention: by name, or else the last of two or three maps."""
    named = tuple(name for name in names if re.fullmatch(_ODD, name, re.IGNORECASE))
    maps = [names[place] for place in _maps(names)]
    is_pair = len(maps) in _OF_COUNT and not any(map(parameter, maps[-2:]))
    return named or ((maps[-1],) if is_pair else ())


def channels(names: Sequence[Label], count: int) -> list[int] | None:
    """Return the places of the columns that are the `count` channels of a simulation, if their names show them.

    Examples:
        >>> planck = ["I_STOKES", "Q_STOKES", "U_STOKES", "HITS", "II_COV"]
        >>> channels(planck, 3), channels(planck, 2), channels(planck, 1), channels(["I_STOKES", "HITS"], 1)
        ([0, 1, 2], [1, 2], None, [0])
    """
    letters, wanted = [parameter(name) for name in names], _OF_COUNT.get(count, "")
    if wanted and all(letters.count(letter) == 1 for letter in wanted):
        return [letters.index(letter) for letter in wanted]
    return maps if len(maps := _maps(names)) == count else None


def renamed(names: Sequence[Label], wanted: Sequence[Label]) -> tuple[Label, ...]:
    """Return `names` with each Stokes parameter called as it is in `wanted`, such as TEMPERATURE for I_STOKES."""
    ours, theirs = ([parameter(name) for name in each] for each in (names, wanted))
    return tuple(
        wanted[theirs.index(letter)] if letter and ours.count(letter) == theirs.count(letter) == 1 else name
        for name, letter in zip(names, ours, strict=True)
    )


def differ(given: str, wanted: str) -> bool:
    """Return whether U changes its sign between two conventions.

    Data that state none follow the simulations, unless they are a file and the simulations' files state theirs.
    """
    if given in (COSMO, IAU):
        return (given == IAU) != (wanted in (IAU, SEEMS_IAU))
    return given == UNSTATED and wanted == IAU
