"""Values that are left out of every simulation and observation alike, as those under a mask are."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torchdelfi.core.arrays import as_numpy
from torchdelfi.core.state import storable


@storable("omitted")
@dataclass(frozen=True, repr=False)
class Omitted:
    """Some flat places of a part, and the constants that stand there. It is held as bytes, which compare at once."""

    bits: bytes = b""  # a packed mask, up to the last such place
    doubles: bytes = b""  # a constant for each, or one for all
    is_cut: bool = False  # whether the user has asked for it. Of a catalogue, that leaves out every object.

    @classmethod
    def of(cls, mask: np.ndarray, constants: np.ndarray | float) -> "Omitted":
        if not mask.any():
            return cls()
        constants = np.atleast_1d(np.asarray(constants, "<f8"))
        constants = constants[:1] if (constants == constants[0]).all() else constants
        return cls(np.packbits(mask).tobytes().rstrip(b"\0"), constants.tobytes())

    @classmethod
    def restore(cls, bits: Any, constants: Any, is_cut: bool = False) -> "Omitted":
        return cls(as_numpy(bits).tobytes(), as_numpy(constants).astype("<f8").tobytes(), is_cut)

    def stored(self) -> dict[str, Any]:
        return {
            "bits": np.frombuffer(self.bits, np.uint8).copy(),
            "constants": self.constants.copy(),
            "is_cut": self.is_cut,
        }

    def __getstate__(self) -> dict[str, Any]:
        return {"bits": self.bits, "doubles": self.doubles, "is_cut": self.is_cut}

    @cached_property
    def places(self) -> np.ndarray:
        return np.flatnonzero(np.unpackbits(np.frombuffer(self.bits, np.uint8)))

    @property
    def constants(self) -> np.ndarray:
        return np.frombuffer(self.doubles, "<f8")

    def __len__(self) -> int:
        return len(self.places)

    def __repr__(self) -> str:
        return f"Omitted({len(self):,} values)"

    def mask(self, size: int) -> np.ndarray:
        return np.unpackbits(np.frombuffer(self.bits, np.uint8), count=size) > 0 if self.bits else np.zeros(size, bool)

    def filled(self, rows: np.ndarray) -> np.ndarray:
        """A copy of flat rows, with the constants in their places."""
        rows = rows.copy()
        rows[:, self.places] = self.constants
        return rows

    def joined(self, other: "Omitted", size: int) -> "Omitted":
        """Where both have a place, this one's constant stays."""
        mask = self.mask(size) | other.mask(size)
        return Omitted.of(mask, self.filled(other.filled(np.zeros((1, size))))[0, mask])
