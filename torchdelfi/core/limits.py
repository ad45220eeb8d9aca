"""Sizes beyond which a request is refused before any memory is allocated."""

from numbers import Real

from torchdelfi.core.errors import InputError

SIMULATIONS = 10_000_000
SAMPLES = 10_000_000
PARAMETERS = 100
SUMMARIES = 200
ROUNDS = 100
WORKERS = 1024
COMPONENTS = 200
LAYERS, WIDTH = 16, 1024
DISCRETE_VALUES = 100_000  # of one parameter
PROFILE_VALUES = 100_000  # each takes a search of its own, so that these already take about an hour
SEED = 2**63 - 1
RAW_VALUES = 2_000_000_000  # simulations times data values, held in memory at once
FEWEST_SIMULATIONS = 20
FEWEST_TO_COMPARE, USUAL_TO_COMPARE = 100, 2000  # simulations of each model; the latter give ln B to about 0.4

# A file may unpack to its allowance, or to EXPANSION times its own size if that is more. Noisy numbers shrink less than
# tenfold and sparse counts about a hundredfold; a file made to fill the memory shrinks about a thousandfold.
EXPANSION = 200
TEXT_ALLOWANCE = 32 * 2**20  # bytes; parsing takes many times the memory of the text
ARRAY_ALLOWANCE = 2**30  # bytes, at eight for each value
ARCHIVE_ENTRIES = 100_000  # groups and arrays in one file, where links can multiply them
YAML_REPEATS = 100_000  # values that the aliases of one YAML file may repeat


def count(value: object, what: str, least: int, most: int) -> int:
    """Check that `value` is a whole number in range.

    Examples:
        >>> count(1e4, "simulations", 1, SIMULATIONS)
        10000
    """
    if isinstance(value, bool) or not isinstance(value, Real) or value % 1 != 0:
        raise InputError(f"{what} must be a whole number, got {value!r}")
    number = int(value)  # type: ignore[call-overload]
    if not least <= number <= most:
        raise InputError(f"{what} must be between {least:,} and {most:,}, got {number:,}")
    return number


def from_text(value: object) -> object:
    """The number that a text such as "1e4" spells, or else the value as it is."""
    try:
        return (int(value) if value.isdecimal() else float(value)) if isinstance(value, str) else value
    except ValueError:
        return value
