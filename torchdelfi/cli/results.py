"""Writing the results into a run folder: the chain, the figures, the report and the summary, blind or not."""

import html
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from torch import Tensor

from torchdelfi.cli import blinding, folder
from torchdelfi.cli.predictions import Predictions
from torchdelfi.core.errors import InputError
from torchdelfi.io.chains import write_chain
from torchdelfi.posterior.posterior import Posterior
from torchdelfi.priors.recorded import USAGE, write_usage
from torchdelfi.report import page, plots
from torchdelfi.storage.atomic import write_atomically, write_json

CHAIN = 20_000  # samples in a run folder
_TRIANGLE, _REPORT, _TABLE = "posterior.png", "report.html", "constraints.tex"
_CHAIN_FILES = ("chain.txt", "chain.paramnames", "chain.ranges", USAGE)


@dataclass(frozen=True, eq=False)
class Results:
    """Each method returns the summary as it may be shown."""

    out: Path
    posterior: Posterior
    summary: dict[str, Any]
    predictions: Predictions = field(default_factory=Predictions)

    def write(
        self,
        blind: bool,
        samples: int = CHAIN,
        exact: Tensor | None = None,
        caveat: str | None = None,
        others: Callable[[Path], None] = lambda scratch: None,
    ) -> dict[str, Any]:
        """Write all files, or none. `others` writes further ones into a scratch folder."""
        with suppress(InputError):  # an earlier unblinding stays on record
            for time in folder.read_summary(self.out).get("unblinded", ()):
                _note_unblinding(self.summary, time)

        def posterior_files(scratch: Path, is_blind: bool) -> None:
            if not is_blind:
                self._chain(scratch, samples)
            self._triangle(scratch, is_blind, exact, caveat)

        return self._staged(blind, posterior_files, others)

    def update(self) -> dict[str, Any]:
        """The report and the summary, around the chain and the triangle plot that the folder has."""
        with blinding.true_results(self.out) as true:

            def posterior_files(scratch: Path, is_blind: bool) -> None:
                source = self.out if is_blind else true
                for name in (_TRIANGLE, *_CHAIN_FILES):
                    if (source / name).is_file():
                        shutil.copyfile(source / name, scratch / name)
                if not (scratch / _TRIANGLE).exists():
                    self._triangle(scratch, is_blind)

            return self._staged(true != self.out, posterior_files, lambda scratch: None)

    def _staged(
        self, blind: bool, posterior_files: Callable[[Path, bool], None], others: Callable[[Path], None]
    ) -> dict[str, Any]:
        summary = self.predictions.tested(self.posterior, self.summary)
        shown = blinding.blinded(summary) if blind else summary
        with folder.staged(self.out) as scratch:
            others(scratch)
            if blind:
                with tempfile.TemporaryDirectory() as true:
                    posterior_files(Path(true), False)
                    self._report(Path(true), summary)
                    blinding.seal(Path(true), scratch)
            posterior_files(scratch, blind)
            self._report(scratch, shown)
            bands = [path.name for path in self.out.glob(f"{page.BAND}[0-9]*.png")]
            for name in (*page.FIGURES.values(), *_CHAIN_FILES, *bands):  # those of an earlier result
                if not (scratch / name).exists():
                    (self.out / name).unlink(missing_ok=True)
        return shown

    def _triangle(self, scratch: Path, is_blind: bool, exact: Tensor | None = None, caveat: str | None = None) -> None:
        sets, shown = self.posterior.plotted()
        if is_blind:
            figure = plots.blind_triangle(sets, shown, caveat and blinding.without_points(caveat))
        else:
            sets |= {} if exact is None else {plots.EXACT: self.posterior.for_display(exact)[0]}
            figure = plots.triangle(sets, shown, caveat)
        plots.save(figure, scratch / _TRIANGLE)

    def _chain(self, scratch: Path, samples: int) -> None:
        posterior, count = self.posterior, len(self.posterior.prior)
        chain = (
            posterior.chain if samples == len(posterior.chain) else posterior.with_derived(posterior.sample((samples,)))
        )
        write_chain(scratch, chain, posterior.log_prob(chain[:, :count]), posterior.columns(), chain.shape[1] - count)
        write_usage(scratch, posterior.used)

    def _report(self, scratch: Path, summary: dict[str, Any]) -> None:
        provenance = [("experiment", name) for name in summary.get("experiments", ())]
        if (model := self.posterior.model) is not None:
            provenance = [*model.describe(), ("seed", str(model.record.seed)), *model.record.versions.items()]
        if summary.get("blind"):
            provenance = [(key, blinding.without_points(text)) for key, text in provenance]
        axis, draws = self.predictions.of_the_data(self.summary), self.predictions.draws
        figures = page.figures(self.posterior, summary, axis, draws) | page.band_figures(summary, self.predictions.axis)
        figures[_TRIANGLE] = (scratch / _TRIANGLE).read_bytes()
        for name, image in figures.items():
            write_atomically(scratch / name, image)
        write_atomically(scratch / _TABLE, page.latex(self.posterior.columns(), summary))
        title = self.out.resolve().name
        write_atomically(scratch / _REPORT, page.render(title, self.posterior, summary, figures, provenance))
        write_json(scratch / folder.SUMMARY, summary)


def _note_unblinding(summary: dict[str, Any], time: str) -> str:
    summary["unblinded"], note = [*summary.get("unblinded", ()), time], f"This folder was unblinded at {time}."
    summary["notes"] = [*summary["notes"], note]
    return note


def unblind(out: Path) -> dict[str, Any]:
    """Put the sealed results in place of the blind ones, and record the time."""
    summary = folder.read_summary(out)
    if not blinding.is_blind(out):
        earlier = "".join(f"; it was unblinded at {time}" for time in summary.get("unblinded", ())[-1:])
        raise InputError(f"{out} is not blind{earlier}")
    with blinding.true_results(out) as true, folder.staged(out) as scratch:
        if true == out:  # an open run that was being made blind when it stopped
            (out / blinding.MARKER).unlink()
            return summary
        shutil.copytree(true, scratch, dirs_exist_ok=True)
        summary = folder.read_summary(scratch)
        note = _note_unblinding(summary, datetime.now(UTC).isoformat(timespec="seconds"))
        report = (scratch / _REPORT).read_text("utf-8")
        write_atomically(
            scratch / _REPORT, report.replace(page.FURTHER_NOTE, f'<p class="aside">{html.escape(note)}</p>')
        )
        write_json(scratch / folder.SUMMARY, summary)
    for name in (blinding.SEALED, blinding.MARKER):
        (out / name).unlink(missing_ok=True)
    return summary
