"""The prior of a discrete parameter, as a table of its values and their probabilities."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor
from torch import distributions as dist

from torchdelfi.core import limits
from torchdelfi.core.errors import InputError
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import CPU, as_vector
from torchdelfi.stats.coordinates import nearest_places

_TAIL = 1e-12  # the mass that is cut from an unbounded support, which no posterior could reach by simulation
# Up to so many values are always fitted as unrelated categories, as `randint(0, 3)` may well number three models.
# Values that have no order are fitted so up to the second number, beyond which each would get too few simulations.
_FEW, _MOST_CATEGORIES = 8, 32
_ROUNDING = 1e-6  # relative, as a value may have passed through single precision or a text file
_NORMALISATION = 1e-4  # of a table of probabilities, which torch computes in single precision
_SHOWN = 6  # values in a message


@storable("discrete_block")
@dataclass(frozen=True, eq=False)
class DiscreteBlock:
    """One discrete parameter.

    Attributes:
        values: in increasing order, of shape (values,).
        log_probs: of the same shape, all finite.
        is_categorical: whether each value is fitted apart. Otherwise the data are taken to vary smoothly with it.
    """

    values: Tensor
    log_probs: Tensor
    is_categorical: bool

    @classmethod
    def of(cls, values: Any, probabilities: Any = None, is_ordered: bool = False) -> "DiscreteBlock":
        """Return the block of some values, which by default are equally likely. Those of no probability are dropped."""
        points = as_vector(values, "the values of a discrete prior", None, CPU)
        given = np.ones(len(points)) if probabilities is None else probabilities
        chances = as_vector(given, "the probabilities of a discrete prior", len(points), CPU)
        if len(points.unique()) < len(points) or (chances < 0).any() or (chances > 0).sum() < 2:
            raise InputError(
                "a discrete prior needs two or more different values, and no negative probability; `fixed` sets one"
            )
        points, order = points[chances > 0].sort()
        is_categorical = len(points) <= (_FEW if is_ordered else _MOST_CATEGORIES)
        return cls(points, (chances[chances > 0][order] / chances.sum()).log(), is_categorical)

    def bounds(self) -> tuple[Tensor, Tensor]:
        return self.values[:1].cpu(), self.values[-1:].cpu()

    def within(self, low: Tensor, high: Tensor) -> "DiscreteBlock":
        """Return the block without the values beyond two bounds."""
        kept = (self.values >= low.to(self.values)) & (self.values <= high.to(self.values))
        return DiscreteBlock(self.values[kept], self.log_probs[kept].log_softmax(0), self.is_categorical)

    def places(self, column: Tensor) -> Tensor:
        """Return the index of the nearest value for each entry of `column`."""
        return nearest_places(self.values.to(column), column)

    def allows(self, column: Tensor) -> Tensor:
        """Return a mask of the entries that are among the values, up to rounding."""
        return torch.isclose(column, self.values.to(column)[self.places(column)], _ROUNDING, 0.0)

    def log_prob(self, theta: Tensor) -> Tensor:
        return self.log_probs.to(theta)[self.places(theta[:, 0])].where(self.allows(theta[:, 0]), -torch.inf)

    def draw(self, size: int) -> Tensor:
        return self.values.cpu()[torch.multinomial(self.log_probs.cpu().exp(), size, replacement=True), None]

    @property
    def is_whole(self) -> bool:
        """Whether all values are whole numbers."""
        return self.values.equal(self.values.round())

    @property
    def keys(self) -> list[float]:
        """The values as Python's numbers: integers, if all are whole."""
        return (self.values.long() if self.is_whole else self.values).tolist()

    def __str__(self) -> str:
        texts = [f"{value:g}" for value in self.keys]
        return "{" + ", ".join(texts if len(texts) <= _SHOWN else [*texts[:3], "...", texts[-1]]) + "}"


def discrete_blocks(distribution: Any) -> Sequence[DiscreteBlock]:
    """Return a block for each scalar of a discrete SciPy, torch or Pyro distribution, and none for any other."""
    if isinstance(distribution, DiscreteBlock):
        return [distribution]
    if isinstance(distribution, dist.Distribution):
        return _of_torch(distribution)
    family = getattr(distribution, "dist", distribution)
    if isinstance(family, stats.rv_discrete) and hasattr(family, "xk"):  # a table of the user's own
        shift = distribution.support()[0] - family.xk[0]
        return [DiscreteBlock.of(family.xk + shift, family.pk)]
    if not {"rv_discrete_frozen", "DiscreteDistribution"} & {cls.__name__ for cls in type(distribution).__mro__}:
        return []
    quantile = getattr(distribution, "ppf", None) or distribution.icdf
    ends = np.array(distribution.support(), float)
    if ends.shape != (2,) or np.isnan(ends).any():
        raise InputError("a SciPy prior must be scalar and have valid arguments")
    values = _whole_steps(
        *(end if np.isfinite(end) else quantile(q) for end, q in zip(ends, (_TAIL, 1 - _TAIL), strict=True))
    )
    return [DiscreteBlock.of(values, distribution.pmf(values), is_ordered=True)]


def _whole_steps(low: float, high: float) -> np.ndarray:
    if not high - low < limits.DISCRETE_VALUES:
        raise InputError(
            f"a discrete prior may have up to {limits.DISCRETE_VALUES:,} values. With more, give a continuous one and "
            "round it in the simulator, which then costs nothing"
        )
    return np.arange(low, high + 0.5)


def _of_torch(distribution: Any) -> list[DiscreteBlock]:
    while isinstance(distribution, dist.Independent):
        distribution = distribution.base_dist
    try:
        support = distribution.support
    except NotImplementedError:
        return []
    if not getattr(support, "is_discrete", False):
        return []
    name = type(distribution).__name__
    if distribution.event_shape:
        raise InputError(f"{name} is a discrete distribution of vectors; give each number its own, such as Categorical")
    top = getattr(support, "upper_bound", 1 if support is dist.constraints.boolean else None)
    if top is None:  # the tail of a count falls at least exponentially, which leaves e⁻³⁰ beyond this
        top = distribution.mean + 30 * distribution.stddev + 10
    low, example = torch.as_tensor(getattr(support, "lower_bound", 0)).min(), torch.as_tensor(top)
    values = torch.from_numpy(_whole_steps(float(low), float(example.max())))
    device = next((each.device for each in vars(distribution).values() if isinstance(each, Tensor)), CPU)
    grid = values.to(device).view(-1, *[1] * len(distribution.batch_shape)).expand(-1, *distribution.batch_shape)
    is_allowed = support.check(grid)
    table = distribution.log_prob(grid.where(is_allowed, grid[:1]).float()).double().exp() * is_allowed
    table = table.detach().cpu().reshape(len(values), -1)
    if not ((table.sum(0) - 1).abs() < _NORMALISATION * max(1, len(values) / 100)).all():
        raise InputError(f"the probabilities of the prior {name} do not sum to one over its whole numbers")
    # torch keeps a probability of zero at the precision of its type.
    least = 2 * torch.finfo(torch.float32).eps if isinstance(distribution, dist.Categorical | dist.Bernoulli) else _TAIL
    is_ordered = not isinstance(distribution, dist.Categorical)
    return [DiscreteBlock.of(values, column * (column > least), is_ordered) for column in table.T]
