"""A test of whether compression has lost information that the raw data hold."""

from collections.abc import Sequence

from torchdelfi.checks.convergence import tolerance
from torchdelfi.checks.finding import Finding
from torchdelfi.compression.compressor import Leftover
from torchdelfi.selection.rule import CLEAR

_EDGE = (
    "The noise of the data has a hard edge that the parameters move. Smooth summaries blur it, so the posterior may "
    "lose a nat or more, and has values that the data rule out. If you know the edge, pass it to `posterior` as a "
    "constraint in `log_likelihood`."
)
# The smallest relative narrowing of a parameter's error that is reported; the regression that measures it is no more
# precise.
_LEAST_GAIN = 0.05
_OWN_SUMMARIES = "More simulations may help, and so may a function of your own with a statistic for what is lost."


def leftover_finding(left: Leftover, names: Sequence[str]) -> Finding:
    """Test the information that other summaries of the raw data add to the compressor's.

    Lost information only widens the posterior, so it gets twice the usual limit. Its estimate may be noisy, so a
    failure must also be clear of the standard error.
    """
    limit, narrowing = 2 * tolerance(len(names)), dict(zip(names, left.narrowing.tolist(), strict=False))
    values = {"nats_lost": left.nats, "error": left.error, "limit": limit, "narrowing": narrowing}
    found = f"{left.nats:.2f} ± {left.error:.2f} nats (limit {limit:.2f})"
    doubts = [_EDGE] if left.has_edge else []
    if left.nats > max(limit, CLEAR * left.error):
        name = min(narrowing, key=narrowing.__getitem__)
        remedy = _OWN_SUMMARIES if left.is_default else "Give the raw data to the default compressor."
        gain = 1 - narrowing[name]  # by a linear regression, which may show none
        where = f", most of all about {name}, whose error could be {gain:.0%} smaller" if gain >= _LEAST_GAIN else ""
        doubts.append(
            f"The raw data tell at least {found} more than their summaries{where}. The posterior is wider than it "
            f"need be. {remedy}"
        )
    if doubts:
        return Finding("compression", False, " ".join(doubts), values)
    message = f"Other summaries of the raw data add {found}."
    if not left.is_whole:
        return Finding("compression", None, f"{message} But they saw only a part of the data, or averages.", values)
    if left.nats + CLEAR * left.error > 2 * limit:
        return Finding("compression", None, f"{message} But there are too few simulations to tell.", values)
    return Finding("compression", True, f"{message} What none of them reads is not tested.", values)
