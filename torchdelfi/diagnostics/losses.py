"""Where calls were lost. The likelihood is not tilted by that, but it rests on fewer simulations there."""

import math
from dataclasses import dataclass

from scipy import stats
from torch import Tensor

from torchdelfi.core.state import storable
from torchdelfi.core.tensors import quantile
from torchdelfi.diagnostics.finding import Finding
from torchdelfi.posterior.posterior import Posterior

_MOST_KEPT = 4000  # calls, which give a share to within a few percent
_FEWEST_NEAR = 20  # if fewer lie within the posterior, the nearest ones outside it count too
_HARMLESS_SHARE = 0.1  # the fit barely feels the loss of so few
_HARMFUL_SHARE = 0.5  # and with this many it may have a hole, however many are lost elsewhere
_CHANCE = 0.01  # that evenly spread losses gather as much


@storable("losses")
@dataclass(frozen=True, eq=False)
class Losses:
    """The parameters of some of the calls, and which of them were lost."""

    theta: Tensor
    lost: Tensor
    usual_share: float  # among the draws from the prior

    @classmethod
    def of(cls, theta: Tensor, lost: Tensor, rounds: Tensor) -> "Losses":
        step = math.ceil(len(theta) / _MOST_KEPT)
        return cls(theta[::step], lost[::step], float(lost[rounds == 0].double().mean()))

    def finding(self, posterior: Posterior) -> Finding:
        density = posterior.log_prob(self.theta)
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
        return Finding("lost calls", not gathers, message, {"share_near": share, "share_of_prior": self.usual_share})
