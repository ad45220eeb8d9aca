"""The profile likelihood of one parameter: its maximum over the others, within the prior's bounds."""

import math
from collections.abc import Callable, Sized
from typing import Any

import torch
from torch import Tensor

from torchdelfi.core import limits
from torchdelfi.core.tensors import as_vector
from torchdelfi.posterior.summary import climbed
from torchdelfi.priors.prior import Prior
from torchdelfi.stats.moments import covariance

_POINTS, _REACH = 41, 3.5  # the default grid's size, and the standard deviations that it spans on each side
_STARTS = 500  # samples, from the best of which each search begins
_FARTHEST = 5.0  # prior standard deviations that limit an unbounded parameter, as nothing was simulated beyond


def usual_grid(samples: Tensor, prior: Prior, place: int) -> Tensor:
    """Return the default grid for column `place` of some posterior samples, within the prior's bounds."""
    if block := prior.discrete.get(prior.names[place]):
        low, high = float(samples[:, place].min()) - 1, float(samples[:, place].max()) + 1
        seen = (block.values >= low) & (block.values <= high)
        return block.values[seen | block.is_categorical].to(samples)
    mean, std = float(samples[:, place].mean()), float(samples[:, place].std())
    low, high = mean - _REACH * std, mean + _REACH * std
    if prior.names[place] not in prior.periodic:
        low, high = max(low, float(prior.low[place])), min(high, float(prior.high[place]))
    return torch.linspace(low, high, _POINTS, dtype=samples.dtype, device=samples.device)


def given_grid(values: Any, device: torch.device) -> Tensor:
    """Return the user's values as a vector. They are counted first, as a range or a view may stand for billions."""
    size = math.prod(values.shape) if hasattr(values, "shape") else len(values) if isinstance(values, Sized) else 1
    limits.count(size, "the number of values of a profile", 1, limits.PROFILE_VALUES)
    return as_vector(values, "the values", None, device)


def delta_chi2(
    log_likelihood: Callable[[Tensor], Tensor], prior: Prior, samples: Tensor, place: int, values: Tensor
) -> Tensor:
    """Return the profile likelihood ratio, 2 (ln L at the maximum − profile ln L), of shape (values,).

    Args:
        log_likelihood: from (rows, parameters) to (rows,).
        prior: gives the bounds and the constraints.
        samples: of the posterior, of shape (samples, parameters), from which the searches start.
        place: the column of the profiled parameter.
        values: of that parameter, of shape (values,).
    """
    mean, scatter = (moment.to(samples) for moment in prior.moments)
    reach = _FARTHEST * scatter.diagonal().sqrt()
    low = torch.where(prior.low.to(samples).isfinite(), prior.low.to(samples), (mean - reach).minimum(samples.amin(0)))
    high = torch.where(
        prior.high.to(samples).isfinite(), prior.high.to(samples), (mean + reach).maximum(samples.amax(0))
    )
    samples, moments, held = samples[:_STARTS], covariance(samples), prior.is_discrete.to(samples.device)

    def allowed(theta: Tensor) -> Tensor:
        return log_likelihood(theta).where(prior.satisfies_constraints(theta), -math.inf)

    def best_at(value: Tensor, earlier: Tensor) -> Tensor:
        """Maximise at one value, from samples moved to it along the posterior's degeneracy and along the axis."""
        starts = torch.cat([samples, earlier[None]])
        steps = (value - starts[:, place, None]) * (moments[place] / moments[place, place]).nan_to_num() * ~held
        edges = low.clone(), high.clone()
        edges[0][place] = edges[1][place] = value
        return climbed(allowed, torch.cat([starts + steps, starts]).clamp(*edges), samples, *edges, held)

    point = peak = climbed(allowed, samples, samples, low, high, held)
    heights = []
    for value in prior.wrapped(values[:, None].expand(-1, len(prior)))[:, place]:
        heights.append(allowed((point := best_at(value, point))[None])[0])
    found = torch.stack(heights)
    return 2 * (found.max().maximum(allowed(peak[None])[0]) - found)
