"""A measured value whose error bar is missing cannot be weighed, so it is a gap too."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from torchdelfi.data.dataset import Data
from torchdelfi.data.layout import Layout, Part

Given = Mapping[int, tuple[int, ...] | None]  # for the place of each known part: its known columns, or None for all
_Series = tuple[int, Any]  # the place of a part, and an index into its values

_ERROR = re.compile(r"err(ors?)?|sig(mas?)?|std|i?var(iance)?|unc(ertaint(y|ies))?|noise|rms|^e(?=_)")


def without_unweighed(data: Data, given: Given) -> Data:
    """Return the data with a gap in each measured value whose known error bar is one."""
    result = data
    for (known, at), (measured, to) in _pairs(data.layout, given):
        errors, values = data.layout.parts[known], data.layout.parts[measured]
        if not (errors.gaps and values.gaps):
            continue
        marker = np.nan if None in values.gaps else values.gaps[0]
        for rows in range(len(data)) if errors.varies else [slice(None)]:
            lacks = errors.gap_codes(np.asarray(data.parts[known][rows])[at]) > 0
            own = np.asarray(data.parts[measured][rows])[to]
            if own.shape == lacks.shape and (lacks := lacks & np.isfinite(own) & (values.gap_codes(own) == 0)).any():
                result = data.copy() if result is data else result
                np.asarray(result.parts[measured][rows])[to][lacks] = marker
    return result


def _pairs(layout: Layout, given: Given) -> Iterator[tuple[_Series, _Series]]:
    """Yield each known part or column that holds error bars, with the measured one to which they belong."""
    for place, columns in given.items():
        part = layout.parts[place]
        if columns is not None:
            yield from (
                ((place, np.s_[..., a : a + 1]), (place, np.s_[..., b : b + 1]))
                for a, b in _column_pairs(part, columns)
            )
            continue
        alike = {
            str(other.name): at
            for at, other in enumerate(layout.parts)
            if at not in given and other.varies == part.varies and (part.varies or other.shape == part.shape)
        }
        # An array beside the only other of its shape belongs to it value by value, whatever it is called.
        if _ERROR.search(str(part.name).lower()) or (not part.varies and part.size > 1):
            twins = _named_by(str(part.name), list(alike)) or list(alike)
            if len(twins) == 1:
                yield (place, ...), (alike[twins[0]], ...)


def _column_pairs(part: Part, known: tuple[int, ...]) -> list[tuple[int, int]]:
    """Pair the columns by name, or else in order if there are as many errors as measured values."""
    measured = [column for column in range(part.shape[-1]) if column not in known]
    if not part.has_names:
        return list(zip(known, measured, strict=True)) if len(known) == len(measured) else []
    names = list(map(str, part.columns or ()))
    errors = [column for column in known if _ERROR.search(names[column].lower())]
    twins = {error: _named_by(names[error], [names[column] for column in measured]) for error in errors}
    pairs = [(error, names.index(found[0])) for error, found in twins.items() if len(found) == 1]
    return pairs or (list(zip(errors, measured, strict=True)) if len(errors) == len(measured) else [])


def _named_by(error: str, names: list[str]) -> list[str]:
    """Return the names that have every other word of an error's: flux_g for flux_err_g, e_flux_g or error_g."""

    def words(name: str) -> set[str]:
        return set(re.findall(r"[a-z0-9]+", name))

    own = words(_ERROR.sub(" ", error.lower()))
    found = [name for name in names if own and own <= words(name.lower())]
    return [name for name in found if own == words(name.lower())] or found
