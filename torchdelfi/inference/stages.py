"""The two stages that are learned from a table of simulations: the compressor, and then the likelihood."""

from dataclasses import dataclass, replace

from torchdelfi.compression.learning import Compressed, learn_compressor
from torchdelfi.compression.spec import CompressionSpec
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Simulations
from torchdelfi.estimators.fitting import fit_likelihood
from torchdelfi.estimators.likelihood import Likelihood
from torchdelfi.estimators.protocol import Estimator
from torchdelfi.inference.training_set import TrainingSet
from torchdelfi.selection.effort import Effort
from torchdelfi.selection.focus import focus_of
from torchdelfi.stats.region import Ellipsoid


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
    focus: Ellipsoid | None = None


def learn_stages(
    training: TrainingSet, spec: CompressionSpec, estimator: Estimator, random: Random, effort: Effort
) -> Stages:
    """Learn the rest of the compressor, and fit the likelihood of its cross-fitted summaries."""
    simulations, successful = training.simulations, training.simulations.successful
    focus = focus_of(simulations.theta[successful], simulations.round[successful]) if successful.any() else None
    simulations = simulations if focus is None else replace(simulations, near=focus.contains(simulations.theta))
    compressed = learn_compressor(spec, training.schema, simulations, training.matched, random, effort)
    fitted = simulations.with_summaries(compressed.summaries)[compressed.usable]
    fisher = compressed.compressor.fisher and compressed.compressor.fisher.over(spec.parameters)
    likelihood = fit_likelihood(fitted, spec.parameters.inferred, estimator, fisher, random, effort, focus)
    return Stages(compressed, likelihood, fitted, fitted, focus)
