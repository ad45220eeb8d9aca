"""The predictive draws of a run folder, and the axis on which its report shows them."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchdelfi.checks.panels import require_axis
from torchdelfi.cli import folder
from torchdelfi.core.errors import InputError
from torchdelfi.core.tensors import CPU
from torchdelfi.data.dataset import Data
from torchdelfi.data.reading import observation
from torchdelfi.io.observed import ObservationFile
from torchdelfi.io.reference import Reference
from torchdelfi.model.loading import MODEL
from torchdelfi.posterior.posterior import Posterior
from torchdelfi.report.bands import band_axis
from torchdelfi.storage import checkpoint
from torchdelfi.validation.predictive import predictive_test

DRAWS = "predictions.safetensors"
_UNUSED = "The plots do not use the config's axis: "


def resolved_axis(axis: Any) -> Any:
    """Return a config's `axis` with the values of each file, named after its column or else after the file."""
    if isinstance(axis, dict):
        return {name: resolved_axis(each) for name, each in axis.items()}
    if not isinstance(axis, str) or not (reference := Reference.parse(axis)).path.is_file():
        return axis
    values = observation(ObservationFile(axis), None, "the axis").rows()[0]
    return pd.Series(np.asarray(values), name=reference.selector or reference.path.stem)


@dataclass(frozen=True, eq=False)
class Predictions:
    """What a report needs to plot against an axis.

    Attributes:
        axis: of the data's parts, and of any derived vectors by their names.
        draws: of the data, if the simulator has been run at the posterior.
    """

    axis: Any = None
    draws: Data | None = None

    @classmethod
    def of(cls, run: Path, axis: Any) -> "Predictions":
        """Read the draws of a run folder, unless they were made with an earlier model."""
        model, draws = checkpoint.read(run / DRAWS, "predictions", CPU) if (run / DRAWS).is_file() else (None, None)
        return cls(resolved_axis(axis), draws if model == folder.file_digest(run / MODEL) else None)

    def save(self, run: Path) -> None:
        checkpoint.write(run / DRAWS, "predictions", (folder.file_digest(run / MODEL), self.draws))

    def of_the_data(self, summary: dict[str, Any]) -> Any:
        """Return the axis without the entries of derived vectors."""
        if not isinstance(self.axis, dict):
            return self.axis
        return {name: each for name, each in self.axis.items() if name not in summary.get("bands", ())}

    def require_fit(self, posterior: Posterior, summary: dict[str, Any]) -> None:
        """Raise `InputError` if the axis does not fit the observation or a derived vector."""
        if (axis := self.of_the_data(summary)) is not None:
            require_axis(posterior.data, axis)
        for name, band in summary.get("bands", {}).items() if isinstance(self.axis, dict) else ():
            band_axis(name, len(band["median"]), self.axis.get(name))

    def fitted(self, posterior: Posterior, summary: dict[str, Any]) -> "Predictions":
        """Return these without an axis that does not fit, which is no reason to withhold a result. Note that."""
        summary["notes"] = [note for note in summary["notes"] if not note.startswith(_UNUSED)]
        try:
            self.require_fit(posterior, summary)
        except InputError as error:
            summary["notes"].append(f"{_UNUSED}{error}.")
            return replace(self, axis=None)
        return self

    def tested(self, posterior: Posterior, summary: dict[str, Any]) -> dict[str, Any]:
        """Return the content of summary.json with the posterior predictive test, in place of any earlier one."""
        if self.draws is None:
            return summary
        finding = predictive_test(posterior, self.draws, self.of_the_data(summary))
        others = [each for each in summary["diagnostics"] if each["name"] != finding.name]
        stale = [each["message"] for each in summary["diagnostics"] if each not in others]
        warnings = [finding.message] if finding.passed is False else []
        warnings += [text for text in summary["warnings"] if text not in stale]
        return summary | {"diagnostics": [*others, asdict(finding)], "warnings": warnings}
