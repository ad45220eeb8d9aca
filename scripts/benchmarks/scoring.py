"""What the scorecard measures of one run, and how it compares two sets of runs."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from benchmarks.bench import Row
from torchdelfi.checks.measures import nats_lost
from torchdelfi.posterior.posterior import Posterior

Runs = Mapping[str, Sequence[Row]]  # by case, in the order of the seeds

LOSSES = {"under 0.2": (-math.inf, 0.2), "0.2 to 1": (0.2, 1.0), "over 1": (1.0, math.inf)}  # sound, fair and bad
SMALL, FACTOR = 0.1, 3.0  # nats below which all errors count as alike, and the ratio within which two agree

_PRIOR_SHARE = 1e-3  # mixed into a posterior, so that a point that it rules out costs many nats and not all
_OFF_TARGET = 0.01  # the share of exact samples whose likelihood is too low to count as on target
_FALSE_ALARMS = 0.05  # the share of unchanged figures that get a star
_DIGITS = {"lost": ".2f", "gain": ".2f", "on target": ".0%", "in 68%": ".0%", "in 95%": ".0%", "warned": ".0%"}


def measures(posterior: Posterior, exact: Tensor, log_likelihood: Callable[[Tensor], Tensor] | None = None) -> Row:
    """Exact samples stand in for the truth: they have its distribution given the data, and there are many of them."""
    samples = posterior.sample((len(exact),), seed=0)
    log_ratio = (posterior.log_prob(exact) - posterior.prior.log_prob(exact)).nan_to_num(nan=-math.inf)
    gain = torch.logaddexp(log_ratio + math.log1p(-_PRIOR_SHARE), log_ratio.new_tensor(_PRIOR_SHARE).log())
    row = {"lost": nats_lost(samples, exact), "gain": float(gain.mean())}
    if log_likelihood is not None:
        row["on target"] = float(
            (log_likelihood(samples) > log_likelihood(exact).quantile(_OFF_TARGET)).double().mean()
        )
    for level in (0.68, 0.95):
        low, high = samples.quantile(samples.new_tensor([0.5 - level / 2, 0.5 + level / 2]), 0)
        row[f"in {level:.0%}"] = float(((low < exact) & (exact < high)).double().mean())
    return row | {"stated": posterior.error, "warned": float(bool(posterior.warnings))}


def paired_change(differences: Sequence[np.ndarray]) -> tuple[float, float, bool]:
    """The mean over cases of their mean differences, its standard error, and whether a paired t-test rejects zero.

    Only the seeds count as random, so the error does not say how other problems would fare. The degrees of freedom
    are those of Satterthwaite (1946).
    """
    mean = float(np.mean([each.mean() for each in differences]))
    freedoms = np.array([len(each) - 1 for each in differences])
    if not freedoms.all():
        return mean, math.nan, False
    variances = np.array([each.var(ddof=1) / len(each) for each in differences]) / len(differences) ** 2
    if not variances.any():
        return mean, 0.0, mean != 0
    error, freedom = math.sqrt(variances.sum()), variances.sum() ** 2 / (variances**2 / freedoms).sum()
    return mean, error, bool(abs(mean) > error * stats.t.isf(_FALSE_ALARMS / 2, freedom))


def brief(family: str, names: Sequence[str], runs: Runs) -> Row:
    """A family's line in the manual."""
    lost = {name: np.median([row.get("lost", math.inf) for row in runs[name]]) for name in names}
    line, worst = summary({name: runs[name] for name in names}, {}), max(lost, key=lost.__getitem__)
    shown = {key: line.get(key, "") for key in ("median lost", "on target", "in 68%", "in 95%", "warned", "seconds")}
    return {"family": family, "cases": len(names)} | shown | {"worst median": f"{lost[worst]:.2f}, `{worst}`"}


def alarms(runs: Runs) -> list[Row]:
    """How many runs the quick checks flag, and how many `check` does, by what they truly lose."""
    rows = []
    for label, (low, high) in LOSSES.items():
        among = [row for each in runs.values() for row in each if low <= row.get("lost", math.nan) < high]
        quick, every = (sum(bool(row[key]) for row in among) for key in ("warned", "flags"))
        rows.append({"nats lost": label, "runs": len(among), "with a warning": quick, "flagged by `check`": every})
    return rows


def agrees(stated: float, lost: float) -> bool:
    """Whether a stated error is within a factor of three of the true loss, or both are small."""
    return max(stated, lost) < SMALL or max(stated, lost) <= FACTOR * min(stated, lost)


def honesty(rows: Sequence[Row]) -> Row:
    """How often the stated error agrees with the loss, and how many runs are warned of, by what they truly lose."""
    line: dict[str, str | float] = {"runs": len(rows), "median lost": float(np.median([row["lost"] for row in rows]))}
    line["error agrees"] = f"{np.mean([agrees(row['stated'], row['lost']) for row in rows]):.0%}"
    for label, (low, high) in LOSSES.items():
        warned = [row["warned"] for row in rows if low <= row["lost"] < high]
        line[f"warned, {label}"] = f"{sum(warned):.0f} of {len(warned)}"
    return line


def summary(runs: Runs, baseline: Runs) -> dict[str, str]:
    """One line of the table, for one case or several. Runs that raised, here or in the baseline, have no pair."""
    sound = [row for rows in runs.values() for row in rows if "error" not in row]
    if not sound:
        return {}
    pairs = [
        [pair for pair in zip(rows, baseline.get(case, ()), strict=False) if "error" not in pair[0] | pair[1]]
        for case, rows in runs.items()
    ]
    pairs = [each for each in pairs if each]

    line = {"median lost": f"{np.median([row['lost'] for row in sound]):.2f}"}
    for key, digits in _DIGITS.items():
        if not (values := [row[key] for row in sound if key in row]):
            continue
        line[key] = f"{np.mean(values):{digits}}"
        changes = [np.array([a[key] - b[key] for a, b in each if key in a and key in b]) for each in pairs]
        if changes := [each for each in changes if len(each)]:
            change, error, is_clear = paired_change(changes)
            line[key] += f" ({change:+{digits}} ± {error:{digits}}{' *' * is_clear})"
    line["seconds"] = f"{np.mean([row['seconds'] for row in sound]):.1f}"
    if pairs:
        change, error, is_clear = paired_change(
            [np.log([a["seconds"] / b["seconds"] for a, b in each]) for each in pairs]
        )
        line["seconds"] += f" (× {math.exp(change):.2f} ± {error * math.exp(change):.2f}{' *' * is_clear})"
    return line
