"""The pipeline from simulations to a likelihood: the steps that all estimators share, composed around one of them."""

from dataclasses import replace
from typing import Any, TypeVar

import torch

from torchdelfi.compression.compressor import Linearisation
from torchdelfi.compression.seeded.trend import EmulatedTrend
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Context, Simulations
from torchdelfi.estimators.atoms import WithAtoms
from torchdelfi.estimators.conditional.estimators import ConditionalRates, LocationScale, WithLogarithms
from torchdelfi.estimators.conditional.gapped import WithGapChances
from torchdelfi.estimators.conditional.known_evidence import WithKnownEvidence
from torchdelfi.estimators.contest import Contested
from torchdelfi.estimators.coordinates import Warp
from torchdelfi.estimators.cover import share_of_prior
from torchdelfi.estimators.edges.density import WithEdges
from torchdelfi.estimators.emulated import AroundEmulator, InEmulatedCoordinates
from torchdelfi.estimators.likelihood import Likelihood
from torchdelfi.estimators.mdn import MDN
from torchdelfi.estimators.patches import WithPatches
from torchdelfi.estimators.protocol import Estimator, Examples, adapts, needs_prior_draws
from torchdelfi.estimators.rates import CountRates
from torchdelfi.estimators.wrappers import Checked, Extrapolated, FirstOf, Focused, Warped, WithFailures
from torchdelfi.priors.prior import Prior
from torchdelfi.selection.effort import FULL, Effort
from torchdelfi.selection.rule import CLEAR, LIKELY
from torchdelfi.stats.region import Focus, Islands

Near = TypeVar("Near", bound=Focus | Islands)

_SMALL_REGION = 0.2  # a focus with more prior mass than this gains nothing from a local fit


def pipeline(estimator: Estimator, has_context: bool, is_emulated: bool = False) -> Estimator:
    """Wrap an estimator in the shared steps, such as modelling failures, changing variables and extrapolating.

    With `has_context`, the steps also condition on known quantities and gaps. With `is_emulated`, they start from an
    emulator's trend.
    """
    own = Checked(estimator)

    def first_of(*estimators: Any) -> Estimator:
        """Put attempts at special kinds of data before the last estimator, if the user's lets its family be chosen."""
        return FirstOf(estimators[:-1], estimators[-1]) if adapts(estimator) else estimators[-1]

    of_residuals = Warped(own, of_residuals=True)
    of_residuals = Warped(first_of(Contested(WithEdges(of_residuals), own, LIKELY), own), of_residuals=True)
    if is_emulated:
        around = AroundEmulator(LocationScale(of_residuals) if has_context else of_residuals)
        emulated = WithFailures(InEmulatedCoordinates(around))
        return WithKnownEvidence(emulated, of_known=pipeline(MDN(), has_context=False)) if has_context else emulated
    regression = WithGapChances(WithLogarithms(Extrapolated(LocationScale(of_residuals))))

    def atoms(rival: Estimator) -> Contested:
        return Contested(WithAtoms(regression), rival, CLEAR)  # their gain may lie in a few of the simulations

    if has_context:
        conditional = WithFailures(first_of(ConditionalRates(), atoms(regression), regression))
        return WithKnownEvidence(conditional, of_known=pipeline(MDN(), has_context=False))
    smooth = Focused(Extrapolated(own), tries_family=adapts(estimator))
    edges = Contested(WithEdges(Warped(smooth, of_residuals=True)), smooth, LIKELY)
    whole = Warped(first_of(CountRates(), atoms(smooth), edges, smooth))
    return WithFailures(WithPatches(whole) if adapts(estimator) else whole)


def small_region(focus: Near | None, prior: Prior) -> Near | None:
    """Return the focus if it is so small a part of the prior that the density is fitted there alone.

    The earlier rounds have ruled out the prior beyond it. A fit would be so much wider there that it could put as much
    of the posterior outside as there is within, so the density is continued from the edge instead.
    """
    return focus if focus and share_of_prior(focus, prior) <= _SMALL_REGION else None


@torch.no_grad()
def fit_likelihood(
    simulations: Simulations,
    prior: Prior,
    estimator: Estimator,
    fisher: Linearisation | None,
    random: Random,
    effort: Effort = FULL,
    focus: Focus | None = None,
    trend: EmulatedTrend | None = None,
) -> Likelihood:
    """Fit the density of the summaries of successful simulations, and the probability that a simulation succeeds.

    Args:
        simulations: with their summaries as `x`.
        prior, fisher, effort, trend: as in `Examples`.
        estimator: the density estimator, which `pipeline` wraps.
        random: the source of every random choice.
        focus: the region near the posterior, after sequential rounds. It is ignored unless its prior mass is small.
    """
    region = small_region(focus, prior)
    examples = Examples(**simulations.fields(), prior=prior, effort=effort, focus=region, fisher=fisher, trend=trend)
    # An object that wraps a joint density may not say that it needs prior draws, so nothing has made sure of those.
    examples = replace(examples, is_complete=examples.is_complete and needs_prior_draws(estimator))
    known = examples.context.known[examples.successful]
    if not examples.context.has_gaps and (known == known[:1]).all():  # constants tell the density nothing
        examples = replace(examples, context=Context.empty(examples.x))
    fit = pipeline(estimator, examples.context.width > 0, trend is not None).fit(examples, random)
    return replace(Likelihood.of(fit, Warp.none(examples.x)), fisher=fisher, trend=trend)
