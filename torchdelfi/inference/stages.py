"""The two stages that are learned from a table of simulations: the compressor, and then the likelihood."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchdelfi.compression.compressor import Compressor
from torchdelfi.compression.learning import Compressed, learn_compressor, uncompressed
from torchdelfi.compression.seeded.learning import Seeded
from torchdelfi.compression.spec import CompressionSpec
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Simulations
from torchdelfi.core.tensors import thinned
from torchdelfi.estimators.contest import FOLDS, MOST_TESTS, contrast
from torchdelfi.estimators.edges.search import find_support
from torchdelfi.estimators.fitting import fit_likelihood, small_region
from torchdelfi.estimators.likelihood import Likelihood
from torchdelfi.estimators.protocol import Estimator, adapts, needs_prior_draws
from torchdelfi.inference.training_set import TrainingSet
from torchdelfi.priors.prior import Prior
from torchdelfi.selection.effort import DRAFT, Effort
from torchdelfi.selection.focus import focus_of, islands_of
from torchdelfi.selection.rule import LIKELY, choose
from torchdelfi.stats.region import Focus

_TESTED_FOLDS = 2  # on which two compressors are compared, each with its own density
# The most values with edges that may be left uncompressed, as the errors of their edges add up; and the number of
# those that are examined for any.
_MOST_UNCOMPRESSED, _EXAMINED = 200, 40


@dataclass(frozen=True, eq=False)
class Stages:
    """A compressor, and the likelihood of its summaries.

    Attributes:
        compressed: the compressor, with its summaries of the run's simulations.
        likelihood: of those summaries.
        fitted: the simulations to which the likelihood was fitted.
        tests: those on which `check` tests it.
        focus: the region near the posterior, after rounds.
    """

    compressed: Compressed
    likelihood: Likelihood
    fitted: Simulations
    tests: Simulations
    focus: Focus | None = None


def learn_stages(
    training: TrainingSet, spec: CompressionSpec, estimator: Estimator, random: Random, effort: Effort
) -> Stages:
    """Learn the rest of the compressor, and fit the likelihood of its cross-fitted summaries."""
    simulations, successful = training.simulations, training.simulations.successful
    prior, first = spec.parameters.inferred, training.schema.compressor
    theta, rounds = simulations.theta[successful], simulations.round[successful]
    focus = focus_of(theta, rounds, prior.is_discrete) if len(theta) else None
    simulations = simulations if focus is None else replace(simulations, near=focus.contains(simulations.theta))
    plain = partial(learn_compressor, spec, training.schema, simulations, random, effort)
    shared = (
        training.shared if training.shared and training.shared.is_enough and allows_emulator(spec, estimator) else None
    )
    seeded = shared and Seeded.of(spec, first, shared, simulations)
    if seeded and seeded.works:
        islands = islands_of(theta, rounds)
        options = seeded.compress(small_region(islands, prior), effort, plain)
    else:
        options = [plain()]
    if spec.choice.is_default and adapts(estimator):
        options = [*_values_with_edges(first, simulations, prior), *options]

    def fit(compressed: Compressed, rows: Tensor, effort: Effort) -> Likelihood:
        fisher = compressed.compressor.fisher and compressed.compressor.fisher.over(spec.parameters)
        some = simulations.with_summaries(compressed.summaries)[compressed.usable & rows]
        return fit_likelihood(some, prior, estimator, fisher, random, effort, focus, compressed.trend)

    def held_out_gain(compressed: Compressed) -> Tensor:
        table, fold = simulations.with_summaries(compressed.summaries), simulations.folds(FOLDS)
        gains, is_test = (
            torch.full_like(table.theta[:, 0], torch.nan),
            table.near & table.successful & compressed.usable,
        )
        for is_held in (fold == number for number in range(_TESTED_FOLDS)):
            rows = thinned((is_test & is_held).nonzero()[:, 0], MOST_TESTS)
            gains[rows] = contrast(fit(compressed, ~is_held, DRAFT), table[rows], table.theta[table.near])
        return gains

    compressed = choose(options, held_out_gain, simulations.groups, LIKELY)
    fitted = simulations.with_summaries(compressed.summaries)[compressed.usable]
    return Stages(compressed, fit(compressed, torch.ones_like(successful), effort), fitted, fitted, focus)


def _values_with_edges(first: Compressor, simulations: Simulations, prior: Prior) -> list[Compressed]:
    """Return the choice of leaving the data uncompressed, if they have hard edges, which any summary would blur."""
    if (whole := uncompressed(first, simulations, _MOST_UNCOMPRESSED)) is None:
        return []
    rows = simulations.with_summaries(whole.summaries)[whole.summaries.successful]
    some = replace(rows, x=thinned(rows.x.T, _EXAMINED).T)
    return [whole] if find_support(some, prior) else []


def allows_emulator(spec: CompressionSpec, estimator: Estimator) -> bool:
    """Return whether the user's options leave the compressor and the likelihood's trend to an emulator."""
    is_smooth = not spec.gaps and not spec.parameters.inferred.discrete
    return spec.choice.method in ("auto", "none") and is_smooth and not needs_prior_draws(estimator)
