"""From what users pass to `Data`: one simulation, many of them, or an observation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Number
from typing import Any, Protocol, runtime_checkable

import numpy as np

from torchdelfi.core.arrays import is_tensor
from torchdelfi.core.errors import InputError
from torchdelfi.data.dataset import Data, Values
from torchdelfi.data.gaps import Gaps, with_gaps
from torchdelfi.data.labelled import column_names, labelled, row_labels, without_text
from torchdelfi.data.labels import Label, Labels, as_label, pairing
from torchdelfi.data.layout import Layout, Part
from torchdelfi.data.matching import as_observed, common_layout, conformed, is_blank, omitting


@runtime_checkable
class Unread(Protocol):
    """An observation in a file, where the layout may settle what the file leaves open."""

    def reading(self, layout: Layout | None) -> Any: ...


def one_simulation(value: Any, what: str, *, observed: bool = False) -> Data:
    """An array, a table or a row, or a dict of those, in its own layout.

    Whole numbers that label a simulation's rows are no names: pandas keeps them through a cut or a sort. Those of an
    observation are kept, in case the simulations have the same.
    """
    parts, values = [], list[Values]()
    for name, item in _items(value, what):
        array = labelled(item, what if name is None else f"the part {name!r} of {what}")
        columns, index = array.columns, array.index
        if not observed and array.values.ndim == 1 and columns and not isinstance(columns[0], str):
            columns, index = None, columns
        if not observed and index and isinstance(index[0], int):
            index = None
        part = Part(name, array.values.shape, columns, index, array.values.dtype.kind == "c", form=array.form)
        is_ambiguous = array.form.is_ambiguous
        parts.append(replace(part, shape=(0, *part.shape[1:]), varies=True) if is_ambiguous else part)
        values.append([array.values] if is_ambiguous else array.values[None])
    return Data(Layout(tuple(parts)), tuple(values))


def many_simulations(value: Any, what: str) -> Data:
    """The forms of one simulation with one more axis, or a list of simulations in which None is a failed one."""
    groups = {
        name: _many(item, what if name is None else f"the part {name!r} of {what}")
        for name, item in _items(value, what)
    }
    if None in groups:
        return groups[None]
    if len({len(group) for group in groups.values()}) > 1:
        counts = {name: len(group) for name, group in groups.items()}
        raise InputError(f"each part of {what} must have the same number of simulations, got {counts}")
    if any(group.layout.names for group in groups.values()):
        raise InputError(f"{what} has dicts within a dict; give each array a name of its own")
    labels = simulation_labels(value)
    for name, item in _items(value, what):
        if (order := pairing(labels, row_labels(item))) is not None:
            groups[name] = groups[name][np.array(order)]
    parts = tuple(replace(group.layout.parts[0], name=name) for name, group in groups.items())
    return Data(Layout(parts), tuple(group.parts[0] for group in groups.values()))


def simulation_labels(value: Any) -> Labels | None:
    """The labels of the simulations in `many_simulations`, if they have any."""
    items = value.values() if isinstance(value, Mapping) else [value]
    return next((labels for labels in map(row_labels, items) if labels is not None), None)


def observation(
    value: Any, layout: Layout | None, what: str = "the observation", *, may_lack: bool = False, gaps: Gaps = ()
) -> Data:
    """An observation from Python, a file or a config, matched to the layout of the simulations if that is known.

    If it `may_lack` some values, as it may before anything is learned, the layout of the result omits those.
    """
    if isinstance(value, Unread):
        value, what = value.reading(layout), f"{what} in {value}"
    data = value if isinstance(value, Data) else one_simulation(without_text(value, layout), what, observed=True)
    data = with_gaps(data if layout is None else as_observed(data, layout, what), gaps)
    data = conformed(data, omitting(data), what) if may_lack else data
    if data.value_count == 0 and layout is not None and not layout.varies:
        raise InputError(f"{what} must have some values, got 0")
    for part, (values,) in zip(data.layout.parts, data.parts, strict=True):
        if not part.is_sound(values).all():
            at = np.argwhere(~part.is_sound(np.atleast_1d(values)))[0].tolist()
            place = f"index {at[0] if len(at) == 1 else tuple(at)}" + f" of {part.name!r}" * (part.name is not None)
            hint = "" if may_lack else "; to leave values out, fit or train with this observation, or with gaps=True"
            raise InputError(f"{what} must be finite, but has NaN or infinity at {place}{hint}")
    if not data.successful().all():
        raise InputError(f"{what} is nothing but NaN")
    return data


def one_or_many(value: Any, layout: Layout, what: str) -> tuple[Data, bool]:
    """Data in a layout, and whether they came with an axis over simulations."""
    value = without_text(value, layout)
    try:
        single = one_simulation(value, what, observed=True)
        shape = single.layout.parts[0].shape
        is_rows = single.layout.names is None and len(shape) > 1 and single.layout.size == shape[0] * (layout.size or 0)
        if not is_rows:
            return conformed(single, layout, what), False
    except InputError as error:
        try:
            return conformed(many_simulations(value, what), layout, what), True
        except InputError:
            raise error from None
    return conformed(many_simulations(value, what), layout, what), True


def _items(value: Any, what: str) -> list[tuple[Label | None, Any]]:
    if not isinstance(value, Mapping):
        return [(None, value)]
    if not value:
        raise InputError(f"{what} is an empty dict")
    return [(as_label(name), item) for name, item in value.items()]


def _many(value: Any, what: str) -> Data:
    holds_objects = column_names(value) is None and getattr(value, "dtype", None) == object  # noqa: E721
    value = list(value) if holds_objects and np.iterable(value) else value
    if isinstance(value, list | tuple) and not stacks(value):
        return _from_list(value, what)
    array = labelled(value, what)
    if array.values.ndim == 0 or len(array.values) == 0:
        raise InputError(f"{what} must have one row for each simulation, got shape {array.values.shape}")
    columns = array.columns if array.values.ndim > 1 else None
    form = array.form if array.values.ndim > 1 else replace(array.form, container="array")
    part = Part(None, array.values.shape[1:], columns, complex=array.values.dtype.kind == "c", form=form)
    return Data(Layout((part,)), (array.values,))


def stacks(items: Sequence[Any]) -> bool:
    """Whether the items are plain numbers of one shape, which are quicker to read all at once."""

    def shape(item: Any) -> tuple[int, ...] | None:
        if isinstance(item, list | tuple):
            return (len(item),) if all(isinstance(entry, Number) for entry in item) else None
        if isinstance(item, Number):
            return ()
        is_array = is_tensor(item) or isinstance(item, np.ndarray)
        return tuple(item.shape) if is_array and column_names(item) is None else None

    shapes = set(map(shape, items))
    return len(shapes) <= 1 and None not in shapes


def _from_list(items: Sequence[Any], what: str) -> Data:
    read = [None if item is None else one_simulation(item, f"simulation {i} of {what}") for i, item in enumerate(items)]
    return gathered(
        [None if simulation is None or is_blank(simulation) else simulation for simulation in read],
        [1] * len(read),
        what,
    )


def gathered(groups: Sequence[Data | None], counts: Sequence[int], what: str, layout: Layout | None = None) -> Data:
    """Groups of simulations in one layout: the given one, or one that holds them all. None stands for failures."""
    if (layout := layout or common_layout([group for group in groups if group is not None])) is None:
        raise InputError(f"every simulation of {what} has failed")
    starts = np.cumsum([0, *counts])
    return Data.joined(
        [
            Data.failures(layout, count) if group is None else conformed(group, layout, f"simulation {start} of {what}")
            for group, count, start in zip(groups, counts, starts, strict=False)
        ]
    )
