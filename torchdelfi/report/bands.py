"""Plots against an axis: the observation over simulated data with its residuals, and the band of a derived vector."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchdelfi.checks.panels import Panel
from torchdelfi.core.errors import InputError
from torchdelfi.core.tensors import as_array
from torchdelfi.report.plots import COLOURS, new_figure, plain

_MOST_PANELS, _COLUMNS = 9, 3
_MOST_MARKED, _MOST_NAMED = 100, 12  # values that each get a large dot, and their name on the axis
_MOST_LINES = 30  # simulations that are drawn one by one; more become bands
_DECADES = 100  # a ratio of values that calls for a logarithmic axis
_LIGHT, _DARK = "#d3e6f2", "#9ec9e2"


def _bands(axes: Any, x: np.ndarray, quantiles: Sequence[np.ndarray] | np.ndarray) -> list[Any]:
    """Draw the 95% and the 68% band, from the four ends and the median in rising order."""
    lowest, low, median, high, highest = quantiles
    if len(x) == 1:  # which would have no width
        x, (lowest, low, median, high, highest) = x + np.array([-0.3, 0.3]), np.repeat(quantiles, 2, 1)
    return [
        axes.fill_between(x, lowest, highest, color=_LIGHT, linewidth=0, label="95%"),
        axes.fill_between(x, low, high, color=_DARK, linewidth=0, label="68%"),
        *axes.plot(x, median, color=COLOURS[0], linewidth=0.8, label="median"),
    ]


def _simulations(axes: Any, x: np.ndarray, values: np.ndarray) -> list[Any]:
    if len(values) <= _MOST_LINES:
        style = {"color": _DARK, "linewidth": 0.6, "marker": "." if len(x) < 3 else None}
        return axes.plot(x, values.T, label=f"{len(values)} simulations", **style)[:1]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of values that are always gaps
        return _bands(axes, x, np.nanquantile(values, [0.025, 0.16, 0.5, 0.84, 0.975], 0))


def against_draws(panels: Sequence[Panel]) -> Figure:
    """Draw each series over those of the simulations, and below it the residuals. Of too many, the worst are shown."""
    panels = [panel for panel in panels if panel.is_shown]
    ranked = sorted(panels, key=lambda panel: -np.nanmax(abs(panel.standardised()[0]), initial=0))[:_MOST_PANELS]
    panels = [panel for panel in panels if panel in ranked]
    columns = max(1, min(_COLUMNS, len(panels)))
    rows = max(1, -(-len(panels) // columns))
    figure = new_figure(max(7.0, 3.4 * columns), 3.9 * rows + 0.3)
    grid, handles = figure.add_gridspec(2 * rows, columns, height_ratios=(3, 2) * rows), list[Any]()
    for number, panel in enumerate(panels):
        (row, column), x, residuals = divmod(number, columns), panel.x, panel.standardised()
        top = figure.add_subplot(grid[2 * row, column])
        bottom = figure.add_subplot(grid[2 * row + 1, column], sharex=top)
        values = np.where(np.isnan(residuals).all(0), np.nan, np.vstack([panel.observed, panel.draws]))
        for axes, (own, *others) in ((top, values), (bottom, residuals)):
            handles = _simulations(axes, x, np.array(others))
            size = 6 if len(x) <= _MOST_MARKED else 2
            handles = [*axes.plot(x, own, ".", color="black", markersize=size, label="observed"), *handles]
        for set_scale, shown in ((top.set_yscale, values), (top.set_xscale, x if panel.is_own_axis else -x)):
            if np.nanmin(shown) > 0 and np.nanmax(shown) > _DECADES * np.nanmin(shown):
                set_scale("log")
        top.set(ylabel="value" * (column == 0), title=plain(panel.title))
        top.tick_params(labelbottom=False)
        bottom.set(ylabel="residual (σ)" * (column == 0))
        if 0 < len(panel.ticks) <= _MOST_NAMED:
            bottom.set_xticks(x, list(map(plain, panel.ticks)), rotation=45, ha="right")
        else:
            bottom.set(xlabel=plain(panel.label))
            if not panel.is_own_axis:
                bottom.locator_params("x", integer=True)
    figure.legend(handles=handles, loc="outside upper right", ncols=4, frameon=False)
    return figure


def band_axis(name: str, size: int, axis: Any) -> np.ndarray:
    """Return the axis of a derived vector with `size` entries, by default their places."""
    x = np.arange(size) if axis is None else as_array(axis, "axis")
    if x.shape != (size,):
        raise InputError(f"the axis of {name} must have {size} values, got shape {x.shape}")
    return x


def derived_band(name: str, figures: Mapping[str, np.ndarray], axis: Any = None) -> Figure:
    """Draw the median and the bands of a derived vector, from its `constraints`, against an `axis` or its places."""
    x = band_axis(name, len(figures["median"]), axis)
    figure, order = new_figure(6, 3.4), x.argsort()
    axes = figure.subplots()
    handles = _bands(
        axes, x[order], [figures[key][order] for key in ("low_95", "low_68", "median", "high_68", "high_95")]
    )
    axes.set(
        xlabel=plain("place in the vector" if axis is None else str(getattr(axis, "name", None) or "")),
        ylabel=plain(name),
    )
    figure.legend(handles=handles[::-1], loc="outside upper right", ncols=3, frameon=False)
    return figure
