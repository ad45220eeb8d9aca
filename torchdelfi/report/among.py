"""The observation among simulations from near its posterior, part by part."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from torchdelfi.features.overview import Overview
from torchdelfi.report.plots import new_figure, plain

_MOST_PARTS, _COLUMNS = 9, 3
_MOST_MARKED, _MOST_NAMED = 100, 12  # values that each get a large dot, and their name on the axis
_DECADES = 100  # a ratio of values that calls for a logarithmic axis


def among_simulations(observed: Tensor, simulated: Tensor, overview: Overview) -> Figure:
    """For each part, its values over those of some simulations; and below, its distance from their mean."""
    panels = [
        (part, places[is_kept], observed.numpy()[columns[is_kept]], simulated.numpy()[:, columns[is_kept]])
        for part, (columns, places, is_kept) in zip(overview.layout.parts, overview.by_part(), strict=True)
        if is_kept.any()
    ][:_MOST_PARTS]
    columns = max(1, min(_COLUMNS, len(panels)))
    rows = max(1, -(-len(panels) // columns))
    figure = new_figure(max(7.0, 3.4 * columns), 3.9 * rows + 0.3)
    grid, lines = figure.add_gridspec(2 * rows, columns, height_ratios=(3, 2) * rows), list[Any]()
    for number, (part, places, values, others) in enumerate(panels):
        row, column = divmod(number, columns)
        top = figure.add_subplot(grid[2 * row, column])
        bottom = figure.add_subplot(grid[2 * row + 1, column], sharex=top)
        mean, std = others.mean(0), others.std(0, ddof=1)
        std, size = np.where(std > 0, std, np.inf), 6 if len(values) <= _MOST_MARKED else 2
        for axes, each, own in ((top, others, values), (bottom, (others - mean) / std, (values - mean) / std)):
            lines = axes.plot(places, each.T, color="#9ec9e2", linewidth=0.6, marker="." * (len(values) < 3) or None)[
                :1
            ]
            lines = axes.plot(places, own, ".", color="black", markersize=size) + lines
        if values.min() > 0 and others.min() > 0 and values.max() > _DECADES * values.min():
            top.set_yscale("log")
        top.set(ylabel="value" * (column == 0), title=plain("" if part.name is None else str(part.name)))
        top.tick_params(labelbottom=False)
        bottom.set(ylabel="from their mean (σ)" * (column == 0))
        if (
            part.has_names
            and len(part.shape) == 1
            and len(places) <= _MOST_NAMED
            and not (places % 1).any()
            and not part.complex
        ):
            bottom.set_xticks(
                places, [plain(str((part.columns or ())[int(at)])) for at in places], rotation=45, ha="right"
            )
        else:
            bottom.set(xlabel="its count, and quantiles of each column" if part.varies else "place in the data")
            bottom.locator_params("x", integer=True)
    figure.legend(
        lines,
        ["observed", f"{len(simulated)} simulations"][: len(lines)],
        loc="outside upper right",
        ncols=2,
        frameon=False,
    )
    return figure
