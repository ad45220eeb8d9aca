"""The learned likelihood."""

from dataclasses import dataclass

from torch import Tensor

from torchdelfi.compression.compressor import Linearisation
from torchdelfi.compression.seeded.trend import EmulatedTrend
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Context, Summaries
from torchdelfi.core.state import storable
from torchdelfi.estimators.conditional.gapped import Gapped
from torchdelfi.estimators.conditional.known_evidence import KnownEvidence
from torchdelfi.estimators.continuation import cycled, within_region
from torchdelfi.estimators.coordinates import Warp
from torchdelfi.estimators.gmm import JointMixture
from torchdelfi.estimators.protocol import Density, Fit
from torchdelfi.estimators.success import Success
from torchdelfi.stats.densities import log_mean_exp


@storable("likelihood")
@dataclass(frozen=True, eq=False)
class Likelihood:
    """The learned likelihood P(success | theta) q(x | theta, context, success), with the methods of a `Density`.

    Attributes:
        density: the density of the warped summaries.
        warp: the change of variables from the summaries to the density's `x`.
        success: the probability that a simulation succeeds; None if all did.
        description: the fitted model, in words that a paper can quote.
        notes: remarks for the user on what the fit has done.
        error_scale: the ratio of the fit's error to the scatter of its members.
        shared_error: an error in ln q, as an allowance for the bias that all members have.
        of_known: a further factor of the likelihood, if the known quantities depend on theta.
        fisher: the compressor's prediction from which the fit started, and from which a refit starts.
        trend: likewise, the emulator's prediction.
    """

    density: Density
    warp: Warp
    success: Success | None
    description: str
    notes: tuple[str, ...] = ()
    error_scale: float = 1.0
    shared_error: float = 0.0
    of_known: KnownEvidence | None = None
    fisher: Linearisation | None = None
    trend: EmulatedTrend | None = None

    @classmethod
    def of(cls, fit: Fit, default: Warp) -> "Likelihood":
        """Return the likelihood of a fit, whose density is of the summaries after its own warp or the `default`."""
        errors = fit.error_scale, fit.shared_error
        return cls(fit.density, fit.warp or default, fit.success, fit.description, fit.notes, *errors, fit.of_known)

    def log_prob(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the log-likelihood (rows,), with the warp's Jacobian and the factors for success and known values."""
        values, log_jacobian = self.warp(summary, context)
        known = self.of_known.log_prob(theta, context) if self.of_known and context else 0.0
        return self.density.log_prob(values, theta, context) + log_jacobian + self.log_success(theta) + known

    def log_success(self, theta: Tensor) -> Tensor:
        """Return the log-chance (rows,) that a simulation succeeds. It is differentiable even where it is all zero."""
        return theta[:, :0].sum(1) if self.success is None else log_mean_exp(self.success.members(theta))

    def members(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the log-likelihoods (members, rows) of equally good fits, whose scatter measures this fit's error."""
        values, log_jacobian = self.warp(summary, context)
        members = self.density.members(values, theta, context) + log_jacobian
        if self.of_known and context:
            members = members + cycled(self.of_known.members(theta, context), len(members))
        return members if self.success is None else members + cycled(self.success.members(theta), len(members))

    def sample(self, theta: Tensor, random: Random, context: Context | None = None) -> Tensor:
        """Draw the summaries (rows, summaries) of a successful simulation at each row of `theta`, given its context."""
        return self.warp.inverse(self.density.sample(theta, random, context))

    def simulated(self, theta: Tensor, random: Random, context: Context) -> Summaries:
        """Draw summaries together with a new context: the gaps, and any known quantities that depend on theta."""
        context = context if self.of_known is None else self.of_known.redrawn(theta, random, context)
        context = self.with_new_gaps(theta, random, context)
        return Summaries(self.sample(theta, random, context), context)

    def with_new_gaps(self, theta: Tensor, random: Random, context: Context) -> Context:
        """Return the context with its gaps redrawn at `theta`, if the density models them."""
        density = within_region(self.density)
        return density.with_new_gaps(theta, random, context) if isinstance(density, Gapped) else context

    def marginal_log_prob(self, summary: Tensor) -> float | None:
        """Return the log evidence of one `summary` (summaries,), from a mixture fitted to the summaries alone.

        Only a GMM that was fitted to draws from the prior gives one. Return None for any other density.
        """
        if not isinstance(self.density, JointMixture) or self.density.conditional:
            return None
        values, log_jacobian = self.warp(summary[None])
        chance = 0.0 if self.success is None else self.success.members(summary[None])[0]
        return float(self.density.marginal.log_prob(values) + log_jacobian + chance)
