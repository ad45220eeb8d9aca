"""The density of summaries given known quantities and gaps, which are the last columns of each row.

A location-scale regression takes out what they do to the mean and the noise. The estimator then fits the standardised
residuals, with the known quantities and the gaps as further parameters.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.core.seeding import Random
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import LOG_2PI, independent_columns, spread, thinned
from torchdelfi.estimators.continuation import cycled
from torchdelfi.estimators.gap_chances import GapChances
from torchdelfi.estimators.location_scale import NetworkMoments, PolynomialMoments, Regressors
from torchdelfi.estimators.protocol import Density
from torchdelfi.estimators.trend import Inputs

_FIT, _OTHERS = slice(0, 1), slice(1, None)  # among the members


@storable("conditioning")
@dataclass(frozen=True, eq=False)
class Conditioning:
    """How a row of summaries, gap codes and known values is split and scaled."""

    origin: Tensor  # of the summaries
    unit: Tensor
    medians: Tensor  # which stand in the gaps
    coded: bool
    gaps: Tensor  # (2, kinds): the summary and the code of each kind of gap that some simulations have, and some lack
    varied: Tensor  # the columns of the known values that vary, and that others do not determine
    of_theta: Inputs
    of_the_known: Inputs
    of_their_logarithms: Inputs
    reach: float = 1.5  # of the scaled inputs, so that a wild one leaves the density finite

    @classmethod
    def of(cls, rows: Tensor, theta: Tensor, of_theta: Inputs, conditions: int, coded: bool) -> "Conditioning":
        size = rows.shape[1] - conditions
        values, codes = rows[:, :size], rows[:, size : size * (1 + coded)]
        values = values.where(codes == 0, torch.nan) if coded else values
        medians = values.nanmedian(0).values.nan_to_num()
        unit = (values - medians).abs().nanmean(0).nan_to_num(1.0)
        # A summary that reaches down to zero keeps that origin, from which it may rise by decades.
        origin = medians * (medians.abs() > 4 * unit)
        places = torch.arange(codes.shape[1], device=rows.device).expand_as(codes)
        kinds, counts = (
            torch.stack([places[codes > 0], codes[codes > 0].long()]).unique(dim=1, return_counts=True)
            if codes.any()
            else (places.new_zeros(2, 0), places.new_zeros(0))
        )
        varied = size * (1 + coded) + independent_columns(thinned(rows[:, size * (1 + coded) :])).nonzero()[:, 0]
        known = rows[:, varied]
        is_positive = (known > 0).all(0)
        return cls(
            origin,
            unit.where(unit > 0, spread(rows[:, :size])),
            medians,
            coded,
            kinds[:, counts < len(rows)],
            varied,
            of_theta,
            Inputs.of(known, is_positive & False, None),
            Inputs.of(known, is_positive, None),
        )

    def values(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The summaries in standard units, and a mask of those that are present."""
        size = len(self.origin)
        values = (rows[:, :size] - self.origin) / self.unit
        return values, rows[:, size : 2 * size] == 0 if self.coded else torch.ones_like(values, dtype=torch.bool)

    def regressors(self, rows: Tensor, theta: Tensor) -> Regressors:
        known, gaps = rows[:, self.varied], rows[:, len(self.origin) + self.gaps[0]] == self.gaps[1]
        plain, logarithms = (
            each(known).clamp(-self.reach, self.reach) for each in (self.of_the_known, self.of_their_logarithms)
        )
        return Regressors(self.of_theta(theta), plain, logarithms, gaps.to(rows))


@storable("conditional")
@dataclass(frozen=True, eq=False)
class Conditional:
    """P(gaps | theta, known) q(the summaries that are present | theta, known, gaps)."""

    conditioning: Conditioning
    moments: PolynomialMoments | NetworkMoments
    inner: Density  # of the residuals
    further: Tensor  # the columns of the known values and the gaps that it takes after theta
    chances: GapChances | None = None
    farthest: float = 1e6  # residual, in standard deviations

    def _inputs(self, x: Regressors, theta: Tensor) -> Tensor:
        return torch.cat([theta, torch.cat([x.logarithms, x.gaps], 1)[:, self.further]], 1)

    def _residuals(self, summary: Tensor, x: Regressors, members: slice) -> tuple[Tensor, Tensor]:
        """Of shape (members, rows, summaries), and the terms of the log-density that `inner` does not give.

        It was taught standard normal draws in the gaps, so their density at zero is taken out again.
        """
        (values, present), moments = self.conditioning.values(summary), self.moments(x, members)
        values = values.clamp(-self.farthest, self.farthest)
        z, log_jacobian = moments.white(*(each.T.to(moments.mean) for each in (values, present)))
        rest = log_jacobian + torch.where(present, -self.conditioning.unit.log(), LOG_2PI / 2).sum(1)
        if self.chances is not None:
            rest = rest + cycled(self.chances.log_prob(x, members), len(z))
        return z.mT.double().clamp(-self.farthest, self.farthest), rest.expand(len(z), -1)

    def log_prob(self, summary: Tensor, theta: Tensor) -> Tensor:
        x = self.conditioning.regressors(summary, theta)
        z, rest = self._residuals(summary, x, _FIT)
        return self.inner.log_prob(z[0], self._inputs(x, theta)) + rest[0]

    def members(self, summary: Tensor, theta: Tensor) -> Tensor:
        """Each has the error of one other regression, and that of one other fit to the residuals."""
        x = self.conditioning.regressors(summary, theta)
        inputs, (z, _) = self._inputs(x, theta), self._residuals(summary, x, _FIT)
        changes = self.inner.members(z[0], inputs) - self.inner.log_prob(z[0], inputs)
        others, rest = self._residuals(summary, x, _OTHERS)
        values = torch.stack([self.inner.log_prob(each, inputs) for each in others]) + rest
        count = max(len(values), len(changes))
        return cycled(values, count) + cycled(changes, count)

    def sample(self, theta: Tensor, random: Random, like: Tensor | None = None) -> Tensor:
        """Rows with the known values and the gaps of some others."""
        assert like is not None
        own, x = self.conditioning, self.conditioning.regressors(like, theta)
        present, moments = own.values(like)[1], self.moments(x, _FIT)
        z = self.inner.sample(self._inputs(x, theta), random) * present
        values = moments.coloured(z.T[None].to(moments.mean), present.T.to(moments.mean))[0].T
        return torch.cat(
            [torch.where(present, own.origin + own.unit * values, own.medians), like[:, len(own.unit) :]], 1
        )

    def with_new_gaps(self, theta: Tensor, random: Random, like: Tensor) -> Tensor:
        if self.chances is None:
            return like
        own, like = self.conditioning, like.clone()
        gaps = self.chances.sample(own.regressors(like, theta), random)
        like[:, len(own.unit) + own.gaps[0]] = 0.0
        places = (len(own.unit) + own.gaps[0]).expand_as(gaps)
        return like.scatter_reduce_(1, places, gaps * own.gaps[1], "amax")


@storable("conditional_counts")
@dataclass(frozen=True, eq=False)
class ConditionalCounts:
    """Counts whose rates take the known values as further parameters, as that of an exposure does."""

    inner: Density
    size: int  # the number of counts
    varied: Tensor  # the columns of those known values

    def _inputs(self, rows: Tensor, theta: Tensor) -> Tensor:
        return torch.cat([theta, rows[:, self.varied]], 1)

    def log_prob(self, summary: Tensor, theta: Tensor) -> Tensor:
        return self.inner.log_prob(summary[:, : self.size], self._inputs(summary, theta))

    def members(self, summary: Tensor, theta: Tensor) -> Tensor:
        return self.inner.members(summary[:, : self.size], self._inputs(summary, theta))

    def sample(self, theta: Tensor, random: Random, like: Tensor | None = None) -> Tensor:
        assert like is not None
        return torch.cat([self.inner.sample(self._inputs(like, theta), random), like[:, self.size :]], 1)
