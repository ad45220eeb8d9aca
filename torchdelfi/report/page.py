"""report.html: one self-contained page for a run."""

import base64
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from torchdelfi.checks.panels import panels_of_overview
from torchdelfi.core.display import as_latex, constraint_text, latex_number, parameter_texts, plain_value
from torchdelfi.data.dataset import Data
from torchdelfi.features.overview import Overview
from torchdelfi.io.chains import label
from torchdelfi.posterior.posterior import Estimate, Posterior
from torchdelfi.priors.prior import Prior
from torchdelfi.report import plots
from torchdelfi.report.bands import against_draws, derived_band
from torchdelfi.report.maps import observed_maps
from torchdelfi.validation.predictive import panels

FURTHER_NOTE = "<!-- a further note -->"  # its place in the page
BAND = "band_"  # begins the file's name of each derived vector's plot
FIGURES = {"among": "among_simulations.png", "maps": "maps.png"} | {
    name: f"{name.replace(' ', '_')}.png"
    for name in ("calibration", "coverage", "coverage by known quantities", "test set", "predictions", "probabilities")
}

_READING = {
    "error": "The Kullback-Leibler divergence from the exact posterior, usually right to a factor of three. A mean "
    "that is off by half a sigma costs 0.125 nats.",
    "lost calls": "Calls that crashed or ran out of time are left out. That is harmless unless they gather here.",
    "extrapolation": "The distance from the observed summaries to the nearest simulated ones, against its usual size.",
    "known quantities": "The likelihood is learned only for error bars and gaps like those that were simulated.",
    "coverage by known quantities": "Each point should lie on the line, within about two of its error bars.",
    "nuisances": "Each experiment was averaged over its own nuisances, so none can learn them from another.",
    "fit to the summaries": "A small p means that no allowed parameters give summaries like those observed.",
    "fit to the raw data": "Compression hides most misfits, so the discarded part of the data is tested on its own.",
    "valid region": "The likelihood is learned only where simulations were run.",
    "sampler": "Thousands of effective draws make the noise in the samples and the evidence negligible.",
    "test set": "Points should follow the line within their bars. The gain is the mean of ln(posterior / prior) at "
    "the truths, so of two choices of summary the one with more gain tells more.",
    "calibration": "Curves should keep mostly within the band. A hump is a bias; an S shape is a wrong width.",
    "coverage": "The same test for all parameters at once, by distances to random points (TARP).",
    "probabilities": "Each point should lie on the line, within about two of its error bars: what is given 90% "
    "should be true nine times in ten.",
    "error of ln B": "One standard error, from the fits, their calibration, compression and the posteriors.",
    "tension": "Below 2 sigma the experiments agree. A positive ln R says the same, but grows with the prior's width.",
    "names": "Experiments are joined by the exact names of their parameters.",
    "predictions": "The simulator was run at samples of the posterior. The black dots should scatter as the bands do.",
    "effective samples": "Each object's likelihood is summed over weighted draws, and their two halves should agree.",
    "objects": "Each object has the quick checks of its own. About one sound object in a thousand is flagged.",
    "halves": "Two halves differ by about four times the error of the whole.",
    "compression": "Lost information widens the posterior, but does not bias it.",
}


def template(name: str) -> jinja2.Template:
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.get_template(name)


def explained(findings: list[dict[str, Any]], images: dict[str, str | None]) -> list[dict[str, Any]]:
    """Add to each finding how to read it, and any image that has its name."""
    return [each | {"reading": _READING[each["name"]], "image": images.get(each["name"])} for each in findings]


def embedded(image: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(image).decode()


def latex(columns: Prior, summary: dict[str, Any]) -> str:
    cells = [
        [f"${label(columns, name)}$", *map(latex_number, (mean, *limits))] for name, mean, _, *limits in _rows(summary)
    ]
    return as_latex(["Parameter", "Mean and standard deviation", r"68\% limits", r"95\% limits"], cells)


def _rows(summary: dict[str, Any]) -> list[list[str]]:
    """Return the table of constraints, in which a discrete parameter has its probabilities in place of its mean."""
    rows = [
        _row(name, values) if values else [name, "hidden", "–", "hidden", "hidden"]
        for name, values in summary["parameters"].items()
    ]
    texts = parameter_texts(summary)
    return [
        [name, texts[name] if name in summary.get("probabilities", ()) else mean, *rest] for name, mean, *rest in rows
    ]


def _row(name: str, values: dict[str, float]) -> list[str]:
    """Where the posterior runs into a bound, its limits are one-sided. A figure that is lacking gets a dash."""
    text = {key: plain_value(value, values["std"]) for key, value in values.items()}

    def limits(level: int) -> str:
        for side, sign in (("upper", "<"), ("lower", ">")):
            if f"{side}_{level}" in text:
                return f"{sign} {text[f'{side}_{level}']}"
        return f"{text[f'low_{level}']} to {text[f'high_{level}']}" if "mean" in text else "hidden"

    plain = constraint_text({key: values[key] for key in ("mean", "std") if key in values})
    return [name, plain, text.get("most_probable", "–"), limits(68), limits(95)]


def _plot_of(finding: dict[str, Any], prior: Prior) -> Figure | None:
    values = finding["values"]
    if "levels" in values:
        flagged = values.get("worst", next(iter(values["levels"]))) if finding["passed"] is False else None
        return plots.calibration_curves(values["levels"], flagged)
    if "reliability" in values:
        return plots.reliability(values["reliability"])
    if values.get("parameters"):
        return plots.recovery(values["parameters"], prior)
    return plots.binned_coverage(values["bins"], values["claimed"]) if "bins" in values else None


def figures(
    posterior: Posterior, summary: dict[str, Any], axis: Any = None, draws: Data | None = None
) -> dict[str, bytes]:
    """All but the triangle plot and the bands, by the names of their files.

    `summary` is the content of summary.json. `axis` and the predictive `draws` are as in `Posterior.plot_predictive`.
    """
    prior, model = plots.as_offsets(posterior.prior) if summary.get("blind") else posterior.prior, posterior.model
    found = {finding["name"]: _plot_of(finding, prior) for finding in summary["diagnostics"]}
    if model is not None:
        found["maps"], kept = observed_maps(model.compressor, posterior.data), model.check_data.neighbours
        if kept is not None and len(kept.theta) > 1 and isinstance(kept.overview, Overview):
            observed, simulated = kept.beside(posterior)
            if shown := panels_of_overview(observed.numpy(), simulated.numpy(), kept.overview, axis):
                found["among"] = against_draws(shown)
        if draws is not None:
            found["predictions"] = against_draws(panels(posterior, draws, axis))
    return {FIGURES[name]: plots.png(figure) for name, figure in found.items() if figure is not None}


def band_figures(summary: dict[str, Any], axis: Any) -> dict[str, bytes]:
    """The plot of each derived vector, by the name of its file. A dict `axis` may have an entry for its name."""
    bands, axes = summary.get("bands", {}).items(), axis if isinstance(axis, dict) else {}
    found = (
        derived_band(name, {key: np.array(each) for key, each in own.items()}, axes.get(name)) for name, own in bands
    )
    return {f"{BAND}{number}.png": plots.png(figure) for number, figure in enumerate(found, 1)}


def render(
    title: str,
    posterior: Posterior,
    summary: dict[str, Any],
    images: dict[str, bytes],
    provenance: list[tuple[str, str]],
) -> str:
    """`images` are the `figures`, the `band_figures` and posterior.png."""
    shown = {name: embedded(images[file]) if file in images else None for name, file in FIGURES.items()}
    timings = [(f"seconds: {stage}", f"{seconds:.1f}") for stage, seconds in summary["timings"].items()]
    return template("page.html").render(
        title=title,
        warnings=summary["warnings"],
        error=next((each for each in summary["diagnostics"] if each["name"] == "error"), None),
        notes=summary["notes"],
        checked=posterior.model is None or any(finding["name"] == "calibration" for finding in summary["diagnostics"]),
        rows=_rows(summary),
        evidence=Estimate(summary["log_evidence"]["value"], summary["log_evidence"]["error"]),
        latex=latex(posterior.columns(), summary),
        triangle=embedded(images["posterior.png"]),
        among=shown["among"],
        maps=shown["maps"],
        bands=[embedded(image) for name, image in images.items() if name.startswith(BAND)],
        findings=explained(summary["diagnostics"], shown),
        provenance=provenance + timings,
    )
