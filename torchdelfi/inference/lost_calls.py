"""The treatment of lost calls (crashes and timeouts): which are left out, and which count as failed."""

from dataclasses import dataclass

import torch
from scipy import stats
from torch import Tensor

from torchdelfi.checks.dropout import chance_lost_for_its_data
from torchdelfi.checks.losses import survival_of
from torchdelfi.core.seeding import Random
from torchdelfi.core.tensors import CPU
from torchdelfi.priors.parameters import Parameters
from torchdelfi.stats.densities import log_mean_exp

_CHANCE = 1e-3  # the significance level of the test that losses depend on a nuisance


@dataclass(frozen=True, eq=False)
class Fates:
    """The treatment of each lost call of a run.

    Attributes:
        left_out: a mask (calls,), on the CPU, of the lost calls whose loss says nothing about their data.
        failed: a mask of the other lost calls.
        tilt_nuisances: whether the remaining simulations no longer have their nuisances from the prior.
    """

    left_out: Tensor
    failed: Tensor
    tilt_nuisances: bool = False

    @classmethod
    def of(cls, whole: Tensor, rows: Tensor, lost: Tensor, parameters: Parameters, on_lost: str) -> "Fates":
        """Decide the treatment of each lost call.

        Args:
            whole: the whole parameter vectors of all calls, of shape (calls, parameters).
            rows: their reduced data, of shape (calls, values).
            lost: a mask of shape (calls,).
            parameters: says which are varied, and which are nuisances.
            on_lost: as in `train`.
        """
        failed = lost if on_lost == "fail" else torch.zeros_like(lost)
        if on_lost == "auto" and lost.any():
            theta = whole[:, parameters.whole.index(parameters.varied.names)]
            failed = _lost_for_their_data(theta, rows, lost, parameters)
        left_out = lost & ~failed
        return cls(left_out, failed, _depend_on_nuisances(whole, left_out, parameters))


def _lost_for_their_data(theta: Tensor, rows: Tensor, lost: Tensor, parameters: Parameters) -> Tensor:
    """Return a mask of the calls that were lost because of their data.

    Where there are several causes, each call is drawn into it with the probability that its data were the cause.
    """
    survival = survival_of(theta, lost, parameters.varied)
    if survival.inputs is None:  # the chance is the same everywhere, so no treatment would move the posterior
        return torch.zeros_like(lost)
    logits = log_mean_exp(survival.members(theta)).exp().logit(eps=1e-9)
    return Random(0, CPU).uniform(len(lost)) < chance_lost_for_its_data(theta, rows, lost, logits)


def _depend_on_nuisances(whole: Tensor, left_out: Tensor, parameters: Parameters) -> bool:
    """Test whether any nuisance differs between the left-out calls and the rest, by the Kolmogorov-Smirnov test."""
    if parameters.nuisances is None or left_out.all() or not left_out.any():
        return False
    values = whole[:, parameters.whole.index(parameters.nuisances.names)]
    return bool(stats.ks_2samp(values[left_out].numpy(), values[~left_out].numpy()).pvalue.min() < _CHANCE)
