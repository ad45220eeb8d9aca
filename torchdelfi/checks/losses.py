"""A test of whether it matters that lost simulator calls (crashes and timeouts) are left out.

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
_HARMLESS_SHARE = 0.1  # of the calls near the posterior; losing fewer barely affects the fit
_HARMFUL_SHARE = 0.5  # losing more may leave a hole in the fit, however many are lost elsewhere
_CHANCE = 0.01  # the significance level of the binomial test for an excess of losses near the posterior
_MOST_SHIFT, _MOST_EVIDENCE = 0.1, 0.15  # in sigma, and in ln Z: about the errors of a good fit to 1,000 simulations


def survival_of(theta: Tensor, lost: Tensor, prior: Prior) -> Success:
    """Fit the chance that a call is not lost, as a function of its parameters."""
    step, periods = math.ceil(len(theta) / _MOST_KEPT), prior.periods.to(theta)
    theta, lost = theta[::step], lost[::step]
    inputs = Inputs.of(theta, wide_columns(theta) & (periods == 0), prior)
    return fit_success(
        theta, ~lost, singles(len(theta), theta.device), inputs if lost.any() else None, Random(0, theta.device)
    )


@storable("losses")
@dataclass(frozen=True, eq=False)
class Losses:
    """A sample of a run's calls, with those that were lost.

    Attributes:
        theta: their parameters, of shape (calls, parameters).
        lost: a mask of shape (calls,).
        usual_share: the share that was lost among the draws from the prior.
        survival: the fit of P(not lost | theta); None if no call in the sample was lost.
    """

    theta: Tensor
    lost: Tensor
    usual_share: float
    survival: Success | None = None

    @classmethod
    def of(cls, theta: Tensor, lost: Tensor, rounds: Tensor, prior: Prior) -> "Losses":
        """Thin the calls and fit their survival. `lost` and `rounds` have a value for each row of `theta`."""
        step = math.ceil(len(theta) / _MOST_KEPT)
        usual = float(lost[rounds == 0].double().mean())
        survival = survival_of(theta, lost, prior) if lost[::step].any() else None
        return cls(theta[::step], lost[::step], usual, survival)

    def finding(self, posterior: Posterior) -> Finding:
        """Test whether losses gather near the posterior, and whether counting them as failures would change it."""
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
        """Return the largest shift of a mean and the change of ln Z if lost calls count as failed, by reweighting."""
        if self.survival is None:
            return {}
        log_weights = log_mean_exp(self.survival.members(posterior.completed(posterior.survey)))
        log_weights = log_weights * len(posterior.summaries)
        shifts = log_weights.softmax(0) @ z_scores(unwrapped(posterior.survey, posterior.prior))
        return {"shift": float(shifts.abs().max()), "log_evidence_change": float(log_mean_exp(log_weights))}
