"""Simulations that were already run: paired, checked against the prior, and reduced."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdelfi.compression.making import PILOT
from torchdelfi.core.errors import InputError
from torchdelfi.core.tensors import as_rows, finite_rows
from torchdelfi.data.dataset import Data
from torchdelfi.data.labels import pairing
from torchdelfi.data.matching import conformed
from torchdelfi.data.reading import many_simulations, observation, simulation_labels
from torchdelfi.estimators.gmm import GMM
from torchdelfi.features.overview import Overview
from torchdelfi.features.protocol import feature_rows
from torchdelfi.priors.parameters import Parameters, require_prior_draws
from torchdelfi.priors.prior import Prior
from torchdelfi.run.learning import Learner, Reduced
from torchdelfi.run.request import RAW_SAMPLE


def paired(theta: Any, data: Any, prior: Prior, device: torch.device) -> tuple[Tensor, Data]:
    """The parameters in the prior's order, and the data row for row. Rows that have labels are paired by those."""
    points, simulations = as_rows(prior.by_name(theta, "theta"), "theta", device), many_simulations(data, "the data")
    if points.shape != (len(simulations), len(prior)):
        raise InputError(
            f"theta must have shape ({len(simulations)}, {len(prior)}), a row for each row of data and a column "
            f"for each parameter; got {tuple(points.shape)}"
        )
    if not finite_rows(points).all():
        raise InputError(f"theta has NaN or infinity in row {int((~finite_rows(points)).nonzero()[0])}")
    order = pairing(simulation_labels(theta), simulation_labels(data))
    return points, simulations if order is None else simulations[np.array(order)]


def inferred_part(whole: Tensor, learner: Learner) -> Tensor:
    """Once the fixed parameters and the nuisances are seen to be what the prior says."""
    parameters: Parameters = learner.parameters
    for name, value in parameters.fixed.items():
        if not torch.allclose(whole[:, parameters.whole.index([name])], whole.new_tensor(value), atol=0):
            raise InputError(f"{name} is fixed at {value}, but the simulations have other values of it")
    if parameters.nuisances is not None:
        require_prior_draws(whole[:, parameters.whole.index(parameters.nuisances.names)], parameters.nuisances)
    theta = parameters.inferred_part(whole).clone()
    if isinstance(learner.estimator, GMM):
        require_prior_draws(theta, parameters.inferred)
    return theta


def reduced(theta: Tensor, data: Data, observed: Any, learner: Learner) -> tuple[Reduced, Data | None]:
    """The simulations after the known part of the compressor, and the observation in their layout."""
    compression = learner.compression
    if compression.choice.wants_simulator:
        raise InputError("a score from simulations needs the simulator; with pre-run ones, use td.ArrayScore")
    if observed is not None:
        layout = data.layout.named_after(observation(observed, None).layout)
        data, observed = conformed(data, layout, "the data"), observation(observed, layout)
    sound = np.flatnonzero(data.sound())
    if not len(sound):
        raise InputError("every simulation has NaN or infinity, so there is nothing to learn from")
    compression.begin(data[sound[:1]], observed)
    compression.settle(compression.features_for(data[sound[:PILOT]]))
    data = compression.in_layout(data)
    reader = Overview(data.layout)
    rows = compression.known.summaries(data) if compression.known.reduces else data.flat().to(learner.device)
    overview = feature_rows(reader, data[:RAW_SAMPLE]).to(learner.device)
    return Reduced(theta, rows, torch.zeros_like(theta[:, 0], dtype=torch.long), overview, reader), observed
