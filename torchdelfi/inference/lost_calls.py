"""What becomes of the calls that were cut short: which are left out, and which count as failed."""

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

_CHANCE = 1e-3  # that losses which ignore a nuisance seem to depend on it


@dataclass(frozen=True, eq=False)
class Fates:
    """Masks over the simulations of a run, on the CPU."""

    left_out: Tensor  # the lost calls whose loss says nothing about their data
    failed: Tensor  # and the other lost calls
    tilt_nuisances: bool = False  # whether the remaining simulations no longer have their nuisances from the prior

    @classmethod
    def of(cls, whole: Tensor, rows: Tensor, lost: Tensor, parameters: Parameters, on_lost: str) -> "Fates":
        """Decide for each lost call, from the whole parameter vectors and the reduced data of all calls."""
        failed = lost if on_lost == "fail" else torch.zeros_like(lost)
        if on_lost == "auto" and lost.any():
            theta = whole[:, parameters.whole.index(parameters.varied.names)]
            failed = _lost_for_their_data(theta, rows, lost, parameters)
        left_out = lost & ~failed
        return cls(left_out, failed, _depend_on_nuisances(whole, left_out, parameters))


def _lost_for_their_data(theta: Tensor, rows: Tensor, lost: Tensor, parameters: Parameters) -> Tensor:
    """Where calls are lost for several reasons, each is put down to its data with the chance that this is so."""
    survival = survival_of(theta, lost, parameters.varied)
    if survival.inputs is None:  # the chance is the same everywhere, so no treatment would move the posterior
        return torch.zeros_like(lost)
    logits = log_mean_exp(survival.members(theta)).exp().logit(eps=1e-9)
    return Random(0, CPU).uniform(len(lost)) < chance_lost_for_its_data(theta, rows, lost, logits)


def _depend_on_nuisances(whole: Tensor, left_out: Tensor, parameters: Parameters) -> bool:
    if parameters.nuisances is None or left_out.all() or not left_out.any():
        return False
    values = whole[:, parameters.whole.index(parameters.nuisances.names)]
    return bool(stats.ks_2samp(values[left_out].numpy(), values[~left_out].numpy()).pvalue.min() < _CHANCE)
