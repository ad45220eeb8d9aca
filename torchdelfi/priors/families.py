"""torch, Pyro and SciPy distributions as blocks of a prior, described by name and arguments."""

import importlib
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor
from torch import distributions as dist

from torchdelfi.core.errors import InputError
from torchdelfi.core.seeding import seeded_globals
from torchdelfi.core.state import TRANSIENT, storable
from torchdelfi.core.tensors import CPU
from torchdelfi.stats.densities import standard_normal_log_prob

_LIBRARIES = ("torch.distributions", "pyro.distributions")
# The classes of SciPy 1.15, as a family of the old kind with its location and scale.
NEW_SCIPY_CLASSES: dict[str, Callable[[Any], tuple[str, Any, Any]]] = {
    "Normal": lambda given: ("norm", given.mu, given.sigma),
    "StandardNormal": lambda _: ("norm", 0, 1),
    "Uniform": lambda given: ("uniform", given.a, given.b - given.a),
    "Logistic": lambda _: ("logistic", 0, 1),
}
_FOR_A_SIMPLEX = "For shares that sum to one, give each a Gamma prior and divide by their sum in the simulator"
_ATTRIBUTES = {"base_distribution": "base_dist"}
_REDUNDANT = {"self", "validate_args", "cache_size", "probs", "covariance_matrix", "precision_matrix"}


@storable("torch_recipe")
@dataclass(frozen=True, eq=False)
class Recipe:
    """A distribution or transform of torch or Pyro, as a class name and its arguments."""

    library: str
    name: str
    arguments: dict[str, Any]

    def build(self, device: torch.device) -> Any:
        cls: Any = getattr(importlib.import_module(self.library), self.name) if self.library in _LIBRARIES else None
        if not (isinstance(cls, type) and issubclass(cls, dist.Distribution | dist.Transform)):
            raise InputError(f"{self.library}.{self.name} is not a distribution")
        arguments = {key: _built(value, device) for key, value in self.arguments.items()}
        if "validate_args" in inspect.signature(cls.__init__).parameters:
            arguments["validate_args"] = False
        with device:
            return cls(**arguments)


def _built(value: Any, device: torch.device) -> Any:
    if isinstance(value, tuple):
        return [_built(item, device) for item in value]
    if isinstance(value, Recipe):
        return value.build(device)
    return value.to(device) if isinstance(value, Tensor) else value


def _described(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.detach().to(CPU, torch.float64)
    if isinstance(value, list | tuple):
        return tuple(_described(item) for item in value)
    if isinstance(value, int | float):
        return value
    for library in _LIBRARIES:
        for cls in type(value).__mro__:
            if cls in (dist.Distribution, dist.Transform) or not cls.__module__.startswith(library):
                continue
            if getattr(importlib.import_module(library), cls.__name__, None) is cls:
                names = [n for n in inspect.signature(cls.__init__).parameters if n not in _REDUNDANT]
                arguments = {n: _described(getattr(value, _ATTRIBUTES.get(n, n))) for n in names}
                return Recipe(library, cls.__name__, arguments)
    raise TypeError(type(value).__name__)


def bounding_box(distribution: Any) -> tuple[Tensor, Tensor]:
    """The bounding box of a torch distribution, in the shape of one draw."""
    if isinstance(distribution, dist.Independent):
        return bounding_box(distribution.base_dist)
    if isinstance(distribution, dist.MixtureSameFamily):
        low, high = bounding_box(distribution.component_distribution)
        return low.amin(len(distribution.batch_shape)), high.amax(len(distribution.batch_shape))
    shape = distribution.batch_shape + distribution.event_shape
    if isinstance(distribution, dist.VonMises):  # its density repeats along the whole line, which is its stated support
        turn = torch.full(shape, math.pi, dtype=torch.float64, device=CPU)
        return -turn, turn
    if type(distribution) is dist.TransformedDistribution and all(
        transform.domain.event_dim == 0 for transform in distribution.transforms
    ):
        ends = torch.stack(bounding_box(distribution.base_dist))
        unbounded = ends.isinf().all()
        for transform in distribution.transforms:
            ends = transform(ends)
        if not (unbounded or ends.isnan().any()):
            return ends.amin(0), ends.amax(0)
    try:
        support = distribution.support
    except NotImplementedError:
        support = None
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if support is dist.constraints.simplex:
        raise InputError(f"a prior must have a density; {type(distribution).__name__} has none. {_FOR_A_SIMPLEX}")
    low, high = (
        torch.as_tensor(getattr(support, name, default), dtype=torch.float64, device=CPU).expand(shape)
        for name, default in (("lower_bound", -math.inf), ("upper_bound", math.inf))
    )
    return low, high


@storable("torch_block")
@dataclass(frozen=True, eq=False)
class TorchBlock:
    """A torch or Pyro distribution that its recipe rebuilds in float64 on any device."""

    recipe: Recipe

    def bounds(self) -> tuple[Tensor, Tensor]:
        low, high = bounding_box(self.recipe.build(CPU))
        return low.reshape(-1), high.reshape(-1)

    def log_prob(self, theta: Tensor) -> Tensor:
        distribution = self.recipe.build(theta.device)
        if isinstance(distribution, dist.Uniform):  # closed at both ends, unlike torch's
            return -(distribution.high - distribution.low).log().sum().expand(len(theta))
        return _log_prob(distribution, theta)

    def draw(self, size: int) -> Tensor:
        with CPU:
            return self.recipe.build(CPU).sample((size,)).reshape(size, -1).double()


def _log_prob(distribution: Any, theta: Tensor) -> Tensor:
    shaped = theta.reshape(-1, *distribution.batch_shape, *distribution.event_shape)
    return distribution.log_prob(shaped).reshape(len(theta), -1).sum(1)


@storable("scipy_block")
@dataclass(frozen=True, eq=False)
class SciPyBlock:
    """A frozen continuous distribution of `scipy.stats`."""

    name: str
    args: tuple[float, ...]
    keywords: dict[str, float]

    def _call(self, method: str, *first: Any) -> Any:
        family = getattr(stats, self.name)
        if not isinstance(family, stats.rv_continuous):
            raise InputError(f"scipy.stats.{self.name} is not a continuous distribution")
        return getattr(family, method)(*first, *self.args, **self.keywords)

    def bounds(self) -> tuple[Tensor, Tensor]:
        edges = (-math.pi, math.pi) if is_circular(self) else self._call("support")
        low, high = torch.from_numpy(np.array(edges, float))[:, None]
        return low, high

    @cached_property
    def _moments(self) -> tuple[float, float]:
        return float(self._call("mean")), float(self._call("std"))

    def log_prob(self, theta: Tensor) -> Tensor:
        """The two commonest families are written out, as SciPy's overhead would outweigh the likelihood."""
        if self.name == "uniform":
            return torch.full_like(theta[:, 0], -math.log(12**0.5 * self._moments[1]))
        if self.name == "norm":
            return standard_normal_log_prob((theta - self._moments[0]) / self._moments[1]) - math.log(self._moments[1])
        return torch.from_numpy(self._call("logpdf", theta[:, 0].detach().cpu().numpy())).to(theta.device)

    def draw(self, size: int) -> Tensor:
        """By quantiles, unless SciPy would have to search for each of those."""
        family = getattr(stats, self.name)
        if isinstance(family, stats.rv_continuous) and type(family)._ppf is stats.rv_continuous._ppf:
            return torch.from_numpy(family.rvs(*self.args, size=(size, 1), **self.keywords))
        return torch.from_numpy(self._call("ppf", np.random.random((size, 1))))


@storable("custom_block")
@dataclass(frozen=True, eq=False)
class CustomBlock:
    """A distribution of the user's own class. Its code is not stored, so loading needs it again."""

    name: str
    low: Tensor
    high: Tensor
    distribution: Any = field(default=None, metadata=TRANSIENT)
    example: Tensor | None = field(default=None, metadata=TRANSIENT)  # gives the dtype and device it takes

    def _present(self) -> Any:
        if self.distribution is None:
            raise InputError(
                f"the prior has the custom class {self.name}, whose code a checkpoint cannot hold; "
                "pass it again, as in td.load(path, prior=prior)"
            )
        return self.distribution

    def bounds(self) -> tuple[Tensor, Tensor]:
        return self.low.cpu(), self.high.cpu()

    def log_prob(self, theta: Tensor) -> Tensor:
        distribution = self._present()
        if self.example is None:
            method = distribution.logpdf
            return torch.from_numpy(np.asarray(method(theta[:, 0].detach().cpu().numpy()), float)).to(theta.device)
        return _log_prob(distribution, theta.to(self.example)).to(theta)

    def draw(self, size: int) -> Tensor:
        distribution = self._present()
        if self.example is None:
            quantiles = getattr(distribution, "ppf", None) or distribution.icdf
            return torch.from_numpy(np.asarray(quantiles(np.random.random(size)), float))[:, None]
        return distribution.sample((size,)).reshape(size, -1).to(CPU, torch.float64)


def is_circular(block: object) -> bool:
    name = block.recipe.name if isinstance(block, TorchBlock) else block.name if isinstance(block, SciPyBlock) else ""
    return name.lower() == "vonmises"


def require_density(distribution: Any) -> None:
    """Refuse SciPy's Dirichlet distribution, which has no density over real vectors."""
    if type(distribution).__name__ == "dirichlet_frozen":
        raise InputError(f"a prior must have a density; a Dirichlet distribution has none. {_FOR_A_SIMPLEX}")


def from_scipy(frozen: Any) -> SciPyBlock | CustomBlock:
    family = getattr(frozen, "dist", None)
    low, high = (np.array(edge, float).reshape(-1) for edge in frozen.support())
    if len(low) != 1 or not low < high:
        raise InputError("a SciPy prior must be scalar and have valid arguments")
    if type(frozen).__module__.startswith("scipy.") and type(frozen).__name__ in NEW_SCIPY_CLASSES:
        name, *arguments = NEW_SCIPY_CLASSES[type(frozen).__name__](frozen)
        return SciPyBlock(name, tuple(map(float, arguments)), {})
    name = str(getattr(family, "name", ""))
    if name == "vonmises" and not np.allclose(frozen.pdf([0.0, 1.0]), frozen.pdf([2 * np.pi, 1 + 2 * np.pi])):
        raise InputError("a von Mises prior must be in radians, with scale=1")
    if family is not None and type(family) is type(getattr(stats, name, None)):
        return SciPyBlock(name, tuple(map(float, frozen.args)), {k: float(v) for k, v in frozen.kwds.items()})
    return CustomBlock(type(family or frozen).__name__, torch.from_numpy(low), torch.from_numpy(high), frozen)


def from_torch(distribution: Any) -> list[TorchBlock | CustomBlock]:
    """One block for each independent scalar if the distribution splits, else one block."""
    low, high = (edge.reshape(-1) for edge in bounding_box(distribution))
    with seeded_globals(0):
        example = distribution.sample((8,)).reshape(8, -1)
    custom = CustomBlock(type(distribution).__name__, low, high, distribution, example)
    try:
        recipe = _described(distribution)
        points = example.to(CPU, torch.float64)
        # A subclass may have changed the density, and then its parent's recipe is not it.
        if not torch.allclose(TorchBlock(recipe).log_prob(points), custom.log_prob(points), atol=1e-3, rtol=1e-3):
            return [custom]
    except (TypeError, AttributeError, ValueError):
        return [custom]
    while recipe.name == "Independent":
        recipe = recipe.arguments["base_distribution"]
    arguments = recipe.arguments
    if not all(isinstance(value, Tensor) and value.numel() == len(low) for value in arguments.values()):
        return [TorchBlock(recipe)]
    if recipe.build(CPU).event_shape:
        return [TorchBlock(recipe)]
    return [
        TorchBlock(Recipe(recipe.library, recipe.name, {k: v.reshape(-1)[i] for k, v in arguments.items()}))
        for i in range(len(low))
    ]
