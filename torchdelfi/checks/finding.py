"""The result of one diagnostic."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Finding:
    """The result of one diagnostic.

    Attributes:
        name: of the diagnostic.
        passed: None where the diagnostic does not apply.
        message: the result in words.
        values: its figures, as plain data.
    """

    name: str
    passed: bool | None
    message: str
    values: dict[str, Any] = field(default_factory=dict)
