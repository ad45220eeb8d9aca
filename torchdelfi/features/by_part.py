"""The features of a whole simulation, as the concatenated features of its parts."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdelfi.core.errors import InputError
from torchdelfi.core.state import storable
from torchdelfi.data.dataset import Data
from torchdelfi.data.form import Form
from torchdelfi.data.labels import as_label, places
from torchdelfi.data.layout import Layout, Part
from torchdelfi.features.arrangement import Arrangement, as_channels
from torchdelfi.features.catalogue import Objects
from torchdelfi.features.clustering import Clustering
from torchdelfi.features.declared import Kind, Map, Sphere
from torchdelfi.features.detrended import DetrendedObjects
from torchdelfi.features.function import UserFunction
from torchdelfi.features.kinds import readers_for
from torchdelfi.features.known import Known
from torchdelfi.features.protocol import SAMPLE, VALUES, NamedFeatures, Reader
from torchdelfi.features.sphere import Spherical

Declared = Kind | UserFunction | None  # the user's declaration for one part
_OfAnyLength = Objects | DetrendedObjects | Clustering

_CHUNK_VALUES = 250_000  # raw values that are read at once, which keeps the readers' copies in the processor's cache


@storable("feature_group")
@dataclass(frozen=True)
class FeatureSet:
    """A block of consecutive feature columns of one kind.

    Attributes:
        source: the part and how it is read, such as "shear as a map of 2 axes".
        words: the name of the features, such as "band powers".
        start, stop: the range of the columns.
    """

    source: str
    words: str
    start: int
    stop: int

    @property
    def is_values(self) -> bool:
        """Test whether the block holds the data values themselves, or the output of a user's function."""
        return self.words == VALUES

    @property
    def is_statistics(self) -> bool:
        """Test whether the block holds statistics, rather than data values or a sample of objects."""
        return self.words not in (VALUES, SAMPLE)

    @property
    def width(self) -> int:
        """Return the number of columns."""
        return self.stop - self.start


@storable("reading")
@dataclass(frozen=True, eq=False)
class Reading:
    """A reader (a feature extractor), with the part to which it applies.

    Attributes:
        places: the index of the part in the layout; or of several parts that are the columns of one catalogue.
        reader: computes the features.
        length: the number of rows that the reader needs, for a table that may be a catalogue and so may later vary in
            length. Such a table is truncated or repeated to this length.
    """

    places: tuple[int, ...]
    reader: Reader | UserFunction
    length: int | None = None

    def __call__(self, data: Data) -> NamedFeatures:
        if isinstance(self.reader, UserFunction):
            return {VALUES: self.reader(data.part(self.places[0])).numpy()}
        return self.reader(self._values(data))

    def _values(self, data: Data) -> Any:
        values = _join_parts(data, self.places).parts[0]
        if self.length is not None and isinstance(values, list):
            values = np.stack([np.resize(table, (self.length, *table.shape[1:])) for table in values])
        return values

    def arrangement(self, examples: Data) -> Arrangement | None:
        """Return the arrangement of the part's elements within this reading's features, or None if it has none."""
        return None if isinstance(self.reader, UserFunction) else self.reader.arrangement(self._values(examples))

    def source(self, layout: Layout) -> str:
        """Return a description of the part and of how it is read."""
        names = " and ".join(str(layout.parts[place].name) if layout.names else "the data" for place in self.places)
        if isinstance(self.reader, UserFunction):
            return f"{names} through {self.reader.description}"
        return f"{names} as {self.reader.kind}"


@storable("by_part")
@dataclass(frozen=True, eq=False)
class ByPart:
    """A feature extractor that applies readers to each part of a simulation, and concatenates their features.

    Attributes:
        readings: the readers, with their parts.
        groups: the blocks of feature columns, in order.
        arrangements: the positions of the elements, for the parts that have any.
    """

    readings: tuple[Reading, ...]
    groups: tuple[FeatureSet, ...]
    arrangements: tuple[Arrangement, ...] = ()

    @classmethod
    def of(
        cls, examples: Data, declared: Declared | Mapping[Any, Declared] = None, known: Known | None = None
    ) -> "ByPart":
        """Choose and fit the readers of each part.

        Args:
            examples: a few successful simulations.
            declared: the user's kind or function, either one for all parts or a mapping by the name of the part. The
                kind of any other part is inferred.
            known: says which parts and columns are known.
        """
        said, readings = declarations(examples.layout, declared), []
        for together in _group_parts(examples, said):
            choice = said[together[0]]
            given = _given_columns(known, together)
            readers = (
                [choice]
                if isinstance(choice, UserFunction)
                else readers_for(_join_parts(examples, together), choice, given)
            )
            length = len(examples.parts[together[0]][0]) if len(readers) > 1 else None
            readings += [
                Reading(together, reader, None if isinstance(reader, _OfAnyLength) else length) for reader in readers
            ]
        groups: list[FeatureSet] = []
        arrangements: dict[tuple[int, ...], Arrangement] = {}  # of a part with two readers, the first counts
        for reading in readings:
            if arrangement := reading.arrangement(examples):
                arrangements.setdefault(reading.places, arrangement.moved(groups[-1].stop if groups else 0))
            for words, values in reading(examples[:1]).items():
                start = groups[-1].stop if groups else 0
                groups.append(FeatureSet(reading.source(examples.layout), words, start, start + values.shape[1]))
        return cls(tuple(readings), tuple(groups), as_channels(arrangements.values()))

    @property
    def description(self) -> str:
        """Return a description of how each part is read."""
        return "; ".join(dict.fromkeys(group.source for group in self.groups))

    @property
    def has_functions(self) -> bool:
        """Test whether any part is read by a user's function."""
        return any(isinstance(reading.reader, UserFunction) for reading in self.readings)

    @property
    def is_whole(self) -> bool:
        """Test whether the features include all the data, so that they can show what the summaries lose."""
        are_statistics = (isinstance(reading.reader, Spherical | Clustering) for reading in self.readings)
        return all(each.is_whole for each in self.arrangements) and not any(are_statistics)

    @property
    def unordered(self) -> set[int]:
        """Return the places of the parts that are first of all read as objects in no order."""
        first = {place: reading.reader for reading in reversed(self.readings) for place in reading.places}
        return {place for place, reader in first.items() if getattr(reader, "is_unordered", False)}

    def takes_any_length(self, place: int) -> bool:
        """Test whether some reader of the part at `place` accepts data of any length."""
        readers = [reading.reader for reading in self.readings if place in reading.places]
        return any(isinstance(reader, UserFunction | _OfAnyLength) for reader in readers)

    def __call__(self, data: Data) -> Tensor:
        """Return the features of some successful simulations, of shape (simulations, features)."""
        rows, size = (
            np.empty((len(data), self.groups[-1].stop)),
            max(1, _CHUNK_VALUES * len(data) // max(1, data.value_count)),
        )
        for number, chunk in enumerate(data.chunks(size)):
            columns = [values for reading in self.readings for values in reading(chunk).values()]
            rows[number * size :][: len(chunk)] = np.concatenate(columns, 1)
        return torch.from_numpy(rows)

    def with_functions_of(self, other: "ByPart") -> "ByPart":
        """Return a copy with the user's functions taken from `other`, which must have the same readings.

        A stored extractor holds none of the user's code.
        """
        pairs = zip(self.readings, other.readings, strict=True)
        return replace(self, readings=tuple(new if isinstance(new.reader, UserFunction) else old for old, new in pairs))

    def supplied(self, functions: list[Any]) -> "ByPart":
        """Return a copy with the user's code restored from `functions`, which has an entry for each part."""

        def with_code(reading: Reading) -> Reading:
            if not isinstance(reading.reader, UserFunction):
                return reading
            return replace(reading, reader=reading.reader.supplied(functions[reading.places[0]]))

        return replace(self, readings=tuple(map(with_code, self.readings)))


@storable("statistics")
@dataclass(frozen=True, eq=False)
class Statistics:
    """A feature extractor for the built-in statistics alone. It omits the data values, and needs no user code."""

    readings: tuple[Reading, ...]
    known: Known | None = None
    description = "the statistics of the data"

    @classmethod
    def of(cls, features: ByPart, known: Known | None) -> "Statistics":
        """Keep the readings of `features` that are not a user's function."""
        return cls(tuple(each for each in features.readings if not isinstance(each.reader, UserFunction)), known)

    def __call__(self, data: Data) -> Tensor:
        data = data if self.known is None else self.known.seen(data)
        named = [each for reading in self.readings for each in reading(data).items()]
        return torch.from_numpy(np.concatenate([values for words, values in named if words not in (VALUES, SAMPLE)], 1))


def columns_of(groups: Iterable[FeatureSet]) -> list[int]:
    """Return the indices of all columns in some blocks of features."""
    return [column for group in groups for column in range(group.start, group.stop)]


def declarations(layout: Layout, declared: Any) -> list[Any]:
    """Return the user's declaration for each part, or None where there is none. A single one applies to all parts."""
    if not isinstance(declared, Mapping):
        return [declared] * len(layout.parts)
    if layout.names is None:
        raise InputError("the compressor is a dict, but a simulation is not; give its one entry alone")
    wanted = places(layout.names, [as_label(name) for name in declared], "a simulation", "part")
    by_place = dict(zip(wanted, declared.values(), strict=True))
    return [by_place.get(place) for place in range(len(layout.parts))]


def _group_parts(examples: Data, said: list[Declared]) -> list[tuple[int, ...]]:
    """Group the indices of the parts that are read together.

    One-dimensional parts whose lengths vary in step are the columns of one catalogue. Any other part stands alone.
    """
    together: dict[object, list[int]] = {}
    for place, (part, values) in enumerate(zip(examples.layout.parts, examples.parts, strict=True)):
        is_column = part.varies and len(part.shape) == 1 and not isinstance(said[place], UserFunction | Map | Sphere)
        lengths = tuple(map(len, values)) if is_column else ()
        # Lists that are equal in only a few examples, or only ever empty, may be so by chance.
        together.setdefault(lengths if len(set(lengths)) > 2 else place, []).append(place)
    return [tuple(places) for places in together.values()]


def _given_columns(known: Known | None, places: tuple[int, ...]) -> tuple[int, ...]:
    """Return the known columns of the table that the parts at `places` make up, unless the features never see them."""
    columns = {each.place: each.columns for each in (known.parts if known else ()) if not each.is_short}
    if len(places) == 1:
        return columns.get(places[0]) or ()
    return tuple(column for column, place in enumerate(places) if place in columns)


def _join_parts(data: Data, places: tuple[int, ...]) -> Data:
    """Return the parts at `places` as a single part. Several become the columns of one catalogue."""
    if len(places) == 1:
        return data.part(places[0])
    names = tuple(str(data.layout.parts[place].name) for place in places)
    try:
        tables = [np.column_stack(columns) for columns in zip(*(data.parts[place] for place in places), strict=True)]
    except ValueError:
        raise InputError(
            f"{', '.join(names)} were the columns of one catalogue, so they must have one length"
        ) from None
    units = [(name, data.layout.parts[place].unit_of(None)) for name, place in zip(names, places, strict=True)]
    form = Form(units=tuple((name, unit) for name, unit in units if unit))
    return Data(Layout((Part(None, (0, len(places)), names, varies=True, form=form),)), (tables,))
