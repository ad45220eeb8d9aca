"""Telling a value that the observation merely lacks from a non-detection, which the simulations sometimes have too."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from torchdelfi.core.errors import InputError
from torchdelfi.data.dataset import Data
from torchdelfi.data.layout import Layout
from torchdelfi.data.matching import conformed
from torchdelfi.data.omitted import Omitted


@dataclass(eq=False)
class MissingValues:
    """The places at which the observation has NaN that is no declared gap. They are left out of every simulation.

    That is right for a dead pixel, which the simulations always or never have as NaN. Where they have it only
    sometimes, NaN is an outcome of the experiment, and leaving it out would discard what it says.
    """

    layout: Layout  # in which those places are omitted
    places: dict[int, np.ndarray]  # the flat places in each part that has some
    first: dict[int, np.ndarray] = field(default_factory=dict)  # which of them the first simulation had as NaN

    @classmethod
    def of(cls, layout: Layout, masked: Layout) -> "MissingValues":
        """Return the places that `layout` omits, but for those of a cut or a mask, which `masked` omits."""
        pairs = enumerate(zip(layout.parts, masked.parts, strict=True))
        places = {at: np.setdiff1d(own.omitted.places, other.omitted.places) for at, (own, other) in pairs}
        return cls(layout, {at: own for at, own in places.items() if len(own) and not layout.parts[at].varies})

    def require_constant(self, data: Data) -> None:
        """Raise `InputError` if these simulations have NaN at other such places than the first one had."""
        for at, patterns in self._patterns(data):
            differs = (patterns != self.first.setdefault(at, patterns[0])).any(0)
            if differs.any():
                part = self.layout.parts[at]
                place = f"flat index {self.places[at][differs.argmax()]}"
                place += "" if part.name is None else f" of {part.name!r}"
                raise InputError(
                    f"the observation has NaN at {place}, and so have some simulations but not all. If NaN is a "
                    "non-detection or a missing value, say so with gaps=True (in a config, gaps: true), so that what "
                    "it tells is used. To leave that value out, cut it with keep"
                )

    def are_constant(self, data: Data) -> bool:
        """Return whether `require_constant` would pass, and would learn nothing."""
        return all(at in self.first and (patterns == self.first[at]).all() for at, patterns in self._patterns(data))

    def _patterns(self, data: Data) -> Iterator[tuple[int, np.ndarray]]:
        """Yield for each part which places are NaN, in those simulations that would otherwise count as successful."""
        if not self.places or not (successful := conformed(data, self.layout, "a simulation").successful()).any():
            return
        bare = Layout(tuple(replace(part, omitted=Omitted(), footprint=None) for part in self.layout.parts))
        whole = conformed(data[successful], bare, "a simulation")
        for at, places in self.places.items():
            yield at, np.isnan(np.reshape(whole.parts[at], (len(whole), -1))[:, places])
