"""Figures, drawn without leaving any open in pyplot or changing the global style."""

import io
import textwrap
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib import rc_context
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter
from torch import Tensor

from torchdelfi.core.tensors import quantile
from torchdelfi.io.atomic import write_atomically
from torchdelfi.io.chains import as_getdist, label, quiet
from torchdelfi.priors.prior import Prior

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7F3C8D", "#777777", "#8C510A")
EXACT = "exact"
_MOST_PARAMETERS = 12  # in one figure, beyond which no panel can be read
_MOST_MARKED = 100  # values that each get a large dot
_DECADES = 100  # a ratio of values that calls for a logarithmic axis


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


def png(figure: Figure, dpi: int = 120) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        warnings.filterwarnings("ignore", module="getdist")
        figure.savefig(buffer, format="png", dpi=dpi, bbox_inches="tight")
    return buffer.getvalue()


def save(figure: Figure, path: Path) -> None:
    write_atomically(path, png(figure))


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


def _in_decades(samples: Mapping[str, Tensor], prior: Prior) -> tuple[Mapping[str, Tensor], Prior]:
    """Take the logarithm of each positive parameter whose prior spans decades, if the first samples are wide too."""
    first, wide = next(iter(samples.values())).cpu(), prior.low > 0
    for rows, factor in ((prior.sample((1000,), seed=0), 30), (first, 4)):
        wide &= quantile(rows, 0.9) > factor * quantile(rows, 0.1)
    if not wide.any():
        return samples, prior

    def shown(values: Tensor) -> Tensor:
        return torch.where(wide, values.cpu().log10(), values.cpu())

    labels = {
        name: r"\log_{10} " * int(is_wide) + label(prior, name) for name, is_wide in zip(prior.names, wide, strict=True)
    }
    moments = shown(first).mean(0), torch.diag(shown(first).var(0))
    bounded = Prior.truncated_gaussian(*moments, shown(prior.low), shown(prior.high), names=prior.names)
    return {name: shown(rows) for name, rows in samples.items()}, Prior(bounded, labels=labels)


def triangle(samples: Mapping[str, Tensor], prior: Prior, caption: str | None = None) -> Figure:
    """68% and 95% contours of the first 12 parameters. The first set is filled, and an exact one is dashed."""
    (samples, prior), shown = _in_decades(samples, _drawable(prior)), min(len(prior), _MOST_PARAMETERS)
    # Repeated rows would spoil the smoothing, so they become weights.
    distinct = (rows.unique(dim=0, return_counts=True) for rows in samples.values())
    chains = [as_getdist(rows, prior, counts) for rows, counts in distinct]
    colours = ["black" if name.startswith(EXACT) else COLOURS[i % len(COLOURS)] for i, name in enumerate(samples)]
    styles = ["--" if name.startswith(EXACT) else "-" for name in samples]
    with _plotter(max(4.5, 1.5 * shown)) as plotter:
        plotter.triangle_plot(
            chains,
            chains[0].getParamNames().list()[:shown],
            filled=[i == 0 for i in range(len(chains))],
            contour_colors=colours,
            contour_ls=styles,
            contour_lws=[1.2] * len(chains),
            legend_labels=[plain(name) for name in samples] if len(chains) > 1 else [],
            legend_loc="upper right",
        )
        add_caption(plotter.fig, caption)
        FigureCanvasAgg(plotter.fig)
    return plotter.fig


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


def among_simulations(observed: Tensor, simulated: Tensor) -> Figure:
    """The values of an observation over those of some simulations, and its distance from their mean."""
    values, others = observed.numpy(), simulated.numpy()
    figure = new_figure(8, 4.6)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    mean, std = others.mean(0), others.std(0, ddof=1)
    std, is_short = np.where(std > 0, std, np.inf), len(values) <= _MOST_MARKED
    for axes, rows, observation in ((top, others, values), (bottom, (others - mean) / std, (values - mean) / std)):
        lines = axes.plot(rows.T, color="#9ec9e2", linewidth=0.6, marker="." * (len(values) < 3) or None)
        (line,) = axes.plot(observation, ".", color="black", markersize=6 if is_short else 2)
    if values.min() > 0 and others.min() > 0 and values.max() > _DECADES * values.min():
        top.set_yscale("log")
    top.set(ylabel="value")
    bottom.set(xlabel="place in the data", ylabel="from their mean (σ)")
    bottom.locator_params("x", integer=True)
    figure.legend(
        [line, lines[0]], ["observed", f"{len(others)} simulations"], loc="outside upper right", ncols=2, frameon=False
    )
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
        axes.set_title(f"bias {recovered['bias']:+.2f} σ, scatter {recovered['rms']:.2f} σ", fontsize=9)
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


def calibration_curves(levels: Mapping[str, Sequence[float]], band: float) -> Figure:
    """Each empirical distribution function less the uniform one."""
    figure = new_figure(7, 3)
    axes, grid = figure.subplots(), np.linspace(0, 1, 201)
    axes.axhspan(-band, band, color="#e5e5e5", label="95% band")
    axes.axhline(0, color="#777777", linewidth=0.8)
    for i, (name, values) in enumerate(levels.items()):
        excess = np.searchsorted(np.sort(values), grid) / len(values) - grid
        axes.plot(grid, excess, color=COLOURS[i % len(COLOURS)], label=plain(name) if i < _MOST_PARAMETERS else None)
    axes.set(xlabel="claimed probability", ylabel="found − claimed", xlim=(0, 1))
    axes.margins(y=0.2)
    figure.legend(loc="outside right upper", frameon=False, fontsize=9)
    return figure
