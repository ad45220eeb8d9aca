"""Survey properties inferred from the first simulations: the conventions and masks of maps, and the sky coverage."""

import re
from collections.abc import Sequence
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from torchdelfi.data import stokes
from torchdelfi.data.angles import LATITUDE, LONGITUDE, SkyRange
from torchdelfi.data.dataset import Data, Values
from torchdelfi.data.layout import Layout, Part
from torchdelfi.data.row_keys import RowKeys
from torchdelfi.features.by_part import ByPart
from torchdelfi.features.clustering import Clustering
from torchdelfi.features.declared import SHORTEST_SIDE, Catalogue, Map, Sphere
from torchdelfi.features.kinds import ordering_for
from torchdelfi.features.masks import footprint_of
from torchdelfi.features.sphere import seems_iau


def with_conventions(part: Part, values: Values, declared: Any) -> Part:
    """Return a HEALPix part with its pixel ordering and its polarisation convention recorded.

    Any other part, and one whose ordering cannot be determined, is returned unchanged.

    Args:
        part: the description of the part.
        values: some simulations of it.
        declared: the user's declaration for it, or None.
    """
    if isinstance(declared, Map | Catalogue) and not part.form.ordering:
        return part
    if (ordering := ordering_for(part, values, declared)) is None:
        return part
    polarisation = part.form.polarisation
    if polarisation in ("", stokes.UNSTATED):
        may_have_spin = find_spec("ducc0") and not (isinstance(declared, Sphere) and declared.spin == 0)
        polarisation = (
            stokes.SEEMS_IAU if may_have_spin and seems_iau(np.asarray(values), ordering) else stokes.UNSTATED
        )
    return replace(part, form=replace(part.form, ordering=ordering, polarisation=polarisation))


def surveyed(layout: Layout, pilot: Data, declared: Sequence[Any], features: ByPart | None) -> Layout:
    """Return the layout with the conventions, footprints, row keys and sky ranges that later observations must match.

    Observations are converted to the conventions, and tested against the rest.

    Args:
        layout: of a simulation.
        pilot: some successful simulations.
        declared: the user's declaration for each part, or None where there is none.
        features: their feature extractor, if its readers get the parts whole.
    """
    parts = [with_conventions(*each) for each in zip(layout.parts, pilot.parts, declared, strict=True)]
    for place, part in enumerate(parts):
        is_table = isinstance(declared[place], Catalogue) or (part.has_names and not part.form.ordering)
        if part.is_map and not is_table and not part.gaps and len(pilot) > 1:
            parts[place] = replace(part, footprint=footprint_of(part, np.asarray(pilot.parts[place])))
        elif len(part.shape) == 2 and len(pilot) > 1 and not (part.varies or part.complex or part.omitted):
            parts[place] = replace(part, row_keys=RowKeys.of(np.asarray(pilot.parts[place])))
    for places, columns in _coordinates(layout, features):
        sky_range = _sky_range(pilot, places, columns)
        parts = [replace(part, sky_range=sky_range) if place in places else part for place, part in enumerate(parts)]
    return Layout(tuple(parts))


def _coordinates(layout: Layout, features: ByPart | None) -> list[tuple[tuple[int, int], tuple[Any, Any]]]:
    """Return the parts and the columns of each longitude and latitude: by their names, or as a reader found them."""

    def named(names: Sequence[object]) -> list[int]:
        fitting = (
            [re.fullmatch(each, str(name), re.IGNORECASE) is not None for name in names]
            for each in (LONGITUDE, LATITUDE)
        )
        return [each.index(True) for each in fitting if any(each)]

    is_long = [bool(part.shape) and (part.varies or part.shape[0] >= SHORTEST_SIDE) for part in layout.parts]
    found: dict[tuple[int, int], tuple[Any, Any]] = {}
    lists = [part.name if is_long[place] and len(part.shape) == 1 else "" for place, part in enumerate(layout.parts)]
    if len(both := named(lists)) == 2:
        found[both[0], both[1]] = None, None
    for place, part in enumerate(layout.parts):
        if is_long[place] and len(part.shape) == 2 and len(both := named(part.columns or ())) == 2:
            found[place, place] = both[0], both[1]
    for reading in features.readings if features else ():
        if isinstance(reading.reader, Clustering) and reading.reader.volume.axes is not None:
            first, second = reading.reader.volume.columns[:2]
            if len(reading.places) == 1:
                found.setdefault((reading.places[0], reading.places[0]), (first, second))
            else:
                found.setdefault((reading.places[first], reading.places[second]), (None, None))
    return list(found.items())


def _sky_range(pilot: Data, places: tuple[int, int], columns: tuple[int | None, int | None]) -> SkyRange | None:
    """Return the range of the objects on the sky, or None unless the columns can be angles of the same objects."""
    examples, parts = [], [pilot.layout.parts[place] for place in places]
    for row in range(len(pilot)):
        angles = [
            pilot.layout.parts[at].column_of(pilot.parts[at][row], column)
            for at, column in zip(places, columns, strict=True)
        ]
        if len(angles[0]) != len(angles[1]) or any(part.complex or part.omitted for part in parts):
            return None
        is_present = np.isfinite(angles[0] + angles[1])
        examples.append((angles[0][is_present], angles[1][is_present]))
    stated = [part.degrees_in(column) for part, column in zip(parts, columns, strict=True)]
    latitudes = np.concatenate([each for _, each in examples]) * (stated[1] or 1)
    return SkyRange.of(places, columns, examples, stated) if len(latitudes) and abs(latitudes).max() <= 90 else None
