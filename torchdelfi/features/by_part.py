"""The features of a whole simulation: those of each part, side by side."""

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
from torchdelfi.features.function import UserFunction
from torchdelfi.features.kinds import readers_for
from torchdelfi.features.known import Known
from torchdelfi.features.protocol import SAMPLE, VALUES, NamedFeatures, Reader
from torchdelfi.features.sphere import Spherical

Declared = Kind | UserFunction | None  # what the user has said of a part

_CHUNK_VALUES = 250_000  # raw values that are read at once, which keeps the readers' copies in the processor's cache


@storable("feature_group")
@dataclass(frozen=True)
class FeatureSet:
    """Neighbouring columns of the features, which are of one kind."""

    source: str  # such as "shear, as a map of 2 axes"
    words: str
    start: int
    stop: int

    @property
    def is_values(self) -> bool:
        return self.words == VALUES

    @property
    def is_statistics(self) -> bool:
        return self.words not in (VALUES, SAMPLE)

    @property
    def width(self) -> int:
        return self.stop - self.start


@storable("reading")
@dataclass(frozen=True, eq=False)
class Reading:
    """One reader, and the part that it reads; or several parts, as the columns of one catalogue."""

    places: tuple[int, ...]
    reader: Reader | UserFunction
    length: int | None = None  # that the reader needs, of a table that may be a catalogue and so may yet vary

    def __call__(self, data: Data) -> NamedFeatures:
        if isinstance(self.reader, UserFunction):
            return {VALUES: self.reader(data.part(self.places[0])).numpy()}
        return self.reader(self._values(data))

    def _values(self, data: Data) -> Any:
        values = _side_by_side(data, self.places).parts[0]
        if self.length is not None and isinstance(values, list):
            values = np.stack([np.resize(table, (self.length, *table.shape[1:])) for table in values])
        return values

    def arrangement(self, examples: Data) -> Arrangement | None:
        return None if isinstance(self.reader, UserFunction) else self.reader.arrangement(self._values(examples))

    def source(self, layout: Layout) -> str:
        names = " and ".join(str(layout.parts[place].name) if layout.names else "the data" for place in self.places)
        if isinstance(self.reader, UserFunction):
            return f"{names} through {self.reader.description}"
        return f"{names} as {self.reader.kind}"


@storable("by_part")
@dataclass(frozen=True, eq=False)
class ByPart:
    readings: tuple[Reading, ...]
    groups: tuple[FeatureSet, ...]
    arrangements: tuple[Arrangement, ...] = ()  # of the parts that have elements

    @classmethod
    def of(cls, examples: Data, declared: Declared | Mapping[Any, Declared] = None) -> "ByPart":
        """From a few successful simulations."""
        said, readings = declarations(examples.layout, declared), []
        for together in _read_together(examples, said):
            choice = said[together[0]]
            readers = (
                [choice] if isinstance(choice, UserFunction) else readers_for(_side_by_side(examples, together), choice)
            )
            length = len(examples.parts[together[0]][0]) if len(readers) > 1 else None
            readings += [
                Reading(together, reader, None if isinstance(reader, Objects | Clustering) else length)
                for reader in readers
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
        return "; ".join(dict.fromkeys(group.source for group in self.groups))

    @property
    def has_functions(self) -> bool:
        return any(isinstance(reading.reader, UserFunction) for reading in self.readings)

    @property
    def is_whole(self) -> bool:
        """Whether the features hold the data themselves, so that they can show what the summaries leave."""
        are_statistics = (isinstance(reading.reader, Spherical | Clustering) for reading in self.readings)
        return all(each.is_whole for each in self.arrangements) and not any(are_statistics)

    def takes_any_length(self, place: int) -> bool:
        readers = [reading.reader for reading in self.readings if place in reading.places]
        return any(isinstance(reader, UserFunction | Objects | Clustering) for reader in readers)

    def __call__(self, data: Data) -> Tensor:
        rows, size = (
            np.empty((len(data), self.groups[-1].stop)),
            max(1, _CHUNK_VALUES * len(data) // max(1, data.value_count)),
        )
        for number, chunk in enumerate(data.chunks(size)):
            columns = [values for reading in self.readings for values in reading(chunk).values()]
            rows[number * size :][: len(chunk)] = np.concatenate(columns, 1)
        return torch.from_numpy(rows)

    def with_functions_of(self, other: "ByPart") -> "ByPart":
        """A stored one has none of the user's code, which one that reads the same parts then supplies."""
        pairs = zip(self.readings, other.readings, strict=True)
        return replace(self, readings=tuple(new if isinstance(new.reader, UserFunction) else old for old, new in pairs))

    def supplied(self, functions: list[Any]) -> "ByPart":
        """With the user's code again, which is listed by part."""

        def with_code(reading: Reading) -> Reading:
            if not isinstance(reading.reader, UserFunction):
                return reading
            return replace(reading, reader=reading.reader.supplied(functions[reading.places[0]]))

        return replace(self, readings=tuple(map(with_code, self.readings)))


@storable("statistics")
@dataclass(frozen=True, eq=False)
class Statistics:
    """The features that are not the data's values, which need none of the user's code."""

    readings: tuple[Reading, ...]
    known: Known | None = None
    description = "the statistics of the data"

    @classmethod
    def of(cls, features: ByPart, known: Known | None) -> "Statistics":
        return cls(tuple(each for each in features.readings if not isinstance(each.reader, UserFunction)), known)

    def __call__(self, data: Data) -> Tensor:
        data = data if self.known is None else self.known.seen(data)
        named = [each for reading in self.readings for each in reading(data).items()]
        return torch.from_numpy(np.concatenate([values for words, values in named if words not in (VALUES, SAMPLE)], 1))


def columns_of(groups: Iterable[FeatureSet]) -> list[int]:
    return [column for group in groups for column in range(group.start, group.stop)]


def declarations(layout: Layout, declared: Any) -> list[Any]:
    """What was said of each part. One kind, given alone, holds for all."""
    if not isinstance(declared, Mapping):
        return [declared] * len(layout.parts)
    if layout.names is None:
        raise InputError("the compressor is a dict, but a simulation is not; give its one entry alone")
    wanted = places(layout.names, [as_label(name) for name in declared], "a simulation", "part")
    by_place = dict(zip(wanted, declared.values(), strict=True))
    return [by_place.get(place) for place in range(len(layout.parts))]


def _read_together(examples: Data, said: list[Declared]) -> list[tuple[int, ...]]:
    """Lists whose lengths vary in step are the columns of one catalogue. Any other part stands alone."""
    together: dict[object, list[int]] = {}
    for place, (part, values) in enumerate(zip(examples.layout.parts, examples.parts, strict=True)):
        is_column = part.varies and len(part.shape) == 1 and not isinstance(said[place], UserFunction | Map | Sphere)
        lengths = tuple(map(len, values)) if is_column else ()
        # Lists that are equal in only a few examples, or only ever empty, may be so by chance.
        together.setdefault(lengths if len(set(lengths)) > 2 else place, []).append(place)
    return [tuple(places) for places in together.values()]


def _side_by_side(data: Data, places: tuple[int, ...]) -> Data:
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
