"""Learning a model from a training set, the last step of `train`, `fit` and `Run`."""

from contextlib import suppress
from dataclasses import replace
from importlib.metadata import version

import torch
from torch import Tensor

from torchdelfi import __version__
from torchdelfi.checks.check_data import CheckData
from torchdelfi.checks.lengths import simulated_lengths
from torchdelfi.checks.misspecification import RawReference, SummaryCloud
from torchdelfi.checks.neighbours import Neighbours
from torchdelfi.checks.simulations import flaws, unseen_values
from torchdelfi.compression.compressor import Compressor
from torchdelfi.compression.elements.fit import ElementFit
from torchdelfi.compression.learning import Compressed, own_values
from torchdelfi.compression.optimism import optimism
from torchdelfi.compression.protocol import Task
from torchdelfi.compression.raw_leftover import raw_leftover
from torchdelfi.core.errors import InputError
from torchdelfi.core.groups import leaders
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Simulations
from torchdelfi.core.state import to_device
from torchdelfi.core.tensors import finite_rows
from torchdelfi.data.dataset import Data
from torchdelfi.features.by_part import ByPart, Statistics, columns_of
from torchdelfi.features.protocol import Features
from torchdelfi.inference.angles import with_found_angles
from torchdelfi.inference.spec import Spec
from torchdelfi.inference.stages import Stages, learn_stages
from torchdelfi.inference.training_set import TrainingSet
from torchdelfi.model.model import Model
from torchdelfi.model.record import Record
from torchdelfi.priors.roles import Roles
from torchdelfi.selection.effort import FULL, Effort
from torchdelfi.stats.outliers import marked_rows


@torch.no_grad()
def learn(training: TrainingSet, spec: Spec, effort: Effort = FULL) -> Model:
    """Fit the compressor and the likelihood to a training set, and return the model.

    With less than the full effort, it lacks most data for the checks, and serves only to choose the next proposal.
    """
    schema, random = training.schema, spec.random("fit", len(training.simulations))
    observed = None if schema.observed is None else schema.conform(schema.observed)
    simulations, marked = _without_failure_codes(training.simulations, schema.compressor, observed)
    parameters, angle_notes = with_found_angles(spec.parameters, simulations)
    sound, spec = replace(training, simulations=simulations), replace(spec, parameters=parameters)
    if spec.cheap is None:
        stages = learn_stages(sound, spec, spec.estimator, random, effort)
    else:
        stages = spec.cheap.learn_stages(sound, spec, spec.estimator, spec.seed, random, effort)
    compressor, likelihood = stages.compressed.compressor, to_device(stages.likelihood, spec.device)

    chain_notes, chain_doubts = spec.parameters.whole.remarks
    notes = (*chain_notes, *angle_notes, *likelihood.notes, *schema.layout.omissions())
    record = Record(spec.seed, len(simulations), _versions(), int((~simulations.successful).sum()), notes=notes)
    cloud = SummaryCloud.of(stages.fitted[leaders(stages.fitted.groups)], likelihood.warp)
    model = Model(
        spec.parameters.inferred,
        compressor,
        spec.estimator,
        likelihood,
        CheckData(cloud, losses=training.losses),
        record,
        Roles.of(spec.parameters),
        training=stages.tests,
    )
    model = model if observed is None else model.observing(observed)
    if effort != FULL:
        return model
    doubts = *chain_doubts, *flaws(stages.fitted, likelihood, marked), *unseen_values(stages.fitted.theta, model.prior)
    model = replace(
        model,
        compressor=replace(_with_leftover(training, stages, spec), unlearned=_unlearned(training, stages, spec)),
        check_data=_check_data(model, training, stages, spec.random("cut")),
        record=replace(record, warnings=doubts),
    )
    if observed is not None and spec.parameters.varied.used.observations:
        spec.require_new(model.used_by_its_observation())
    return model


def _without_failure_codes(rows: Simulations, first: Compressor, observed: Data | None) -> tuple[Simulations, int]:
    """Mark as failed the simulations that gave a value such as -999, and count them."""
    seen = None if observed is None else own_values(first, first.summaries(observed))[0]
    marked = marked_rows(own_values(first, rows), seen)
    return rows.failing(marked), int(marked.sum())


def _unlearned(training: TrainingSet, stages: Stages, spec: Spec) -> float:
    """Estimate the nats that many more simulations would add to the compressor, with the error of any emulator."""
    rows, compressed = training.simulations, stages.compressed
    near = rows.near if stages.focus is None else stages.focus.contains(rows.theta)
    rows = replace(rows, theta=spec.parameters.inferred.regressors(rows.theta), near=near)
    return (compressed.compressor.unlearned or 0.0) + optimism(compressed, training.schema.compressor, rows)


def _with_leftover(training: TrainingSet, stages: Stages, spec: Spec) -> Compressor:
    """Return the compressor with an estimate of the information that it loses, unless learning has given one."""
    compressed, simulations, first = stages.compressed, training.simulations, training.schema.compressor
    compressor, features = compressed.compressor, first.features
    has_functions = spec.choice.function is not None or (isinstance(features, ByPart) and features.has_functions)
    is_learned = spec.choice.method == "auto" and spec.learns(simulations.x.shape[1], first.known, features)
    if not compressor.reduces or (is_learned and not has_functions):
        return compressor
    places, values = training.raw.rows()
    summaries = compressed.summaries.x[places]
    sound = compressed.usable[places] & finite_rows(summaries) & finite_rows(values)
    theta, groups = simulations.theta[places[sound]], simulations.groups[places[sound]]
    near = torch.ones_like(groups).bool() if stages.focus is None else stages.focus.contains(theta)
    raw = Simulations.of(spec.parameters.inferred.regressors(theta), values[sound], groups=groups, near=near)
    task, left = Task(**raw.fields(), feature_sets=(), random=spec.random("witness")), None
    with suppress(InputError, torch.linalg.LinAlgError):  # raw data that defeat the estimate must not cost the model
        left = raw_leftover(task, summaries[sound], training.schema.layout, compressor.widening is not None)
    return replace(compressor, leftover=left and replace(left, is_default=spec.choice.is_default))


def _check_data(model: Model, training: TrainingSet, stages: Stages, random: Random) -> CheckData:
    """Return all that the checks need of the simulations. So far the model has only the cloud and the losses."""
    sample, (places, values) = training.raw, training.raw.rows()
    theta = training.simulations.theta[places]
    fit = None if model.observation is None else model.log_likelihood(theta)
    return replace(
        model.check_data,
        references=_all_references(training, stages, model.check_data.cloud),
        neighbours=Neighbours.of(theta, values, sample.reader, fit),
        lengths=simulated_lengths(values, sample.reader),
        linked=None
        if sample.left_out is None
        else sample.left_out.linked(stages.tests, model.likelihood, model.layout, random),
    )


def _all_references(training: TrainingSet, stages: Stages, cloud: SummaryCloud) -> tuple[RawReference, ...]:
    """Fit the tests of the raw data to the first simulations, and after an emulator's rounds to the last ones too.

    Such a run has too few draws from the prior for a sharp test.
    """
    sample, compressed = training.raw, stages.compressed
    places, values = sample.rows()
    is_first = places < len(sample.values)
    subsets = [is_first]
    if compressed.trend is not None and stages.focus is not None:
        subsets.append(~is_first & stages.focus.contains(training.simulations.theta[places]))
    is_sound = (compressed.usable & leaders(training.simulations.groups))[places]
    chosen = (is_sound & subset for subset in subsets)
    return tuple(
        each for rows in chosen for each in _references(training, compressed, cloud, places[rows], values[rows])
    )


def _references(
    training: TrainingSet, compressed: Compressed, cloud: SummaryCloud, rows: Tensor, overview: Tensor
) -> tuple[RawReference, ...]:
    """Fit the residual tests of some rows' raw `overview`, and of the statistics of any maps and catalogues."""
    simulations, sample, first = training.simulations, training.raw, training.schema.compressor
    if not len(rows):
        return ()
    # A search over elements is too slow to repeat, and its cross-fitted summaries differ by less than their noise.
    is_slow = any(isinstance(stage, ElementFit) for stage in compressed.compressor.stages)
    white = cloud.white((compressed.summaries[rows] if is_slow else compressed.direct(first, simulations[rows])).x)
    views: list[tuple[Tensor, Features]] = [(overview, sample.reader)] if compressed.compressor.reduces else []
    if isinstance(first.features, ByPart) and not first.stages:
        columns = columns_of(group for group in first.features.groups if group.is_statistics)
        if columns:
            views.append((simulations.x[rows][:, columns], Statistics.of(first.features, first.known)))
    references = (RawReference.of(simulations.theta[rows], values, white, reader) for values, reader in views)
    return tuple(each for each in references if each is not None)


def _versions() -> dict[str, str]:
    return {"torchdelfi": __version__} | {name: version(name) for name in ("torch", "numpy", "pyro-ppl")}
