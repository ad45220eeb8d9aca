"""Summaries learned near the posterior, beside those learned across the prior.

A map that must serve the whole prior is a compromise where the data are not linear in the parameters. One fitted near
the posterior approaches the score there. The first map stays, as it tells distant parameters apart.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdelfi.compression.compressor import Compressor, Projection
from torchdelfi.compression.learned import Learned, linear_map
from torchdelfi.core.region import last_round
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import (
    covariance,
    in_chunks,
    principal_axes,
    quadratic_features,
    regress,
    whitening,
    z_scores,
)

_REACH = 1.3  # in radii of the last round
_LEAST_GAIN = 0.02  # nats for each added summary, beyond what chance gives


@storable("side_by_side")
@dataclass(frozen=True, eq=False)
class SideBySide:
    parts: tuple[Compressor, ...]

    def __call__(self, rows: Tensor) -> Tensor:
        return torch.cat([replace(part, device=rows.device).rows(rows) for part in self.parts], 1)


def refined(learned: Learned, kind: str, theta: Tensor, data: Tensor, rounds: Tensor, matched: list[Tensor]) -> Learned:
    """Add the directions of a local map that tell something new about theta, if there are any."""
    region = last_round(theta, rounds)
    if region is None:
        return learned
    near = ((theta - region[0]) @ region[1].T).norm(dim=1) <= _REACH
    judged = near[learned.rows]
    if judged.sum() < 10 * (theta.shape[1] + learned.summaries.shape[1]):
        return learned
    local = linear_map(kind, theta[near], data[near], matched)
    projection = local.ridge.projection
    predicted = in_chunks(lambda rows: projection(local.features(rows)), data)
    predicted[near] = local.ridge.predicted
    predicted, targets = predicted[learned.rows], local.ridge.canonical(theta[learned.rows])
    mix = _new_directions(predicted[judged], targets[judged], learned.summaries[judged])
    if not mix.shape[1]:
        return learned
    stages = local.features, Projection(projection.centre, projection.matrix @ mix, projection.offset @ mix)
    words = f"{mix.shape[1]} more from the {int(near.sum()):,} simulations near the posterior"
    both = SideBySide((learned.compressor, Compressor(words, stages)))
    compressor = Compressor(f"{learned.compressor.description}, and {words}", (both,), device=data.device)
    return Learned(compressor, learned.rows, torch.cat([learned.summaries, predicted @ mix], 1))


def _new_directions(predicted: Tensor, targets: Tensor, known: Tensor) -> Tensor:
    """The directions in which the predictions reduce the error that the known summaries leave.

    The predictions get no free slope. A steep one could read a row's theta from the small difference between two
    leave-one-out fits, which the observation does not have.
    """
    (size, count), known = targets.shape, z_scores(known)
    values, axes = principal_axes(known)
    features = quadratic_features(known @ axes * (size / values).sqrt(), size >= 5 * (len(values) + 1) ** 2)
    before, after = regress(features, torch.cat([targets, targets - predicted], 1))[1].chunk(2, 1)
    whiten = whitening(covariance(before))
    ratios, directions = torch.linalg.eigh(covariance(after @ whiten.T))
    return whiten.T @ directions[:, ratios < math.exp(-2 * (_LEAST_GAIN + 2 * count / size))]
