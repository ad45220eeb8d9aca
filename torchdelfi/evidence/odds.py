"""The evidences of several models relative to each other, from their simulations near the posteriors.

For model m, let S_m(d) be the sum of the likelihood of the data d over its near simulations. Then

    ln Z_m = ln S_m(d) + ln (Z_m / S_m(d))

The ratios of the S_m are the odds that a simulation which looks like d came from each model. They are learned from
those simulations, and can be tested on them. The second term needs only the model's own posterior.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from scipy import special, stats
from torch import Tensor

from torchdelfi.checks.finding import Finding
from torchdelfi.checks.reliability import reliability_finding
from torchdelfi.core.progress import progress
from torchdelfi.core.seeding import Random
from torchdelfi.evidence.contender import Contender
from torchdelfi.evidence.integration import Integrator
from torchdelfi.evidence.likelihoods import FOLDS, Approximation, approximations
from torchdelfi.evidence.pooled import Pooled
from torchdelfi.evidence.stacking import Stack
from torchdelfi.stats.densities import log_mean_exp

_REPEATS = 48  # of the observation's integral, which is then precise to about a percent
# Simulations at which every fold's fit is evaluated, and those among them, with odds like the observation's, whose
# scatter steadies that of its own four values.
_PROBES, _ALIKE = 48, 16
_WITH_BIAS = 2.0  # a fit that shrinks its weights has about as much squared bias as variance
_LOST_SHARE = 0.01  # of the information on the choice of model, which no approximation is trusted to have kept
_EXTRAPOLATION = 0.3  # the error for each nat beyond the odds that the simulations can test
_TAIL = 0.0125  # of each of two counted bounds, which together are as safe as two standard errors
_SHOWN = 0.15  # the smallest weight of an approximation that is named


@dataclass(frozen=True, eq=False)
class Odds:
    """The result of comparing the simulations of some models with the observation.

    Attributes:
        near: ln S of each model, up to a constant, of shape (models,).
        offsets: ln (Z / S) of each.
        variances: of the ln B of each pair (models, models), by their cause.
        held_out: the log-probabilities (simulations, models) of the near simulations, from fits without them.
        truths: the index of the model of each of those.
        description: of the approximate likelihoods that were used.
    """

    near: Tensor
    offsets: Tensor
    variances: dict[str, Tensor]
    held_out: Tensor
    truths: Tensor
    description: str

    @classmethod
    @torch.no_grad()
    def of(cls, contenders: Mapping[str, Contender], random: Random) -> "Odds":
        """Fit the approximate likelihoods, integrate them for the simulations and the observation, and calibrate."""
        pooled = Pooled.of(contenders)
        task = pooled.task(random)
        tests, fold = pooled.near.nonzero()[:, 0], task.folds(FOLDS)
        rows = torch.cat([tests, tests.new_full((_REPEATS,), len(task))])
        integrators = [Integrator.of(pooled, model, rows, random) for model in range(len(contenders))]
        probes, words, found = random.permutation(len(tests))[:_PROBES], [], []
        with progress("Comparing the models", None) as advance:
            for approximation in approximations(pooled, task, fold):
                words.append(approximation.description)
                found.append(_statistics(approximation, integrators, fold[tests], probes))
                advance(1)
        statistics, at_probes, observed = (torch.stack(each, -1) for each in zip(*found, strict=True))
        truths, groups, fold = pooled.model[tests], task.groups[tests], fold[tests]
        stack, held_out = Stack.of(statistics, truths, groups), torch.empty_like(statistics[..., 0])
        for is_held in (fold == number for number in range(FOLDS)):
            others = Stack.of(statistics[~is_held], truths[~is_held], groups[~is_held])
            held_out[is_held] = others.log_probs(statistics[is_held])

        near, weights = stack.log_odds(observed).mean(0), stack.coefficients[: len(words)]
        errors = near.new_tensor([each.offset.error for each in contenders.values()]).square()
        apart, places = (near[:, None] - near).abs(), range(len(near))
        reaches = near.new_tensor([[_reach(truths, first, second) for second in places] for first in places])
        variances = {
            "the scatter of the fits": _WITH_BIAS * _jackknife(stack.log_odds(observed), stack.log_odds(at_probes)),
            "the disagreement of the approximations": stack.disagreement(observed.mean(0)),
            "calibration": stack.variances(observed.mean(0)),
            "what compression loses": 2 * _LOST_SHARE * apart.clamp_min(1.0),
            "the posteriors": errors[:, None] + errors,
            "extrapolation beyond the simulations": (_EXTRAPOLATION * (apart - reaches).clamp_min(0)).square(),
        }
        named = [words[place] for place in weights.argsort(descending=True) if weights[place] > _SHOWN]
        offsets = near.new_tensor([each.offset.value for each in contenders.values()]) - pooled.log_shares
        return cls(near, offsets, variances, held_out, truths, "; ".join(named))

    def counted_bound(self, ahead: int, behind: int) -> float | None:
        """Return a lower bound on ln B of one model over another, or None if their simulations can test its value.

        The observation favours the first at least as much as do the simulations that have lower odds. The two models'
        counts among those give a bound that needs no extrapolation (Clopper and Pearson 1934).
        """
        odds, reach = float(self.near[ahead] - self.near[behind]), _reach(self.truths, ahead, behind)
        if odds <= reach:
            return None
        of_all = self.held_out[:, ahead] - self.held_out[:, behind]
        counts = [
            [int(((of_all > low) & (of_all <= odds) & (self.truths == each)).sum()) for each in (ahead, behind)]
            for low in (0.0, reach / 2)
        ]
        counted = (float(special.logit(stats.beta.ppf(_TAIL, own, other + 1))) for own, other in counts if own)
        return max(counted, default=-math.inf) + float(self.offsets[ahead] - self.offsets[behind])

    @property
    def finding(self) -> Finding:
        """The test of the probabilities of the held-out simulations."""
        return reliability_finding({"model": (self.held_out.exp(), self.truths)})


def _reach(truths: Tensor, first: int, second: int) -> float:
    """Return the log-odds at which even one of the rarer model's simulations would be a surprise."""
    return math.log(int(truths.bincount()[[first, second]].min())) + 1


def _statistics(
    approximation: Approximation, integrators: list[Integrator], fold: Tensor, probes: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return ln S under one approximation.

    Returns:
        That of each simulation under the fit without it (simulations, models); and under every fit, that of the
        `probes` (folds, probes, models) and of the observation (folds, models).
    """

    def integrals(number: int, which: Tensor) -> Tensor:
        member = approximation.members[number]
        return torch.stack([integrate(member, which, approximation.most_draws) for integrate in integrators], 1)

    held_out = integrators[0].log_weights.new_empty(len(fold), len(integrators))
    for number in range(FOLDS):
        held_out[fold == number] = integrals(number, (fold == number).nonzero()[:, 0])
    repeats = len(fold) + torch.arange(_REPEATS, device=fold.device)
    observed = torch.stack([log_mean_exp(integrals(number, repeats)) for number in range(FOLDS)])
    return held_out, torch.stack([integrals(number, probes) for number in range(FOLDS)]), observed


def _jackknife(observed: Tensor, probes: Tensor) -> Tensor:
    """Return the variance (models, models) of each pair's log-odds, from the fits without each fold (Quenouille 1956).

    Args:
        observed: the observation's log-odds under each fit, of shape (folds, models).
        probes: those of some simulations, of shape (folds, probes, models).
    """
    own, others = (each[..., None] - each[..., None, :] for each in (observed, probes))
    alike = (others.mean(0) - own.mean(0)).abs().topk(min(_ALIKE, probes.shape[1]), 0, largest=False).indices
    typical = others.var(0).gather(0, alike).quantile(0.6, 0)  # which for three degrees of freedom is the mean
    return (own.var(0) + typical) / 2 * (FOLDS - 1) ** 2 / FOLDS
