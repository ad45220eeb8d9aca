"""Records of observations, by which data that two results have both used are recognised."""

import numpy as np
import torch

from torchdelfi.checks.check_data import CheckData
from torchdelfi.checks.misspecification import SummaryCloud
from torchdelfi.checks.neighbours import Neighbours
from torchdelfi.compression.compressor import Columns, Compressor
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Summaries
from torchdelfi.core.state import digest
from torchdelfi.data.dataset import Data
from torchdelfi.data.overlap import ObservationRecord
from torchdelfi.estimators.likelihood import Likelihood
from torchdelfi.features.overview import Overview

_ROUNDING = 0.01  # the rounding error of a count after whitening and storage in single precision
_DRAWS = 1000  # which give a scatter to 2%


def record_observations(
    data: Data,
    compressor: Compressor,
    likelihood: Likelihood,
    check_data: CheckData,
) -> list[ObservationRecord]:
    """Return the record of some trials, from the parts of the model that takes them."""
    cloud, neighbours, linked = check_data.cloud, check_data.neighbours, check_data.linked
    known: list[np.ndarray | bool] = [False] * len(data.layout.parts)
    for each in compressor.known.parts if compressor.known else ():
        known[each.place] = True if each.columns is None else each.mask(data.layout.parts[each.place])
    discrete = _discrete(neighbours, data)
    may_be_counts = discrete is not None or _may_be_counts(compressor, cloud)
    is_one_number = not may_be_counts and data.value_count == 1
    return ObservationRecord.of(
        data,
        known,
        _constants(neighbours),
        model=digest("", {"points": cloud.points}),
        may_be_counts=may_be_counts,
        noise=_noise(compressor.summaries(data), likelihood, neighbours) if is_one_number and neighbours else None,
        linked=None if linked is None else linked.numpy(force=True),
        discrete=discrete,
    )


def _discrete(neighbours: Neighbours | None, data: Data) -> np.ndarray | None:
    """Return a mask of the columns in which several fractional values each recur, or None if there is none.

    A single one that recurs is a constant, a ceiling, or what fills the gaps.
    """
    if neighbours is None or neighbours.values.shape[1] != data.layout.size:
        return None
    values = neighbours.values.sort(0).values.numpy(force=True)
    recurs = np.ma.masked_where((values[1:] != values[:-1]) | (values[1:] == np.rint(values[1:])), values[1:])
    mask = np.ma.filled(np.ma.ptp(recurs, axis=0) > 0, False) if len(recurs) else np.zeros(1, bool)
    return mask if mask.any() else None


def _constants(neighbours: Neighbours | None) -> np.ndarray | None:
    """Return the values that every simulation has, but for those that fill omitted places and copy observed ones."""
    if neighbours is None or not isinstance(neighbours.overview, Overview) or len(neighbours.values) < 2:
        return None
    columns = np.concatenate([own[is_whole] for own, _, is_whole in neighbours.overview.by_part()])
    values = neighbours.values.numpy(force=True)[:, columns]
    return values[0, (values == values[0]).all(0)]


def _noise(summary: Summaries, likelihood: Likelihood, neighbours: Neighbours) -> float:
    """Return the standard deviation of a single summary, at the kept simulation whose parameters fit it best."""
    theta = neighbours.theta
    rows = summary.expand(len(theta))
    best = theta[likelihood.log_prob(rows.x, theta, rows.context).argmax()]
    return float(
        likelihood.sample(best.expand(_DRAWS, -1), Random(0, theta.device), summary.context.expand(_DRAWS)).std()
    )


def _may_be_counts(compressor: Compressor, cloud: SummaryCloud) -> bool:
    """Return whether the data may be counts: False only if they are uncompressed and no value is always whole."""
    if compressor.features is not None or not all(isinstance(stage, Columns) for stage in compressor.stages):
        return True
    values = cloud.warp.inverse(cloud.centre + torch.linalg.solve(cloud.whiten, cloud.points.T.double()).T)
    return bool(((values - values.round()).abs() < _ROUNDING).all(0).any())
