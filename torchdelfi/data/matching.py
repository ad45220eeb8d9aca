"""Putting data into a layout: by name wherever there are names, and never against a shape."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from itertools import filterfalse, islice

import numpy as np

from torchdelfi.core.errors import InputError
from torchdelfi.data import bands, conventions, healpix, stokes
from torchdelfi.data.ambiguity import ambiguous_parts, is_void, likeliest_reading, resolved
from torchdelfi.data.angles import SkyRange
from torchdelfi.data.dataset import Data, Values
from torchdelfi.data.labels import Labels, are_positions, places, same_set, shown
from torchdelfi.data.layout import Layout, Part
from torchdelfi.data.omitted import Omitted

_MOST_INTERPOLATED = 20_000  # omitted values; more get one constant, which keeps a checkpoint small


def conformed(data: Data, layout: Layout, what: str) -> Data:
    """The same simulations in another layout. `what` names them in an error."""
    if data.layout == layout:
        return data
    data, parts = resolved(data, layout), list[Values]()
    for wanted, (given, values) in zip(layout.parts, _paired(data, layout, what), strict=True):
        label = what if wanted.name is None else f"the part {wanted.name!r} of {what}"
        if given.varies:  # each simulation has its own shape
            each = [_arranged(one[None], replace(given, shape=one.shape), wanted, label)[0] for one in values]
            parts.append(each if wanted.varies else np.stack(each))
        else:
            stacked = _arranged(np.asarray(values), given, wanted, label)
            parts.append(list(stacked) if wanted.varies else stacked)
    for sky_range in {part.sky_range for part in layout.parts if part.sky_range is not None}:
        parts = _in_sky_range(parts, layout, sky_range)
    return Data(layout, tuple(parts))


def as_observed(data: Data, layout: Layout, what: str) -> Data:
    """Return observations in the layout of a model. A map with another mask than the simulations' is refused."""
    parts = list(conformed(data, layout, what).parts)
    for place, part in enumerate(layout.parts):
        if part.footprint is not None and not part.varies:
            label = what if part.name is None else f"the part {part.name!r} of {what}"
            rows = [part.footprint.matched(each.ravel(), part.omitted, label) for each in parts[place]]
            parts[place] = np.reshape(rows, np.shape(parts[place]))
    return Data(layout, tuple(parts))


def from_stored_rows(data: Data, layout: Layout) -> Data:
    """Return the flat rows that `Store.read` gives in the shape of the layout's one array, and other data unchanged."""
    given, wanted = data.layout.parts[0], layout.parts[0]
    is_flat = len(given.shape) == 1 and given.columns is None and not (data.layout.names or layout.names)
    if not is_flat or len(wanted.shape) < 2 or layout.size is None or data.layout.size != layout.size:
        return data
    return Data.of_rows(data.rows(), Layout((Part(None, wanted.shape, complex=wanted.complex),)))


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
    layouts = [resolved(group, first).layout for group in groups]
    return reduce(with_frames_of, layouts, reduce(widened, layouts, first))


def with_frames_of(layout: Layout, other: Layout) -> Layout:
    """Return the layout with the coordinate frames that it leaves open and another states, which then hold for all."""

    def framed(part: Part) -> Part:
        twin = None if part.form.frame else other.counterpart(part)
        return replace(part, form=replace(part.form, frame=twin.form.frame)) if twin and twin.form.frame else part

    return Layout(tuple(map(framed, layout.parts))) if any(part.form.frame for part in other.parts) else layout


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
        if not part.is_map or None in part.gaps:
            return part
        first, second = (np.isnan(each.parts[place][0]) for each in pair)
        return without(part, first, pair[0].parts[place][0]) if (first == second).all() and not first.all() else part

    return Layout(tuple(map(masked, range(len(layout.parts)), layout.parts))) if len(pair) == 2 else layout


def with_simulated_marker(layout: Layout, example: Data) -> Layout:
    """Return the layout with zeros in place of the observation's UNSEEN pixels, unless a simulation has UNSEEN too.

    A user's function that was written for the simulations may not know that marker.
    """

    def marked(part: Part, values: Values) -> Part:
        if not healpix.is_unseen(part.omitted.constants).any() or healpix.is_unseen(np.asarray(values)).any():
            return part
        constants = healpix.without_unseen(part.omitted.constants)
        return replace(part, omitted=Omitted.of(part.omitted.mask(math.prod(part.shape)), constants))

    return Layout(tuple(map(marked, layout.parts, example.parts)))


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
    columns = stokes.renamed(part.columns or (), wanted) if part.form.ordering else part.columns or ()
    if part.has_names and (len(wanted) > 1 or not layout.parts[0].has_names and wanted[0] in columns):
        return [(part.column(place), _column(values, place)) for place in places(columns, wanted, what)]
    if len(wanted) == 1:
        return given
    raise InputError(
        f"{what} must be a dict with the parts {shown(wanted)}, or a file that has them by name; got one array of "
        f"shape {part.shape_text()}, in which their order would be ambiguous"
    )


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

    def converted(place: int, part: Part, column: Values) -> np.ndarray:
        values = conventions.converted(np.asarray(column), part, wanted.column(place), what)[0]
        return conventions.reordered(values, part.form.ordering, wanted.column(place), what)

    values = np.stack([converted(place, *column) for place, column in enumerate(columns)], -1)
    return Part(None, values.shape[1:], wanted.columns, complex=values.dtype.kind == "c"), values


def _arranged(values: np.ndarray, given: Part, wanted: Part, what: str) -> np.ndarray:
    """One part of some simulations, which `given` describes, in the order and shape of `wanted`."""
    if given.complex and not wanted.complex:
        raise InputError(f"{what} has complex values, but the simulations are real")
    values = values.astype(complex, copy=False) if wanted.complex else values
    values, given = conventions.converted(values, given, wanted, what)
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
    elif given.has_names and not wanted.has_names and wanted.shape[-1:] == given.shape[-1:]:
        values = values[..., _unnamed_order(given.columns or (), what)]
    shape = _shape(values.shape[1:], wanted, what)
    if wanted.omitted and wanted.varies:
        return np.empty((len(values), 0, *shape[1:]), values.dtype)
    values = conventions.reordered(values.reshape(len(values), *shape), given.form.ordering, wanted, what)
    if wanted.row_keys is not None:
        values = np.stack([wanted.row_keys.aligned(table) for table in values])
    if wanted.omitted and wanted.omitted != given.omitted:
        values = wanted.omitted.filled(values.reshape(len(values), -1))
    if wanted.footprint is not None and not wanted.varies:
        values = wanted.footprint.filled(values.reshape(len(values), -1))
    return values.reshape(len(values), *shape)


def _unnamed_order(columns: Labels, what: str) -> list[int]:
    """Return the places of named columns in the order of an array that has no names."""
    if (order := bands.observed_order(columns)) is None:
        raise InputError(
            f"the simulations' values have no names, so the order of the columns {shown(columns)} of {what} is "
            "unknown. Name the values in the simulations too, or give these without names, in the simulations' order"
        )
    return order


def _in_sky_range(parts: list[Values], layout: Layout, sky: SkyRange) -> list[Values]:
    """Return the parts with the angles of each catalogue in the unit and the range of the simulations."""
    changed = {place: list(parts[place]) for place in sky.places}
    pairs = list(zip(sky.places, sky.columns, strict=True))
    for row in range(len(parts[0])):
        angles = [layout.parts[place].column_of(changed[place][row], column) for place, column in pairs]
        if len(angles[0]) != len(angles[1]):
            continue
        for (place, column), old, new in zip(pairs, angles, sky.converted(*angles), strict=True):
            if not np.array_equal(old, new, equal_nan=True):
                table = changed[place][row] = changed[place][row].copy()
                np.copyto(table if column is None else table[:, column], new, where=~np.isnan(old))
    return [
        values if place not in changed else changed[place] if part.varies else np.stack(changed[place])
        for place, (part, values) in enumerate(zip(layout.parts, parts, strict=True))
    ]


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
    elif _long_sides(shape) == _long_sides(wanted.shape) or (wanted.form.any_shape and size == math.prod(wanted.shape)):
        return wanted.shape
    if not wanted.varies and len(shape) <= 1 and len(wanted.shape) <= 1:
        raise InputError(f"{what} must have {math.prod(wanted.shape)} values, got {size}")
    hint = ""
    if len(shape) > 1 and shape[::-1][wanted.varies :] == wanted.shape[wanted.varies :]:
        hint = "; is it transposed?"
    elif not wanted.varies and size == math.prod(wanted.shape):
        hint = "; the order of the values is ambiguous, as they may run by rows or by columns, so give both one shape"
    raise InputError(f"{what} has shape {shape}, but a simulation has shape {wanted.shape_text()}{hint}")


def _long_sides(shape: tuple[int, ...]) -> list[int]:
    """Return a shape without its axes of length one, which leave the order of the values as it is."""
    return [side for side in shape if side != 1]
