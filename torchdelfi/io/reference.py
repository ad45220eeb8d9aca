"""The meaning of FILE:NAME."""

import glob
import os.path
from dataclasses import dataclass
from pathlib import Path


def matches(path: str | Path) -> list[Path]:
    """What a path with * or ? stands for, unless a file has that very name."""
    text = str(path)
    if not set("*?") & set(text) or os.path.exists(text):  # noqa: PTH110
        return []
    return sorted(map(Path, glob.glob(text.replace("[", "[[]"))))  # noqa: PTH207 (which takes no absolute pattern)


@dataclass(frozen=True)
class Reference:
    """A file, a folder or a glob, and what to pick from it: an array, a column or a row, or several with colons."""

    path: Path
    selector: str | None = None

    @classmethod
    def parse(cls, text: str | Path) -> "Reference":
        """The longest start that exists is the path, as file names may have colons too."""
        whole = start = str(text)
        # Path.exists raises on a name that is too long.
        while start and not (os.path.exists(start) or matches(start)):  # noqa: PTH110
            start = start.rpartition(":")[0]
        return cls(Path(start), whole[len(start) + 1 :] or None) if start else cls(Path(whole))

    @property
    def steps(self) -> list[str]:
        return [] if self.selector is None else self.selector.split(":")

    def __str__(self) -> str:
        return str(self.path) if self.selector is None else f"{self.path}:{self.selector}"
