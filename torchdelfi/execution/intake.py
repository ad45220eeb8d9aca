"""The layout of a run: learned from its first simulations, agreed with the observation, and held to from then on."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from itertools import filterfalse, islice
from typing import Any

from torch import Tensor

from torchdelfi.compression.candidates.screening import SHORT
from torchdelfi.compression.prebuilt import rehearse
from torchdelfi.compression.schema import Schema, pilot_size, provisional_schema, with_sky_conventions
from torchdelfi.compression.scores.analytic import Setting
from torchdelfi.compression.spec import CompressionSpec
from torchdelfi.core.errors import DelfiError, InputError, SimulatorError, StoreClash
from torchdelfi.data import stokes
from torchdelfi.data.ambiguity import ambiguous_parts, is_void, resolved
from torchdelfi.data.conventions import UnknownOrder, have_other_nsides
from torchdelfi.data.dataset import Data
from torchdelfi.data.gaps import marked
from torchdelfi.data.layout import Layout, is_among
from torchdelfi.data.lengths import length_doubts
from torchdelfi.data.matching import (
    common_layout,
    conformed,
    fits,
    is_blank,
    widened,
    with_shared_mask,
    with_simulated_marker,
)
from torchdelfi.data.reading import Unread, observation
from torchdelfi.features.by_part import ByPart

# Once so many simulations have had one length, it counts as fixed. A Poisson count of mean 5 or more repeats that
# often less than once in 300,000 runs.
_EQUAL_LENGTHS = 8
_SAY_SO = ". If it is a catalogue, say so with compressor=td.Catalogue()"


class Intake:
    """Sees every simulation, new or stored, and infers the schema once the layout and the observation agree.

    Attributes:
        layout: of the raw simulations so far.
        observed: the observation; in its own layout until that has been `agreed`.
        schema: provisional from the first successful simulation on. `Reduction` makes it final.
    """

    def __init__(self, observed: Any, spec: CompressionSpec) -> None:
        self._given, self._spec = observed, spec
        self.layout: Layout | None = None
        self.observed = None if observed is None else observation(observed, None, may_lack=True, gaps=spec.gaps)
        self.schema: Schema | None = None
        self.agreed = False
        self._seen = 0
        self._example: Data | None = None
        self._unsound: list[Data] = []  # the last simulation that had some NaN, while none has succeeded
        self._maps: list[Data] | None = []  # the first simulations, while a sky file waits for their conventions
        self._first: list[Data] | None = []  # the simulations so far, while more could change how they are read
        self._lengths: dict[int, list[int]] = defaultdict(list)  # of each part that could be a catalogue
        self._own_layout = None if self.observed is None else self.observed.layout
        may_be_rearranged = isinstance(observed, Unread) or (self._own_layout and _has_labels(self._own_layout))
        self._rehearsed = None if may_be_rearranged else rehearse(spec, self.observed)

    @property
    def setting(self) -> Setting:
        """What a score may be built from. It has the observation once a simulation has shown the layout."""
        if self.schema is not None and self.schema.prebuilt is not None:
            return self.schema.prebuilt.setting
        return Setting(self._spec.parameters, None, self._spec.device)

    @property
    def has_succeeded(self) -> bool:
        return self._example is not None

    def observed_values(self) -> Tensor:
        assert self.observed is not None
        return self.observed.packed()[0].double()

    def admit(self, data: Data, index: int, store: object | None = None) -> None:
        """Check the simulations from `index` on. `store` names the store that they came from, if they did."""
        if is_void(data) and self.layout is None:
            return
        self.layout = marked(self._layout_with(data, index), self._spec.gaps)
        try:
            matched = conformed(data, self.layout, f"simulation {index}")
        except InputError as error:
            raise SimulatorError(
                f"the simulator's output changed: {error}{_SAY_SO * self._may_be_objects(data)}"
            ) from None
        if self._example is None and not is_void(data) and not is_blank(data):
            self._note_maps(matched)
            matched = conformed(data, self.layout, f"simulation {index}")
        self._seen += len(data) * (not is_void(data))
        if self._seen >= _EQUAL_LENGTHS:
            self.settle()
        for place, values in enumerate(matched.parts):
            if self.layout.parts[place].could_vary:
                self._lengths[place] += [
                    len(rows)
                    for rows in values
                    if not isinstance(values, list) or self.layout.parts[place].is_sound(rows).all()
                ]
        if (
            self._example is None
            and not is_void(data)
            and (successful := self._without_gaps(matched).successful()).any()
        ):
            self._example = data[successful][:1]
        if not self.agreed and self._collect_maps(data):
            self.agree(store=store)

    def _collect_maps(self, data: Data) -> bool:
        """Keep the simulations that may show the conventions of a sky file. Return whether to match it now.

        It is matched with the first, so that another shape is refused at once, and again when they are all in.
        """
        if self._maps is None or self._example is None or not self._lacks_conventions():
            return True
        is_first, wanted = not self._maps, pilot_size(self._example)
        self._maps += islice(filterfalse(is_blank, data.chunks(1)), wanted - len(self._maps))
        if len(self._maps) == wanted:
            self._find_conventions()
        return is_first or self._maps is None

    def _lacks_conventions(self) -> bool:
        """Whether the observation states an order or a polarisation convention that the simulations do not."""
        if self.layout is None or self._own_layout is None:
            return False
        pairs = ((part.form, self._own_layout.counterpart(part)) for part in self.layout.parts)
        return any(
            not form.ordering
            or (twin.form.polarisation in (stokes.COSMO, stokes.IAU) and form.polarisation == stokes.UNSTATED)
            for form, twin in pairs
            if twin is not None and twin.form.ordering
        )

    def _find_conventions(self) -> None:
        maps, self._maps = self._maps, None
        if maps and self.layout is not None:
            examples = Data.joined([conformed(each, self.layout, "a simulation") for each in maps])
            self.layout = with_sky_conventions(self._spec, self.layout, examples, self._own_layout)

    def _note_maps(self, data: Data) -> None:
        """Adds to the layout the order of any HEALPix maps, and a mask of NaN that two simulations share."""
        assert self.layout is not None
        data = Data.joined(list(islice(filterfalse(is_blank, data.chunks(1)), _EQUAL_LENGTHS)))
        self.layout = with_sky_conventions(self._spec, self.layout, data, self._own_layout)
        if not data.successful().any():
            self.layout, self._unsound = with_shared_mask(self.layout, [*self._unsound, data]), [data[-1:]]

    def settle(self) -> None:
        """From now on, ambiguous outputs are read as the layout has it."""
        self._first = None

    def doubts(self) -> list[str]:
        """About the parts that nothing but their lengths showed to be catalogues."""
        parts = enumerate(self.layout.parts if self.layout else ())
        unsaid = [
            (place, part) for place, part in parts if part.varies and not self._is_said_to_vary(self.layout, place)
        ]
        return [text for place, part in unsaid for text in length_doubts(self._lengths[place], part.name)]

    def _is_said_to_vary(self, layout: Layout | None, place: int) -> bool:
        return layout is not None and is_among(layout.parts[place], self._spec.choice.flexible_parts)

    def _may_be_objects(self, data: Data) -> bool:
        """Whether a table follows outputs that were all single rows."""
        pairs = zip(self.layout.parts if self.layout else (), data.layout.parts, strict=False)
        return any(len(new.shape) == 2 and old.shape == new.shape[1:] for old, new in pairs)

    def _layout_with(self, data: Data, index: int) -> Layout:
        if self._first is not None:
            self._first.append(data)
            if any(map(ambiguous_parts, self._first)):
                layout = common_layout(self._first, self._is_said_to_vary)
                assert layout is not None
                self.agreed = False  # the observation and compression must follow
                return layout
        return self._widened(resolved(data, self.layout), index) if self.layout else data.layout

    def agree(self, last_chance: bool = False, store: object | None = None) -> None:
        """Match the observation to the layout. One of another length waits for the simulations to vary too."""
        if self.agreed or self.layout is None or self._example is None:
            return
        if last_chance:
            self._find_conventions()
        if self._own_layout is not None:
            is_waiting = self._maps is not None and self._lacks_conventions()
            try:
                matched = observation(self._given, self.layout, may_lack=True)
            except UnknownOrder:
                if is_waiting:
                    return
                raise
            except InputError as error:
                if not last_chance and self._may_yet_vary():
                    return
                raise self._mismatch(error, store) from None
            if is_waiting:
                return
            self.layout = self.layout.named_after(self._own_layout)
            self.observed = conformed(matched, matched.layout.named_after(self._own_layout), "the observation")
        self.agreed = True
        example = conformed(self._example, self.layout, "a simulation")
        layout = self.layout if self.observed is None else with_simulated_marker(self.observed.layout, example)
        earlier, example = self.schema, conformed(example, layout, "a simulation")
        self.schema = provisional_schema(
            self._spec, example, self.observed, earlier.prebuilt if earlier else self._rehearsed
        )
        if earlier is not None:  # a length has begun to vary, and the rows so far must keep their meaning
            self.schema = replace(self.schema, features=earlier.features)

    def _takes_any_length(self, layout: Layout, place: int) -> bool:
        """Return whether a part may change its length at any time."""
        reader = self._spec.choice.reused or self.schema
        if reader is not None and isinstance(reader.features, ByPart):
            return reader.features.takes_any_length(place)
        return self._is_said_to_vary(layout, place)

    def _without_gaps(self, data: Data) -> Data:
        """A simulation has not failed if it lacks only what the observation lacks, as under a mask."""
        if self._own_layout is not None and self._own_layout.omissions():
            with suppress(InputError):
                return conformed(data, observation(self._given, self.layout, may_lack=True).layout, "a simulation")
        return data

    def _widened(self, data: Data, index: int) -> Layout:
        assert self.layout is not None
        wide = widened(self.layout, data.layout)
        if wide == self.layout:
            return wide
        for place, (old, new) in enumerate(zip(self.layout.parts, wide.parts, strict=True)):
            fixed = self._seen >= _EQUAL_LENGTHS and not self._takes_any_length(self.layout, place)
            if new.varies and not old.varies and fixed:
                given = data.layout.counterpart(old) or old
                now, before = (part.size if len(old.shape) == 1 else part.shape_text() for part in (given, old))
                raise SimulatorError(
                    f"the data length changed: simulation {index} returned {now} values"
                    f"{f' in {old.name!r}' * (old.name is not None)}, but earlier ones have {before}{_SAY_SO}"
                )
        self.agreed = False  # the observation and compression must follow
        return wide

    def _may_yet_vary(self) -> bool:
        assert self.layout is not None and self._own_layout is not None
        if any(part.form.ordering for part in self._own_layout.parts) and len(self.layout.parts) == 1:
            return False
        if self._first and self.observed and any(map(ambiguous_parts, self._first)):
            # The observation may show another way to read them, which later ones would then confirm.
            together = [*self._first, self.observed]
            if fits(together, common_layout(together)):
                return True
        a_few_values = (self.layout.size or 0) <= SHORT and all(len(part.shape) < 2 for part in self.layout.parts)
        is_flexible = any(self._takes_any_length(self.layout, place) for place in range(len(self.layout.parts)))
        if self._seen >= _EQUAL_LENGTHS or (a_few_values and not is_flexible):
            return False
        try:
            observation(self._given, widened(self.layout, self._own_layout), may_lack=True)
        except InputError:
            return self.layout.size == 0  # an empty catalogue has shown nothing yet
        return True

    def _mismatch(self, error: InputError, store: object | None) -> DelfiError:
        assert self.layout is not None and self._own_layout is not None
        size, observed_size = self.layout.size, self._own_layout.size
        are_vectors = all(len(each.parts[0].shape) < 2 and not each.names for each in (self.layout, self._own_layout))
        are_maps = have_other_nsides(self._own_layout.parts[0], self.layout.parts[0])
        if are_vectors and not are_maps and size not in (observed_size, None):
            if store is not None:
                return StoreClash(
                    f"the store {store} has data of length {size}, but the observation has {observed_size} values"
                )
            return InputError(f"the observation has {observed_size} values, but the simulator returns {size}")
        return error if store is None else StoreClash(f"the store {store} holds other data: {error}")


def _has_labels(layout: Layout) -> bool:
    """Return whether data have names or omitted values, by which the simulations may yet rearrange them."""
    return bool(layout.names or layout.parts[0].columns or layout.parts[0].index or layout.omissions())
