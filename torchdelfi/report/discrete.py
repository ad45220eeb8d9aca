"""Discrete parameters in a triangle plot: bars on its diagonal, and a band for each value elsewhere."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from matplotlib.ticker import FixedLocator, FuncFormatter
from torch import Tensor

from torchdelfi.priors.prior import Prior
from torchdelfi.stats.coordinates import nearest_places
from torchdelfi.stats.moments import discrete_columns

_BAND = 0.6  # of the distance between two values
_MOST_LABELLED = 6  # values, beyond which ticks are thinned and the bars get no figures


@dataclass(frozen=True, eq=False)
class DiscreteAxes:
    """The values of each discrete column, by its place. They are drawn evenly spaced, at 0, 1, 2 and so on."""

    values: dict[int, Tensor]

    @classmethod
    def of(cls, sets: Sequence[Tensor], prior: Prior) -> "DiscreteAxes":
        """Find the discrete columns of some sets of samples. All categories of the `prior` are shown."""
        samples = torch.cat([rows.cpu() for rows in sets])
        seen = {int(place): samples[:, place] for place in discrete_columns(samples).nonzero()[:, 0]}
        return cls({place: column[~column.isnan()].unique() for place, column in seen.items()} | dict(prior.categories))

    def numbered(self, rows: Tensor) -> Tensor:
        """Replace each discrete value by its position."""
        rows = rows.cpu().clone()
        for place, values in self.values.items():
            rows[:, place] = rows[:, place] * 0 + nearest_places(values.cpu(), rows[:, place])
        return rows

    def spread(self, rows: Tensor) -> Tensor:
        """Spread numbered rows evenly over their bands, so that contours can be drawn."""
        rows, generator = rows.clone(), np.random.default_rng(0)
        for place in self.values:
            rows[:, place] += torch.from_numpy(_BAND * (generator.random(len(rows)) - 0.5))
        return rows

    def bounding(self, prior: Prior) -> Prior:
        """Return a prior that names the columns, and bounds the discrete ones by their outermost bands."""
        if not self.values:
            return prior
        low, high = prior.low.clone(), prior.high.clone()
        for place, values in self.values.items():
            low[place], high[place] = -0.5, len(values) - 0.5
        centre = (low.nan_to_num(neginf=0.0) + high.nan_to_num(posinf=0.0)).clamp(low, high)
        widths = (high - low).nan_to_num(posinf=1.0).maximum(centre.abs())
        box = Prior.truncated_gaussian(centre, widths.square().diag(), low, high, names=prior.names)
        return Prior(box, labels=prior.labels, periodic=prior.periodic)

    def draw(self, panels: Any, places: Sequence[int], sets: Sequence[Tensor], colours: Sequence[str]) -> None:
        """Put bars in the diagonal `panels` of the discrete columns among `places`, and label their axes by value."""
        for position, place in enumerate(places):
            if (values := self.values.get(place)) is None:
                continue
            _bars(panels[position, position], [rows[:, place] for rows in sets], len(values), colours)
            ticks = FixedLocator(range(len(values)), _MOST_LABELLED)
            labels = FuncFormatter(lambda tick, _, own=values: f"{float(own[round(tick)]):g}")
            axes = [each.xaxis for each in panels[position:, position]]
            for axis in (*axes, *(each.yaxis for each in panels[position, :position])):
                axis.set(major_locator=ticks, major_formatter=labels)
            panels[position, position].set_xlim(-0.5, len(values) - 0.5)
            for each in panels[position, :position]:
                each.set_ylim(-0.5, len(values) - 0.5)


def _bars(axes: Any, columns: Sequence[Tensor], count: int, colours: Sequence[str]) -> None:
    for line in list(axes.lines):
        if len(line.get_xdata()) > 2:  # a smoothed density, and no marker
            line.remove()
    width, top = _BAND / len(columns), 0.0
    for number, (column, colour) in enumerate(zip(columns, colours, strict=True)):
        shares = np.bincount(column[~column.isnan()].long().numpy(), minlength=count) / len(column)
        bars = axes.bar(np.arange(count) + (number + 0.5) * width - _BAND / 2, shares, width, color=colour)
        if count * len(columns) <= _MOST_LABELLED:
            axes.bar_label(bars, [f"{100 * share:.{int(not 0.1 < share < 0.9)}f}%" for share in shares], fontsize=8)
        top = max(top, shares.max())
    axes.set_ylim(0, 1.2 * top)
