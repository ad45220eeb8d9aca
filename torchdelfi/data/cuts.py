"""Scale cuts: the values, and the whole parts, that the user keeps."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from torchdelfi.core.errors import InputError
from torchdelfi.data.dataset import Data
from torchdelfi.data.labelled import labelled
from torchdelfi.data.labels import as_label, places
from torchdelfi.data.layout import Layout, Part
from torchdelfi.data.matching import without
from torchdelfi.data.omitted import Omitted


def with_cuts(layout: Layout, keep: Any, observed: Data | None) -> Layout:
    """The layout in which all that is not kept is omitted. What stands in its place owes nothing to what was cut."""
    if keep is None:
        return layout
    masks, parts = _masks(layout, keep), list(layout.parts)
    if not any(mask.any() for mask in masks):
        raise InputError("keep leaves none of the data")
    for place, (part, mask) in enumerate(zip(layout.parts, masks, strict=True)):
        if mask.all():
            continue
        if part.varies:
            omitted = Omitted.of(np.ones(1, bool), 0.0)
        else:
            omitted = without(
                part, ~mask, np.ones(part.shape) if observed is None else observed.parts[place][0]
            ).omitted
        parts[place] = replace(part, omitted=replace(omitted, is_cut=True))
    return Layout(tuple(parts))


def _masks(layout: Layout, keep: Any) -> list[np.ndarray]:
    first = layout.parts[0]
    if not isinstance(keep, Mapping):
        if len(layout.parts) > 1:
            raise InputError("the data have several parts, so keep must be a dict by their names")
        return [_mask(first, keep, "keep")]
    names = [as_label(name) for name in keep]
    if layout.names:
        by_place = dict(zip(places(layout.names, names, "a simulation, for keep,", "part"), keep.values(), strict=True))
        return [_mask(part, by_place.get(at, True), f"keep[{part.name!r}]") for at, part in enumerate(layout.parts)]
    if not first.has_names or first.varies:
        raise InputError("keep is a dict, but a simulation is neither a dict nor a table of one length; give one mask")
    mask, column = np.ones(first.shape, bool), replace(first, shape=first.shape[:-1])
    for at, name, own in zip(
        places(first.columns or (), names, "a simulation, for keep,"), names, keep.values(), strict=True
    ):
        mask[..., at] = _mask(column, own, f"keep[{name!r}]")
    return [mask]


def _mask(part: Part, keep: Any, what: str) -> np.ndarray:
    """From True or False, a mask that broadcasts to the part, or slices of its last axis."""
    if part.varies:
        if not isinstance(keep, bool | np.bool_):
            raise InputError(f"{what} must be True or False, as that part varies in length; cut its rows in a function")
        return np.array([keep])
    slices = keep if isinstance(keep, list | tuple) else [keep]
    if part.shape and slices and all(isinstance(each, slice) for each in slices):
        mask = np.zeros(part.shape, bool)
        for each in slices:
            mask[..., _checked(each, part.shape[-1], what)] = True
        return mask
    values = labelled(keep, what).values
    if not np.isin(values, (0, 1)).all():
        raise InputError(f"{what} must be True, False, a slice, or a mask that is true for each value to keep")
    try:
        return np.broadcast_to(values > 0, part.shape)
    except ValueError:
        raise InputError(f"{what} has shape {values.shape}, but those data have shape {part.shape}") from None


def _checked(indices: slice, size: int, what: str) -> slice:
    """Refuse a range that passes the end of the data or selects nothing, which Python would let through.

    Its ends are then most likely multipoles or scales, and the cut that was meant would not be made.
    """
    ends = (indices.start, indices.stop, indices.step)
    text = ":".join("" if end is None else str(end) for end in ends).removesuffix(":")
    if not all(end is None or isinstance(end, Integral) for end in ends) or indices.step == 0:
        raise InputError(f"{what} has the range {text}, but a range counts places in the data, in whole numbers")
    if any(end is not None and abs(end) > size for end in ends[:2]) or not range(size)[indices]:
        raise InputError(
            f"{what} has the range {text}, which does not lie within the {size:,} values along the last axis of those "
            "data. A range counts places from 0, not multipoles or scales"
        )
    return indices
