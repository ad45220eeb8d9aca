"""An observation in a file, or in a config."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchdelfi.data.labelled import Labelled, labelled
from torchdelfi.data.layout import Layout
from torchdelfi.io import tables


@dataclass(frozen=True)
class ObservationFile:
    source: str | Path | Mapping[str, Any]

    def reading(self, layout: Layout | None) -> Labelled | dict[Any, Labelled]:
        def part(value: Any) -> Labelled:
            return labelled(tables.read_observation(Path(value)) if isinstance(value, str | Path) else value, str(self))

        if isinstance(self.source, Mapping):
            return {name: part(value) for name, value in self.source.items()}
        return part(self.source)

    def __str__(self) -> str:
        return "the config" if isinstance(self.source, Mapping) else Path(self.source).name
