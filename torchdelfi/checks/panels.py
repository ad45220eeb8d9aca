"""An observation beside simulated data, as series on the user's own axis, and the test of where they differ most."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import stats

from torchdelfi.checks.finding import Finding
from torchdelfi.core.errors import InputError, unknown
from torchdelfi.core.tensors import as_array
from torchdelfi.data.dataset import Data
from torchdelfi.data.healpix import is_unseen
from torchdelfi.data.labels import spelling
from torchdelfi.data.layout import Layout, Part
from torchdelfi.features.overview import Overview
from torchdelfi.stats.windows import window_spans, windows

_MOST_COLUMNS = 12  # of a table without names, which each get a panel; a wider one is a map
_OBJECTS_A_BIN, _BINS = 15, (3, 20)  # of a catalogue, and the limits on their number
# An observation is flagged if its largest residual is this many times the largest of any draw. Their own maximum would
# be passed by one sound observation in as many as there are draws.
_MARGIN = 1.15


@dataclass(frozen=True, eq=False)
class Panel:
    """One series of values of an observation, with the same values of some simulations. A gap is NaN.

    Attributes:
        title: of the part, and of its column.
        x, label: the axis.
        observed: of shape (values,).
        draws: of shape (simulations, values).
        locate: gives words for the values from a first to a last place.
        is_own_axis: whether `x` is a quantity, and not the places of the values.
        ticks: the name of each value, if they have any.
        is_shown: whether it is worth a plot.
    """

    title: str
    x: np.ndarray
    label: str
    observed: np.ndarray
    draws: np.ndarray
    locate: Callable[[int, int], str]
    is_own_axis: bool = True
    ticks: Sequence[str] = ()
    is_shown: bool = True

    def standardised(self) -> np.ndarray:
        """Return the observation and then each draw, less the draws' mean and over their standard deviation."""
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of values that are always gaps
            mean, std = np.nanmean(self.draws, 0), np.nanstd(self.draws, 0, ddof=1)
        return (np.vstack([self.observed, self.draws]) - mean) / np.where(std > 1e-12 * abs(mean), std, np.nan)


def panels_of(observed: Data, draws: Data, layout: Layout, axis: Any = None) -> list[Panel]:
    """Return a panel for each series or column that varies, and the binned values of each catalogue.

    Args:
        observed, draws: one observation and some simulations.
        layout: says which parts are catalogues, whose rows have no fixed places.
        axis: as in `Posterior.plot_predictive`.
    """
    names, found = [spelling(_key(part)) for part in layout.parts], list[Panel]()
    if isinstance(axis, Mapping):
        for name in axis:
            if spelling(str(name)) not in names:
                raise unknown("part in axis", str(name), list(map(_key, layout.parts)))
        axis = {spelling(str(name)): each for name, each in axis.items()}
    is_used = axis is None or isinstance(axis, Mapping)
    for place, part in enumerate(layout.parts):
        tables = [_with_nan(part, each) for each in (observed.parts[place][0], *draws.parts[place])]
        own = axis.get(names[place]) if isinstance(axis, Mapping) else axis
        x, label, column = _axis_of(own, part, tables[0], observed)
        if x is None and own is not None and isinstance(axis, Mapping):
            raise InputError(
                f"the axis of {part.title} must be one of its columns, or have a value for each of its rows"
            )
        is_used |= x is not None
        found += (
            _of_catalogue(part, tables, column, label) if part.varies else _of_values(part, tables, x, label, column)
        )
    if not is_used:
        raise InputError(
            f"axis must name a column or a part of the data ({layout}), or have a value for each row of one"
        )
    return [panel for panel in found if np.isfinite(panel.standardised()[0]).any()]


def require_axis(observed: Data, axis: Any) -> None:
    """Raise `InputError` if an axis does not fit an observation, before any draws are made for it."""
    panels_of(observed, Data.joined([observed] * 2), observed.layout, axis)


def panels_of_overview(observed: np.ndarray, simulated: np.ndarray, overview: Overview, axis: Any) -> list[Panel]:
    """Return the panels of the values that a model keeps of its simulations, of shape (simulations, any).

    Those of short data are the values themselves. Long ones are binned, and keep the `axis` only if they are a series.
    """
    layout = overview.layout
    if layout.size == len(observed):
        return panels_of(Data.of_rows(observed[None], layout), Data.of_rows(simulated, layout), layout, axis)
    found = []
    for part, (columns, places, is_kept) in zip(layout.parts, overview.by_part(), strict=True):
        own: Any = axis.get(_key(part)) if isinstance(axis, Mapping) else axis
        x = places[is_kept]
        label, columns = (
            "its count, and quantiles of each column" if part.varies else "place in the data",
            columns[is_kept],
        )
        if is_own := not isinstance(own, str) and not part.varies and np.shape(own) == (part.size,):
            x, label = np.interp(x, np.arange(part.size), own), str(getattr(own, "name", None) or "")
        title = "" if part.name is None else str(part.name)
        found += (
            [Panel(title, x, label, observed[columns], simulated[:, columns], overview.locate, is_own)]
            if len(x)
            else []
        )
    return found


def _key(part: Part) -> str:
    """Return a part's name in a dict of axes."""
    return "data" if part.name is None else str(part.name)


def _with_nan(part: Part, values: np.ndarray) -> np.ndarray:
    values = np.abs(values) if part.complex else np.asarray(values, float)
    return np.where((part.gap_codes(values) > 0) | is_unseen(values), np.nan, values)


def _axis_of(axis: Any, part: Part, values: np.ndarray, observed: Data) -> tuple[np.ndarray | None, str, int | None]:
    """Return an axis for a part with its label, and its column if it is one of the part's. None if it does not fit."""
    if isinstance(axis, str):
        columns = [spelling(str(name)) for name in part.columns or ()] if values.ndim == 2 else []
        if spelling(axis) in columns:
            return values[:, (column := columns.index(spelling(axis)))], axis, column
        parts = [
            each[0]
            for other, each in zip(observed.layout.parts, observed.parts, strict=True)
            if spelling(str(other.name)) == spelling(axis)
        ]
        x, label = np.asarray(parts[0], float) if parts else None, axis
    else:
        x, label = None if axis is None else as_array(axis, "axis"), str(getattr(axis, "name", None) or "")
    fits = x is not None and not part.varies and x.ndim == 1 and values.ndim in (1, 2) and len(x) in values.shape
    return (x, label, None) if fits else (None, "", None)


def _of_values(
    part: Part, tables: list[np.ndarray], x: np.ndarray | None, label: str, skipped: int | None
) -> Iterator[Panel]:
    """Yield a part of fixed shape whole, or column by column, or row by row if the axis runs along its columns."""
    values, places = np.stack(tables), np.arange(math.prod(part.shape)).reshape(part.shape)
    name = "" if part.name is None else str(part.name)
    if values.ndim == 3 and x is not None and len(x) != part.shape[0]:
        series = [(f"{name} row {row}", values[:, row], places[row]) for row in range(part.shape[0])]
    elif values.ndim == 3 and (x is not None or part.has_names or part.shape[1] <= _MOST_COLUMNS):
        titles = map(str, part.columns or ()) if part.has_names else map(part.column_name, range(part.shape[1]))
        series = [
            (f"{name} {title}", values[..., at], places[:, at]) for at, title in enumerate(titles) if at != skipped
        ]
    else:
        series = [(name, values.reshape(len(values), -1), places.ravel())]
    ticks = list(map(str, part.columns or ())) if values.ndim == 2 and part.has_names and x is None else []
    for title, own, flat in series:
        axis, words = (
            (np.arange(len(flat)), "place in the data" if len(series) == 1 else "row") if x is None else (x, label)
        )
        order = axis.argsort(kind="stable")
        locate = partial(_locate, part, flat[order], None if x is None else axis[order], label)
        yield Panel(title.strip(), axis[order], words, own[0, order], own[1:, order], locate, x is not None, ticks)


def _locate(part: Part, flat: np.ndarray, x: np.ndarray | None, label: str, first: int, last: int) -> str:
    own = flat[first : last + 1]
    span = "" if x is None else f" ({label or 'the axis'} {_span(x, first, last)})"
    columns = set(own % part.shape[1]) if len(part.shape) == 2 and first < last else ()
    column = f"{part.column_name(int(own[0]) % part.shape[1])}, " if len(columns) == 1 else ""
    return f"{column}{part.location(int(own.min()), int(own.max()))}{span}"


def _nth(places: Sequence[str], first: int, last: int) -> str:
    return places[first]


def _span(x: np.ndarray, first: int, last: int) -> str:
    return " to ".join(dict.fromkeys(f"{x[at]:.4g}" for at in (first, last)))


def _of_catalogue(part: Part, tables: list[np.ndarray], axis: int | None, label: str) -> Iterator[Panel]:
    """Yield each column's extremes, and its counts in bins. With an `axis`, all columns get their mean in its bins."""
    tables = [table.reshape(len(table), math.prod(part.shape[1:])) for table in tables]
    pooled, name = np.concatenate(tables[1:]), "" if part.name is None else f"{part.name} "
    count = int(np.clip(len(pooled) / len(tables) / _OBJECTS_A_BIN, *_BINS))
    titles = [
        str((part.columns or ())[at]) if part.has_names else part.column_name(at) for at in range(pooled.shape[1])
    ]
    for column, title in enumerate(titles if np.isfinite(tables[0]).any(0).all() else []):
        ends = np.array(
            [[each.reduce(table[:, column], initial=np.nan) for each in (np.fmin, np.fmax)] for table in tables]
        )
        rows = [int(each(tables[0][:, column])) for each in (np.nanargmin, np.nanargmax)]
        places = [f"row {row}, {part.column_name(column)} of {part.title}" for row in rows]
        yield Panel(title, np.arange(2), "", ends[0], ends[1:], partial(_nth, places), is_shown=False)
    for binned in range(pooled.shape[1]) if axis is None else [axis]:
        if not len(present := pooled[np.isfinite(pooled[:, binned]), binned]):
            continue
        # Bins of equal expected counts, of which the outer two have no end.
        edges, x = np.split(
            np.quantile(present, np.r_[np.arange(1, count), np.arange(count) + 0.5] / count), [count - 1]
        )
        bins = [
            np.where(np.isfinite(table[:, binned]), edges.searchsorted(table[:, binned]), count) for table in tables
        ]

        def totals(weights: list[np.ndarray], bins: list[np.ndarray] = bins) -> np.ndarray:
            return np.stack([np.bincount(at, own, count + 1)[:count] for at, own in zip(bins, weights, strict=True)])

        def panel(title: str, values: np.ndarray, x: np.ndarray = x, label: str = titles[binned]) -> Panel:
            def locate(first: int, last: int) -> str:
                return f"the {title} of {part.title}, where {label} is {_span(x, first, last)}"

            return Panel(name + title, x, label, values[0], values[1:], locate)

        yield panel("number of objects", totals([np.ones(len(table)) for table in tables]))
        for column in () if axis is None else (at for at in range(pooled.shape[1]) if at != axis):
            sums, numbers = (
                totals([own(table[:, column]) for table in tables]) for own in (np.nan_to_num, np.isfinite)
            )
            yield panel(f"mean {titles[column]}", sums / np.where(numbers > 0, numbers, np.nan))


def misfit(panels: Sequence[Panel]) -> Finding:
    """Run a posterior predictive test (Gelman, Meng and Stern 1996) of the largest residual in any window of values."""
    if not panels:
        return Finding("predictions", None, "Does not apply: no observed value varies between the draws.")
    sigmas = list(map(_in_sigmas, panels))
    peaks = np.stack([abs(each).max(1) for each in sigmas])
    (observed, *others), worst = peaks.max(0), int(peaks[:, 0].argmax())
    window, panel = int(abs(sigmas[worst][0]).argmax()), panels[worst]
    place = panel.locate(*window_spans(len(panel.x))[window])
    p, passed = (1 + sum(other >= observed for other in others)) / (1 + len(others)), observed < _MARGIN * max(others)
    side = "above" if sigmas[worst][0, window] > 0 else "below"
    message = (
        f"The observation looks like the {len(others)} predictions (p = {p:.2f}). It is farthest from them at {place}."
    )
    if not passed:
        message = (
            f"The observation lies {observed:.1f} sigma {side} the predictions at {place}, farther than any of "
            f"{len(others)} draws. The simulator may lack something that the data have."
        )
    return Finding(
        "predictions", bool(passed), message, {"p_value": float(p), "largest_sigma": float(observed), "place": place}
    )


def _in_sigmas(panel: Panel) -> np.ndarray:
    """Return the residuals (1 + draws, windows) of the observation and of each draw, in units of the others' scatter.

    All rows are treated alike, so a sound observation is the most extreme as seldom as any draw. A heavy tail is drawn
    in by the power that takes its second largest value to that of a Gaussian.
    """
    rows = np.vstack([panel.observed, panel.draws])
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of constants and of gaps
        scaled = (rows - np.nanmean(rows, 0)) / np.nanstd(rows, 0) + 0 * panel.standardised()
    values, count = windows(torch.from_numpy(np.nan_to_num(scaled))).numpy(), len(rows)
    errors = values - values.mean(0)
    others = (np.square(errors).sum(0) - errors**2 * count / (count - 1)) / (count - 2)
    sigmas = abs(errors) * count / (count - 1) / np.sqrt(np.where(others > 1e-9, others, np.inf))
    usual = stats.norm.isf(1 / count)
    power = math.log(usual) / np.log(np.maximum(np.sort(sigmas, 0)[-2], usual))
    return np.sign(errors) * np.minimum(sigmas, sigmas**power)
