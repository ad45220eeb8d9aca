"""The exceptions and the warning that torchdelfi raises."""

from collections.abc import Iterable
from difflib import get_close_matches


class DelfiError(Exception):
    """Base of every error that torchdelfi raises on purpose.

    Examples:
        >>> import torchdelfi as td
        >>> try:
        ...     td.load("no_such_file")
        ... except DelfiError as error:
        ...     print(type(error).__name__)
        CheckpointError
    """


class InputError(DelfiError, ValueError):
    """An argument, a config or a data file is not what was expected."""


class CheckpointError(DelfiError):
    """A checkpoint is missing, damaged, foreign or too new."""


class SimulatorError(DelfiError):
    """The simulator, or a worker that ran it, cannot go on."""


class StoreError(DelfiError):
    """A simulation store cannot be used."""


class StoreClash(StoreError):
    """A simulation store belongs to another run."""


class DelfiWarning(UserWarning):
    """A result was produced, and there is a reason not to trust it.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=DelfiWarning):
        ...     pass  # an analysis here stops at the first doubt
    """


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    options = list(known)
    close = get_close_matches(str(name), options, n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"expected one of: {', '.join(options)}"
    return InputError(f"unknown {kind} {name!r}; {hint}")
