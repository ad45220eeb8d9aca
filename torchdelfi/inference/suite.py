"""Learning from a suite: simulations that were already run."""

from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from torchdelfi.checks.check_data import RawSample
from torchdelfi.checks.cuts import LeftOut, has_cut
from torchdelfi.checks.reach import Reach
from torchdelfi.checks.simulations import mismatches
from torchdelfi.compression.schema import (
    PILOT,
    Schema,
    final_schema,
    missing_values,
    pilot_size,
    provisional_schema,
    with_sky_conventions,
)
from torchdelfi.compression.seeded.shared import SharedSeeds
from torchdelfi.core.errors import InputError
from torchdelfi.core.groups import group_count, leaders, singles
from torchdelfi.core.simulations import Simulations
from torchdelfi.data.dataset import Data
from torchdelfi.data.gaps import with_gaps
from torchdelfi.data.layout import is_among
from torchdelfi.data.lengths import length_doubts
from torchdelfi.data.matching import conformed, with_shared_mask, with_simulated_marker
from torchdelfi.data.reading import observation
from torchdelfi.estimators.protocol import needs_prior_draws
from torchdelfi.execution.request import RAW_SAMPLE
from torchdelfi.features.protocol import feature_rows
from torchdelfi.inference.grouping import found_groups
from torchdelfi.inference.learning import learn
from torchdelfi.inference.nuisances import average_nuisances
from torchdelfi.inference.pairing import follow_their_prior, inferred_part
from torchdelfi.inference.seeded_suite import SuiteSeeds, moved_to_the_fixed_seed
from torchdelfi.inference.spec import Spec
from torchdelfi.inference.training_set import TrainingSet
from torchdelfi.model.model import Model
from torchdelfi.priors.parameters import require_prior_draws

_MOST_REPEATS = 20  # which bounds the memory of the raw check
_MOST_FOR_A_CUT = 2000  # simulations, which show a correlation of 0.1 between what is kept and what is cut


def learn_from_suite(
    whole: Tensor, data: Data, observed: Any, seeds: SuiteSeeds, spec: Spec
) -> tuple[Model, list[str], list[str]]:
    """Learn a model from a suite, and return it with the warnings and the notes for the user.

    Args:
        whole: all parameters, of shape (simulations, parameters).
        data: a simulation for each row of `whole`.
        observed: the argument of `fit`.
        seeds: which rows share their noise.
        spec: the other options.
    """
    every, data = inferred_part(whole, spec.parameters), with_gaps(data, spec.gaps)
    fixed = [(whole[rows], data[rows]) for rows in (seeds.first, seeds.second)] if len(seeds.first) else []
    theta, groups, remarks = every[seeds.own], seeds.groups, seeds.notes
    whole, data = (whole[seeds.own], data[seeds.own]) if fixed else (whole, data)
    fitted = spec if follow_their_prior(whole, spec.parameters) else spec.inferring_nuisances()
    if spec.cheap is not None:
        spec.cheap.require_correctable(int(data.successful().sum()), fitted.parameters)
    points = fitted.parameters.inferred_part(whole)
    if fixed and (points == points[0]).all():
        points, data = moved_to_the_fixed_seed(points, data, *fixed[0], fitted.parameters)
        groups = singles(len(points), spec.device) if groups is None else groups
        remarks.append("Those are all at one point, so their noise is taken to be the same at all parameters.")
    doubts, notes = mismatches(points, fitted.parameters.inferred)
    doubts, notes = doubts + _length_doubts(data, spec), notes + remarks
    training = _training_set(points, data, observed, fitted)
    if fixed:
        tables = (_reduced(fitted.parameters.inferred_part(at), some, training.schema) for at, some in fixed)
        training = replace(training, shared=SharedSeeds(*tables))
    if groups is None:
        groups, found = found_groups(whole, training.raw.values, spec.parameters.whole.names)
        notes += found
    if needs_prior_draws(fitted.estimator):
        require_prior_draws(theta[leaders(groups)], spec.parameters.inferred)
    model = learn(replace(training, simulations=replace(training.simulations, groups=groups)), fitted)
    model = model if fitted is spec else average_nuisances(model, theta, spec)
    record = replace(model.record, groups=group_count(groups) if group_count(groups) < len(groups) else 0)
    check_data = replace(model.check_data, reach=Reach.of(every, model.prior))
    return replace(model, check_data=check_data, record=record), doubts, notes


def _length_doubts(data: Data, spec: Spec) -> list[str]:
    """Return warnings about the parts that are taken for catalogues only because their lengths vary."""
    if not data.layout.varies:
        return []
    parts = zip(data.layout.parts, data[data.successful()].parts, strict=True)
    unsaid = [
        (part, values) for part, values in parts if part.varies and not is_among(part, spec.choice.flexible_parts)
    ]
    return [text for part, values in unsaid for text in length_doubts(map(len, values), part.name)]


def _training_set(theta: Tensor, data: Data, observed: Any, spec: Spec) -> TrainingSet:
    """Infer the schema, and reduce the simulations by it."""
    schema, data = _schema(data, observed, spec)
    first, reader = slice(_MOST_FOR_A_CUT), schema.overview
    left_out = LeftOut.of(theta[first], data[first], schema.layout) if has_cut(schema.layout) else None
    simulations, data = _reduced(theta, data, schema), schema.conform(data)
    # Rows that repeat a parameter may be one run, and the check on the raw data needs many runs.
    count = RAW_SAMPLE * min(_MOST_REPEATS, len(theta) // min(len(column.unique()) for column in theta.T))
    raw = RawSample(feature_rows(reader, data[:count]).to(spec.device), reader, left_out=left_out)
    return TrainingSet(simulations, schema, raw)


def _reduced(theta: Tensor, data: Data, schema: Schema) -> Simulations:
    """Return the table of some simulations, with the summaries of the schema's compressor."""
    if not len(theta):
        return Simulations.of(theta, theta)
    data, compressor = schema.conform(data), schema.compressor
    is_plain = not (compressor.reduces or compressor.known)
    return Simulations.of(theta, data.flat().to(theta.device) if is_plain else compressor.summaries(data))


def _schema(raw: Data, observed: Any, spec: Spec) -> tuple[Schema, Data]:
    """Return the schema of a suite, and its data with the observation's masks but without any cut."""
    if spec.choice.wants_simulator:
        raise InputError("a score from simulations needs the simulator; with pre-run ones, use td.ArrayScore")
    own = None if observed is None else observation(observed, None, may_lack=True, gaps=spec.gaps).layout
    simulated = with_sky_conventions(spec, raw.layout, raw[:PILOT], own)
    layout = simulated = simulated if raw.successful().any() else with_shared_mask(simulated, [raw])
    if own is not None:
        observed = observation(observed, layout.named_after(own), may_lack=True)
        layout = with_simulated_marker(observed.layout, raw[:PILOT])
    data = conformed(raw, layout, "the data")
    successful = np.flatnonzero(data.successful())
    if not len(successful):
        raise InputError("every simulation has NaN or infinity, so there is nothing to learn from")
    schema = provisional_schema(spec, data[successful[:1]], observed)
    missing_values(spec, schema, simulated).require_constant(raw)
    return final_schema(spec, schema, schema.conform(data[successful[: pilot_size(data[:1])]])), data
