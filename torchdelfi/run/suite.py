"""Simulations that were already run: paired, checked against the prior, and reduced."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdelfi.compression.making import PILOT, pilot_size
from torchdelfi.core.errors import InputError
from torchdelfi.core.groups import group_count, leaders
from torchdelfi.core.simulations import Simulations
from torchdelfi.core.tensors import as_rows, finite_rows
from torchdelfi.data.dataset import Data
from torchdelfi.data.gaps import with_gaps
from torchdelfi.data.labelled import id_column, without_column
from torchdelfi.data.labels import Labels, are_positions, pairing
from torchdelfi.data.layout import is_among
from torchdelfi.data.lengths import length_doubts
from torchdelfi.data.matching import conformed, with_shared_mask, with_simulated_marker
from torchdelfi.data.reading import many_simulations, observation, simulation_labels
from torchdelfi.diagnostics.cuts import LeftOut, has_cut
from torchdelfi.diagnostics.reach import Reach
from torchdelfi.diagnostics.simulations import mismatches
from torchdelfi.estimators.protocol import needs_prior_draws
from torchdelfi.features.overview import Overview
from torchdelfi.features.protocol import feature_rows
from torchdelfi.model import Model
from torchdelfi.priors.parameters import Parameters, require_prior_draws
from torchdelfi.priors.prior import Prior
from torchdelfi.run.grouping import as_groups, found_groups
from torchdelfi.run.learning import CheckInputs, Learner
from torchdelfi.run.nuisances import averaged, follow_their_prior, for_every_parameter
from torchdelfi.run.request import RAW_SAMPLE

_MOST_REPEATS = 20  # which bounds the memory of the raw check
_MOST_FOR_A_CUT = 2000  # simulations, which show a correlation of 0.1 between what is kept and what is cut


def paired(theta: Any, data: Any, prior: Prior, device: torch.device) -> tuple[Tensor, Data]:
    """The parameters in the prior's order, and the data row for row. Rows that have labels are paired by those."""
    theta_ids, data_ids = id_column(theta, prior.names), id_column(data, prior.names)
    points = as_rows(prior.by_name(theta, "theta"), "theta", device)
    simulations = many_simulations(without_column(data, data_ids[0]) if data_ids else data, "the data")
    if points.shape != (len(simulations), len(prior)):
        raise InputError(
            f"theta must have shape ({len(simulations)}, {len(prior)}), a row for each row of data and a column "
            f"for each parameter; got {tuple(points.shape)}"
        )
    if not finite_rows(points).all():
        raise InputError(f"theta has NaN or infinity in row {int((~finite_rows(points)).nonzero()[0])}")
    order = pairing(_row_labels(theta, theta_ids, data_ids), _row_labels(data, data_ids, theta_ids))
    return prior.wrapped(points), simulations if order is None else simulations[np.array(order)]


def _row_labels(table: Any, ids: tuple[Any, Labels] | None, other_ids: tuple[Any, Labels] | None) -> Labels | None:
    """Return a table's column of ids if both tables have one, or if its index says nothing; otherwise the index."""
    index = simulation_labels(table)
    return ids[1] if ids and (other_ids or are_positions(index or ())) else index


def inferred_part(whole: Tensor, parameters: Parameters) -> Tensor:
    """Once the fixed parameters are seen to be what the prior says."""
    for name, value in parameters.fixed.items():
        if not torch.allclose(whole[:, parameters.whole.index([name])], whole.new_tensor(value), atol=0):
            raise InputError(f"{name} is fixed at {value}, but the simulations have other values of it")
    return parameters.inferred_part(whole).clone()


def extra(pair: Any, what: str, learner: Learner) -> tuple[Tensor, Data]:
    """The whole parameter vectors and the data of a suite that adds to other simulations."""
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"{what} must be a pair (theta, data) of simulations that were already run")
    whole, data = paired(pair[0], pair[1], learner.parameters.whole, learner.device)
    inferred_part(whole, learner.parameters)
    if not follow_their_prior(whole, learner.parameters):
        raise InputError(f"the nuisances of {what} were not drawn from their prior; infer them instead")
    return whole, data


def take_cheap(pair: Any, learner: Learner, costly: int) -> None:
    if pair is not None:
        whole, data = extra(pair, "cheap", learner)
        learner.take_cheap(learner.parameters.inferred_part(whole), data, costly)


def fitted(
    whole: Tensor, data: Data, observed: Any, labels: Any, cheap: Any, learner: Learner
) -> tuple[Model, list[str], list[str]]:
    """The model of a suite, with the doubts about it and the notes of which the user should be warned."""
    parameters, theta = learner.parameters, inferred_part(whole, learner.parameters)
    data = with_gaps(data, learner.compression.gaps)
    fitter = learner if follow_their_prior(whole, parameters) else for_every_parameter(learner)
    take_cheap(cheap, fitter, int(data.successful().sum()) if cheap is not None else len(data))
    groups = None if labels is None else as_groups(labels, len(whole), learner.device)
    points = fitter.parameters.inferred_part(whole)
    doubts, notes = mismatches(points, fitter.parameters.inferred)
    for part, values in zip(
        data.layout.parts, data[data.successful()].parts if data.layout.varies else (), strict=False
    ):
        if part.varies and not is_among(part, fitter.compression.choice.flexible_parts):
            doubts += length_doubts(map(len, values), part.name)
    simulations, extras, matched = _reduced(points, data, observed, fitter)
    if groups is None:
        groups, found = found_groups(whole, extras.overview, parameters.whole.names)
        notes += found
    if needs_prior_draws(fitter.estimator):
        require_prior_draws(theta[leaders(groups)], parameters.inferred)
    model = fitter.learn(replace(simulations, groups=groups), extras, matched)
    model = model if fitter is learner else averaged(model, theta, learner)
    record = replace(model.record, groups=group_count(groups) * (group_count(groups) < len(groups)))
    return replace(model, reach=Reach.of(theta, model.prior), record=record), doubts, notes


def _reduced(
    theta: Tensor, data: Data, observed: Any, learner: Learner
) -> tuple[Simulations, CheckInputs, Data | None]:
    """The simulations after the known part of the compressor, and the observation in their layout."""
    compression = learner.compression
    if compression.choice.wants_simulator:
        raise InputError("a score from simulations needs the simulator; with pre-run ones, use td.ArrayScore")
    own = None if observed is None else observation(observed, None, may_lack=True, gaps=compression.gaps).layout
    layout = compression.ordered(data.layout, data[:PILOT], own)
    layout = layout if data.successful().any() else with_shared_mask(layout, [data])
    simulated, raw = layout, data
    if own is not None:
        observed = observation(observed, layout.named_after(own), may_lack=True)
        layout = with_simulated_marker(observed.layout, data[:PILOT])
    data = conformed(data, layout, "the data")
    successful = np.flatnonzero(data.successful())
    if not len(successful):
        raise InputError("every simulation has NaN or infinity, so there is nothing to learn from")
    compression.begin(data[successful[:1]], observed)
    compression.missing_values(simulated).require_constant(raw)
    compression.settle(compression.features_for(compression.in_layout(data[successful[: pilot_size(data[:1])]])))
    cut, first = compression.known.layout, slice(_MOST_FOR_A_CUT)
    left_out = LeftOut.of(theta[first], data[first], cut) if cut and has_cut(cut) else None
    data = compression.in_layout(data)
    reader = Overview(data.layout)
    rows = (
        compression.known.summaries(data)
        if compression.known.reduces or compression.known.known
        else data.flat().to(learner.device)
    )
    # Rows that repeat a parameter may be one run, and the check on the raw data needs many runs.
    count = RAW_SAMPLE * min(_MOST_REPEATS, len(theta) // min(len(column.unique()) for column in theta.T))
    overview = feature_rows(reader, data[:count]).to(learner.device)
    return Simulations.of(theta, rows), CheckInputs(overview, reader, left_out=left_out), observed
