"""Putting data into a layout: by name wherever there are names, and never against a shape."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from itertools import accumulate, filterfalse, islice
from operator import mul

import numpy as np

from torchdelfi.core.errors import InputError
from torchdelfi.data import healpix
from torchdelfi.data.ambiguity import ambiguous_parts, is_void, likeliest_reading, resolved
from torchdelfi.data.dataset import Data, Values
from torchdelfi.data.labels import are_positions, places, same_set, shown
from torchdelfi.data.layout import Layout, Part
from torchdelfi.data.omitted import Omitted

_MOST_INTERPOLATED = 20_000  # omitted values; more get one constant, which keeps a checkpoint small
_SIDE_OF_A_MAP = 8


def conformed(data: Data, layout: Layout, what: str) -> Data:
    """The same simulations in another layout. `what` names them in an error."""
    if data.layout == layout:
        return data
    data, parts = resolved(data, layout), []
    for wanted, (given, values) in zip(layout.parts, _paired(data, layout, what), strict=True):
        label = what if wanted.name is None else f"the part {wanted.name!r} of {what}"
        if given.varies:  # each simulation has its own shape
            each = [_arranged(one[None], replace(given, shape=one.shape), wanted, label)[0] for one in values]
            parts.append(each if wanted.varies else np.stack(each))
        else:
            stacked = _arranged(np.asarray(values), given, wanted, label)
            parts.append(list(stacked) if wanted.varies else stacked)
    return Data(layout, tuple(parts))


def widened(layout: Layout, other: Layout) -> Layout:
    """A layout for simulations of both: where their lengths differ and the part may be a catalogue, it varies."""

    def wide(part: Part) -> Part:
        twin = other.counterpart(part)
        if twin is None or twin == part:
            return part
        if part.shape == (0,):  # an empty list says nothing of what it would hold
            return replace(twin, name=part.name).varying() if twin.could_vary and twin.shape != (0,) else part
        if part.could_vary and (twin.shape == (0,) or _differ_in_length_only(part, twin)):
            return part.varying()
        return part if same_set(part.index or (), twin.index or ()) else replace(part, index=None)

    return layout if layout == other else Layout(tuple(map(wide, layout.parts)))


def common_layout(
    groups: Sequence[Data], is_catalogue: Callable[[Layout, int], bool] = lambda layout, place: False
) -> Layout | None:
    """The one layout in which all these are read, or None if none says anything. A part may be known as a catalogue."""
    if not (groups := [group for group in groups if not is_void(group)]):
        return None
    first = groups[0].layout
    if any(map(ambiguous_parts, groups)):

        def likeliest(place: int, part: Part) -> Part:
            pairs = (pair for group in groups for pair in zip(group.layout.parts, group.parts, strict=True))
            versions = [(twin, values) for twin, values in pairs if twin.name == part.name]
            return likeliest_reading(versions, is_catalogue(groups[0].layout, place))

        first = Layout(tuple(likeliest(place, part) for place, part in enumerate(first.parts)))
    return reduce(widened, (resolved(group, first).layout for group in groups), first)


def fits(groups: Sequence[Data], layout: Layout | None) -> bool:
    try:
        return layout is not None and all(len(conformed(group, layout, "the data")) for group in groups)
    except InputError:
        return False


def omitting(observed: Data) -> Layout:
    """Its layout, in which the values that it lacks are the same in all data, and so tell nothing."""

    def masked(part: Part, values: np.ndarray) -> Part:
        if part.varies or None in part.gaps:
            return part
        unseen = healpix.is_unseen(values) & (part.gap_codes(values) == 0) if part.may_be_sphere else False
        return without(part, np.isnan(values.real) | unseen, values)

    parts = zip(observed.layout.parts, observed.parts, strict=True)
    return (
        Layout(tuple(masked(part, values[0]) for part, values in parts)) if not is_blank(observed) else observed.layout
    )


def without(part: Part, lacks: np.ndarray, values: np.ndarray) -> Part:
    """With some more places omitted. Each gets the size of its neighbours in `values`, which any function can take.

    On the sphere they get zero or UNSEEN, as is usual there.
    """
    if not (lacks := lacks.ravel()).any():
        return part
    flat = values.real.ravel()
    known = np.flatnonzero(~lacks & np.isfinite(flat) & (part.gap_codes(flat) == 0))
    constants: np.ndarray | float = healpix.UNSEEN if healpix.is_unseen(flat[lacks]).any() else 0.0
    if len(known) and not part.may_be_sphere:
        is_few = lacks.sum() <= _MOST_INTERPOLATED
        constants = np.interp(np.flatnonzero(lacks), known, flat[known]) if is_few else float(np.median(flat[known]))
    return replace(part, omitted=part.omitted.joined(Omitted.of(lacks, constants), len(flat)))


def with_shared_mask(layout: Layout, examples: Sequence[Data]) -> Layout:
    """If the first two simulations that are not blank have NaN in the same pixels of a map, those are a mask."""
    rows = (data[row : row + 1] for data in examples for row in range(len(data)))
    pair = [conformed(row, layout, "a simulation") for row in islice(filterfalse(is_blank, rows), 2)]

    def masked(place: int, part: Part) -> Part:
        is_map = part.may_be_sphere or (not part.varies and sum(side >= _SIDE_OF_A_MAP for side in part.shape) > 1)
        if not is_map or None in part.gaps:
            return part
        first, second = (np.isnan(each.parts[place][0]) for each in pair)
        return without(part, first, pair[0].parts[place][0]) if (first == second).all() and not first.all() else part

    return Layout(tuple(map(masked, range(len(layout.parts)), layout.parts))) if len(pair) == 2 else layout


def is_blank(data: Data) -> bool:
    """Whether there is nothing but NaN, which marks a failure whatever its shape."""
    arrays = (array for part in data.parts for array in (part if isinstance(part, list) else [part]))
    return data.value_count > 0 and not any(np.isfinite(array).any() for array in arrays)


def _differ_in_length_only(part: Part, twin: Part) -> bool:
    alike = len(part.shape) == len(twin.shape) and part.shape[1:] == twin.shape[1:] and twin.could_vary
    return alike and (twin.varies or part.shape[0] != twin.shape[0])


def _paired(data: Data, layout: Layout, what: str) -> list[tuple[Part, Values]]:
    """The values that stand for each part of the layout."""
    given = list(zip(data.layout.parts, data.parts, strict=True))
    names, wanted = data.layout.names, layout.names
    if names and wanted:
        return [given[place] for place in places(names, wanted, what, "part")]
    if names:
        return [_as_table(given, layout.parts[0], what)]
    if not wanted:
        return given
    ((part, values),) = given
    if part.has_names and (len(wanted) > 1 or not layout.parts[0].has_names and wanted[0] in (part.columns or ())):
        column = replace(part, shape=part.shape[:-1], columns=None)
        return [(column, _column(values, place)) for place in places(part.columns or (), wanted, what)]
    if len(wanted) == 1:
        return given
    if not part.varies and part.size == layout.size and max(part.shape, default=1) == part.size:
        split = Data.of_rows(data.rows(), layout)
        return list(zip(layout.parts, split.parts, strict=True))
    flat = f", or {layout.size:,} values in a row" if layout.size else ""
    raise InputError(f"{what} must be a dict with the parts {shown(wanted)}{flat}; got shape {part.shape_text()}")


def _column(values: Values, place: int) -> Values:
    return [catalogue[..., place] for catalogue in values] if isinstance(values, list) else values[..., place]


def _as_table(given: list[tuple[Part, Values]], wanted: Part, what: str) -> tuple[Part, Values]:
    """A dict, where the layout has one array. It may hold that array, or its named columns."""
    names = [str(part.name) for part, _ in given]
    if len(given) == 1 and len(wanted.columns or ()) != 1:
        return given[0]
    if not wanted.has_names:
        raise InputError(f"{what} must be one array of shape {wanted.shape_text()}, but has the parts {shown(names)}")
    columns = [given[place] for place in places(names, wanted.columns or (), what)]
    if any(part.varies or part.shape != columns[0][0].shape for part, _ in columns):
        raise InputError(f"the columns of {what} must have one length")
    values = np.stack([column for _, column in columns], -1)
    return Part(None, values.shape[1:], wanted.columns, complex=values.dtype.kind == "c"), values


def _arranged(values: np.ndarray, given: Part, wanted: Part, what: str) -> np.ndarray:
    """One part of some simulations, which `own` describes, in the order and shape of `wanted`."""
    if given.complex and not wanted.complex:
        raise InputError(f"{what} has complex values, but the simulations are real")
    values = values.astype(complex, copy=False) if wanted.complex else values
    if len(wanted.shape) == 1 and given.shape[1:] == (1,) and len(wanted.columns or ()) != 1:
        # A single column: the labels of its rows are the names of its values.
        values, given = values[..., 0], replace(given, shape=given.shape[:1], columns=given.index, index=None)
    labels = given.columns if len(given.shape) == 1 and given.columns else given.index
    if wanted.index and labels and same_set(labels, wanted.index):
        values = values[:, places(labels, wanted.index, what, "row")]
    elif _are_text(wanted.index) and _are_text(labels) and len(given.shape) == len(wanted.shape):
        values = values[:, places(labels or (), wanted.index or (), what, "row")]
    if (
        given.columns
        and wanted.columns
        and (given.has_names and wanted.has_names or same_set(given.columns, wanted.columns))
    ):
        values = values[..., places(given.columns, wanted.columns, what)]
    if given.form.ordering and max(values.shape[1:]) in wanted.shape:
        values = _as_sphere(values, given.form.ordering, wanted)
    shape = _shape(values.shape[1:], wanted, what)
    if wanted.omitted and wanted.varies:
        return np.empty((len(values), 0, *shape[1:]), values.dtype)
    if wanted.omitted and wanted.omitted != given.omitted:
        values = wanted.omitted.filled(values.reshape(len(values), -1))
    return values.reshape(len(values), *shape)


def _as_sphere(values: np.ndarray, ordering: str, wanted: Part) -> np.ndarray:
    """Maps whose header has told their order and their axis, in those of the part."""
    axis = 1 + values.shape[1:].index(pixels := max(values.shape[1:]))
    values = healpix.reordered(values, axis, ordering, wanted.form.ordering or healpix.RING)
    place = wanted.shape.index(pixels)
    return np.moveaxis(values, axis, 1 if place == 0 else -1) if place in (0, len(wanted.shape) - 1) else values


def _are_text(labels: tuple | None) -> bool:
    return bool(labels) and not are_positions(labels or ()) and all(isinstance(label, str) for label in labels or ())


def _shape(shape: tuple[int, ...], wanted: Part, what: str) -> tuple[int, ...]:
    """The shape that values of `shape` take as the part, if nothing need be guessed."""
    size, row = math.prod(shape), wanted.shape[1:]
    if wanted.varies:
        width = math.prod(row)
        is_one_object = shape == row
        is_a_list = width == 1 and max(shape, default=1) == size
        if size == 0 or is_one_object or is_a_list or (len(shape) == 2 and shape[1:] == row):
            return (size // width, *row)
    elif _regroups(shape, wanted.shape):
        return wanted.shape
    if not wanted.varies and len(shape) <= 1 and len(wanted.shape) <= 1:
        raise InputError(f"{what} must have {math.prod(wanted.shape)} values, got {size}")
    hint = (
        "; is it transposed?"
        if len(shape) > 1 and shape[::-1][wanted.varies :] == wanted.shape[wanted.varies :]
        else ""
    )
    raise InputError(f"{what} has shape {shape}, but a simulation has shape {wanted.shape_text()}{hint}")


def _regroups(first: tuple[int, ...], second: tuple[int, ...]) -> bool:
    """Whether one shape is the other with neighbouring axes merged, so that each value has one possible place.

    Examples:
        >>> _regroups((60,), (30, 2)), _regroups((1, 30, 2), (30, 2)), _regroups((2, 30), (30, 2))
        (True, True, False)
    """
    ours, theirs = ({1, *accumulate(shape, mul)} for shape in (first, second))
    return math.prod(first) == math.prod(second) and (ours <= theirs or theirs <= ours)
