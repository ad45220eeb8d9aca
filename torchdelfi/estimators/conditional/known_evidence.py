"""The likelihood factor of known quantities, for those that the simulations show to depend on the parameters."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdelfi.compression.conditions import dependent_columns
from torchdelfi.core import limits
from torchdelfi.core.groups import leaders
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Context, Summaries
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import in_chunks, thinned
from torchdelfi.estimators.coordinates import Warp
from torchdelfi.estimators.protocol import Density, Estimator, Examples, Fit
from torchdelfi.stats.moments import independent_columns

_MARGINAL_DRAWS = 256  # from the prior, which give the density of weakly dependent known values to a few percent


@storable("known_evidence")
@dataclass(frozen=True, eq=False)
class KnownEvidence:
    """The likelihood factor q(k | theta) / q(k) of the known values k.

    The division by their marginal density under the prior keeps the evidence conditional on them.

    Attributes:
        columns: the indices of the known values that depend on theta.
        density: q(k | theta).
        points: draws (draws, parameters) from the prior, over which q(k | theta) is averaged to give q(k).
    """

    columns: Tensor
    density: Density
    points: Tensor

    def log_prob(self, theta: Tensor, context: Context) -> Tensor:
        """Return ln q(k | theta) − ln q(k), of shape (rows,)."""
        known = context.known[:, self.columns]
        return self._ratio(self.density.log_prob(known, theta), known)

    def members(self, theta: Tensor, context: Context) -> Tensor:
        """Return the log ratio under each member of q(k | theta), of shape (members, rows)."""
        known = context.known[:, self.columns]
        return self._ratio(self.density.members(known, theta), known)

    def _ratio(self, log_density: Tensor, known: Tensor) -> Tensor:
        """Subtract ln q(k) from a log density, or give zero where q(k) is zero.

        Known values that no parameters can produce tell nothing; the observation is flagged for them elsewhere.
        """
        marginal = self._log_marginal(known)
        return torch.where(marginal.isfinite(), log_density - marginal, 0.0)

    def redrawn(self, theta: Tensor, random: Random, context: Context) -> Context:
        """Return the context with the known values that depend on the parameters redrawn at `theta`."""
        return replace(context, known=context.known.index_copy(1, self.columns, self.density.sample(theta, random)))

    def _log_marginal(self, known: Tensor) -> Tensor:
        """Estimate ln q(k) for each row, by Monte Carlo over the prior.

        A sampler repeats each observation over many rows, so a run of equal rows is evaluated once.
        """
        is_new = torch.ones_like(known[:, 0], dtype=torch.bool)
        is_new[1:] = (known[1:] != known[:-1]).any(1)
        distinct, count = known[is_new], len(self.points)
        values = in_chunks(
            self.density.log_prob, distinct.repeat_interleave(count, 0), self.points.repeat(len(distinct), 1)
        )
        return (values.view(-1, count).logsumexp(1) - math.log(count))[is_new.cumsum(0) - 1]


@dataclass(frozen=True)
class WithKnownEvidence:
    """A wrapper that adds a `KnownEvidence` to a conditional fit. The estimator `of_known` fits its density."""

    inner: Estimator
    of_known: Estimator

    def fit(self, examples: Examples, random: Random) -> Fit:
        """Fit the inner estimator, and then the density of any known values that depend on the parameters."""
        from torchdelfi.estimators.likelihood import Likelihood  # which holds a `KnownEvidence`

        fit, successful = self.inner.fit(examples, random), examples[examples.successful]
        columns = independent_columns(thinned(successful.context.known)).nonzero()[:, 0]
        rows = successful[leaders(successful.groups)]
        columns = columns[dependent_columns(rows.context.known[:, columns], rows.theta)][: limits.SUMMARIES]
        if not len(columns):
            return fit
        known = replace(rows.with_summaries(Summaries.plain(rows.context.known[:, columns])), focus=None, fisher=None)
        found = replace(self.of_known.fit(known, random), success=None)
        density = Likelihood.of(found, Warp.none(known.x))
        evidence = KnownEvidence(columns, density, examples.prior.sample((_MARGINAL_DRAWS,), seed=0).to(rows.theta))
        note = "Some of the known quantities depend on the parameters, and what they tell of those is used."
        return replace(fit.noting(note), of_known=evidence)
