"""An orthonormal wavelet transform of columns of any length, with the four-tap filter of Daubechies (1988)."""

from collections.abc import Sequence

import torch
from torch import Tensor

_LOW = tuple((a + b * 3**0.5) / 32**0.5 for a, b in ((1, 1), (3, 1), (3, -1), (1, -1)))
_COARSEST = 8  # values, at which the halving stops


def transform(columns: Tensor) -> list[Tensor]:
    """Return the details of `columns` (length, any) from the finest level up, followed by the coarse remainder.

    The ends wrap around, and the last value of a level of odd length passes on to the next.
    """
    levels, (a, b, c, d) = [], _LOW
    while len(columns) > _COARSEST:
        pairs = len(columns) // 2
        even, odd = columns[: 2 * pairs : 2], columns[1::2]
        later_even, later_odd = even.roll(-1, 0), odd.roll(-1, 0)
        levels.append(d * even - c * odd + b * later_even - a * later_odd)
        columns = torch.cat([a * even + b * odd + c * later_even + d * later_odd, columns[2 * pairs :]])
    return [*levels, columns]


def inverse(levels: Sequence[Tensor]) -> Tensor:
    """Return the columns whose `transform` the levels are."""
    columns, (a, b, c, d) = levels[-1], _LOW
    for details in reversed(levels[:-1]):
        coarse, rest = columns.tensor_split([len(details)])
        even = a * coarse + d * details + (c * coarse + b * details).roll(1, 0)
        odd = b * coarse - c * details + (d * coarse - a * details).roll(1, 0)
        columns = torch.cat([torch.stack([even, odd], 1).flatten(0, 1), rest])
    return columns
