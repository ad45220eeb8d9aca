"""Checks on the known quantities: whether an observation's were simulated, and calibration in bins of them."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import stats
from torch import Tensor

from torchdelfi.checks.finding import Finding
from torchdelfi.compression.compressor import Compressor
from torchdelfi.core.simulations import Context
from torchdelfi.data.labels import shown

_BINS, _FEWEST_A_BIN = 4, 20  # the most bins, and the fewest simulations with which one can show anything
_CLAIMED = 0.68  # the level of the intervals that are tested
_ALARM = 0.01  # the significance level, over all bins
_MOST_SHOWN = 6  # quantities, the worst first
_TOGETHER = "their combination"

REMEDY = "so the result is an extrapolation. Simulate with known quantities and gaps like those of the data."


def _outside(compressor: Compressor, context: Context) -> tuple[Tensor, list[str]]:
    """Return the mask of `Conditions.outside`, and the names of what lies outside the simulations in any row."""
    known, conditions = compressor.known, compressor.conditions
    assert known is not None and conditions is not None
    names = [*(f"the gap in {name}" for name in known.coded_names), *known.names, _TOGETHER]
    outside = conditions.outside(context)
    return outside, [name for name, flagged in zip(names, outside.any(0).tolist(), strict=True) if flagged]


def unsimulated(compressor: Compressor, context: Context) -> str:
    """Name the known quantities and gaps of some rows that lie outside the simulated ones; empty if none does."""
    found = _outside(compressor, context)[1]
    return shown([name for name in found if name != _TOGETHER] or found) if found else ""


def known_finding(compressor: Compressor, context: Context) -> Finding:
    """Test whether the known quantities and gaps of one observation's trials lie among the simulated ones."""
    outside, found = _outside(compressor, context)
    message = "The known quantities and the gaps lie among those that were simulated."
    if found:
        trials = f" of {int(outside.any(1).sum())} of {len(outside)} trials" * (len(outside) > 1)
        which = unsimulated(compressor, context)
        message = f"The known quantities{trials} lie outside those that were simulated ({which}), {REMEDY}"
    return Finding("known quantities", not found, message, {"outside": found})


def quantities(compressor: Compressor, context: Context) -> dict[str, np.ndarray]:
    """Return the values (rows,) of each known quantity, and the number of gaps, by name. Constants are left out."""
    if (known := compressor.known) is None or not known.width:
        return {}
    codes, values = context.gaps.numpy(force=True), context.known.numpy(force=True)
    found = {"the number of gaps": (codes > 0).sum(1)} | dict(zip(known.names, values.T, strict=True))
    return {name: column for name, column in found.items() if np.ptp(column) > 0}


def _bins(values: np.ndarray) -> list[np.ndarray]:
    """Return the masks of quantile bins, which keep equal values together. Bins with too few rows are dropped."""
    places = (stats.rankdata(values) - 0.5) * min(_BINS, max(2, len(values) // _FEWEST_A_BIN)) // len(values)
    return [mask for place in np.unique(places) if (mask := places == place).sum() >= _FEWEST_A_BIN]


def binned_finding(levels: np.ndarray, names: Sequence[str], known: Mapping[str, np.ndarray]) -> Finding:
    """Test calibration in bins of each known quantity.

    Each bin has a z-test of the intervals' coverage and one of each parameter's bias, with Bonferroni's correction.

    Args:
        levels: the posterior probability below each truth, of shape (simulations, parameters).
        names: of the parameters.
        known: the values (simulations,) of each known quantity, by name.
    """
    covered, scores = (abs(levels - 0.5) < _CLAIMED / 2).mean(1), stats.norm.ppf(levels)
    # The parameters of one simulation are covered together or not, so the scatter is measured.
    scatter = max(covered.std(), math.sqrt(_CLAIMED * (1 - _CLAIMED) / len(names)))
    bins, tests = {}, []
    for quantity, values in known.items():
        masks = _bins(values)
        bins[quantity] = {
            "median": [float(np.median(values[mask])) for mask in masks],
            "coverage": [float(covered[mask].mean()) for mask in masks],
            "error": [scatter / math.sqrt(mask.sum()) for mask in masks],
        }
        for mask, median, share, error in zip(masks, *bins[quantity].values(), strict=True):
            place = f"Where {quantity} is about {median:.3g}"
            text = f"{place}, {_CLAIMED:.0%} intervals hold {share:.0%} of the truths"
            tests.append((abs(share - _CLAIMED) / error, quantity, text))
            for name, bias in zip(names, scores[mask].mean(0), strict=True):
                text = f"{place}, {name} is biased {'low' if bias > 0 else 'high'} by {abs(bias):.1f} sigma"
                tests.append((abs(bias) * math.sqrt(mask.sum()), quantity, text))
    if not tests:
        return Finding("coverage by known quantities", None, "Does not apply: too few simulations fall in any bin.")
    tests.sort(reverse=True)
    p = min(1.0, 2 * float(stats.norm.sf(tests[0][0])) * len(tests))
    shares = [share for own in bins.values() for share in own["coverage"]]
    message = (
        f"In bins of the known quantities, {_CLAIMED:.0%} intervals hold {min(shares):.0%} to {max(shares):.0%} of "
        f"the truths, as chance allows (p = {p:.2f})."
    )
    worst = list(dict.fromkeys(quantity for _, quantity, _ in tests))[:_MOST_SHOWN]
    figures = {"p_value": p, "claimed": _CLAIMED, "bins": {name: own for name, own in bins.items() if name in worst}}
    message = message if p >= _ALARM else f"{tests[0][2]} (p = {p:.1g})."
    return Finding("coverage by known quantities", p >= _ALARM, message, figures)
