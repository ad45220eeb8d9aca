"""Pairing the parameters of simulations that were already run with their data."""

from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchdelfi.core import limits
from torchdelfi.core.errors import InputError
from torchdelfi.core.groups import leaders, numbered
from torchdelfi.core.tensors import as_rows, finite_rows
from torchdelfi.data.dataset import Data
from torchdelfi.data.labelled import id_column, without_column
from torchdelfi.data.labels import Labels, are_positions, pairing
from torchdelfi.data.reading import many_simulations, simulation_labels
from torchdelfi.priors.parameters import Parameters, departure
from torchdelfi.priors.prior import Prior

_CHANCE = 1e-4  # the significance level of the test that nuisances depend on the inferred parameters


def paired(theta: Any, data: Any, prior: Prior, device: torch.device) -> tuple[Tensor, Data]:
    """Validate the user's `theta` and `data`, and pair their rows, by their labels where they have any.

    Returns:
        The parameters (simulations, parameters) in the prior's order, and the data with a simulation for each row.
    """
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
    prior.require_values(points, "theta")
    order = pairing(_row_labels(theta, theta_ids, data_ids), _row_labels(data, data_ids, theta_ids))
    return prior.wrapped(points), simulations if order is None else simulations[np.array(order)]


def _row_labels(table: Any, ids: tuple[Any, Labels] | None, other_ids: tuple[Any, Labels] | None) -> Labels | None:
    """Return a table's column of ids if both tables have one, or if its index says nothing; otherwise the index."""
    index = simulation_labels(table)
    return ids[1] if ids and (other_ids or are_positions(index or ())) else index


def inferred_part(whole: Tensor, parameters: Parameters) -> Tensor:
    """Return the columns of the inferred parameters, or raise `InputError` if a fixed one has other values."""
    for name, value in parameters.fixed.items():
        if not torch.allclose(whole[:, parameters.whole.index([name])], whole.new_tensor(value), atol=0):
            raise InputError(f"{name} is fixed at {value}, but the simulations have other values of it")
    return parameters.inferred_part(whole).clone()


def paired_suite(pair: Any, what: str, parameters: Parameters, device: torch.device) -> tuple[Tensor, Data]:
    """Return the whole parameter vectors and the data of the argument `what`, a suite that adds to a run."""
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"{what} must be a pair (theta, data) of simulations that were already run")
    whole, data = paired(pair[0], pair[1], parameters.whole, device)
    inferred_part(whole, parameters)
    return whole, data


def require_nuisances_from_prior(whole: Tensor, what: str, parameters: Parameters) -> None:
    """Raise `InputError` unless the nuisances of the suite that is named `what` were drawn from their prior."""
    if not follow_their_prior(whole, parameters):
        raise InputError(f"the nuisances of {what} were not drawn from their prior; infer them instead")


def follow_their_prior(whole: Tensor, parameters: Parameters) -> bool:
    """Test whether the nuisances follow their prior, independently of the inferred parameters (Kendall's tau).

    If so, a fit that ignores them marginalises over them.
    """
    if parameters.nuisances is None:
        return True
    nuisances, others = whole[:, parameters.whole.index(parameters.nuisances.names)], parameters.inferred_part(whole)
    # Rows of one run repeat its parameters, which are then one draw.
    distinct = leaders(numbered(nuisances[:, 0])) & leaders(numbered(others[:, 0]))
    nuisances, others = (
        (nuisances[distinct], others[distinct]) if distinct.sum() >= limits.FEWEST_SIMULATIONS else (nuisances, others)
    )
    if (
        not parameters.nuisances.log_prob(nuisances).isfinite().all()
        or departure(nuisances, parameters.nuisances) is not None
    ):
        return False
    pairs = [stats.kendalltau(first, second).pvalue for first in nuisances.T.cpu() for second in others.T.cpu()]
    return not min(pairs) < _CHANCE / len(pairs)
