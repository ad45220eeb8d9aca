"""Telling catalogues, whose lengths vary, from data of one length of which some were cut short."""

from collections import Counter
from collections.abc import Iterable

_NEARLY_ALL = 0.9  # the lengths of catalogues scatter more than to leave this share with one
# Cutting only shortens, so the full length is the greatest. A count of objects seldom takes its greatest value this
# often, unless it is small.
_SHARE_AT_FULL_LENGTH, _FEWEST_AT_FULL_LENGTH, _SMALL_COUNT = 0.25, 3, 8


def full_length(lengths: Iterable[int]) -> int | None:
    """The one length that all should have, if the others look like mistakes.

    Examples:
        >>> full_length([50] * 176 + list(range(10, 34))), full_length([48, 50, 50, 53, 41])
        (50, None)
    """
    counts = Counter(lengths)
    if len(counts) < 2:
        return None
    usual, count = counts.most_common(1)[0]
    share = count / counts.total()
    is_full = usual == max(counts) and count >= _FEWEST_AT_FULL_LENGTH
    is_full &= share >= _SHARE_AT_FULL_LENGTH if usual >= _SMALL_COUNT else share > 0.5
    return usual if usual > 1 and (is_full or share >= _NEARLY_ALL) else None


def length_doubts(lengths: Iterable[int], part_name: object) -> list[str]:
    """For a part that was read as a catalogue only because its length varies."""
    lengths = list(lengths)
    if (full := full_length(lengths)) is None:
        return []
    return [
        f"The data{f' in {part_name}' * (part_name is not None)} were read as catalogues, whose order means nothing, "
        f"as {len(lengths) - lengths.count(full):,} of {len(lengths):,} simulations lack the usual length of {full}. "
        "If those were cut short, the posterior is far too wide: make them NaN. If they are catalogues, say so in the "
        "compressor."
    ]
