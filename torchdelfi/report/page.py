"""report.html: one self-contained page for a run."""

import base64
import re
from pathlib import Path
from typing import Any

import jinja2

from torchdelfi.core.display import rounded
from torchdelfi.io.chains import label
from torchdelfi.model import Model
from torchdelfi.posterior.posterior import Estimate
from torchdelfi.report import plots

_READING = {
    "lost calls": "Calls that crashed or ran out of time are left out. That is harmless unless they gather here.",
    "extrapolation": "The distance from the observed summaries to the nearest simulated ones, against its usual size.",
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
    "halves": "Two halves differ by about four times the error of the whole.",
    "compression": "Lost information widens the posterior, but does not bias it.",
}


def _embedded(image: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(image).decode()


def _latex(model: Model, summary: dict[str, Any]) -> str:
    rows = []
    for name, values in summary["parameters"].items():
        value = re.sub(r"e(-?\d+)$", r" \\times 10^{\1}", rounded(values["mean"], values["std"])).replace("±", r"\pm")
        rows.append(f"${label(model.prior, name)}$ & ${value}$ \\\\")
    return "\n".join(
        [r"\begin{tabular}{lc}", r"Parameter & Mean and standard deviation \\", r"\hline", *rows, r"\end{tabular}"]
    )


def _interval(values: dict[str, float], level: int) -> str:
    ends = (rounded(values[f"{end}_{level}"], values["std"]) for end in ("low", "high"))
    return " to ".join(re.sub(r" ± [\d.]+|[()]", "", end) for end in ends)


def render(title: str, model: Model, summary: dict[str, Any], triangle: bytes) -> str:
    """`summary` is the content of summary.json, and `triangle` a PNG."""
    findings = []
    for finding in summary["diagnostics"]:
        values, image = finding["values"], None
        if "levels" in values:
            image = _embedded(plots.png(plots.calibration_curves(values["levels"], values["band"])))
        if "parameters" in values:
            image = _embedded(plots.png(plots.recovery(values["parameters"], model.prior)))
        findings.append(finding | {"reading": _READING[finding["name"]], "image": image})
    curves = model.likelihood.curves
    rows = [
        (name, rounded(values["mean"], values["std"]), _interval(values, 68), _interval(values, 95))
        for name, values in summary["parameters"].items()
    ]
    provenance = [*model.describe(), ("seed", str(model.record.seed)), *model.record.versions.items()]
    provenance += [(f"seconds: {stage}", f"{seconds:.1f}") for stage, seconds in summary["timings"].items()]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string((Path(__file__).parent / "page.html").read_text("utf-8")).render(
        title=title,
        warnings=summary["warnings"],
        notes=summary["notes"],
        checked=any(finding["name"] == "calibration" for finding in findings),
        rows=rows,
        evidence=Estimate(summary["log_evidence"]["value"], summary["log_evidence"]["error"]),
        latex=_latex(model, summary),
        triangle=_embedded(triangle),
        findings=findings,
        curves=_embedded(plots.png(plots.training_curves(curves))) if curves else None,
        provenance=provenance,
    )
