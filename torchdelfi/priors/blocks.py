"""A user's distribution, split into the independent blocks that a prior is made of."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor
from torch import distributions as dist

from torchdelfi.core.errors import InputError
from torchdelfi.core.tensors import CPU, as_tensor, as_vector
from torchdelfi.priors.discrete import discrete_blocks
from torchdelfi.priors.families import TorchBlock, from_scipy, from_torch, require_density
from torchdelfi.priors.gaussian import GaussianBlock


class PriorBlock(Protocol):
    def bounds(self) -> tuple[Tensor, Tensor]: ...

    def log_prob(self, theta: Tensor) -> Tensor:
        """The log density of rows that lie within the bounds."""

    def draw(self, size: int) -> Tensor:
        """Rows on the CPU, from the global generators."""


Placed = tuple[Sequence[int], PriorBlock]  # a block and the parameters that it covers


def parameter_count(blocks: Sequence[Placed]) -> int:
    return sum(len(at) for at, _ in blocks)


def default_names(size: int) -> tuple[str, ...]:
    """The names of parameters that were given none."""
    return tuple(f"theta_{i + 1}" for i in range(size))


def blocks_of(distribution: Any) -> list[Placed]:
    """The independent blocks of a torch, Pyro or SciPy distribution."""
    require_density(distribution)
    if discrete := discrete_blocks(distribution):
        return [([place], block) for place, block in enumerate(discrete)]
    if not isinstance(distribution, dist.Distribution):
        if hasattr(distribution, "logpdf") and callable(getattr(distribution, "support", None)):
            return [([0], from_scipy(distribution))]
        if type(distribution).__name__ == "multivariate_normal_frozen":
            return gaussian_blocks(distribution.mean, distribution.cov)
        raise InputError(
            "a prior must be a td.Prior, a torch or Pyro distribution, or a dict from names to scalar torch "
            f"or SciPy distributions; got {type(distribution).__name__}"
        )
    placed: list[Placed] = []
    for block in from_torch(distribution):
        start = parameter_count(placed)
        parts: list[Placed] = [(range(len(block.bounds()[0])), block)]
        if isinstance(block, TorchBlock):
            built = block.recipe.build(CPU)
            if isinstance(built, dist.Normal):
                parts = gaussian_blocks(built.loc, built.scale.square())
            elif isinstance(built, dist.MultivariateNormal) and not built.batch_shape:
                parts = gaussian_blocks(built.loc, built.covariance_matrix)
        placed += [([start + i for i in at], part) for at, part in parts]
    return placed


def gaussian_blocks(mean: Any, covariance: Any, low: Any = None, high: Any = None) -> list[Placed]:
    """A truncated Gaussian, split into its independent groups."""
    mean = as_vector(mean, "the prior mean", None, CPU)
    size = len(mean)
    matrix = as_vector(covariance, "the prior covariance", size * size, CPU).reshape(size, size)
    if not torch.allclose(matrix, matrix.T, atol=0) or torch.linalg.cholesky_ex(matrix).info:
        raise InputError("the prior covariance must be symmetric and positive definite")
    low = as_tensor([-math.inf] * size if low is None else low, "low", CPU).reshape(-1)
    high = as_tensor([math.inf] * size if high is None else high, "high", CPU).reshape(-1)
    if len(low) != size or len(high) != size or not (low < high).all():
        raise InputError(f"the prior needs {size} bounds with low < high, got {low.tolist()} and {high.tolist()}")
    count, group = connected_components(matrix.numpy() != 0)
    groups = [[i for i in range(size) if group[i] == g] for g in range(count)]
    return [(at, GaussianBlock.cut(mean[at], matrix[at][:, at], low[at], high[at])) for at in groups]
