"""Parameter recovery on a test set: the bias of the posterior means, the coverage and the information gain."""

import math
from typing import Any

import torch
from scipy import stats

from torchdelfi.checks.finding import Finding
from torchdelfi.checks.outcomes import Outcomes
from torchdelfi.core.display import figure

_MOST_SHOWN = 200  # points in the plot
_ALARM = 0.005  # the significance level, over all tests
_LEAST_BIAS = 0.2  # sigma; a smaller one matters to no one, however many simulations show it
_LEAST_SHORTFALL = 0.03  # the smallest shortfall in the 95% interval's coverage that matters
# Errors are clipped at so many sigma, so that a few outliers make no bias. Those count against the coverage.
_FARTHEST = 4.0
_WORST_GAIN = -20.0  # nats, so that one outlier does not decide the mean


def recovery_finding(outcomes: Outcomes, from_the_prior: bool) -> Finding:
    """Test the bias of each posterior mean and the coverage of its intervals, and report the mean gain.

    Unless the truths are `from_the_prior`, the prior's pull alone may move the means, so there is no verdict.
    """
    truths, gains, prior = outcomes.truths, outcomes.true_gains, outcomes.prior
    size, parameters, faults = len(truths), dict[str, dict[str, Any]](), []
    gains = gains[gains.isfinite()].clamp_min(_WORST_GAIN)
    for (name, constraint), truth, low, high in zip(
        outcomes.constraints.items(), truths.T, prior.low, prior.high, strict=True
    ):
        if name in prior.discrete:  # its error has no Gaussian scale, and `reliability.py` tests it
            continue
        turns = ((constraint["mean"] - truth) / (high - low)).round()
        is_unwrapped = (constraint["low_95"] < low) | (constraint["high_95"] > high) | (name in prior.periodic)
        truth = torch.where(is_unwrapped, truth + turns * (high - low), truth)
        z = ((constraint["mean"] - truth) / constraint["std"]).nan_to_num(_FARTHEST)
        figures = {"bias": float(z.mean()), "rms": float(z.square().mean().sqrt())}
        for level in (68, 95):
            within = (truth >= constraint[f"low_{level}"]) & (truth <= constraint[f"high_{level}"])
            figures[f"within_{level}"] = float(within.double().mean())
        alarm, held = _ALARM / (2 * truths.shape[1]), figures["within_95"]
        if abs(z.clamp(-_FARTHEST, _FARTHEST).mean()) > max(_LEAST_BIAS, stats.norm.isf(alarm / 2) / math.sqrt(size)):
            side = "high" if z.clamp(-_FARTHEST, _FARTHEST).mean() > 0 else "low"
            faults.append(f"{name} is biased {side} by {figure(abs(figures['bias']), 1)} sigma")
        elif held < 0.95 - _LEAST_SHORTFALL and stats.binom.cdf(round(held * size), size, 0.95) < alarm:
            faults.append(f"the 95% interval of {name} holds only {held:.0%} of the truths")
        shown = {"truth": truth, "mean": constraint["mean"], "std": constraint["std"]}
        parameters[name] = figures | {key: column[:_MOST_SHOWN].tolist() for key, column in shown.items()}
    values = {"gain": float(gains.mean()), "gain_error": float(gains.std()) / math.sqrt(max(1, len(gains)))}
    message = f"On {size} simulations the gain is {values['gain']:.2f} ± {values['gain_error']:.2f} nats"
    if parameters:
        values |= {
            key: sum(own[key] for own in parameters.values()) / len(parameters) for key in ("within_68", "within_95")
        }
        held_shares = f"{values['within_68']:.0%} and {values['within_95']:.0%}"
        message += f", and the 68% and 95% intervals hold {held_shares} of the truths"
    message += "." + f" But {', and '.join(faults)}." * bool(faults)
    return Finding("test set", not faults if from_the_prior else None, message, values | {"parameters": parameters})
