"""The mask of simulated maps, however it is written, and the test that an observation has the same one."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchdelfi.core.arrays import as_numpy
from torchdelfi.core.errors import InputError
from torchdelfi.core.state import storable
from torchdelfi.data import healpix
from torchdelfi.data.omitted import Omitted

_CHANCE_ZEROS = 3  # so many zeros, and so many times the count of the value next to zero, may come from rounding


@storable("footprint")
@dataclass(frozen=True, repr=False)
class Footprint:
    """What the first simulations of a map show of its mask. Arrays are held as bytes, which compare at once."""

    mask: Omitted  # the pixels that are UNSEEN or zero in all of them, with that value
    is_sure: bool  # whether those are a mask for certain, and not values that are rarely other than zero
    has_unseen: bool  # whether other pixels are UNSEEN in some, as under a mask that varies
    has_zeros: bool  # likewise for zeros, as in counts
    pairs: bytes = b""  # flat places of neighbours, of shape (channels, at the edge or within, two, any)
    limits: tuple[
        float, ...
    ] = ()  # the least and the largest `edge_contrasts` of such a map, of shape (2, channels, 2)

    @classmethod
    def restore(cls, pairs: Any, **fields: Any) -> "Footprint":
        return cls(pairs=as_numpy(pairs).astype("<i8").tobytes(), **fields)

    def stored(self) -> dict[str, Any]:
        return vars(self) | {"pairs": np.frombuffer(self.pairs, "<i8").copy()}

    def filled(self, rows: np.ndarray) -> np.ndarray:
        """Return flat rows with the mask written as the simulations write it."""
        if not self.mask:
            return rows
        if self.is_sure:
            return self.mask.filled(rows)
        return np.where(np.isnan(rows) | healpix.is_unseen(rows), self.mask.filled(rows), rows)

    def matched(self, row: np.ndarray, omitted: Omitted, what: str) -> np.ndarray:
        """Return one flat observation that has been `filled`, or refuse it if its mask is not the simulations'."""
        is_seen = ~(self.mask.mask(len(row)) | omitted.mask(len(row)))
        if self.has_unseen:
            return np.where(np.isnan(row), healpix.UNSEEN, row)
        seen = row[is_seen]
        is_marked = np.isnan(seen) | healpix.is_unseen(seen)
        if is_marked.all():  # a failure, which the caller names
            return row
        count = int(is_marked.sum()) + (0 if self.has_zeros else masking_zeros(seen[~is_marked]))
        if count:
            raise InputError(
                f"{what} has {count:,} masked pixel(s) that the simulations do not mask, as NaN, UNSEEN or zeros. "
                "Apply that mask in the simulations, or train with this observation and NaN or UNSEEN in those pixels"
            )
        if self.pairs:
            low, high = np.reshape(self.limits, (2, -1, 2))
            contrasts = edge_contrasts(row, np.frombuffer(self.pairs, "<i8").reshape(len(low), 2, 2, -1))
            if (fades := (contrasts < low).any()) or (contrasts > high).any():
                ours, theirs = ("fades", "do not") if fades else ("does not fade", "do")
                raise InputError(
                    f"{what} {ours} towards the edge of its mask, as under an apodised mask, but the simulations "
                    f"{theirs}; apply the same mask to both"
                )
        return row


def masking_zeros(values: np.ndarray) -> int:
    """Return the number of zeros, if they are far more common than the value next to zero, and otherwise 0."""
    sizes = abs(values[values != 0])
    zeros = len(values) - len(sizes)
    if zeros <= _CHANCE_ZEROS or not len(sizes):
        return 0
    return zeros if zeros > _CHANCE_ZEROS * (sizes == sizes.min()).sum() else 0


def edge_contrasts(row: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Return the log ratio of a map's amplitude at the edge of its mask to that within, of shape (channels, 2).

    One amplitude is of the values, and one of the differences of neighbours, which large scales hardly disturb. Each is
    the squared mean of square roots, which bright pixels do not dominate.
    """
    values = row[pairs]
    sizes = np.stack([np.sqrt(abs(values)).mean((2, 3)), np.sqrt(abs(np.diff(values, axis=2))).mean((2, 3))], -1)
    logarithms = 2 * np.log(sizes.astype(float) + 1e-300)
    return logarithms[:, 0] - logarithms[:, 1]
