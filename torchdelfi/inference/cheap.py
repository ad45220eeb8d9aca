"""Multi-fidelity inference: many low-fidelity ("cheap") simulations, corrected by a few high-fidelity ("costly") ones.

The compressor and a likelihood are learned from the low-fidelity simulations. A Gaussian process then models the
discrepancy of the high-fidelity summaries, and the likelihood is refitted to low-fidelity summaries shifted by it.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchdelfi.compression.learning import Compressed
from torchdelfi.compression.spec import CompressionSpec
from torchdelfi.core import limits
from torchdelfi.core.display import figure
from torchdelfi.core.errors import InputError
from torchdelfi.core.groups import fold_numbers, group_count, leaders
from torchdelfi.core.seeding import Random, derive
from torchdelfi.core.simulations import Context, Simulations, Summaries
from torchdelfi.core.tensors import in_chunks, thinned
from torchdelfi.data.dataset import Data
from torchdelfi.data.gaps import Gaps, with_gaps
from torchdelfi.estimators.discrepancy import Discrepancy, Place
from torchdelfi.estimators.fitting import fit_likelihood
from torchdelfi.estimators.likelihood import Likelihood
from torchdelfi.estimators.protocol import Estimator
from torchdelfi.inference.pairing import paired_suite, require_nuisances_from_prior
from torchdelfi.inference.stages import Stages, learn_stages
from torchdelfi.inference.training_set import TrainingSet
from torchdelfi.posterior.many import Posteriors
from torchdelfi.priors.parameters import Parameters
from torchdelfi.priors.prior import Prior
from torchdelfi.selection.effort import DRAFT, FULL, Effort
from torchdelfi.selection.focus import focus_of
from torchdelfi.selection.rule import is_better
from torchdelfi.stats.linalg import whitening
from torchdelfi.stats.moments import covariance, independent_columns, spread, z_scores

_DRAWS = 200  # from the low-fidelity likelihood at each point, which give its mean to 0.07 of the noise
_MOST_COSTLY = 400  # the correction is fitted to at most the latest so many, as its time grows with their cube
_MOST_CHEAP = 20_000  # beyond which the correction's error is far larger than the fit's
_TESTS = 60  # high-fidelity simulations on which the two likelihoods are compared
_FOLDS = 5  # of the cross-validated fit to the high-fidelity simulations alone
_HANDICAP = 0.15  # nats by which a fit to four fifths of a few simulations is worse than one to them all
_OF_A_GAP = 1e8  # the variance of a missing value, in units of the noise, which leaves it no weight
_WORST_GAIN = -10.0  # nats, so that one outlier does not decide


@dataclass(frozen=True, eq=False)
class Correction:
    """Low-fidelity simulations corrected for their discrepancy from the high-fidelity ones.

    Attributes:
        cheap: the low-fidelity simulations, shifted by the correction and by a draw of its error.
        tests: the high-fidelity ones, each at its leave-one-out residual from the correction, so that they can test it.
        bias: the median size of the correction, in units of the low-fidelity noise.
        error: the median size of its remaining error, in the same units.
    """

    cheap: Simulations
    tests: Simulations
    bias: float
    error: float


def correct(cheap: Simulations, costly: Simulations, likelihood: Likelihood, random: Random) -> Correction:
    """Fit the discrepancy of the high-fidelity summaries from the low-fidelity ones, and shift the latter by it.

    Args:
        cheap, costly: the low- and the high-fidelity simulations, both with the summaries of one compressor.
        likelihood: of the low-fidelity simulations.
        random: for the draws from it, and of the correction's error.
    """
    cheap = cheap[thinned(cheap.successful.nonzero()[:, 0], _MOST_CHEAP)]
    costly = costly[(costly.successful & leaders(costly.groups)).nonzero()[-_MOST_COSTLY:, 0]]
    theta, count = torch.cat([cheap.theta, costly.theta]), len(cheap)
    x, gaps, known = map(
        torch.cat, zip(*((each.x, each.context.gaps, each.context.known) for each in (cheap, costly)), strict=True)
    )
    context = Context(gaps, known)
    present = gaps == 0 if context.has_gaps else torch.ones_like(x).bool()

    means, covariances = _moments(likelihood, theta, context, random)
    usual = covariances.mean(0)
    whiten = whitening(usual.diagonal().diag() if context.has_gaps else usual)  # which must not mix a gap into a value
    residuals = (likelihood.warp(x)[0] - means) @ whiten.T * present
    variances = (whiten @ covariances @ whiten.T).diagonal(dim1=1, dim2=2).where(present, _OF_A_GAP)
    points = (theta - cheap.theta.mean(0)) @ whitening(covariance(cheap.theta)).T
    signal = (means - means.mean(0)) @ whiten.T
    signal = signal / spread(signal).square().mean().sqrt()
    place = Place(points, signal, z_scores(known[:, independent_columns(known)]), variances)

    discrepancy = Discrepancy.of(place[count:], residuals[count:], present[count:])
    shift, error = discrepancy.at(place)
    noise = (discrepancy.noise * residuals + error * random.normal(*error.shape))[:count] @ discrepancy.colour.T
    moved = shift + torch.cat([noise, discrepancy.leave_one_out_residuals])
    summaries = likelihood.warp.inverse(means + torch.linalg.solve_triangular(whiten, moved.T, upper=False).T)
    summaries = summaries.where(present, x)
    bias, left = ((offset.square() / variances)[count:].sum(1).median().sqrt() for offset in (shift, error))
    tests = replace(costly, x=summaries[count:], refits=False)
    return Correction(replace(cheap, x=summaries[:count]), tests, float(bias), float(left))


def _moments(likelihood: Likelihood, theta: Tensor, context: Context, random: Random) -> tuple[Tensor, Tensor]:
    """Return the mean (rows, summaries) and the covariance (rows, summaries, summaries) of the warped summaries."""

    def of_some(theta: Tensor, context: Context) -> Tensor:
        repeated = context.map(lambda values: values.repeat(_DRAWS, 1))
        draws = likelihood.density.sample(theta.repeat(_DRAWS, 1), random, repeated).unflatten(0, (_DRAWS, -1))
        offsets = (draws - draws.mean(0)).transpose(0, 1)
        return torch.cat([draws.mean(0)[:, None], offsets.mT @ offsets / _DRAWS], 1)

    found = in_chunks(of_some, theta, context, size=100)
    return found[:, 0], found[:, 1:]


def _with_costly_gaps(cheap: Stages, costly: Likelihood, random: Random) -> Simulations:
    """Redraw the low-fidelity summaries from their likelihood, with the gaps of the high-fidelity simulator.

    A bias moves values across a detection limit, which no shift of the detected ones would mend.
    """
    rows = cheap.fitted[cheap.fitted.successful]
    if not rows.context.has_gaps:
        return cheap.fitted
    context = costly.with_new_gaps(rows.theta, random, rows.context)
    return rows.with_summaries(Summaries(cheap.likelihood.sample(rows.theta, random, context), context))


def compare_with_costly(
    helped: Likelihood, correction: Correction, alone: Simulations, prior: Prior, estimator: Estimator, random: Random
) -> tuple[bool, str]:
    """Test whether the low-fidelity simulations raise the information gain on held-out high-fidelity ones.

    Args:
        helped: the likelihood that was fitted to the corrected low-fidelity simulations.
        correction: which gave those, and has the tests.
        alone: the high-fidelity simulations with their own compressor's summaries, for a cross-validated baseline.
        prior, estimator, random: for the baseline's fits, and the posteriors.

    Returns:
        Whether they do, and a note for the user that says so.
    """
    tests, alone = correction.tests, alone[alone.successful]
    # The latest lie nearest to the posterior. Both sets must have them, and a network may have used half of `alone`.
    shared = torch.isin(tests.groups, alone.groups) & prior.log_prob(tests.theta).isfinite()
    tests = tests[shared.nonzero()[-_TESTS:, 0]]
    with_cheap = Posteriors(prior, helped, tests, random.seed()).gain(tests.theta).clamp_min(_WORST_GAIN)
    without, is_test = torch.zeros_like(with_cheap), leaders(alone.groups)
    folds = min(_FOLDS, math.ceil(_FOLDS * len(tests) / group_count(alone.groups)))
    for fold in range(folds):
        in_fold = (fold_numbers(tests.groups, folds) == fold).nonzero()[:, 0]
        rest = alone[~torch.isin(alone.groups, tests.groups[in_fold])]
        held = alone[is_test][(alone.groups[is_test] == tests.groups[in_fold, None]).long().argmax(1)]
        try:
            likelihood = fit_likelihood(
                rest if group_count(rest.groups) >= limits.FEWEST_SIMULATIONS else alone,
                prior,
                estimator,
                None,
                random,
                DRAFT,
                focus_of(alone.theta, alone.round),
            )
        except InputError:
            continue
        without[in_fold] = Posteriors(prior, likelihood, held, random.seed()).gain(held.theta).clamp_min(_WORST_GAIN)
    helps = is_better(with_cheap, without + _HANDICAP, tests.groups, sigmas=1.0)
    gains = (
        f"The gain on {len(tests)} left-out costly simulations is {with_cheap.mean():.1f} nats with them and "
        f"{without.mean():.1f} without"
    )
    if not helps:
        return False, f"The cheap simulations were not used. {gains}, which is no clear rise."
    return True, (
        f"{len(correction.cheap):,} cheap simulations taught the compressor and the shape of the likelihood. They "
        f"were off by {figure(correction.bias, 1)} sigma, which the costly ones corrected to within "
        f"{figure(correction.error, 1)}; "
        f"the posterior allows for that. {gains}."
    )


@dataclass(frozen=True, eq=False)
class CheapSuite:
    """The low-fidelity simulations, from an approximate simulator: their whole parameter vectors and their data."""

    whole: Tensor
    data: Data
    _stages: dict[tuple[str, ...], Stages] = field(
        default_factory=dict
    )  # by the inferred names; the same in each round

    @classmethod
    def of(cls, pair: Any, parameters: Parameters, gaps: Gaps, device: torch.device) -> "CheapSuite":
        """Return the suite of the argument `cheap`, or raise `InputError`."""
        whole, data = paired_suite(pair, "cheap", parameters, device)
        return cls(whole, with_gaps(data, gaps))

    def require_correctable(self, costly: int, parameters: Parameters) -> None:
        """Raise `InputError` unless `costly` high-fidelity simulations can correct these, in a fit of `parameters`."""
        require_nuisances_from_prior(self.whole, "cheap", parameters)
        if costly < limits.FEWEST_SIMULATIONS:
            raise InputError(
                f"cheap simulations must be corrected by {limits.FEWEST_SIMULATIONS} or more costly ones, which show "
                f"the noise and the bias; got {costly}. Run more, or fit the cheap ones alone and test them on these"
            )
        if self.data.successful().sum() < limits.FEWEST_SIMULATIONS or not (self.data.packed()[0].diff() != 0).any():
            raise InputError(
                f"cheap must have {limits.FEWEST_SIMULATIONS} or more simulations that are finite and vary"
            )

    def learn_stages(
        self,
        costly: TrainingSet,
        spec: CompressionSpec,
        estimator: Estimator,
        seed: int,
        random: Random,
        effort: Effort,
    ) -> Stages:
        """Learn the compressor and the likelihood from both fidelities, or from the high alone if that is as good.

        Args:
            costly: the high-fidelity simulations.
            spec, estimator, random, effort: as in `stages.learn_stages`.
            seed: of the fit to the uncorrected low-fidelity simulations, which is made once and reused in each round.
        """
        prior, first = spec.parameters.inferred, costly.schema.compressor
        simulations = replace(costly.simulations, is_complete=False)  # so that a GMM gives a conditional density
        alone = learn_stages(replace(costly, simulations=simulations), spec, estimator, random, effort)
        if prior.names not in self._stages:
            rows = first.summaries(costly.schema.conform(self.data, "each cheap simulation"))
            table = Simulations.of(spec.parameters.inferred_part(self.whole), rows, is_complete=False)
            own = Random(derive(seed, "cheap"), spec.device)
            self._stages[prior.names] = learn_stages(replace(costly, simulations=table), spec, estimator, own, FULL)
        cheap = self._stages[prior.names]
        summaries = cheap.compressed.direct(first, simulations)
        correction = correct(
            _with_costly_gaps(cheap, alone.likelihood, random),
            simulations.with_summaries(summaries),
            cheap.likelihood,
            random,
        )
        likelihood = fit_likelihood(correction.cheap, prior, estimator, None, random)
        helps, note = compare_with_costly(likelihood, correction, alone.fitted, prior, estimator, random)
        if not helps:
            return replace(alone, likelihood=replace(alone.likelihood, notes=(*alone.likelihood.notes, note)))
        # The failure rate and the information in the known quantities come from the high-fidelity simulations alone.
        likelihood = replace(
            likelihood,
            success=alone.likelihood.success,
            of_known=alone.likelihood.of_known,
            notes=(note,),
            shared_error=correction.error,
        )
        compressed = Compressed(cheap.compressed.compressor, torch.ones_like(simulations.near), summaries)
        return Stages(compressed, likelihood, correction.cheap, correction.tests)
