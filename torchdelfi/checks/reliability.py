"""A test of stated probabilities against how often they come true: a reliability diagram (DeGroot and Fienberg 1983).

It serves the values of a discrete parameter and the models of a comparison alike.
"""

import math
from collections.abc import Mapping
from itertools import pairwise

import torch
from scipy import stats
from torch import Tensor

from torchdelfi.checks.finding import Finding

NAME = "probabilities"
_EDGES = (0.0, 0.03, 0.2, 0.4, 0.6, 0.8, 0.97, 1.0)  # of the bins; the last but one is centred near 90%
_ALARM = 0.005  # the significance level, over all bins
_LEAST_ERROR = 0.4  # in log-odds, a factor of 1.5; a smaller miss is not flagged, however many simulations show it
_FEWEST = 10  # statements in a bin that is shown


def reliability_finding(cases: Mapping[str, tuple[Tensor, Tensor]]) -> Finding:
    """Test whether the alternatives that get a probability p are the true ones in a share p of held-out simulations.

    Args:
        cases: by the name of each choice, the stated probabilities (tests, alternatives) and the index of the true
            alternative (tests,).
    """
    curves = {name: _binned(*case) for name, case in cases.items()}
    bins = [(name, each) for name, own in curves.items() for each in own]
    tests = len(next(iter(cases.values()))[1])
    if not bins:
        return Finding(NAME, None, f"Does not apply: only {tests} simulations can be held out.")
    name, worst = min(bins, key=lambda pair: _p_value(pair[1]))
    p = min(1.0, _p_value(worst) * len(bins))
    if p >= _ALARM:
        name, worst = min(bins, key=lambda pair: abs(pair[1]["stated"] - 0.9))
    message = (
        f"On {tests:,} held-out simulations, the {name} that had a probability near {worst['stated']:.0%} was the "
        f"true one in {worst['found']:.0%} of {worst['count']:,} cases"
    )
    message += f", and the other levels agree as well (p = {p:.2f})." if p >= _ALARM else f" (p = {p:.1g})."
    return Finding(NAME, p >= _ALARM, message, {"p_value": p, "reliability": curves})


def _binned(probabilities: Tensor, truths: Tensor) -> list[dict[str, float]]:
    """Return the mean stated probability, the share that came true and the count, for each bin with enough cases."""
    is_true = torch.nn.functional.one_hot(truths, probabilities.shape[1]).double()
    masks = ((probabilities > low) & (probabilities <= high + 1e-9) for low, high in pairwise(_EDGES))
    return [
        {"stated": float(probabilities[mask].mean()), "found": float(is_true[mask].mean()), "count": int(mask.sum())}
        for mask in masks
        if mask.sum() >= _FEWEST
    ]


def _p_value(figures: Mapping[str, float]) -> float:
    """Return the two-sided binomial p-value against the nearest probability that would be close enough."""
    count, stated = figures["count"], min(max(figures["stated"], 1e-4), 1 - 1e-4)  # a sampler resolves no more
    hits, odds = round(figures["found"] * count), stated / (1 - stated)
    low, high = (1 / (1 + math.exp(shift) / odds) for shift in (_LEAST_ERROR, -_LEAST_ERROR))
    return min(1.0, 2 * float(min(stats.binom.cdf(hits, count, low), stats.binom.sf(hits - 1, count, high))))
