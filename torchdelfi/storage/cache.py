"""Results on disk, so that a long study resumes."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchdelfi.core.tensors import CPU
from torchdelfi.storage import checkpoint


@dataclass(frozen=True)
class Cache:
    folder: Path

    def __call__(self, key: str, compute: Callable[[], Any]) -> Any:
        """What `compute` gave for this key before, or else gives now."""
        path = self.folder / (re.sub(r"[^\w.=-]+", "_", key) + ".safetensors")
        if not path.exists():
            checkpoint.write(path, "result", compute())
        return checkpoint.read(path, "result", CPU)
