"""The figure and the page of a comparison of models, from its summary."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure

from torchdelfi.core.display import bayes_factor_text, percent
from torchdelfi.report import page, plots

COLUMNS = "model", "probability", "ln B over the likeliest"
READING = "A difference in ln B below 1 is inconclusive, and one above 5 is strong."
_SCALE = {1.0: "weak", 2.5: "moderate", 5.0: "strong"}  # Jeffreys' scale, as Trotta (2008) has it


def _ranked(summary: Mapping[str, Any]) -> list[str]:
    return sorted(summary["models"], key=summary["models"].get, reverse=True)


def table(summary: Mapping[str, Any]) -> list[tuple[str, str, str]]:
    """Return the rows of `COLUMNS`, with the likeliest model first. A blind summary keeps the order that it has."""
    if summary.get("blind"):
        return [(name, "hidden", "hidden") for name in summary["models"]]
    best, *others = _ranked(summary)
    factors = {best: "0"} | {name: bayes_factor_text(summary["log_bayes_factors"][name][best]) for name in others}
    return [(name, percent(summary["models"][name]), text) for name, text in factors.items()]


def comparison_figure(summary: Mapping[str, Any]) -> Figure:
    """Each model's Bayes factor over the likeliest, and the reliability of such probabilities on simulations."""
    curves = [each["values"]["reliability"] for each in summary["diagnostics"] if "reliability" in each["values"]]
    figure = plots.new_figure(4.6 * (1 + bool(curves)), 3.8)
    axes, *others = figure.subplots(1, 1 + bool(curves), squeeze=False)[0]
    for check, own in zip(others, curves, strict=True):
        plots.draw_reliability(check, own)
        check.set_title("held-out simulations", fontsize=10)
    if summary.get("blind"):
        axes.set_axis_off()
        axes.text(0.5, 0.5, "The Bayes factors are hidden.", ha="center")
    else:
        _draw_factors(axes, summary)
    return figure


def _draw_factors(axes: Any, summary: Mapping[str, Any]) -> None:
    best, *others = _ranked(summary)
    axes.plot(0, 0, "o", color=plots.COLOURS[0])
    for row, name in enumerate(others, 1):
        factor = summary["log_bayes_factors"][name][best]
        if factor["bound"] is None:
            axes.errorbar(factor["value"], row, xerr=factor["error"], fmt="o", color=plots.COLOURS[0])
        else:
            axes.errorbar(factor["bound"], row, xerr=1.0, xuplims=True, fmt="|", color=plots.COLOURS[0])
    for level, word in _SCALE.items():
        axes.axvline(-level, color="#bbbbbb", linewidth=0.8, zorder=0)
        axes.text(-level, -0.55, f"{word} ", rotation=90, ha="right", va="top", fontsize=8, color="#666666")
    axes.set_yticks(range(len(others) + 1), [plots.plain(f"{name}\n{share}") for name, share, _ in table(summary)])
    axes.set(xlabel=plots.plain(f"ln B over {best}"), ylim=(len(others) + 0.5, -0.6))
    axes.set_xlim(min(axes.get_xlim()[0], -6), max(axes.get_xlim()[1], 0.5))


def render(title: str, summary: Mapping[str, Any], image: bytes) -> str:
    """Return report.html, around the `image` of `comparison_figure`."""
    return page.template("evidence.html").render(
        title=title,
        columns=COLUMNS,
        rows=table(summary),
        reading=READING,
        image=page.embedded(image),
        findings=page.explained(summary["diagnostics"], {}),
        **{key: summary[key] for key in ("warnings", "notes", "runs")},
    )
