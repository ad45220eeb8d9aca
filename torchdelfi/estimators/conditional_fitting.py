"""From simulations with known quantities or gaps to the residuals that an estimator fits."""

from dataclasses import dataclass, replace

import torch
from scipy import stats
from torch import Tensor

from torchdelfi.core import limits
from torchdelfi.core.region import Ellipsoid
from torchdelfi.core.seeding import Random
from torchdelfi.core.tensors import independent_columns, spans_decades, thinned
from torchdelfi.estimators.conditional import Conditional, ConditionalCounts, Conditioning
from torchdelfi.estimators.coordinates import lattice_steps
from torchdelfi.estimators.gap_chances import GapChances
from torchdelfi.estimators.likelihood import Training
from torchdelfi.estimators.location_scale import Folded, MomentsFit, PolynomialMoments, fit_network, fit_polynomial
from torchdelfi.estimators.protocol import Fit
from torchdelfi.estimators.rates import rates_near
from torchdelfi.estimators.trend import Inputs
from torchdelfi.priors.prior import Prior
from torchdelfi.selection.effort import Effort
from torchdelfi.selection.rule import LIKELY, choose, is_better

_MOST_FOR_RATES = 10  # known values; the polynomial of a rate has few terms
_FEWEST_FOR_A_NETWORK = 100  # simulations
_ROWS_A_SUMMARY = 8  # the fewest near the posterior for a fit of their own


def conditional_counts(successful: Training, prior: Prior, random: Random) -> Fit | None:
    """None unless the summaries are Poisson or binomial counts, with no gaps."""
    size = successful.summary.shape[1] - successful.conditions
    varied = size + independent_columns(thinned(successful.summary[:, size:])).nonzero()[:, 0]
    if successful.coded or len(varied) > min(_MOST_FOR_RATES, limits.PARAMETERS - len(prior)):
        return None
    known = successful.summary[:, varied]
    wide = replace(successful, theta=torch.cat([successful.theta, known], 1), summary=successful.summary[:, :size])
    fit = rates_near(wide, None, _extended(prior, (known > 0).all(0).tolist()), random)
    return fit and replace(fit, density=ConditionalCounts(fit.density, size, varied))


def _extended(prior: Prior, positive: list[bool]) -> Prior:
    """It only says which of the further parameters are positive."""
    further = {f"known value {place}": stats.expon() if each else stats.norm() for place, each in enumerate(positive)}
    return Prior([prior, further])


@dataclass(frozen=True, eq=False)
class Standardised:
    """A location-scale regression of some simulations."""

    rows: Tensor  # a mask of those, among the successful
    conditioning: Conditioning
    fit: MomentsFit

    @classmethod
    def of(
        cls, successful: Training, prior: Prior, focus: Ellipsoid | None, effort: Effort, random: Random
    ) -> "Standardised":
        """A polynomial, or a network if that is clearly better; of the near simulations alone, if that fits better."""
        successful, every = _dequantised(successful, random), torch.ones_like(successful.groups).bool()
        near = every if focus is None else focus.contains(successful.theta)
        near = near if near.sum() >= _ROWS_A_SUMMARY * (successful.summary.shape[1] - successful.conditions) else every
        theta, periods = successful.theta, prior.periods.to(successful.theta)
        wide = (prior.low.to(theta) >= 0) & (theta.amin(0) > 0) & spans_decades(theta) & (periods == 0)
        options = [
            cls._polynomial(successful, rows, Inputs.of(theta[rows], logarithmic, periods), random)
            for rows in ([every] if near.all() else [every, near])
            for logarithmic in ([wide & False, wide] if wide.any() else [wide])
        ]

        def heldout(option: Standardised) -> Tensor:
            return option.heldout(successful).where(near, torch.nan)

        best = choose(options, heldout, successful.groups, LIKELY)
        start = choose(
            [each for each in options if each.rows is near or near.all()], heldout, successful.groups, LIKELY
        )
        if near.sum() < _FEWEST_FOR_A_NETWORK:
            return best
        own = successful[near]
        x, values = start.conditioning.regressors(own.summary, own.theta), start.conditioning.values(own.summary)
        assert isinstance(first := start.fit.moments, PolynomialMoments)
        network = replace(start, fit=fit_network(x, *values, first, Folded(own.groups, effort, random), random))
        return network if is_better(heldout(network), heldout(best), successful.groups) else best

    @classmethod
    def _polynomial(cls, successful: Training, rows: Tensor, inputs: Inputs, random: Random) -> "Standardised":
        own = successful[rows]
        conditioning = Conditioning.of(own.summary, own.theta, inputs, own.conditions, own.coded)
        x, (values, present) = conditioning.regressors(own.summary, own.theta), conditioning.values(own.summary)
        present = present | (present.sum(0) < 3)  # a value that is hardly ever there is fitted to what fills its gaps
        return cls(rows, conditioning, fit_polynomial(x, values, present, own.theta.shape[1], own.groups, random))

    def heldout(self, successful: Training) -> Tensor:
        """The log-likelihood of each row's summaries themselves, but for a constant; NaN for those it lacks."""
        present = self.conditioning.values(successful.summary[self.rows])[1]
        scores = self.fit.heldout - present.double() @ self.conditioning.unit.log()
        return torch.full_like(successful.theta[:, 0], torch.nan).index_put((self.rows,), scores)

    def residuals(self, successful: Training, prior: Prior, random: Random) -> tuple[Training, Prior, Tensor]:
        """For the estimator: the simulations, with noise in their gaps; a prior; and which inputs follow theta."""
        own = successful[self.rows]
        x, present = self.conditioning.regressors(own.summary, own.theta), self.conditioning.values(own.summary)[1]
        inputs = torch.cat([x.logarithms, x.gaps], 1)
        further = independent_columns(thinned(inputs)).nonzero()[: limits.PARAMETERS - len(prior), 0]
        z = torch.where(present, self.fit.white, random.normal(*present.shape))
        residuals = replace(
            own, theta=torch.cat([own.theta, inputs[:, further]], 1), summary=z, conditions=0, coded=False
        )
        return residuals, _extended(prior, [False] * len(further)), further

    def around(self, inner: Fit, further: Tensor, successful: Training, effort: Effort, random: Random) -> Fit:
        """The density of the summaries, from that of the residuals."""
        own = successful[self.rows]
        x = self.conditioning.regressors(own.summary, own.theta)
        chances = GapChances.of(x, own.groups, Folded(own.groups, effort, random), random) if x.gaps.shape[1] else None
        density = Conditional(self.conditioning, self.fit.moments, inner.density, further, chances)
        what = " and ".join(["the known quantities"] * bool(len(self.conditioning.varied)) + ["the gaps"] * own.coded)
        words = f"{self.fit.moments.words}, given {what or 'constants'}; for its residuals, {inner.description}"
        return Fit(density, words, inner.error_scale)


def _dequantised(successful: Training, random: Random) -> Training:
    """Discrete values are spread evenly over their steps."""
    summary, size = successful.summary.clone(), successful.summary.shape[1] - successful.conditions
    for column in range(size):
        rows = summary[:, size + column] == 0 if successful.coded else slice(None)
        if len(values := summary[rows, column]) > 1:
            summary[rows, column] = values + lattice_steps(values[:, None]) * (random.uniform(len(values)) - 0.5)
    return replace(successful, summary=summary)
