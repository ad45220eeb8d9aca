"""The density of summaries given their context: the known quantities and the gaps.

A location-scale regression removes their effect on the mean and the noise. The estimator then fits the standardised
residuals, with the known quantities and the gaps as further parameters.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Context, Simulations
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import thinned
from torchdelfi.estimators.conditional.location_scale import NetworkMoments, PolynomialMoments, Regressors
from torchdelfi.estimators.continuation import cycled
from torchdelfi.estimators.protocol import Density
from torchdelfi.estimators.trend import Inputs
from torchdelfi.stats.densities import LOG_2PI
from torchdelfi.stats.moments import independent_columns, spread

FIT, OTHERS = slice(0, 1), slice(1, None)  # slices of the members: the fit itself, and those that show its error


@storable("conditioning")
@dataclass(frozen=True, eq=False)
class Conditioning:
    """The scaling of summaries, parameters and context for the location-scale regression.

    Attributes:
        origin, unit: the offset and the scale of each summary, of shape (summaries,).
        medians: the median of each summary, which fills its gaps in draws.
        gaps: of shape (2, kinds). The summary and the code of each kind of gap that only some simulations have.
        varied: the indices of the known values that vary, and that the others do not determine.
        of_theta: scales the parameters.
        of_the_known: scales those known values.
        of_their_logarithms: does likewise, after taking logarithms of the positive ones.
        reach: the bound on the scaled known values, so that an extreme one leaves the density finite.
    """

    origin: Tensor
    unit: Tensor
    medians: Tensor
    gaps: Tensor
    varied: Tensor
    of_theta: Inputs
    of_the_known: Inputs
    of_their_logarithms: Inputs
    reach: float = 1.5

    @classmethod
    def of(cls, rows: Simulations, of_theta: Inputs) -> "Conditioning":
        """Estimate the scaling from successful simulations, given that of their parameters."""
        codes = rows.context.gaps
        values = rows.x.where(codes == 0, torch.nan) if rows.context.has_gaps else rows.x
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
        varied = independent_columns(thinned(rows.context.known)).nonzero()[:, 0]
        known = rows.context.known[:, varied]
        is_positive = (known > 0).all(0)
        return cls(
            origin,
            unit.where(unit > 0, spread(rows.x)),
            medians,
            kinds[:, counts < len(rows)],
            varied,
            of_theta,
            Inputs.of(known, is_positive & False, None),
            Inputs.of(known, is_positive, None),
        )

    def values(self, summary: Tensor, context: Context) -> tuple[Tensor, Tensor]:
        """Return the standardised summaries and a mask of those that are not gaps, each of shape (rows, summaries)."""
        return (summary - self.origin) / self.unit, self.present(context)

    def present(self, context: Context) -> Tensor:
        """Return a mask (rows, summaries) of the values that are not gaps."""
        return context.gaps == 0 if context.has_gaps else context.gaps.new_ones(len(context), len(self.unit)).bool()

    def regressors(self, theta: Tensor, context: Context) -> Regressors:
        """Return the covariates of the regression: scaled parameters, scaled known values and indicators of gaps."""
        known, gaps = context.known[:, self.varied], context.gaps[:, self.gaps[0]] == self.gaps[1]
        plain, logarithms = (
            each(known).clamp(-self.reach, self.reach) for each in (self.of_the_known, self.of_their_logarithms)
        )
        return Regressors(self.of_theta(theta), plain, logarithms, gaps.to(known))


@storable("conditional")
@dataclass(frozen=True, eq=False)
class Conditional:
    """The density of the summaries that are present, given theta, the known quantities and the gaps.

    Attributes:
        conditioning: scales the summaries and the covariates.
        moments: the location-scale regression.
        inner: the density of its whitened residuals.
        further: the indices of the known values and gap indicators that `inner` takes after theta.
        farthest: the bound on a standardised value or residual.
    """

    conditioning: Conditioning
    moments: PolynomialMoments | NetworkMoments
    inner: Density
    further: Tensor
    farthest: float = 1e6

    def _inputs(self, x: Regressors, theta: Tensor) -> Tensor:
        """Return the parameters of `inner`: theta, followed by the `further` covariates."""
        return torch.cat([theta, torch.cat([x.logarithms, x.gaps], 1)[:, self.further]], 1)

    def _residuals(self, summary: Tensor, context: Context, x: Regressors, members: slice) -> tuple[Tensor, Tensor]:
        """Return the residuals (members, rows, summaries), and the terms of the log-density that `inner` lacks.

        Missing residuals were imputed from N(0, 1) in training, so their density at zero is taken out again.
        """
        (values, present), moments = self.conditioning.values(summary, context), self.moments(x, members)
        values = values.clamp(-self.farthest, self.farthest)
        z, log_jacobian = moments.white(*(each.T.to(moments.mean) for each in (values, present)))
        rest = log_jacobian + torch.where(present, -self.conditioning.unit.log(), LOG_2PI / 2).sum(1)
        return z.mT.double().clamp(-self.farthest, self.farthest), rest.expand(len(z), -1)

    def log_prob(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the log density (rows,) of the summaries that are present. It needs a context."""
        assert context is not None
        x = self.conditioning.regressors(theta, context)
        z, rest = self._residuals(summary, context, x, FIT)
        return self._of_residuals(z[0], self._inputs(x, theta), context) + rest[0]

    def _of_residuals(self, z: Tensor, inputs: Tensor, context: Context) -> Tensor:
        """Return the log density of residuals. Where all are missing it is known exactly, and no fit is used."""
        is_empty = ~self.conditioning.present(context).any(1)
        return self.inner.log_prob(z, inputs).masked_fill(is_empty, -z.shape[1] * LOG_2PI / 2)

    def members(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return log densities (members, rows), each with the errors of one member of `moments` and one of `inner`."""
        assert context is not None
        x = self.conditioning.regressors(theta, context)
        inputs, (z, _) = self._inputs(x, theta), self._residuals(summary, context, x, FIT)
        changes = self.inner.members(z[0], inputs) - self.inner.log_prob(z[0], inputs)
        changes = changes.where(self.conditioning.present(context).any(1), 0.0)
        others, rest = self._residuals(summary, context, x, OTHERS)
        values = torch.stack([self._of_residuals(each, inputs, context) for each in others]) + rest
        count = max(len(values), len(changes))
        return cycled(values, count) + cycled(changes, count)

    def sample(self, theta: Tensor, random: Random, context: Context | None = None) -> Tensor:
        """Draw one vector of summaries for each row of `theta`, with the medians in the context's gaps."""
        assert context is not None
        own, x = self.conditioning, self.conditioning.regressors(theta, context)
        present, moments = own.present(context), self.moments(x, FIT)
        z = self.inner.sample(self._inputs(x, theta), random) * present
        values = moments.coloured(z.T[None].to(moments.mean), present.T.to(moments.mean))[0].T
        return torch.where(present, own.origin + own.unit * values, own.medians)


@storable("conditional_counts")
@dataclass(frozen=True, eq=False)
class ConditionalCounts:
    """A likelihood of counts whose rates take known values, such as an exposure, as further parameters."""

    inner: Density
    varied: Tensor  # the columns of those known values

    def _inputs(self, theta: Tensor, context: Context | None) -> Tensor:
        assert context is not None
        return torch.cat([theta, context.known[:, self.varied]], 1)

    def log_prob(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the log probability (rows,) of the counts, given theta and the known values."""
        return self.inner.log_prob(summary, self._inputs(theta, context))

    def members(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the members' log probabilities of the counts, of shape (members, rows)."""
        return self.inner.members(summary, self._inputs(theta, context))

    def sample(self, theta: Tensor, random: Random, context: Context | None = None) -> Tensor:
        """Draw one vector of counts for each row of `theta` and of the context."""
        return self.inner.sample(self._inputs(theta, context), random)
