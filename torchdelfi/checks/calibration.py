"""Simulation-based calibration (Talts et al. 2018) and TARP coverage (Lemos et al. 2023), batched over observations."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchdelfi.checks.convergence import tolerance
from torchdelfi.checks.finding import Finding
from torchdelfi.checks.known import binned_finding
from torchdelfi.checks.outcomes import SAMPLES, Outcomes
from torchdelfi.checks.reliability import reliability_finding
from torchdelfi.core.seeding import Random
from torchdelfi.priors.unbounded import Unbounded

_WHOLE = "all together"  # labels the rank of the likelihood, which tests all parameters at once
_TIE = 1e-4  # nats of jitter, which exceed the rounding of a network
_RANKS_ALARM, _COVERAGE_ALARM = 0.01, 0.005  # the significance levels of the two tests


def ranks(truths: Tensor, samples: Tensor) -> Tensor:
    """Count the samples (observations, samples, columns) below each truth (observations, columns)."""
    return (samples < truths[:, None]).sum(1)


def coverage(truths: Tensor, samples: Tensor, references: Tensor) -> Tensor:
    """Count each observation's samples that lie nearer to its reference point than its truth does (TARP).

    Args:
        truths, references: each of shape (observations, parameters).
        samples: of shape (observations, samples, parameters).
    """
    return ((samples - references[:, None]).norm(dim=2) < (truths - references).norm(dim=1, keepdim=True)).sum(1)


def calibration_findings(
    outcomes: Outcomes, known: Mapping[str, np.ndarray], advice: str, random: Random
) -> list[Finding]:
    """Test the ranks of the truths, the TARP coverage, and the coverage in bins of any known quantities.

    Ties of a discrete parameter are broken at random, and its probabilities get a test of their own.

    Args:
        outcomes: of posteriors whose prior must be the distribution from which the truths were drawn.
        known: the values (tests,) of each known quantity, by name.
        advice: is appended to the message of a test that fails.
        random: for the reference points, and the jitter that makes the ranks continuous.
    """
    names, cells = outcomes.prior.names, Unbounded.of(outcomes.prior, random.device)
    truths, samples = (cells.relaxed(each, random) for each in (outcomes.truths, outcomes.samples))
    gains = outcomes.true_gains[:, None], outcomes.sample_gains[..., None]
    if outcomes.prior.is_discrete.all():  # then the gains tie too
        gains = gains[0] + _TIE * random.normal(*gains[0].shape), gains[1] + _TIE * random.normal(*gains[1].shape)
    counts = ranks(truths, samples), ranks(*gains)

    low, high = truths.aminmax(dim=0)
    scaled = [(rows - low) / (high - low) for rows in (truths, samples)]
    covered = coverage(scaled[0], scaled[1], random.uniform(*truths.shape))

    def levels(counts: Tensor) -> np.ndarray:
        return ((counts + random.uniform(*counts.shape)) / (SAMPLES + 1)).cpu().numpy()

    of_ranks = levels(torch.cat(counts, 1))
    findings = [_ranks_finding(of_ranks, names), _coverage_finding(levels(covered))]
    findings += [binned_finding(of_ranks[:, :-1], names, known)] if known else []
    findings += [reliability_finding(outcomes.choices)] if outcomes.choices else []
    return [replace(each, message=f"{each.message} {advice}") if each.passed is False else each for each in findings]


def _band(size: int) -> float:
    """Return the half-width of the 95% Kolmogorov-Smirnov band around an empirical distribution function."""
    return float(stats.kstwo.isf(0.05, size))


def _is_a_mild_excess(bias: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return a mask (2, columns) of the biases and variances that show posteriors only slightly too wide.

    That is no fault, as the likelihood is widened by the fit's error on purpose. The excess is the KL divergence of the
    normal scores' Gaussian from the standard one, and must be within the usual tolerance. A truth whose likelihood
    ranks high, in the last column, shows such width too.
    """
    is_wide = np.stack([(np.arange(len(bias)) == len(bias) - 1) & (bias > 0), variance < 1])
    return is_wide & (np.stack([bias**2, variance - 1 - np.log(variance)]) / 2 < tolerance(1))


def _ranks_finding(levels: np.ndarray, names: tuple[str, ...]) -> Finding:
    """Test that the normal scores of the ranks have mean 0 and variance 1, with Bonferroni's correction.

    `levels` has the ranks scaled to (0, 1), of shape (tests, parameters + 1). The last column ranks the likelihood.
    """
    scores, size = stats.norm.ppf(levels), len(levels)
    bias, variance = scores.mean(0), scores.var(0)
    tail = stats.chi2.sf(size * variance, size - 1)
    p_values = np.stack([2 * stats.norm.sf(np.abs(bias) * math.sqrt(size)), 2 * np.minimum(tail, 1 - tail)])
    is_mild = _is_a_mild_excess(bias, variance) & (p_values * p_values.size < _RANKS_ALARM)
    p_values[is_mild] = 1.0
    p = min(1.0, float(p_values.min()) * p_values.size)
    message = f"The true parameters of {size} held-out simulations fall where their posteriors say (p = {p:.2f})."
    if is_mild.any():
        message = f"On {size} held-out simulations, the posteriors are a little too wide, and otherwise calibrated."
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
    """Test the TARP credibility levels (tests,) for uniformity, by the Kolmogorov-Smirnov test."""
    test = stats.kstest(levels, "uniform")
    passed = bool(test.pvalue >= _COVERAGE_ALARM)
    message = f"Credible regions hold the truth as often as they claim, to within {test.statistic:.0%}."
    if not passed:
        message = f"Credible regions miss their claimed coverage by up to {test.statistic:.0%}."
    values = {"p_value": float(test.pvalue), "band": _band(len(levels)), "levels": {"TARP": levels.round(4).tolist()}}
    return Finding("coverage", passed, message, values)
