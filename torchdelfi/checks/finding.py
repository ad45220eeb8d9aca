"""The result of one diagnostic."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Finding:
    """`passed` is None where the diagnostic does not apply. `values` holds its figures, as plain data."""

    name: str
    passed: bool | None
    message: str
    values: dict[str, Any] = field(default_factory=dict)
