"""Where calls were lost, and whether it matters that they are left out.

If losses depend on the parameters alone, leaving them out does not tilt the likelihood, which only rests on fewer
simulations there. If they depend on the data, the likelihood lacks the factor P(not lost | theta). A few calls, or a
gradual limit, can hide that from `dropout.py`, so the check is whether that factor would change the result.
"""

import math
from dataclasses import dataclass

from scipy import stats
from torch import Tensor

from torchdelfi.checks.finding import Finding
from torchdelfi.core.groups import singles
from torchdelfi.core.seeding import Random
from torchdelfi.core.state import storable
from torchdelfi.estimators.success import Success, fit_success
from torchdelfi.estimators.trend import Inputs
from torchdelfi.posterior.posterior import Posterior
from torchdelfi.posterior.summary import unwrapped
from torchdelfi.priors.prior import Prior
from torchdelfi.stats.coordinates import wide_columns
from torchdelfi.stats.densities import log_mean_exp
from torchdelfi.stats.moments import quantile, z_scores

_MOST_KEPT = 4000  # calls, which give a share to within a few percent
_FEWEST_NEAR = 20  # if fewer lie within the posterior, the nearest ones outside it count too
_HARMLESS_SHARE = 0.1  # the fit barely feels the loss of so few
_HARMFUL_SHARE = 0.5  # and with this many it may have a hole, however many are lost elsewhere
_CHANCE = 0.01  # that evenly spread losses gather as much
_MOST_SHIFT, _MOST_EVIDENCE = 0.1, 0.15  # in sigma, and in ln Z: about the errors of a good fit to 1,000 simulations


def survival_of(theta: Tensor, lost: Tensor, prior: Prior) -> Success:
    """Fit the chance that a call is not lost, as a function of its parameters."""
    step, periods = math.ceil(len(theta) / _MOST_KEPT), prior.periods.to(theta)
    theta, lost = theta[::step], lost[::step]
    inputs = Inputs.of(theta, wide_columns(theta) & (periods == 0), periods)
    return fit_success(
        theta, ~lost, singles(len(theta), theta.device), inputs if lost.any() else None, Random(0, theta.device)
    )


@storable("losses")
@dataclass(frozen=True, eq=False)
class Losses:
    """The parameters of some of the calls, and which of them were lost."""

    theta: Tensor
    lost: Tensor
    usual_share: float  # among the draws from the prior
    survival: Success | None = None  # P(not lost | theta)

    @classmethod
    def of(cls, theta: Tensor, lost: Tensor, rounds: Tensor, prior: Prior) -> "Losses":
        step = math.ceil(len(theta) / _MOST_KEPT)
        usual = float(lost[rounds == 0].double().mean())
        survival = survival_of(theta, lost, prior) if lost[::step].any() else None
        return cls(theta[::step], lost[::step], usual, survival)

    def finding(self, posterior: Posterior) -> Finding:
        density = posterior.nearness(self.theta)
        within = int((density >= quantile(posterior.log_prob(posterior.survey), 0.05)).sum())
        near = self.lost[density.argsort(descending=True)[: max(within, _FEWEST_NEAR)]]
        share, chance = float(near.double().mean()), stats.binom.sf(int(near.sum()) - 1, len(near), self.usual_share)
        gathers = share > _HARMFUL_SHARE or (share > _HARMLESS_SHARE and chance < _CHANCE)
        message = f"{share:.0%} of the calls near the posterior were lost, and {self.usual_share:.0%} across the prior."
        if gathers:
            message += (
                " The losses gather where the posterior is, so the likelihood there is partly an extrapolation. Mend "
                "what ends those calls, or raise the time limit."
            )
        values = {"share_near": share, "share_of_prior": self.usual_share} | self._as_failures(posterior)
        matters = values.get("shift", 0) > _MOST_SHIFT or values.get("log_evidence_change", 0) < -_MOST_EVIDENCE
        if matters:
            message += (
                f" Counted as failed, they would move a mean by {values['shift']:.2f} sigma and ln Z by "
                f"{values['log_evidence_change']:.2f}. If you know that being lost depends on a call's data, as with "
                "a time limit on large catalogues, that is the right result: run again with "
                'on_lost="fail", which with a store needs no new simulation.'
            )
        return Finding("lost calls", not (gathers or matters), message, values)

    def _as_failures(self, posterior: Posterior) -> dict[str, float]:
        """The largest shift of a mean, and the change of the evidence, by reweighting the posterior."""
        if self.survival is None:
            return {}
        log_weights = log_mean_exp(self.survival.members(posterior.completed(posterior.survey)))
        log_weights = log_weights * len(posterior.product.factors[0].summaries)
        shifts = log_weights.softmax(0) @ z_scores(unwrapped(posterior.survey, posterior.prior))
        return {"shift": float(shifts.abs().max()), "log_evidence_change": float(log_mean_exp(log_weights))}
