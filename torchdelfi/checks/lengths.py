"""The simulated range of lengths of each variable-length part, beyond which the likelihood has the wrong width."""

import math

import numpy as np
import torch

from torchdelfi.core.errors import InputError
from torchdelfi.data.dataset import Data
from torchdelfi.features.overview import Overview

# Margins in the logarithm of a length. The first changes a width by 2.5%. The second is a share of the simulated range,
# beyond which a draw like a few hundred others falls less than once in a thousand times.
_LEAST_MARGIN, _MARGIN = 0.05, 0.15

Ranges = tuple[tuple[int, int], ...]  # the shortest and the longest simulation of each part that varies


def simulated_lengths(overview: torch.Tensor, reader: object) -> Ranges:
    """Return the range of each part's length, from the overview of some simulations; empty if that was averaged."""
    if (
        not isinstance(reader, Overview)
        or not reader.layout.varies
        or not (rows := overview[overview.isfinite().all(1)]).numel()
    ):
        return ()
    parts = reader.layout.parts
    sizes = [1 + len(reader.levels) * math.prod(part.shape[1:]) if part.varies else part.size for part in parts]
    if sum(sizes) != rows.shape[1]:
        return ()
    counts = [each[:, 0].expm1().round() for part, each in zip(parts, rows.split(sizes, 1), strict=True) if part.varies]
    return tuple((int(each.min()), int(each.max())) for each in counts)


def beyond_lengths(data: Data, ranges: Ranges) -> np.ndarray:
    """Return a mask of shape (parts that vary, observations) of the lengths that lie outside the simulated ones."""
    lengths = [
        list(map(len, values)) for part, values in zip(data.layout.parts, data.parts, strict=True) if part.varies
    ]
    if not ranges or len(ranges) != len(lengths):
        return np.zeros((0, len(data)), bool)
    low, high = np.log1p(ranges).T[:, :, None]
    margin = np.maximum(_LEAST_MARGIN, _MARGIN * (high - low))
    return (np.log1p(lengths) < low - margin) | (np.log1p(lengths) > high + margin)


def require_simulated_lengths(data: Data, ranges: Ranges, what: str) -> None:
    """Raise `InputError` if a length lies outside the simulated ones. `what` names a row of data in the message."""
    varying = [(part, values) for part, values in zip(data.layout.parts, data.parts, strict=True) if part.varies]
    for place, row in np.argwhere(beyond_lengths(data, ranges))[:1]:
        (part, values), (low, high) = varying[place], ranges[place]
        which = f"{what} {row}" if len(data) > 1 else f"the {what}"
        raise InputError(
            f"{which} has {len(values[row]):,} rows{'' if part.name is None else f' in {part.name}'}, which is outside "
            f"the simulations: those have {low:,} to {high:,}, so the posterior would have the wrong width. Simulate "
            "lengths like the observed one, or if the parameters set the length, widen the prior"
        )
