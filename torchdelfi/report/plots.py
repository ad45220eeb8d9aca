"""Figures, drawn without leaving any open in pyplot or changing the global style."""

import io
import math
import textwrap
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from matplotlib import rc_context
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter
from scipy import stats
from torch import Tensor
from torch.distributions import Normal

from torchdelfi.core import display
from torchdelfi.core.tensors import CPU, as_vector
from torchdelfi.io.chains import as_getdist, chain_names, label, quiet
from torchdelfi.priors.prior import Prior
from torchdelfi.report.discrete import DiscreteAxes
from torchdelfi.stats.moments import discrete_columns, quantile
from torchdelfi.storage.atomic import write_atomically

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7F3C8D", "#777777", "#8C510A")
EXACT = "exact"
_MOST_PARAMETERS = 12  # in one figure, beyond which no panel can be read


def new_figure(width: float, height: float) -> Figure:
    figure = Figure(figsize=(width, height), layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def plain(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def add_caption(figure: Figure, caption: str | None) -> None:
    if caption:
        lines = "\n".join(textwrap.wrap(caption, int(15 * figure.get_figwidth())))
        figure.text(0.5, -0.01, plain(lines), ha="center", va="top", fontsize=9, color="#444444")


def png(figure: Figure, dpi: int = 120, format: str = "png") -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        warnings.filterwarnings("ignore", module="getdist")
        figure.savefig(buffer, format=format, dpi=dpi, bbox_inches="tight")
    return buffer.getvalue()


def save(figure: Figure, path: Path) -> None:
    write_atomically(path, png(figure, format=path.suffix[1:] or "png"))


@contextmanager
def _plotter(width: float) -> Iterator[Any]:
    with quiet(), rc_context(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from getdist import plots
        from matplotlib import pyplot

        plotter = plots.get_subplot_plotter(width_inch=width)
        plotter.settings.scaling = False
        plotter.settings.axes_labelsize, plotter.settings.legend_fontsize, plotter.settings.axes_fontsize = 13, 12, 9
        plotter.settings.figure_legend_frame = False
        try:
            yield plotter
        finally:
            if plotter.fig is not None:
                pyplot.close(plotter.fig)


def _drawable(prior: Prior) -> Prior:
    """The prior without the labels that matplotlib cannot typeset."""
    labels: dict[str, str] = {}
    for name in prior.names:
        for text in (label(prior, name), label(Prior(prior, prior.names), name), rf"\theta_{{{len(labels) + 1}}}"):
            try:
                MathTextParser("path").parse(f"${text}$")
            except ValueError:
                continue
            labels[name] = text
            break
    return Prior(prior, prior.names, labels)


def _in_decades(samples: list[Tensor], prior: Prior, exempt: list[int]) -> tuple[list[Tensor], Prior]:
    """Take the logarithm of each positive parameter whose prior spans decades, if the first samples are wide too."""
    first, wide = samples[0].cpu(), prior.low > 0
    wide[exempt] = False
    for rows, factor in ((prior.sample((1000,), seed=0), 30), (first, 4)):
        wide &= quantile(rows, 0.9) > factor * quantile(rows, 0.1)
    if not wide.any():
        return samples, prior

    def shown(values: Tensor) -> Tensor:
        return torch.where(wide, values.cpu().log10(), values.cpu())

    labels = {
        name: r"\log_{10} " * int(is_wide) + label(prior, name) for name, is_wide in zip(prior.names, wide, strict=True)
    }
    moments = shown(first).mean(0).nan_to_num(), torch.diag(shown(first).var(0).nan_to_num(1.0))
    bounded = Prior.truncated_gaussian(*moments, shown(prior.low), shown(prior.high), names=prior.names)
    return list(map(shown, samples)), Prior(bounded, labels=labels)


def as_offsets(prior: Prior) -> Prior:
    """For parameters that are counted from a hidden origin, which a bound would give away."""
    labels = {name: rf"\Delta {label(prior, name)}" for name in prior.names}
    return Prior(dict.fromkeys(prior.names, Normal(0.0, 1.0)), labels=labels)


def _chain(rows: Tensor, prior: Prior, places: Sequence[int]) -> Any:
    """Of those of some columns that it has. Repeated rows would spoil the smoothing, so they become weights."""
    places = [place for place in places if not rows[0, place].isnan()]
    names, safe = tuple(prior.names[place] for place in places), chain_names(prior)
    labels = {safe[place]: label(prior, name) for place, name in zip(places, names, strict=True)}
    periodic = tuple(safe[place] for place in places if prior.names[place] in prior.periodic)
    columns: Any = SimpleNamespace(
        names=tuple(labels), labels=labels, low=prior.low[places], high=prior.high[places], periodic=periodic
    )
    distinct, counts = rows[:, places].unique(dim=0, return_counts=True)
    return as_getdist(distinct, columns, counts)


def triangle(
    samples: Mapping[str, Tensor],
    prior: Prior,
    caption: str | None = None,
    parameters: Sequence[str] | None = None,
    truths: Mapping[str, float] | None = None,
) -> Figure:
    """68% and 95% contours, by default of the first 12 parameters. The first set is filled, and an exact one is dashed.

    A set has NaN for a parameter that it lacks.
    """
    parameters = [parameters] if isinstance(parameters, str) else parameters
    places = prior.index(list(dict.fromkeys(parameters or prior.names[:_MOST_PARAMETERS])))
    marks = torch.full_like(prior.low, torch.nan)
    if truths:
        marks[prior.index(list(truths))] = as_vector(list(truths.values()), "the truths", len(truths), CPU)
    discrete = DiscreteAxes.of(list(samples.values()), prior)
    sets, prior = _in_decades([*samples.values(), marks[None]], _drawable(prior), list(discrete.values))
    sets, prior = list(map(discrete.numbered, sets)), discrete.bounding(prior)
    shown = {name: rows for name, rows in zip(samples, sets, strict=False) if not rows[0, places].isnan().all()}
    chains, names = [_chain(discrete.spread(rows), prior, places) for rows in shown.values()], chain_names(prior)
    colours = ["black" if name.startswith(EXACT) else COLOURS[i % len(COLOURS)] for i, name in enumerate(shown)]
    with _plotter(max(4.5, 1.5 * len(places))) as plotter:
        plotter.triangle_plot(
            chains,
            [names[place] for place in places],
            filled=[i == 0 for i in range(len(chains))],
            contour_colors=colours,
            contour_ls=["--" if name.startswith(EXACT) else "-" for name in shown],
            contour_lws=[1.2] * len(chains),
            legend_labels=[plain(name) for name in shown] if len(samples) > 1 else [],
            legend_loc="upper right",
            markers={name: mark for name, mark in zip(names, sets[-1][0].tolist(), strict=True) if math.isfinite(mark)},
            marker_args={"lw": 1.0, "color": "#444444"},
        )
        discrete.draw(plotter.subplots, places, list(shown.values()), colours)
        add_caption(plotter.fig, caption)
        FigureCanvasAgg(plotter.fig)
    return plotter.fig


def blind_triangle(samples: Mapping[str, Tensor], prior: Prior, caption: str | None) -> Figure:
    """The triangle plot about the mean of the first set. It lacks the discrete parameters, which no offset hides."""
    first = next(iter(samples.values()))
    if not (shown := [name for name, hidden in zip(prior.names, discrete_columns(first), strict=True) if not hidden]):
        figure = new_figure(4.5, 0.6)
        figure.text(0.5, 0.5, "The discrete parameters of a blind run are not shown.", ha="center")
        return figure
    offsets = {name: rows - first.mean(0) for name, rows in samples.items()}
    return triangle(offsets, as_offsets(prior), caption, shown[:_MOST_PARAMETERS])


def accuracy(results: Sequence[Mapping[str, Any]], caption: str | None) -> Figure:
    """Each method's measures against its number of simulations."""
    figure = new_figure(10, 3.8)
    titles = {
        "c2st": "C2ST (0.5 is perfect)",
        "shift": "largest shift of a mean (σ)",
        "width": "largest error of a width",
    }
    for axes, (key, title) in zip(figure.subplots(1, 3), titles.items(), strict=True):
        for i, method in enumerate(dict.fromkeys(result["method"] for result in results)):
            points = [(r["simulations"], r[key]) for r in results if r["method"] == method and key in r]
            style = {"color": COLOURS[i % len(COLOURS)], "marker": "osD^v<>pX"[i % 9], "markersize": 4}
            axes.plot(*np.reshape(points, (-1, 2)).T, label=method if key == "c2st" else None, **style)
        axes.set(xscale="log", yscale="linear" if key == "c2st" else "log", xlabel="simulations", ylabel=title)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.xaxis.set(major_formatter=EngFormatter(sep=""), minor_formatter=NullFormatter())
        axes.tick_params("x", labelrotation=45)
    figure.legend(loc="outside upper center", ncols=len(COLOURS), columnspacing=1, frameon=False, fontsize=9)
    add_caption(figure, caption)
    return figure


def recovery(parameters: Mapping[str, Mapping[str, Any]], prior: Prior) -> Figure:
    """Posterior means and standard deviations against the truths, with a panel for each parameter."""
    names, labels = list(parameters)[:_MOST_PARAMETERS], _drawable(prior).labels
    columns = min(3, len(names))
    rows = -(-len(names) // columns)
    figure = new_figure(2.8 * columns, 2.7 * rows)
    style: dict[str, Any] = {"color": COLOURS[0], "ecolor": "#9ec9e2", "markersize": 2.5, "elinewidth": 0.6}
    for place, name in enumerate(names):
        recovered, axes = parameters[name], figure.add_subplot(rows, columns, place + 1)
        axes.errorbar(recovered["truth"], recovered["mean"], recovered["std"], fmt="o", **style)
        axes.plot(*[[min(recovered["truth"]), max(recovered["truth"])]] * 2, color="black", linewidth=1, zorder=3)
        axes.set(xlabel=f"true ${labels[name]}$", ylabel="posterior mean" * (place % columns == 0))
        axes.set_title(
            f"bias {display.figure(recovered['bias'], 2, '+')} σ, scatter {display.figure(recovered['rms'], 2)} σ",
            fontsize=9,
        )
    return figure


def binned_coverage(bins: Mapping[str, Mapping[str, Sequence[float]]], claimed: float) -> Figure:
    """The share of the truths within their intervals, with a panel for each known quantity."""
    columns = min(3, len(bins))
    rows = -(-len(bins) // columns)
    figure = new_figure(0.6 + 2.6 * columns, 2.3 * rows)
    reach = max(abs(np.subtract(own["coverage"], claimed)).max() + max(own["error"]) for own in bins.values())
    for place, (name, own) in enumerate(bins.items()):
        axes = figure.add_subplot(rows, columns, place + 1)
        axes.axhline(claimed, color="black", linewidth=1)
        axes.errorbar(range(len(own["median"])), own["coverage"], own["error"], fmt="o", color=COLOURS[0])
        axes.set_xticks(range(len(own["median"])), [f"{value:.3g}" for value in own["median"]])
        axes.set(xlabel=plain(name), ylabel=f"in the {claimed:.0%} interval" * (place % columns == 0))
        axes.set(xlim=(-0.5, len(own["median"]) - 0.5), ylim=claimed + max(0.15, 1.1 * reach) * np.array([-1, 1]))
    return figure


def reliability(curves: Mapping[str, Sequence[Mapping[str, float]]]) -> Figure:
    """How often the alternatives of each stated probability were the true ones."""
    figure = new_figure(4.4, 4.2)
    draw_reliability(figure.subplots(), curves)
    return figure


def draw_reliability(axes: Any, curves: Mapping[str, Sequence[Mapping[str, float]]]) -> None:
    """Draw a reliability diagram, with Jeffreys' 68% interval for the share in each bin."""
    axes.plot([0, 1], [0, 1], color="black", linewidth=1)
    for i, (name, bins) in enumerate(curves.items()):
        stated, found, count = (np.array([each[key] for each in bins]) for key in ("stated", "found", "count"))
        ends = np.array(stats.beta.interval(0.68, count * found + 0.5, count * (1 - found) + 0.5))
        style: dict[str, Any] = {"fmt": "o", "markersize": 4, "color": COLOURS[i % len(COLOURS)], "label": plain(name)}
        axes.errorbar(stated, found, np.abs(ends - found), **style)
    axes.set(xlabel="stated probability", ylabel="share that was true", xlim=(-0.03, 1.03), ylim=(-0.03, 1.03))
    if len(curves) > 1:
        axes.legend(frameon=False, fontsize=9)


def calibration_curves(levels: Mapping[str, Sequence[float]], flagged: str | None = None) -> Figure:
    """Each empirical distribution function less the uniform one, within the binomial band of each point."""
    figure = new_figure(7, 3)
    axes, grid, size = figure.subplots(), np.linspace(0, 1, 201), len(next(iter(levels.values())))
    low, high = (stats.binom.ppf(level, size, grid[1:-1]) / size - grid[1:-1] for level in (0.025, 0.975))
    axes.fill_between(grid[1:-1], low, high, color="#e5e5e5", label="95% at each point")
    axes.axhline(0, color="#777777", linewidth=0.8)
    for i, (name, values) in enumerate(levels.items()):
        excess = np.searchsorted(np.sort(values), grid) / len(values) - grid
        style: dict[str, Any] = {"color": COLOURS[i % len(COLOURS)], "linewidth": 1.0, "alpha": 0.5 if flagged else 1}
        style = {"color": "black", "linewidth": 2.2, "zorder": 3} if name == flagged else style
        text = f"{name} (flagged)" if name == flagged else name if i < _MOST_PARAMETERS else ""
        axes.plot(grid, excess, label=plain(text), **style)
    axes.set(xlabel="claimed probability", ylabel="found − claimed", xlim=(0, 1))
    axes.margins(y=0.2)
    figure.legend(loc="outside right upper", frameon=False, fontsize=9)
    return figure
