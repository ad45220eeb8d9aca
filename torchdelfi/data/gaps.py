"""Values that the user has said are gaps: missing or undetected, and no sign of a failed simulation."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from torchdelfi.core.errors import InputError
from torchdelfi.data.dataset import Data
from torchdelfi.data.labels import spelling
from torchdelfi.data.layout import Layout, Markers, Part

Gaps = Markers | Mapping[str, Markers]  # of all parts, or of some by name


def as_gaps(value: Any) -> Gaps:
    """From the user's argument.

    Examples:
        >>> as_gaps(True), as_gaps({"flux": [float("nan"), -99]})
        ((None,), {'flux': (None, -99.0)})
    """
    if isinstance(value, Mapping):
        return {str(name): _markers(each) for name, each in value.items()}
    return _markers(value)


def _markers(value: Any) -> Markers:
    if value is None or isinstance(value, bool):
        return (None,) * bool(value)
    values = list(value) if isinstance(value, list | tuple | np.ndarray) else [value]
    if not all(isinstance(each, Real) and not isinstance(each, bool) for each in values):
        raise InputError(f"gaps must be True for NaN, or the numbers that mark a gap, such as [-99, 99]; got {value!r}")
    return tuple(dict.fromkeys(None if math.isnan(each) else float(each) for each in values))


def marked(layout: Layout, gaps: Gaps) -> Layout:
    """A part without a name, as of a table whose columns become the parts, gets the markers of all."""

    def of(part: Part) -> Markers:
        if not isinstance(gaps, Mapping):
            return tuple(gaps)
        own = [each for name, each in gaps.items() if part.name is None or spelling(name) == spelling(part.name)]
        return tuple(dict.fromkeys(marker for each in own for marker in each))

    return Layout(tuple(replace(part, gaps=of(part)) for part in layout.parts)) if gaps else layout


def with_gaps(data: Data, gaps: Gaps) -> Data:
    return Data(marked(data.layout, gaps), data.parts) if gaps else data


def filled(data: Data) -> Data:
    """With each gap given the size of its neighbours, or in a catalogue the median of its column.

    A simulation that has failed stays as it is.
    """
    if not data.layout.has_gaps:
        return data
    successful, parts = data.successful(), list(data.parts)
    for place, part in enumerate(data.layout.parts):
        if part.gaps:
            each = [_filled(one, part) if ok else one for one, ok in zip(parts[place], successful, strict=True)]
            parts[place] = each if part.varies else np.stack(each)
    return Data(Layout(tuple(replace(part, gaps=()) for part in data.layout.parts)), tuple(parts))


def _filled(values: np.ndarray, part: Part) -> np.ndarray:
    if not (is_gap := part.gap_codes(values) > 0).any():
        return values
    is_table = values.ndim == 2 and (part.varies or part.has_names)
    shape = (len(values), -1) if is_table else (-1, 1)
    columns = np.array(values, complex if part.complex else float).reshape(shape)
    for column, lacks in zip(columns.T, is_gap.reshape(shape).T, strict=True):
        if lacks.all():
            column[:] = 0.0
        elif part.varies:
            column[lacks] = np.median(column[~lacks])
        else:
            column[lacks] = np.interp(np.flatnonzero(lacks), np.flatnonzero(~lacks), column[~lacks])
    return columns.reshape(values.shape)
