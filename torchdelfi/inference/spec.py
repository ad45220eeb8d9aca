"""The options of a run, checked once for `train`, `fit` and `Run` alike."""

from dataclasses import dataclass, replace
from typing import Any

from torchdelfi.compression.choice import Choice
from torchdelfi.compression.spec import CompressionSpec
from torchdelfi.core import limits
from torchdelfi.core.errors import unknown
from torchdelfi.core.names import ON_LOST
from torchdelfi.core.seeding import Random, derive
from torchdelfi.core.tensors import Device, resolve_device
from torchdelfi.data.dataset import Data
from torchdelfi.data.gaps import as_gaps
from torchdelfi.data.overlap import ObservationRecord, is_same
from torchdelfi.estimators.by_name import as_estimator
from torchdelfi.estimators.mdn import MDN
from torchdelfi.estimators.protocol import Estimator, needs_prior_draws
from torchdelfi.estimators.user import Design
from torchdelfi.features.known import as_given
from torchdelfi.inference.cheap import CheapSuite
from torchdelfi.priors.parameters import Parameters, as_parameters
from torchdelfi.priors.usage import OF_TRAINING, PRIOR, Term, Usage, require_independent


@dataclass(frozen=True, eq=False, kw_only=True)
class Spec(CompressionSpec):
    """All options that decide what is learned from a set of simulations.

    Attributes:
        estimator: the innermost one, around which `fit_likelihood` composes the shared steps.
        seed: of everything random.
        cheap: the simulations of an approximate simulator.
        on_lost: as in `train`.
    """

    estimator: Estimator
    seed: int
    cheap: CheapSuite | None = None
    on_lost: str = "auto"

    @classmethod
    def of(
        cls,
        prior: Any,
        *,
        compressor: Any,
        estimator: str | Estimator | Design,
        seed: int,
        device: Device,
        given: Any,
        gaps: Any,
        keep: Any,
        cheap: Any,
        on_lost: str = "auto",
    ) -> "Spec":
        """Return the spec of the user's arguments, which are those of `train`, or raise `InputError`."""
        parameters, resolved, choice = as_parameters(prior), resolve_device(device), Choice.of(compressor)
        if on_lost not in ON_LOST:
            raise unknown("value of on_lost", on_lost, ON_LOST)
        markers = as_gaps(gaps) or choice.reused_gaps
        spec = cls(
            parameters,
            choice,
            resolved,
            as_given(given),
            markers,
            keep,
            seed=limits.count(seed, "seed", 0, limits.SEED),
            estimator=as_estimator(estimator),
            cheap=None if cheap is None else CheapSuite.of(cheap, parameters, markers, resolved),
            on_lost=on_lost,
        )
        if needs_prior_draws(spec.estimator):
            parameters.inferred.require_continuous("the GMM, as a joint density of parameters and summaries,")
        spec.require_new(Usage(nuisances=parameters.nuisance_names))
        return spec

    def random(self, *labels: object) -> Random:
        """Return the stream of random numbers that belongs to some labels."""
        return Random(derive(self.seed, *labels), self.device)

    def require_new(self, used: Usage) -> None:
        """Refuse data or nuisances that the prior has used already."""
        terms = {
            "this experiment": Term(used, self.parameters.inferred.names),
            PRIOR: Term(self.parameters.varied.used),
        }
        require_independent(terms, remedies=OF_TRAINING)

    def require_new_observation(self, observed: Data | None) -> None:
        """Refuse an observation identical to one behind the prior, before simulating. `learn` finds other overlaps."""
        if observed is not None:
            (ours,), theirs = ObservationRecord.of(observed), self.parameters.varied.used.observations
            same = tuple(each for each in theirs if is_same(ours, each))
            terms = {"this experiment": Term(Usage((ours,))), PRIOR: Term(Usage(same))}
            require_independent(terms, remedies=OF_TRAINING)

    def inferring_nuisances(self) -> "Spec":
        """Return the spec of a fit in which the nuisances are parameters like the others."""
        parameters = Parameters(self.parameters.whole, fixed=self.parameters.fixed)
        return replace(
            self, parameters=parameters, estimator=MDN() if needs_prior_draws(self.estimator) else self.estimator
        )
