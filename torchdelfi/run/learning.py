"""From reduced simulations to a model."""

from contextlib import suppress
from dataclasses import dataclass, replace
from importlib.metadata import version
from typing import Any

import torch
from torch import Tensor

from torchdelfi import __version__
from torchdelfi.compression.compressor import Compressor
from torchdelfi.compression.element_fit import ElementFit
from torchdelfi.compression.finishing import Compressed, finished, own_values
from torchdelfi.compression.making import Compression
from torchdelfi.compression.protocol import Task
from torchdelfi.compression.witness import raw_leftover
from torchdelfi.core import limits
from torchdelfi.core.errors import InputError
from torchdelfi.core.groups import leaders
from torchdelfi.core.outliers import marked_rows
from torchdelfi.core.region import Ellipsoid
from torchdelfi.core.seeding import Random, derive
from torchdelfi.core.simulations import Simulations
from torchdelfi.core.state import to_device
from torchdelfi.core.tensors import Device, finite_rows, resolve_device
from torchdelfi.data.dataset import Data
from torchdelfi.data.matching import conformed
from torchdelfi.data.overlap import Observation, is_same
from torchdelfi.diagnostics.cuts import LeftOut
from torchdelfi.diagnostics.lengths import simulated_lengths
from torchdelfi.diagnostics.losses import Losses
from torchdelfi.diagnostics.misspecification import RawReference, SummaryCloud
from torchdelfi.diagnostics.neighbours import Neighbours
from torchdelfi.diagnostics.simulations import flaws
from torchdelfi.estimators.choose import as_estimator
from torchdelfi.estimators.fitting import fit_likelihood
from torchdelfi.estimators.likelihood import Likelihood
from torchdelfi.estimators.protocol import Estimator, needs_prior_draws
from torchdelfi.estimators.user import Design
from torchdelfi.features.by_part import ByPart, Statistics, columns_of
from torchdelfi.features.protocol import Features
from torchdelfi.model import Model, Record
from torchdelfi.priors.parameters import Parameters, as_parameters
from torchdelfi.priors.usage import OF_TRAINING, PRIOR, Term, Usage, require_independent
from torchdelfi.run import cheap
from torchdelfi.selection.effort import FULL, Effort
from torchdelfi.selection.focus import focus_of


@dataclass(frozen=True, eq=False)
class CheckInputs:
    """What a run keeps beside its table of simulations, from which the model's checks are built."""

    overview: Tensor  # of the raw data of the first simulations
    overview_features: Features | None  # which made it
    losses: Losses | None = None  # the calls that were cut short, and are not among these
    latest: tuple[Tensor, Tensor] | None = None  # the numbers and the overview of some from the last round
    left_out: LeftOut | None = None  # by a cut, of the first simulations

    def with_overview(self) -> tuple[Tensor, Tensor]:
        """The numbers of all rows that have one, and their overview."""
        places = torch.arange(len(self.overview), device=self.overview.device)
        if self.latest is None or self.latest[1].shape[1] != self.overview.shape[1]:
            return places, self.overview
        return torch.cat([places, self.latest[0]]), torch.cat([self.overview, self.latest[1]])


@dataclass(frozen=True, eq=False)
class _Fitted:
    compressed: Compressed
    training: Simulations  # what the likelihood was fitted to
    likelihood: Likelihood
    tests: Simulations  # what `check` gets
    focus: Ellipsoid | None = None


@dataclass(eq=False)
class Learner:
    """What `train`, `fit` and `Run` share."""

    parameters: Parameters
    compression: Compression
    estimator: Estimator
    seed: int
    device: torch.device
    cheap: tuple[Tensor, Data] | None = None  # the inferred parameters and the data of an approximate simulator
    _of_the_cheap: _Fitted | None = None  # the same in every round

    @classmethod
    def of(
        cls,
        prior: Any,
        compressor: Any,
        estimator: str | Estimator | Design,
        seed: int,
        device: Device,
        given: Any = None,
        gaps: Any = None,
        keep: Any = None,
    ) -> "Learner":
        """From the user's arguments."""
        parameters, resolved = as_parameters(prior), resolve_device(device)
        compression, seed = (
            Compression(compressor, parameters, resolved, given, gaps, keep),
            limits.count(seed, "seed", 0, limits.SEED),
        )
        learner = cls(parameters, compression, as_estimator(estimator), seed, resolved)
        learner._require_new(Usage(nuisances=parameters.nuisance_names))
        return learner

    def rehearse(self, observed: Data | None) -> None:
        """Refuse the very observation that the prior has used, before anything is simulated. `learn` finds the rest."""
        if observed is not None:
            (ours,), theirs = Observation.of(observed), self.parameters.varied.used.observations
            same = tuple(each for each in theirs if is_same(ours, each))
            terms = {"this experiment": Term(Usage((ours,))), PRIOR: Term(Usage(same))}
            require_independent(terms, remedies=OF_TRAINING)

    def _require_new(self, used: Usage) -> None:
        """Refuse data or nuisances that the prior has used already."""
        terms = {
            "this experiment": Term(used, self.parameters.inferred.names),
            PRIOR: Term(self.parameters.varied.used),
        }
        require_independent(terms, remedies=OF_TRAINING)

    def random(self, *labels: object) -> Random:
        return Random(derive(self.seed, *labels), self.device)

    @torch.no_grad()
    def learn(
        self, simulations: Simulations, extras: CheckInputs, observed: Data | None, effort: Effort = FULL
    ) -> Model:
        """Return the model of simulations that have been through the known part of the compressor."""
        random = self.random("fit", len(simulations.theta))
        observed = None if observed is None else self.compression.in_layout(observed)
        rows, stand_ins = self._without_stand_ins(simulations, observed)
        fitted = self._fitted(rows, random, effort)
        if self.cheap is not None:
            fitted = self._helped(fitted, rows, random)
        compressor, likelihood = fitted.compressed.compressor, to_device(fitted.likelihood, self.device)

        cloud = SummaryCloud.of(fitted.training[leaders(fitted.training.groups)], likelihood.warp)
        is_final = effort == FULL
        raw, statistics = self._references(simulations, extras, fitted.compressed, cloud) if is_final else (None, None)
        if is_final and compressor.reduces and not self.compression.learns_from_raw_data(rows.x.shape[1]):
            compressor = self._witnessed(simulations, extras, fitted)
        of_chains, about_chains = self.parameters.whole.remarks
        doubts = (*about_chains, *flaws(fitted.training, likelihood, stand_ins)) if is_final else ()
        notes = (
            *of_chains,
            *likelihood.notes,
            *(compressor.layout.omissions() if compressor.layout else ()),
        )
        record = Record(self.seed, len(rows), _versions(), int((~rows.successful).sum()), notes=notes, warnings=doubts)
        model = Model(
            self.parameters.inferred,
            compressor,
            self.estimator,
            likelihood,
            compressor.fisher and compressor.fisher.over(self.parameters),
            cloud,
            raw,
            record,
            statistics=statistics,
            losses=extras.losses,
            fixed=self.parameters.fixed,
            nuisances=self.parameters.nuisance_names,
            behind_nuisances=self.parameters.behind_nuisances,
            training=fitted.tests,
        )
        model = model if observed is None else model.observing(observed)
        if not is_final:
            return model
        lengths, linked = simulated_lengths(extras.with_overview()[1], extras.overview_features), None
        if extras.left_out is not None:
            linked = extras.left_out.linked(fitted.tests, likelihood, model.layout, self.random("cut"))
        model = replace(model, neighbours=_neighbours(simulations, extras, model), lengths=lengths, linked=linked)
        if observed is not None and self.parameters.varied.used.observations:
            self._require_new(model.used_by_its_observation())
        return model

    def _fitted(self, simulations: Simulations, random: Random, effort: Effort) -> _Fitted:
        successful = simulations.successful
        focus = focus_of(simulations.theta[successful], simulations.round[successful]) if successful.any() else None
        simulations = simulations if focus is None else replace(simulations, near=focus.contains(simulations.theta))
        compressed = finished(self.compression, simulations, random, effort)
        training = simulations.with_summaries(compressed.summaries)[compressed.usable]
        fisher = compressed.compressor.fisher and compressed.compressor.fisher.over(self.parameters)
        likelihood = fit_likelihood(training, self.parameters.inferred, self.estimator, fisher, random, effort, focus)
        return _Fitted(compressed, training, likelihood, training, focus)

    def _helped(self, alone: _Fitted, costly: Simulations, random: Random) -> _Fitted:
        """The fit to the corrected cheap simulations, unless that to the costly `alone` is better."""
        prior, known = self.parameters.inferred, self.compression.known
        taught = self._of_the_cheap = self._of_the_cheap or self._cheap_alone()
        summaries = taught.compressed.direct(known, costly)
        compressed = Compressed(taught.compressed.compressor, torch.ones_like(costly.round).bool(), summaries)
        unseen = replace(costly.with_summaries(summaries), is_complete=True)
        correction = cheap.corrected(taught.training, unseen, taught.likelihood, random)
        likelihood = fit_likelihood(correction.stand_ins, prior, self.estimator, None, random)
        helps, note = cheap.verdict(likelihood, correction, alone.training, prior, self.estimator, random)
        if not helps:
            return replace(alone, likelihood=replace(alone.likelihood, notes=(*alone.likelihood.notes, note)))
        # Only the costly simulator says where simulations fail.
        likelihood = replace(likelihood, success=alone.likelihood.success, notes=(note,), shared_error=correction.error)
        return _Fitted(compressed, correction.stand_ins, likelihood, correction.tests)

    def _cheap_alone(self) -> _Fitted:
        assert self.cheap is not None and self.compression.known.layout is not None
        (theta, data), known = self.cheap, self.compression.known
        rows = known.summaries(conformed(data, self.compression.known.layout, "each cheap simulation"))
        return self._fitted(Simulations.of(theta, rows), self.random("cheap"), FULL)

    def take_cheap(self, theta: Tensor, data: Data, costly: int) -> None:
        if costly < limits.FEWEST_SIMULATIONS:
            raise InputError(
                f"cheap simulations must be corrected by {limits.FEWEST_SIMULATIONS} or more costly ones, which show "
                f"the noise and the bias; got {costly}. Run more, or fit the cheap ones alone and test them on these"
            )
        if self.compression.given or self.compression.gaps:
            raise InputError("cheap simulations cannot be used together with given or gaps")
        if needs_prior_draws(self.estimator):
            raise InputError("the GMM cannot use cheap simulations; use the MDN")
        if data.successful().sum() < limits.FEWEST_SIMULATIONS or not (data.packed()[0].diff() != 0).any():
            raise InputError(
                f"cheap must have {limits.FEWEST_SIMULATIONS} or more simulations that are finite and vary"
            )
        self.cheap = theta, data

    def _without_stand_ins(self, rows: Simulations, observed: Data | None) -> tuple[Simulations, int]:
        """Mark as failed the simulations that gave a value such as -999, and count them."""
        compression = self.compression
        seen = None if observed is None else own_values(compression, compression.known.summaries(observed))[0]
        marked = marked_rows(own_values(compression, rows), seen)
        return rows.failing(marked), int(marked.sum())

    def _witnessed(self, simulations: Simulations, extras: CheckInputs, fitted: _Fitted) -> Compressor:
        """Estimate the information that a compressor loses, if it was not learned from the raw data."""
        compressed, (places, values) = fitted.compressed, extras.with_overview()
        compressor = compressed.compressor
        summaries = compressed.summaries.x[places]
        sound = compressed.usable[places] & finite_rows(summaries) & finite_rows(values)
        theta, groups = simulations.theta[places[sound]], simulations.groups[places[sound]]
        near = torch.ones_like(groups).bool() if fitted.focus is None else fitted.focus.contains(theta)
        raw = Simulations.of(self.parameters.on_circles(theta), values[sound], groups=groups, near=near)
        task = Task(**raw.fields(), feature_sets=(), random=self.random("witness"))
        assert compressor.layout is not None
        left = None
        with suppress(InputError, torch.linalg.LinAlgError):  # raw data that defeat the witness must not cost the model
            left = raw_leftover(task, summaries[sound], compressor.layout, compressor.widening is not None)
        return replace(compressor, leftover=left and replace(left, is_default=self.compression.choice.is_default))

    def _references(
        self, simulations: Simulations, extras: CheckInputs, compressed: Compressed, cloud: SummaryCloud
    ) -> tuple[RawReference | None, RawReference | None]:
        """What the summaries leave of the raw data, and of their statistics as maps and catalogues."""
        rows = (compressed.usable & leaders(simulations.groups))[: len(extras.overview)].nonzero()[:, 0]
        if not len(rows):
            return None, None
        known = self.compression.known
        # A search over elements is too slow to repeat, and its cross-fitted summaries differ by less than their noise.
        is_slow = any(isinstance(stage, ElementFit) for stage in compressed.compressor.stages)
        white = cloud.white((compressed.summaries[rows] if is_slow else compressed.direct(known, simulations[rows])).x)

        def reference(values: Tensor, reader: Features | None) -> RawReference | None:
            return None if reader is None else RawReference.of(simulations.theta[rows], values, white, reader)

        raw = reference(extras.overview[rows], extras.overview_features) if compressed.compressor.reduces else None
        if not isinstance(known.features, ByPart) or known.stages:
            return raw, None
        columns = columns_of(group for group in known.features.groups if group.is_statistics)
        return raw, reference(
            simulations.x[rows][:, columns], Statistics.of(known.features, known.known)
        ) if columns else None


def _neighbours(simulations: Simulations, extras: CheckInputs, model: Model) -> Neighbours | None:
    places, values = extras.with_overview()
    theta = simulations.theta[places]
    fit = None if model.observed is None else model.log_likelihood(theta)
    return None if extras.overview_features is None else Neighbours.of(theta, values, extras.overview_features, fit)


def _versions() -> dict[str, str]:
    return {"torchdelfi": __version__} | {name: version(name) for name in ("torch", "numpy", "pyro-ppl")}
