"""A change of variables that stretches the support of the summaries over the whole real line.

Noise that is uniform between two edges, or exponential beside one, becomes standard normal. An edge is known only as
well as the nearest simulations show it, so it is blurred by that much.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

from torchdelfi.core.frozen import EDGE_RAMP, PROBIT_CUBIC, PROBIT_LINEAR, PROBIT_REACH, SOFTPLUS_LIMIT
from torchdelfi.core.state import storable
from torchdelfi.estimators.trend import Inputs
from torchdelfi.stats import polynomial
from torchdelfi.stats.region import Ellipsoid
from torchdelfi.stats.regression import with_constant


@storable("edge_scale")
@dataclass(frozen=True, eq=False)
class EdgeScale:
    """The usual distance of each summary from an edge. Its logarithm has the `coefficients` (1 + inputs, summaries)."""

    inputs: Inputs
    coefficients: Tensor

    def __call__(self, theta: Tensor) -> Tensor:
        return (with_constant(self.inputs(theta).clamp(-1.0, 1.0)) @ self.coefficients).exp()


@storable("support")
@dataclass(frozen=True, eq=False)
class Support:
    """The edges of the summaries. An axis of length two runs over the lower and the upper one.

    Attributes:
        inputs, exponents: give the polynomial terms in theta.
        coefficients: of each edge, on those terms and then on the earlier summaries: (2, terms + summaries, summaries).
        terms: the number of those that each edge uses, of shape (2, summaries).
        blur: likewise, its error amid the simulations, in units of `scale` unless it is constant. Zero marks no edge.
        scale: the usual distance from an edge.
        simulated: has the radius one at the usual distance of a simulation. The error grows with its square.
        most_blurred: the cap on the error, far from the simulations.
    """

    inputs: Inputs
    exponents: Tensor
    coefficients: Tensor
    terms: Tensor
    blur: Tensor
    scale: EdgeScale
    simulated: Ellipsoid
    most_blurred: float = 0.2

    def _edges(self, summary: Tensor, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the edges and their softness, each (2, rows, summaries), and the scale (rows, summaries).

        An edge lies beyond the outermost simulations by about its error. With k terms that is a sum of k exponential
        gaps, whose scatter sets the width of a logistic ramp.
        """
        terms, scale = polynomial.features(self.inputs(theta), self.exponents), self.scale(theta)
        count, blur = self.terms[:, None].clamp_min(1), self.blur.where(self.blur > 0, 1.0)[:, None]
        growth = (1 + (count - 1) * self.simulated.radii(theta).square()[:, None]) / count
        error = torch.where(count > 1, scale * (blur * growth).clamp_max(self.most_blurred), blur)
        edges = torch.cat([terms, summary], 1) @ self.coefficients
        return edges + torch.stack([-error[0], error[1]]), EDGE_RAMP * error / count.sqrt(), scale

    def __call__(self, summary: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the stretched summaries (rows, summaries), and the log-Jacobian (rows,)."""
        (edges, soft, scale), (has_low, has_high) = self._edges(summary, theta), self.blur > 0
        depths = torch.stack([summary - edges[0], edges[1] - summary]) / soft
        log_slacks = soft.log() + torch.where(
            depths < -SOFTPLUS_LIMIT, depths, softplus(depths.clamp_min(-SOFTPLUS_LIMIT)).log()
        )
        log_rates = logsigmoid(depths) - log_slacks  # of the change in each logarithm
        logits, log_slopes = log_slacks[0] - log_slacks[1], log_rates.logsumexp(0)

        log_slack, log_rate = (each[0].where(has_low, each[1]) for each in (log_slacks - scale.log(), log_rates))
        slack = log_slack.clamp_min(-SOFTPLUS_LIMIT).exp()
        excess = slack.log() - (-(-slack).expm1()).log()  # ln of the slack over its distribution function
        alone = (slack + log_slack - excess) * torch.where(has_low, 1.0, -1.0)
        logits, log_slopes = (
            logits.where(has_low & has_high, alone),
            log_slopes.where(has_low & has_high, log_rate + excess),
        )

        values = PROBIT_REACH * ((3 * logits / (PROBIT_LINEAR * PROBIT_REACH)).asinh() / 3).sinh()
        log_slopes = log_slopes - (PROBIT_LINEAR + 3 * PROBIT_CUBIC * values.square()).log()
        return values.where(has_low | has_high, summary), log_slopes.where(has_low | has_high, 0.0).sum(1)

    def inverse(self, values: Tensor, theta: Tensor) -> Tensor:
        """Return the summaries. Between two edges, the farther one is taken as sharp."""
        logits, summary, (has_low, has_high) = PROBIT_LINEAR * values + PROBIT_CUBIC * values**3, values, self.blur > 0
        is_oblique = self.coefficients[:, len(self.exponents) :].any(1).any(0)
        for _ in range(1 + int(is_oblique.sum())):  # each pass settles one more summary that depends on earlier ones
            edges, soft, scale = self._edges(summary, theta)
            signed, width = torch.stack([logits, -logits]), (edges[1] - edges[0]).maximum(soft.sum(0))
            depths = torch.where(has_low & has_high, width * signed.sigmoid(), scale * softplus(signed)) / soft
            slacks = soft * (depths + (-(-depths.clamp_min(1e-300)).expm1()).log())
            summary = torch.where(has_low & (~has_high | (logits < 0)), edges[0] + slacks[0], edges[1] - slacks[1])
            summary = summary.where(has_low | has_high, values)
        return summary
