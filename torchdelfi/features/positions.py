"""Detection of the columns of a catalogue that hold the positions of clustered objects."""

import math
import re
from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy import stats

from torchdelfi.data.angles import LATITUDE, LONGITUDE, fit_radians

_ANGLES = (f"l|{LONGITUDE}", f"b|{LATITUDE}")
# A redshift, a recession velocity or a distance, under the names that catalogues give them.
_RADIAL = (
    r"c?z\w*|\w+_c?z|(photo?|spec)_?z\w*|\w*(redshift|dist|comov)\w*|chi|[dr](_?(c|l|com|mpc))?|d_?a"
    r"|v(el(ocity)?)?|v_?(rec|cmb|hel\w*)"
)
_ERROR = r"\w*(err|sig|unc|warn|flag|qual)\w*"
_BOX = tuple(rf"(pos(ition)?_?)?{axis}(_?(pos|rsd|obs))?|pos(itions?)?\[{place}\]" for place, axis in enumerate("xyz"))
_WEIGHT = r"w|weights?|w(eight)?_?tot(al)?"
# The most catalogues that are examined, and the most and the fewest objects of each.
_EXAMINED, _MOST_OBJECTS, _FEWEST_OBJECTS = 8, 20_000, 100
_MOST_COLUMNS, _FEWEST_LEVELS = 6, 16  # the most candidate columns, and the fewest distinct values that one must take
_FLAT = 0.33  # the least ratio of the interquartile range to the central 98%; a uniform has 0.51, a Gaussian 0.29
_UNRELATED = 0.3  # the largest rank correlation of two positions; more is a relation between properties
_SURE = 6.0  # the significance that the excess of close pairs must have, in standard errors
_THIRD_AXIS = 1.2  # the factor by which a third column must raise that significance


def _match_names(names: Sequence[object] | None, patterns: Sequence[str]) -> list[int]:
    """Return the first column whose name matches each pattern, stopping at the first pattern that has no match."""
    found: list[int] = []
    for pattern in patterns:
        fitting = [place for place, name in enumerate(names or ()) if re.fullmatch(pattern, str(name), re.IGNORECASE)]
        if not fitting:
            break
        found.append(fitting[0])
    return found


def weight_column(names: Sequence[object] | None) -> int | None:
    """Return the first column that is named as a weight, or None."""
    return next(iter(_match_names(names, [_WEIGHT])), None)


def is_on_the_sky(positions: np.ndarray, names: Sequence[object] | None) -> bool:
    """Test whether `positions` (objects, 2 or 3) are a longitude, a latitude and perhaps a redshift or a distance.

    This is inferred from their `names`, or for three columns from their ranges.
    """
    if not len(positions) or len(_match_names(names, _BOX)) == positions.shape[1]:
        return False
    low, high, spans = positions.min(0), positions.max(0), np.ptp(positions, axis=0)
    if spans[0] > 360 or low[1] < -90 or high[1] > 90:
        return False
    if _match_names(names, _ANGLES) == [0, 1]:
        return True
    if positions.shape[1] != 3 or low[2] <= -0.1 or high[2] >= 10:
        return False
    # Small numbers are radians, and not a box, if the latitudes are of both signs or the longitudes nearly a circle.
    are_radians = fit_radians(*positions.T[:2]) and low[2] >= 0 and (low[1] < 0 or spans[0] > 1.9 * spans[1] > 2)
    return bool(are_radians or 4 * spans[2] < spans[:2].min())


def clustered_columns(tables: Sequence[np.ndarray], names: Sequence[object] | None) -> tuple[int, ...] | None:
    """Return the two or three columns in which the objects cluster, or None.

    Objects cluster if close pairs are significantly more frequent within a catalogue than between two. Columns that are
    named as a longitude and a latitude are returned even without that, with the likeliest column of distances, as a few
    catalogues may hide clustering that a thousand simulations can measure.

    Args:
        tables: example catalogues, each of shape (objects, columns).
        names: of the columns, if they have any.
    """
    tables = [table[:: 1 + len(table) // _MOST_OBJECTS] for table in tables if len(table) >= _FEWEST_OBJECTS][
        :_EXAMINED
    ]
    if len(tables) < 2 or tables[0].ndim != 2 or np.iscomplexobj(tables[0]):
        return None
    # Ranks within each catalogue, so that a parameter which moves a whole column is not taken for clustering.
    ranks = [(stats.rankdata(table, axis=0) - 0.5) / len(table) for table in tables]
    pooled, box = np.concatenate(tables), tuple(_match_names(names, _BOX))
    options = [*_on_the_sky(pooled, names), *([box] if len(box) > 1 else [])] or _candidate_positions(pooled, ranks)
    scores = {columns: _excess_of_pairs([each[:, columns] for each in ranks]) for columns in options}
    sure = [columns for columns, score in scores.items() if score > _SURE]
    on_the_sky = [columns for columns in options if columns != box and _match_names(names, (LONGITUDE, LATITUDE))[1:]]
    if on_the_sky and box not in sure:
        return max(on_the_sky, key=lambda columns: (len(columns), scores[columns]))
    return max(sure, key=lambda columns: scores[columns] / _THIRD_AXIS ** len(columns), default=None)


def is_plain_in_space(tables: Sequence[np.ndarray], columns: tuple[int, ...]) -> bool:
    """Test whether objects cluster significantly in three columns, and more so than in the first two alone.

    With photometric redshifts, they do not.
    """
    tables = [table[:: 1 + len(table) // _MOST_OBJECTS, columns] for table in tables if len(table) >= _FEWEST_OBJECTS]
    ranks = [(stats.rankdata(table, axis=0) - 0.5) / len(table) for table in tables[:_EXAMINED]]
    return len(ranks) > 1 and _excess_of_pairs(ranks) > max(_SURE, _excess_of_pairs([each[:, :2] for each in ranks]))


def _on_the_sky(pooled: np.ndarray, names: Sequence[object] | None) -> list[tuple[int, ...]]:
    """Return the named longitude and latitude, alone and with each column that may be a redshift or a distance."""
    if len(angles := tuple(_match_names(names, _ANGLES))) < 2:
        return []
    radial = [
        place
        for place, name in enumerate(map(str, names or ()))
        if re.fullmatch(_RADIAL, name, re.IGNORECASE) and not re.fullmatch(_ERROR, name, re.IGNORECASE)
    ]
    return [angles, *((*angles, place) for place in radial[:_MOST_COLUMNS] if np.ptp(pooled[:, place]))]


def _candidate_positions(pooled: np.ndarray, ranks: list[np.ndarray]) -> list[tuple[int, ...]]:
    """Return the pairs and triples of columns that could be positions, judged by their values.

    Positions fill their range and are nearly uncorrelated. A redshift need not fill its range.
    """
    low, first, third, high = np.quantile(pooled, [0.01, 0.25, 0.75, 0.99], axis=0)
    varied = [place for place, column in enumerate(pooled.T) if len(np.unique(column)) >= _FEWEST_LEVELS]
    flat = [place for place in varied if third[place] - first[place] > _FLAT * (high - low)[place]][:_MOST_COLUMNS]
    options = [*combinations(flat, 2), *combinations(flat, 3)]
    runs = [(place, place + 1, place + 2) for place in varied if {place + 1, place + 2} <= set(varied)]
    options += [run for run in runs if run not in options and is_on_the_sky(pooled[:, run], None)]
    related = np.sqrt(np.mean([np.square(12 * np.cov(each.T)) for each in ranks], 0)) > _UNRELATED
    return [each for each in options if not any(related[pair] for pair in combinations(each, 2))]


def _excess_of_pairs(ranks: list[np.ndarray]) -> float:
    """Return the excess of close pairs within catalogues over that between them, in Poisson standard errors.

    A pair is close if it shares a cell, on a grid whose cells hold about two objects each.
    """
    size = ranks[0].shape[1]
    side = max(2, round((np.median([len(each) for each in ranks]) / 2) ** (1 / size)))
    counts = np.stack([np.histogramdd(each, side, [(0, 1)] * size)[0].ravel() for each in ranks])
    lengths = counts.sum(1)
    within, possible = (counts * (counts - 1)).sum() / 2, (lengths * (lengths - 1)).sum() / 2
    between = (np.square(counts.sum(0)).sum() - np.square(counts).sum()) / (
        lengths.sum() ** 2 - np.square(lengths).sum()
    )
    return float(within - between * possible) / math.sqrt(between * possible + 1)
