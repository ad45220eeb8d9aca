"""Summary statistics of posterior samples: moments, credible intervals, one-sided limits and the mode."""

import math
from collections.abc import Callable

import torch
from scipy.optimize import minimize
from torch import Tensor

from torchdelfi.io.chains import quiet
from torchdelfi.priors.discrete import DiscreteBlock
from torchdelfi.priors.prior import Prior
from torchdelfi.stats.linalg import cholesky, identity
from torchdelfi.stats.moments import covariance, spread

LEVELS = {"median": 0.5, "low_68": 0.16, "high_68": 0.84, "low_95": 0.025, "high_95": 0.975}
_NEAR_A_BOUND = 0.5  # standard deviations; GetDist ignores a bound that is farther from the outermost sample
_STEP = 0.02  # of finite differences, in standard deviations; the networks' single precision rules out less
_MUCH_NARROWER = 0.7  # an undeclared angle is unwrapped if that shrinks its standard deviation by this factor


def unwrapped(samples: Tensor, prior: Prior, like: Tensor | None = None) -> Tensor:
    """Shift each angle by whole periods, to within half a period of its circular mean.

    A parameter whose range is 2 pi or 360 counts as an angle if its samples gather at both ends.

    Args:
        samples: of shape (..., samples, parameters).
        prior: gives the ranges, and the parameters that are declared periodic.
        like: equally weighted samples that give the mean and the spread, where `samples` have weights.
    """
    low, period = prior.low.to(samples), (prior.high - prior.low).to(samples)
    declared = torch.tensor([name in prior.periodic for name in prior.names], device=samples.device)
    if not (maybe := prior.turns.to(samples) > 0).any():
        return samples
    like = samples if like is None else like
    angles = 2 * math.pi * (like - low) / period
    turn = torch.atan2(angles.sin().mean(-2, keepdim=True), angles.cos().mean(-2, keepdim=True)) / (2 * math.pi)
    centre = low + period * turn.remainder(1.0)
    moved, moved_alike = (each - period * ((each - centre) / period).round() for each in (samples, like))
    is_narrower = moved_alike.std(-2, keepdim=True) < _MUCH_NARROWER * like.std(-2, keepdim=True)
    return torch.where(declared | (maybe & is_narrower), moved, samples)


def intervals(samples: Tensor, weights: Tensor | None = None) -> dict[str, Tensor]:
    """Return the mean, the standard deviation and the quantiles `LEVELS` of samples (..., samples, parameters).

    Any weights have shape (..., samples), and sum to one.
    """
    weights = torch.full_like(samples[..., 0], 1 / samples.shape[-2]) if weights is None else weights
    ordered, order = samples.mT.contiguous().sort(-1)
    weights = weights[..., None, :].take_along_dim(order, -1)
    wanted = samples.new_tensor(list(LEVELS.values())).expand(*ordered.shape[:-1], -1).contiguous()
    places = torch.searchsorted(weights.cumsum(-1), wanted).clamp_max(ordered.shape[-1] - 1)
    mean = ordered[..., 0] + (weights * (ordered - ordered[..., :1])).sum(-1)
    std = (weights * (ordered - mean[..., None]).square()).sum(-1).sqrt()
    return {"mean": mean, "std": std} | dict(zip(LEVELS, ordered.gather(-1, places).unbind(-1), strict=True))


def probabilities(block: DiscreteBlock, samples: Tensor, weights: Tensor) -> Tensor:
    """Return the weight (..., values) of each value of a parameter, from its weighted samples (..., samples)."""
    return weights.new_zeros(*weights.shape[:-1], len(block.values)).scatter_add_(-1, block.places(samples), weights)


def one_sided_limits(values: Tensor, low: float, high: float) -> dict[str, float]:
    """Return `upper_68` and `upper_95` for samples that run into their lower bound alone, and the reverse.

    GetDist (Lewis 2019) decides for each level, by whether the interval of highest density reaches the bound. So a
    posterior may have a limit at 95% and a two-sided interval at 68%.
    """
    std, gaps = float(values.std()), (float(values.min()) - low, high - float(values.max()))
    if not (std > 0 and 0 <= min(gaps) < _NEAR_A_BOUND * std):
        return {}
    origin, limits = float(values.mean()), {}
    with quiet():
        from getdist import MCSamples

        ranges = {"x": [(edge - origin) / std if math.isfinite(edge) else None for edge in (low, high)]}
        standard = ((values - origin) / std).numpy(force=True)[:, None]
        settings = {"contours": [0.68, 0.95], "ignore_rows": 0}
        samples = MCSamples(samples=standard, names=["x"], ranges=ranges, sampler="uncorrelated", settings=settings)
        found = samples.getMargeStats().parWithName("x").limits
    for level, limit in zip((68, 95), found, strict=True):
        if limit.onetail_upper:
            limits[f"upper_{level}"] = float(values.quantile(level / 100))
        elif limit.onetail_lower:
            limits[f"lower_{level}"] = float(values.quantile(1 - level / 100))
    return limits


def climbed(
    log_density: Callable[[Tensor], Tensor], starts: Tensor, samples: Tensor, low: Tensor, high: Tensor, held: Tensor
) -> Tensor:
    """Maximise a log-density within a box by L-BFGS-B with finite differences, and return the point (parameters,).

    Args:
        log_density: from (rows, parameters) to (rows,).
        starts: of shape (rows, parameters). The search begins at the best of them.
        samples: from the density, of shape (samples, parameters), which set the scale of the steps.
        low, high: the box, each of shape (parameters,). A parameter is held fixed where they are equal.
        held: a mask of further parameters, such as discrete ones, that keep the values of the best start.
    """
    values, count = log_density(starts).nan_to_num(-math.inf, neginf=-math.inf), starts.shape[1]
    start, held = starts[values.argmax()], held.to(starts.device)
    low, high = low.where(~held, start), high.where(~held, start)
    if not (low < high).any():
        return start
    # Conditional widths, of the best mode's own samples, since a posterior may be a thin ridge or have several modes.
    near = samples[((samples - start) / spread(samples)).norm(dim=1).argsort()[: len(samples) // 4]]
    scale = torch.cholesky_inverse(cholesky(covariance(near))).diagonal().rsqrt()
    steps = _STEP * scale * identity(count, samples)

    def cost(point: object) -> tuple[float, object]:
        theta = (start + scale * samples.new_tensor(point)).clamp(low, high)
        above, below = (theta + steps).minimum(high), (theta - steps).maximum(low)
        found = log_density(torch.cat([theta[None], above, below])).nan_to_num(-1e10, 1e10, -1e10)
        slope = (found[1 : count + 1] - found[count + 1 :]) / (above - below).diagonal() * scale
        return -float(found[0]), -slope.where(low < high, 0.0).cpu().numpy()

    bounds = torch.stack([(low - start) / scale, (high - start) / scale], 1).tolist()
    result = minimize(
        cost, [0.0] * count, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxfun": 200, "gtol": 1e-3}
    )
    return (start + scale * samples.new_tensor(result.x)).clamp(low, high) if -result.fun > values.max() else start
