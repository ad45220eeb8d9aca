"""The result of one diagnostic."""

from collections.abc import Iterable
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


def warnings_of(findings: Iterable[Finding]) -> list[str]:
    """Return the messages of the failed findings. The error's comes last, as more simulations mend no other fault."""
    failed = [finding for finding in findings if finding.passed is False]
    return [finding.message for finding in sorted(failed, key=lambda finding: finding.name == "error")]
