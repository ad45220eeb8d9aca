"""Means over sliding windows of several widths, in which a search for a feature of unknown width is made."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d


def _widths(size: int) -> list[int]:
    return [4**k for k in range(1, 8) if 4**k <= size]


def windows(rows: Tensor) -> Tensor:
    """Return the values, followed by their means over half-overlapping windows of 4, 16, 64, ... of them."""
    means = (avg_pool1d(rows, width, width // 2, ceil_mode=True) for width in _widths(rows.shape[1]))
    return torch.cat([rows, *means], 1)


def window_spans(size: int) -> list[tuple[int, int]]:
    """Return the first and the last place of each column of `windows`, for rows of `size` values."""
    spans = [(place, place) for place in range(size)]
    for width in _widths(size):
        starts = range(0, (1 + math.ceil((size - width) / (width // 2))) * (width // 2), width // 2)
        spans += [(start, min(start + width, size) - 1) for start in starts]
    return spans
