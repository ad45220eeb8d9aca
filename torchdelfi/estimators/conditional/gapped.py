"""The likelihood of data with gaps: the probability of their pattern, times the density of the other values."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Context
from torchdelfi.core.state import storable
from torchdelfi.estimators.conditional.density import FIT, OTHERS, Conditioning
from torchdelfi.estimators.conditional.gap_chances import GapChances
from torchdelfi.estimators.conditional.location_scale import Folded, Regressors
from torchdelfi.estimators.continuation import cycled
from torchdelfi.estimators.protocol import Density, Estimator, Examples, Fit
from torchdelfi.estimators.trend import Inputs
from torchdelfi.stats.coordinates import wide_columns


@storable("gapped")
@dataclass(frozen=True, eq=False)
class Gapped:
    """The likelihood P(gaps | theta, known) q(the summaries that are present | theta, known, gaps).

    Attributes:
        inner: the second factor.
        conditioning: scales the covariates of the first.
        chances: the first factor.
        further: other scalings of the parameters, which give it more inputs.
    """

    inner: Density
    conditioning: Conditioning
    chances: GapChances
    further: tuple[Inputs, ...] = ()

    def _regressors(self, theta: Tensor, context: Context | None) -> Regressors:
        assert context is not None
        return _regressors(self.conditioning, self.further, theta, context)

    def log_prob(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the joint log density (rows,) of the gaps and the summaries that are present."""
        pattern = self.chances.log_prob(self._regressors(theta, context), FIT)[0]
        return self.inner.log_prob(summary, theta, context) + pattern

    def members(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return log densities (members, rows), each with the errors of one member of either factor."""
        values = self.inner.members(summary, theta, context)
        return values + cycled(self.chances.log_prob(self._regressors(theta, context), OTHERS), len(values))

    def sample(self, theta: Tensor, random: Random, context: Context | None = None) -> Tensor:
        """Draw one vector of summaries for each row of `theta`, given the context's gaps."""
        return self.inner.sample(theta, random, context)

    def with_new_gaps(self, theta: Tensor, random: Random, context: Context) -> Context:
        """Return the context with its gaps redrawn at `theta`."""
        (places, codes), drawn = self.conditioning.gaps, self.chances.sample(self._regressors(theta, context), random)
        gaps = context.gaps.index_fill(1, places, 0.0)
        return replace(context, gaps=gaps.scatter_reduce_(1, places.expand_as(drawn), drawn * codes, "amax"))


def _regressors(conditioning: Conditioning, further: tuple[Inputs, ...], theta: Tensor, context: Context) -> Regressors:
    """Return the covariates of the gaps. A soft logarithm draws in the further ones, which may be far out."""
    x = conditioning.regressors(theta, context)
    return replace(x, theta=torch.cat([x.theta, *(each(theta).asinh() for each in further)], 1))


@dataclass(frozen=True)
class WithGapChances:
    """A wrapper that multiplies a density of the values that are present by the probability of the gaps.

    That is fitted to all simulations, and never extrapolated from those near the posterior. Where nothing was detected,
    it alone rules out the rest of the prior.
    """

    inner: Estimator

    def fit(self, examples: Examples, random: Random) -> Fit:
        """Fit the inner estimator and, if the gaps vary between simulations, their probabilities."""
        fit, theta, groups = self.inner.fit(examples, random), examples.theta, examples.groups
        if not examples.context.has_gaps:
            return fit
        plain, *logarithms = Inputs.options(theta, examples.prior, wide_columns(theta))
        local = [plain.spanning(theta[examples.focus.contains(theta)])] if examples.focus else []
        conditioning, further = Conditioning.of(examples, plain), (*logarithms, *local)
        if not conditioning.gaps.numel():
            return fit
        x = _regressors(conditioning, further, theta, examples.context)
        chances = GapChances.of(x, groups, Folded(groups, examples.effort, random), random)
        return replace(fit, density=Gapped(fit.density, conditioning, chances, further))
