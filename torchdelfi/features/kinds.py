"""The choice of readers for a part, from the user's declaration or else from its shape and the first simulations."""

from dataclasses import dataclass

import numpy as np
import torch

from torchdelfi.core.errors import InputError
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import CPU
from torchdelfi.data import healpix
from torchdelfi.data.angles import possible_units
from torchdelfi.data.dataset import Data, Values
from torchdelfi.data.labels import Labels
from torchdelfi.data.layout import Part
from torchdelfi.features import positions
from torchdelfi.features.arrangement import MOST_ELEMENTS, Arrangement
from torchdelfi.features.catalogue import Objects
from torchdelfi.features.clustering import Clustering
from torchdelfi.features.declared import SHORTEST_SIDE, Catalogue, Kind, Map, Sphere
from torchdelfi.features.detrended import DetrendedObjects, constant_columns
from torchdelfi.features.field import Field
from torchdelfi.features.ordering import ordering_of
from torchdelfi.features.protocol import VALUES, NamedFeatures, Reader
from torchdelfi.features.row_order import shows_order
from torchdelfi.features.sphere import Spherical
from torchdelfi.features.volume import Volume

_SHORTEST_SERIES = 24  # fewer values have no useful spectrum
_FEW_VALUES = 10  # a vector this short is not worth a network for its elements
_MOST_CHANNELS = 12  # an axis up to this long runs over channels too, if two others are far longer
_MOST_COLUMNS = 64  # a wider table is not taken for a catalogue
_ROWS_A_COLUMN = 3  # a table with fewer rows than this for each column may as well be a map
_FEWEST_OBJECTS = 100  # in all the examples together, to fit a trend with the known columns
_MOST_UNORDERED = 4096  # the most values for which a part of doubtful kind is also read as a vector or a series


@storable("vector")
@dataclass(frozen=True)
class Vector:
    """The reader of unstructured data, whose features are the flattened values."""

    kind = "a vector"

    def __call__(self, values: np.ndarray) -> NamedFeatures:
        values = np.stack([values.real, values.imag], -1) if values.dtype.kind == "c" else values
        return {VALUES: values.reshape(len(values), -1).astype(float)}

    def arrangement(self, values: np.ndarray) -> Arrangement | None:
        """Arrange the values as a series in which each site has its own mean and scale. Return None for very few."""
        if (size := self(values[:1])[VALUES].size) <= _FEW_VALUES:
            return None
        return Arrangement(torch.arange(min(size, MOST_ELEMENTS), device=CPU)[None], size <= MOST_ELEMENTS)


@storable("of_columns")
@dataclass(frozen=True, eq=False)
class OfColumns:
    """A reader of some columns of a table."""

    columns: tuple[int, ...]
    inner: Field | Vector

    @property
    def kind(self) -> str:
        """Return a description of the kind of data."""
        return self.inner.kind

    def __call__(self, values: np.ndarray) -> NamedFeatures:
        return self.inner(values[..., list(self.columns)])

    def arrangement(self, values: np.ndarray) -> Arrangement | None:
        """Return the inner reader's arrangement."""
        return self.inner.arrangement(values[..., list(self.columns)])


def readers_for(examples: Data, declared: Kind | None, given: tuple[int, ...] = ()) -> list[Reader]:
    """Return the readers for one part. If its kind is ambiguous, there is a reader for each possible kind.

    Args:
        examples: some successful simulations of that part alone.
        declared: the kind that the user has declared, if any.
        given: the columns that the user has named as known.
    """
    (part,), (values,) = examples.layout.parts, examples.parts
    if isinstance(declared, Map):
        return [Field.of(np.asarray(values), declared.spatial_axes(part))]
    if sphere := _as_sphere(part, values, declared):
        # A short series, or a flattened image, may pass for a map by its period.
        is_open = declared is None and len(part.shape) == 1 and part.size <= _MOST_UNORDERED and not sphere.hidden
        return [sphere, Field.of(np.asarray(values), (0,))] if is_open else [sphere]
    if isinstance(declared, Catalogue) and len(part.shape) not in (1, 2):
        raise InputError(f"a catalogue must have shape (objects,) or (objects, columns), got {part.shape_text()}")
    names = part.columns if len(part.shape) == 2 and part.has_names else None
    if declared is not None or isinstance(values, list):
        return _as_catalogue(list(values), part, declared if isinstance(declared, Catalogue) else Catalogue(), given)
    rows, width = part.shape[0] if part.shape else 1, part.shape[1] if len(part.shape) == 2 else 0
    may_be_table = 0 < width <= _MOST_COLUMNS and rows >= max(SHORTEST_SIDE, width + 1)
    is_long, is_unordered = rows >= _ROWS_A_COLUMN * width, may_be_table and not shows_order(values.real)
    is_catalogue = is_unordered or (may_be_table and is_long)
    as_catalogue = _as_catalogue(list(values), part, Catalogue(), given) if is_catalogue else []
    if is_unordered and is_long:
        # A few examples may hide a faint order, so the values of a small table remain candidate features.
        return [*as_catalogue, *([Vector()] if part.size <= _MOST_UNORDERED else [])]
    axes = (0,) * (rows >= _SHORTEST_SERIES) if names else _grid_axes(part.shape)
    if as_catalogue and isinstance(first := as_catalogue[0], DetrendedObjects):
        # The known columns explain the order, as far as a few examples show, so the objects are the elements.
        measured = values[..., list(first.measured)]
        return [*as_catalogue, OfColumns(first.measured, Field.of(measured, (0,)) if axes else Vector())]
    return [Field.of(values, axes) if axes else Vector(), *as_catalogue]


def ordering_for(part: Part, values: Values, declared: object) -> str | None:
    """Return a part's HEALPix ordering, as declared, as its file states or as its values show; otherwise None."""
    said = declared.ordering_of(part) if isinstance(declared, Sphere) else None
    if part.varies or (axis := healpix.pixel_axis(part.shape)) is None:
        return None
    if said and part.form.ordering and said != part.form.ordering:
        raise InputError(f"{declared} does not fit the simulations' files, whose header says {part.form.ordering}")
    return said or part.form.ordering or ordering_of(np.asarray(values), axis)


def _as_sphere(part: Part, values: Values, declared: Kind | None) -> Spherical | None:
    """Return a reader for the part as a HEALPix map, or None if it is not one."""
    ordering, axis = ordering_for(part, values, declared), healpix.pixel_axis(part.shape)
    if axis is None or part.varies or isinstance(declared, Catalogue):
        return None
    maps = np.asarray(values)
    if ordering and (seen := ordering_of(maps, axis)) and seen != ordering:
        raise InputError(
            f"the simulated maps were taken to be in {ordering} order, but they are smooth in {seen} order; say so "
            f"with td.Sphere(nest={seen == healpix.NESTED}), or mend their files' header"
        )
    if ordering is None and declared is None and not healpix.is_unseen(maps[0]).any():
        return None
    return Spherical.of(maps, axis, ordering or healpix.RING, declared.spin if isinstance(declared, Sphere) else None)


def _as_catalogue(tables: list[np.ndarray], part: Part, declared: Catalogue, given: tuple[int, ...]) -> list[Reader]:
    """Return the readers for a catalogue: one for its columns, and others for its clustering if it has positions.

    Positions that were inferred rather than declared are also read as ordinary columns, in case they are not positions.
    """
    names = part.columns if len(part.shape) == 2 and part.has_names else None
    width = tables[0].shape[1] if tables[0].ndim == 2 else 1
    columns, weight = declared.columns_in(names, width)
    if (found := columns or positions.clustered_columns(tables, names)) is None:
        return [_objects(tables, names, given)]
    own = [str(names[column]) if names else f"column {column}" for column in found]
    sample = np.concatenate([table[:: 1 + len(table) // MOST_ELEMENTS, found] for table in tables])
    stated = [part.degrees_in(column) if names else None for column in found[:2]]
    if is_sky := declared.box is None and len(sample) > 0 and (all(stated) or positions.is_on_the_sky(sample, own)):
        may_be_blurred = len(found) == 3 and (not columns or "phot" in own[2].lower())
        sizes = [3, 2] if may_be_blurred and not positions.is_plain_in_space(tables, found) else [len(found)]
        choices = possible_units(sample[:, 0], sample[:, 1], stated)
        # The descriptions of two readers must differ, so the second reading of ambiguous angles names its unit.
        grids = [
            (Volume.of(tables, found[:size], None, degrees), ", ".join(own[:size]) + "; in degrees" * place)
            for place, degrees in enumerate(choices)
            for size in sizes
        ]
    else:
        grids = [(Volume.of(tables, found, declared.lengths, None), ", ".join(own))]
    weight = positions.weight_column(names) if weight is None else weight
    clusterings = [Clustering.of(tables, volume, words, weight) for volume, words in grids]
    if not columns:
        return [_objects(tables, names, given), *clusterings]
    others = tuple(column for column in range(width) if column not in columns[: 2 if is_sky else 3])
    return [_objects(tables, names, given, others), *clusterings] if others else [*clusterings]


def _objects(
    tables: list[np.ndarray], names: Labels | None, given: tuple[int, ...], columns: tuple[int, ...] | None = None
) -> Objects | DetrendedObjects:
    """Return the reader of a catalogue's `columns`, by default of all. Those that never change count as known."""
    width, context = tables[0].shape[1] if tables[0].ndim == 2 else 1, {*given, *constant_columns(tables)}
    known = tuple(column for column in columns or range(width) if column in context)
    measured = tuple(column for column in columns or range(width) if column not in context)
    if known and measured and sum(map(len, tables)) >= _FEWEST_OBJECTS and not np.iscomplexobj(tables[0]):
        labels = [str(names[column]) if names else f"column {column}" for column in range(width)]
        if not (detrended := DetrendedObjects.of(tables, labels, known, measured)).misses_order(tables):
            return detrended
    return Objects.of(tables, names, columns)


def _grid_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the axes of a shape that are long enough to be space or time, rather than channels."""
    axes = [axis for axis, side in enumerate(shape) if side >= SHORTEST_SIDE]
    if len(axes) > 2:
        shortest, next_shortest = sorted(axes, key=lambda axis: shape[axis])[:2]
        if shape[shortest] <= min(_MOST_CHANNELS, shape[next_shortest] // 3):
            axes.remove(shortest)
    return () if len(axes) == 1 and shape[axes[0]] < _SHORTEST_SERIES else tuple(axes)
