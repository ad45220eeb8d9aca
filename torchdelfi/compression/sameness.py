"""A test of whether two compressors, which may contain a user's functions, give the same summaries.

`Compressor.identity` names such a function by a digest of its bytecode, which changes with the version of Python. So
the digests are left out of the comparison, and the functions are compared by their output.
"""

import re
from collections.abc import Iterator
from typing import Any

from torchdelfi.compression.compressor import Compressor, RowFunction
from torchdelfi.core.state import alike
from torchdelfi.features.by_part import ByPart
from torchdelfi.features.function import UserFunction

_DIGEST = re.compile("[0-9a-f]{16}")


def without_code(identity: Any) -> Any:
    """Return a compressor's identity with every digest of code blanked."""
    if isinstance(identity, list | tuple):
        return [without_code(item) for item in identity]
    return "" if isinstance(identity, str) and _DIGEST.fullmatch(identity) else identity


def functions_in(step: Any) -> Iterator[UserFunction]:
    """Yield the user's functions in a compressor or in one of its steps, in the order in which they are applied."""
    if isinstance(step, UserFunction):
        yield step
    elif isinstance(step, RowFunction):
        yield step.function or UserFunction(step.name, step.code)
    elif isinstance(step, ByPart):
        for reading in step.readings:
            yield from functions_in(reading.reader)
    elif isinstance(step, Compressor):
        for each in (step.features, *step.stages):
            yield from functions_in(each)


def same_summaries(first: Compressor, second: Compressor) -> bool:
    """Test whether two compressors have the same stored state, with no evidence that their functions differ."""
    if not alike(without_code(first.identity()), without_code(second.identity())):
        return False
    return all(ours.may_be(theirs) for ours, theirs in zip(functions_in(first), functions_in(second), strict=True))
