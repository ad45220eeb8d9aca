"""The order of columns that stand for an array whose values have no names, such as the bands of a flux.

The model knows only the order in which the simulator returned the values. A table may have its columns in any order,
so the table's is trusted only where the names confirm it.
"""

import os
import re
from collections.abc import Sequence

from torchdelfi.data.labels import Label

# Photometric bands by wavelength. Letter case is ignored, so Johnson's B and V stand around Sloan's g.
_BANDS = ("fuv", "nuv", "u", "b", "bp", "g", "v", "r", "rp", "i", "z", "y", "j", "h", "k", "ks", "w1", "w2", "w3", "w4")
_GAIA = ("g", "bp", "rp")  # the order of Gaia's own tables


def ordered(names: Sequence[str], *, is_whole_table: bool, has_order: bool) -> list[int] | None:
    """Return the places of the columns in the order of the array, or None if the user must state it.

    Numbered columns go by their numbers. Others stay as they are if they are bands in the order of wavelength.

    Args:
        names: the columns, as the table has them.
        is_whole_table: whether these are all of its data. They then go by position, as those of any observation do,
            unless they are bands or were sorted by name.
        has_order: whether the file keeps the order in which its columns were written.

    Examples:
        >>> ordered(["flux_10", "flux_2"], is_whole_table=False, has_order=True)
        [1, 0]
        >>> ordered(["flux_g", "flux_r", "flux_u"], is_whole_table=False, has_order=True) is None
        True
    """
    places = list(range(len(names)))
    if len(names) < 2:
        return places
    if (numbers := _numbers(names)) is not None:
        return sorted(places, key=numbers.__getitem__)
    if not has_order:
        return None
    own = differing(names)
    if all(name in _BANDS for name in own):
        return places if own == sorted(own, key=_BANDS.index) or tuple(own) == _GAIA else None
    is_sorted = len(own) > 2 and own in (sorted(own), sorted(own, reverse=True))
    is_lettered = "".join(own) in "abcdefghijklmnopqrstuvwxyz"  # a, b, c or x, y, z
    has_stem = own != [name.lower() for name in names]
    return places if is_whole_table and not has_stem and (is_lettered or not is_sorted) else None


def observed_order(columns: Sequence[Label]) -> list[int] | None:
    """Return the places of an observation's columns in the order of the array, or None if the user must state it.

    They go by position unless their names speak against that. Names that count the values give the order; bands out
    of the order of wavelength, and other numbers that do not rise, leave it open.

    Examples:
        >>> observed_order(["flux_2", "flux_0", "flux_1"]), observed_order(["mass", "age"])
        ([1, 2, 0], [0, 1])
        >>> observed_order(["flux_g", "flux_r", "flux_u"]) is None
        True
    """
    names, places = list(map(str, columns)), list(range(len(columns)))
    if len(names) < 2 or not all(re.search("[a-df-z]", name.lower()) for name in names):  # bare numbers, as of bins
        return places
    if (numbers := _numbers(names)) is not None:
        order, varying = sorted(places, key=numbers.__getitem__), [set(each) for each in zip(*numbers, strict=True)]
        are_counters = all(len(each) == 1 or each - {0, len(each)} == set(range(1, len(each))) for each in varying)
        if sum(len(each) > 1 for each in varying) > 1:  # pairs of bins, as in cl_0_1, have several usual orders
            return places
        return order if are_counters or order == places else None
    own = differing(names)
    are_bands = all(name in _BANDS for name in own) and (len(own) > 2 or own != [name.lower() for name in names])
    return ordered(names, is_whole_table=True, has_order=True) if are_bands else places


def differing(names: Sequence[str]) -> list[str]:
    """Return what tells the names apart: each in lower case, without the words that all begin or end with."""
    words = [re.split(r"[-_. \[\]]+", name.lower().rstrip("]")) for name in names]
    start = len(os.path.commonprefix(words))
    end = len(os.path.commonprefix([each[start:][::-1] for each in words]))
    return ["_".join(each[start : len(each) - end]) for each in words]


def _numbers(names: Sequence[str]) -> list[tuple[float, ...]] | None:
    """Return the numbers in names that differ in nothing else. That of a filter such as F105W has no fixed unit."""
    pattern = r"\d+(?:\.\d+)?"
    if len({re.sub(pattern, "#", name.lower()) for name in names}) > 1 or re.search(r"f\d{3}[wmn]", names[0].lower()):
        return None
    numbers = [tuple(map(float, re.findall(pattern, name))) for name in names]
    return numbers if len(set(numbers)) == len(numbers) else None
