"""The meaning of FILE:NAME."""

import os.path
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Reference:
    """A file or a folder, and what to pick from it: an array, a column or a row, or several of those with colons."""

    path: Path
    selector: str | None = None

    @classmethod
    def parse(cls, text: str | Path) -> "Reference":
        """The longest start that exists is the path, as file names may have colons too."""
        whole = start = str(text)
        while start and not os.path.exists(start):  # noqa: PTH110 (Path.exists raises on a name that is too long)
            start = start.rpartition(":")[0]
        return cls(Path(start), whole[len(start) + 1 :] or None) if start else cls(Path(whole))

    @property
    def steps(self) -> list[str]:
        return [] if self.selector is None else self.selector.split(":")

    def __str__(self) -> str:
        return str(self.path) if self.selector is None else f"{self.path}:{self.selector}"
