"""The size of the noise as a function of the parameters, from the difference between two common seeds."""

import torch
from torch import Tensor

from torchdelfi.compression.candidates.blocks import Blocks
from torchdelfi.compression.seeded.shared import FEWEST_PAIRS, SharedSeeds
from torchdelfi.compression.seeded.trend import Points
from torchdelfi.core.tensors import finite_rows
from torchdelfi.selection.rule import choose
from torchdelfi.stats.gaussian_process import GaussianProcess, Interpolator
from torchdelfi.stats.linalg import leading_axes
from torchdelfi.stats.region import Region

FEWEST_NEAR = 20  # points on which a process is tuned; the region is widened to hold so many
JUDGED = 40  # leading directions, on which a process is tuned
_STEADY = 0.05  # noise whose log-size varies by less counts as constant
_MOST_CONFIRMED = 5  # principal components of the noise's log-size that are tried in turn
_WIDEST_SCALE = 6.0  # bounds the log-size of the noise, where its process extrapolates


def seed_differences(blocks: Blocks, shared: SharedSeeds) -> tuple[Tensor, Tensor]:
    """Return the parameters that have both seeds, and the second's features there less the first's."""
    first, second = shared.pairs()
    differences = blocks(second.x) - blocks(first.x)
    return first.theta[finite_rows(differences)], differences[finite_rows(differences)]


def radii_in(theta: Tensor, region: Region | None) -> Tensor:
    """Return each point's radius, which is one at the edge of the region unless that holds too few."""
    if region is None:
        return torch.full_like(theta[:, 0], 0.5)
    radii = region.radii(theta)
    return radii / radii.kthvalue(min(FEWEST_NEAR, len(radii))).values.clamp_min(1.0)


def scales_at(log_scale: GaussianProcess | None, points: Tensor) -> Tensor:
    """Return each feature's noise over its usual size, in a shape that broadcasts to (rows, features)."""
    if log_scale is None:
        return torch.ones_like(points[:, :1])
    return log_scale(points).clamp(-_WIDEST_SCALE, _WIDEST_SCALE).exp()


def confirmed(log_scale: GaussianProcess, points: Tensor, noise: Tensor, groups: Tensor) -> GaussianProcess | None:
    """Return as much of the noise's log-size as independent samples of that `noise` bear out, or None.

    If the parameters change the noise's correlations, the two seeds also show changes that no other seed has. The
    whole process then loses to its principal components, or to one size that is common to all features.
    """
    logs, varies = log_scale(points), noise.std(0) > 0
    common = torch.ones_like(logs[:1]).T / logs.shape[1] ** 0.5
    axes = torch.cat([common, leading_axes(logs - logs.mean(1, keepdim=True), _MOST_CONFIRMED)[1]], 1)
    partial = [log_scale.mixed(some).mixed(some.T) for some in (axes[:, : n + 1] for n in range(axes.shape[1]))]

    def log_likelihood(candidate: GaussianProcess | None) -> Tensor:
        """Return each sample's Laplace log-likelihood under a candidate's scales, which resists heavy tails."""
        scales = scales_at(candidate, points).expand_as(noise)[:, varies]
        sizes = (noise[:, varies] / scales - (noise[:, varies] / scales).median(0).values).abs()
        usual = sizes.mean(0).clamp_min(1e-300)
        return -(sizes / usual + (scales * usual).log()).sum(1)

    return choose([log_scale, *reversed(partial), None], log_likelihood, groups)


def log_differences(blocks: Blocks, shared: SharedSeeds) -> tuple[Tensor, Tensor] | None:
    """Return the parameters that have both seeds, and ln σ there up to a constant, or None if σ is constant.

    A feature whose difference changes sign, as correlated noise may make it, follows the median of the others.
    """
    theta, differences = seed_differences(blocks, shared)
    is_steady = (differences > 0).all(0) | (differences < 0).all(0)
    if len(theta) < FEWEST_PAIRS or not is_steady.any() or 2 * is_steady.sum() < differences.any(0).sum():
        return None
    logs = differences.abs().clamp_min(1e-300).log()
    logs = logs - logs.mean(0)
    logs = logs.where(is_steady, logs[:, is_steady].median(1, keepdim=True).values)
    return (theta, logs) if logs.std(0).quantile(0.75) > _STEADY else None


def fit_log_scale(blocks: Blocks, shared: SharedSeeds, points: Points, region: Region | None) -> GaussianProcess | None:
    """Fit the logarithm of each feature's noise over its usual size, unless it cannot be predicted."""
    if (found := log_differences(blocks, shared)) is None:
        return None
    theta, logs = found
    radii = radii_in(theta, region)
    logs = logs - logs[radii <= 1].mean(0)
    judged = logs @ leading_axes(logs, JUDGED)[1] / logs.shape[1] ** 0.5
    process, errors = Interpolator(points(theta), radii, judged, _STEADY / 5).fit(logs)
    return process if errors.square().mean() < logs.var(0).mean() / 2 else None
