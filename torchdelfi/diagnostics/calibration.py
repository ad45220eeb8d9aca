"""Simulation-based calibration (Talts et al. 2018) and TARP coverage (Lemos et al. 2023), batched over observations."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchdelfi.core.seeding import Random
from torchdelfi.diagnostics.finding import Finding
from torchdelfi.diagnostics.known import binned_finding
from torchdelfi.estimators.likelihood import Training
from torchdelfi.posterior.many import Posteriors

_SAMPLES = 100  # of each posterior, which place a truth to 1%
_WHOLE = "all together"  # the rank of the likelihood
_RANKS_ALARM, _COVERAGE_ALARM = 0.01, 0.005  # the chances of a false alarm


def ranks(truths: Tensor, samples: Tensor) -> Tensor:
    """How many of each observation's samples (observations, samples, columns) lie below its truth."""
    return (samples < truths[:, None]).sum(1)


def coverage(truths: Tensor, samples: Tensor, references: Tensor) -> Tensor:
    """How many of each observation's samples lie nearer to its reference point than its truth does."""
    return ((samples - references[:, None]).norm(dim=2) < (truths - references).norm(dim=1, keepdim=True)).sum(1)


def calibration_findings(
    posteriors: Posteriors, tests: Training, known: Mapping[str, np.ndarray], advice: str, random: Random
) -> list[Finding]:
    """`posteriors` are those of the `tests`, under the distribution from which these were drawn.

    `known` has a value of each known quantity for each of them.
    """
    samples = posteriors.sample((_SAMPLES,))
    fits, true_fit = posteriors.gain(samples), posteriors.gain(tests.theta)
    counts = ranks(tests.theta, samples), ranks(true_fit[:, None], fits[..., None])

    low, high = tests.theta.aminmax(dim=0)
    scaled = [(rows - low) / (high - low) for rows in (tests.theta, samples)]
    covered = coverage(scaled[0], scaled[1], random.uniform(*tests.theta.shape))

    def levels(counts: Tensor) -> np.ndarray:
        return ((counts + random.uniform(*counts.shape)) / (_SAMPLES + 1)).cpu().numpy()

    of_ranks = levels(torch.cat(counts, 1))
    findings = [_ranks_finding(of_ranks, posteriors.names), _coverage_finding(levels(covered))]
    findings += [binned_finding(of_ranks[:, :-1], posteriors.names, known)] if known else []
    return [replace(each, message=f"{each.message} {advice}") if each.passed is False else each for each in findings]


def _band(size: int) -> float:
    """The half-width that holds a whole empirical distribution function 95% of the time."""
    return float(stats.kstwo.isf(0.05, size))


def _ranks_finding(levels: np.ndarray, names: tuple[str, ...]) -> Finding:
    """As normal scores, calibrated ranks have mean 0 and variance 1. The last column ranks the likelihood itself."""
    scores, size = stats.norm.ppf(levels), len(levels)
    bias, variance = scores.mean(0), scores.var(0)
    tail = stats.chi2.sf(size * variance, size - 1)
    p_values = np.stack([2 * stats.norm.sf(np.abs(bias) * math.sqrt(size)), 2 * np.minimum(tail, 1 - tail)])
    p = min(1.0, float(p_values.min()) * p_values.size)
    message = f"The true parameters of {size} held-out simulations fall where their posteriors say (p = {p:.2f})."
    if p < _RANKS_ALARM:
        of_spread, column = np.unravel_index(p_values.argmin(), p_values.shape)
        if column == len(names):
            fault = "as a whole are " + ("over-confident or biased" if bias[column] < 0 else "too wide")
        elif of_spread:
            fault = f"of {names[column]} are " + ("over-confident" if variance[column] > 1 else "too wide")
        else:
            side = "low" if bias[column] > 0 else "high"
            fault = f"of {names[column]} are biased {side} by {abs(bias[column]):.1f} sigma"
        message = f"On {size} held-out simulations, the posteriors {fault} (p = {p:.1g})."
    curves = dict(zip((*names, _WHOLE), levels.T.round(4).tolist(), strict=True))
    worst = [*curves][int(p_values.min(0).argmin())]
    values = {"p_value": p, "band": _band(size), "levels": curves, "worst": worst}
    return Finding("calibration", p >= _RANKS_ALARM, message, values)


def _coverage_finding(levels: np.ndarray) -> Finding:
    test = stats.kstest(levels, "uniform")
    passed = bool(test.pvalue >= _COVERAGE_ALARM)
    message = f"Credible regions hold the truth as often as they claim, to within {test.statistic:.0%}."
    if not passed:
        message = f"Credible regions miss their claimed coverage by up to {test.statistic:.0%}."
    values = {"p_value": float(test.pvalue), "band": _band(len(levels)), "levels": {"TARP": levels.round(4).tolist()}}
    return Finding("coverage", passed, message, values)
