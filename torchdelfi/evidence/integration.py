"""The integral of an approximate likelihood over one model's parameters, for each of many data sets.

It is taken by importance sampling. Each data set has a Gaussian proposal of its own, from a regression of the
parameters on the model's summaries, and a share of draws from all the near simulations (Hesterberg 1995).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.core.seeding import Random
from torchdelfi.core.tensors import in_chunks
from torchdelfi.evidence.likelihoods import Member
from torchdelfi.evidence.pooled import Pooled
from torchdelfi.priors.unbounded import Unbounded
from torchdelfi.stats.coordinates import normal_scores
from torchdelfi.stats.densities import log_mean_exp, standard_normal_log_prob
from torchdelfi.stats.linalg import cholesky, identity, log_diagonal
from torchdelfi.stats.moments import covariance
from torchdelfi.stats.regression import regress, with_constant

# The most for each data set. Noise in the integrals of the simulations flattens their calibration, and so lowers a
# large ln B; a curved posterior needs so many to keep that below a twentieth.
DRAWS = 192
# Of each block of draws, the first few are from all the near simulations. Both are balanced runs of Sobol points.
BLOCK, _BROAD = 32, 8
_WIDENING = 1.2  # of a proposal's variance
_PAIRS = 4096  # of a data set and a draw at once


@dataclass(frozen=True, eq=False)
class Integrator:
    """Weighted draws of one model's parameters, which all approximate likelihoods share.

    Attributes:
        model: its index.
        rows: of the pooled table, one for each integral; they may repeat.
        theta: of shape (integrals, draws, parameters).
        log_weights: of shape (integrals, draws).
    """

    model: int
    rows: Tensor
    theta: Tensor
    log_weights: Tensor

    @classmethod
    def of(cls, pooled: Pooled, model: int, rows: Tensor, random: Random) -> "Integrator":
        """Draw for each of the `rows`. An integral is then the likelihood's expected sum over the near simulations."""
        contender, is_own = pooled.contenders[model], pooled.model == model
        coordinates = Unbounded.of(contender.model.prior, rows.device)
        z = coordinates.forward(pooled.theta[model][pooled.near[is_own]], random).clamp(-1e3, 1e3)
        scores = normal_scores(torch.cat([pooled.own[model], pooled.known], 1))
        terms = with_constant(torch.cat([scores, scores.square(), scores.pow(3)], 1))
        coefficients, errors = regress(terms[:-1][is_own & pooled.near], z)
        least = 1e-12 * covariance(z).diagonal() * identity(z.shape[1], z)
        means = (terms[rows] @ coefficients)[:, None], z.mean(0)
        factors = [cholesky(_WIDENING * covariance(each) + least) for each in (errors, z)]

        noise = torch.special.ndtri(random.sobol(len(rows), DRAWS, z.shape[1]).clamp(1e-9, 1 - 1e-9))
        narrow, broad = (mean + noise @ factor.T for mean, factor in zip(means, factors, strict=True))
        draws = torch.where(torch.arange(DRAWS, device=rows.device)[:, None] % BLOCK < _BROAD, broad, narrow)
        densities = [
            standard_normal_log_prob((draws - mean) @ torch.linalg.inv(factor).T)
            - log_diagonal(factor)
            + math.log(share)
            for mean, factor, share in zip(means, factors, (1 - _BROAD / BLOCK, _BROAD / BLOCK), strict=True)
        ]
        theta = coordinates.backward(draws)
        flat = theta.flatten(0, 1)
        wanted = contender.log_intensity(flat) + in_chunks(contender.model.likelihood.log_success, flat)
        wanted = wanted.view(theta.shape[:2]) + pooled.log_shares[model]
        return cls(model, rows, theta, wanted + coordinates.log_jacobian(draws) - torch.logaddexp(*densities))

    def __call__(self, member: Member, which: Tensor, draws: int | None = None) -> Tensor:
        """Return the logarithms (any,) of the integrals with the indices `which`, from at most `draws` each."""
        draws = DRAWS if draws is None else min(DRAWS, max(BLOCK, draws // BLOCK * BLOCK))

        def of_a_few(some: Tensor) -> Tensor:
            values = member(self.model, self.rows[some], self.theta[some, :draws]) + self.log_weights[some, :draws]
            return log_mean_exp(values.nan_to_num(-math.inf, -math.inf, -math.inf), 1)

        return in_chunks(of_a_few, which, size=_PAIRS // draws)
