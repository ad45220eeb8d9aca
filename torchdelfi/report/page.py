"""report.html: one self-contained page for a run."""

import base64
import re
from pathlib import Path
from typing import Any

import jinja2

from torchdelfi.core.display import constraint_text, plain_value
from torchdelfi.io.chains import label
from torchdelfi.posterior.posterior import Estimate, Posterior
from torchdelfi.priors.prior import Prior
from torchdelfi.report import plots
from torchdelfi.report.maps import observed_maps

_READING = {
    "lost calls": "Calls that crashed or ran out of time are left out. That is harmless unless they gather here.",
    "extrapolation": "The distance from the observed summaries to the nearest simulated ones, against its usual size.",
    "known quantities": "The likelihood is learned only for error bars and gaps like those that were simulated.",
    "coverage by known quantities": "Each point should lie on the line, within about two of its error bars.",
    "nuisances": "Each experiment was averaged over its own nuisances, so none can learn them from another.",
    "fit to the summaries": "A small p means that no allowed parameters give summaries like those observed.",
    "fit to the raw data": "Compression hides most misfits, so the discarded part of the data is tested on its own.",
    "valid region": "The likelihood is learned only where simulations were run.",
    "spread of the fit": "The divergence between fits that are equally good. Half a sigma is 0.125 nats.",
    "learned compression": "Estimated from fits to halves of the simulations. It cannot see what no feature holds.",
    "sampler": "Thousands of effective draws make the noise in the samples and the evidence negligible.",
    "rounds": "A last round that still moves the posterior means that another would too.",
    "test set": "Points should follow the line within their bars. The gain is the mean of ln(posterior / prior) at "
    "the truths, so of two choices of summary the one with more gain tells more.",
    "calibration": "Curves should stay near the band. A hump is a bias; an S shape is a wrong width.",
    "coverage": "The same test for all parameters at once, by distances to random points (TARP).",
    "tension": "Below 2 sigma the experiments agree. A positive ln R says the same, but grows with the prior's width.",
    "names": "Experiments are joined by the exact names of their parameters.",
    "halves": "Two halves differ by about four times the error of the whole.",
    "compression": "Lost information widens the posterior, but does not bias it.",
}


def _embedded(image: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(image).decode()


def _latex(columns: Prior, summary: dict[str, Any]) -> str:
    rows = []
    for name, values in summary["parameters"].items():
        text = constraint_text(values).replace("±", r"\pm").replace("(95%)", r"\ (95\%)").replace(", ", r",\ ")
        text = re.sub(r"e(-?\d+)", r" \\times 10^{\1}", text)
        rows.append(f"${label(columns, name)}$ & ${text}$ \\\\")
    return "\n".join(
        [r"\begin{tabular}{lc}", r"Parameter & Mean and standard deviation \\", r"\hline", *rows, r"\end{tabular}"]
    )


def _row(name: str, values: dict[str, float]) -> list[str]:
    """Runs of format 1 have no most probable point."""
    text = {key: plain_value(value, values["std"]) for key, value in values.items()}
    intervals = [f"{text[f'low_{level}']} to {text[f'high_{level}']}" for level in (68, 95)]
    return [name, constraint_text(values), text.get("most_probable", "–"), *intervals]


def _with_plot(finding: dict[str, Any], prior: Prior) -> dict[str, Any]:
    values, figure = finding["values"], None
    if "levels" in values:
        figure = plots.calibration_curves(values["levels"], values["band"])
    if "parameters" in values:
        figure = plots.recovery(values["parameters"], prior)
    if "bins" in values:
        figure = plots.binned_coverage(values["bins"], values["claimed"])
    return finding | {"reading": _READING[finding["name"]], "image": figure and _embedded(plots.png(figure))}


def render(
    title: str, posterior: Posterior, summary: dict[str, Any], triangle: bytes, provenance: list[tuple[str, str]]
) -> str:
    """`summary` is the content of summary.json, and `triangle` a PNG."""
    neighbours, among = posterior.model and posterior.model.neighbours, None
    if neighbours is not None and len(neighbours.theta) > 1:
        among = _embedded(plots.png(plots.among_simulations(*neighbours.beside(posterior))))
    maps = posterior.model and observed_maps(posterior.model.compressor, posterior.data)
    timings = [(f"seconds: {stage}", f"{seconds:.1f}") for stage, seconds in summary["timings"].items()]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string((Path(__file__).parent / "page.html").read_text("utf-8")).render(
        title=title,
        warnings=summary["warnings"],
        notes=summary["notes"],
        checked=posterior.model is None or any(finding["name"] == "calibration" for finding in summary["diagnostics"]),
        rows=[_row(name, values) for name, values in summary["parameters"].items()],
        evidence=Estimate(summary["log_evidence"]["value"], summary["log_evidence"]["error"]),
        latex=_latex(posterior.prior, summary),
        triangle=_embedded(triangle),
        among=among,
        maps=maps and _embedded(plots.png(maps)),
        findings=[_with_plot(finding, posterior.prior) for finding in summary["diagnostics"]],
        provenance=provenance + timings,
    )
