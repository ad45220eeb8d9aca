"""A user's own conditional density as the estimator. It is fitted as our flows are, to the residuals of the trend.

The protocol, which docs/own-estimator.md explains: `design(parameters, summaries)` returns a `torch.nn.Module` with
`log_prob(summary, theta)` and `sample(theta)`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from torchdelfi.core import frozen
from torchdelfi.core.errors import InputError
from torchdelfi.core.seeding import Random, seeded_globals
from torchdelfi.core.state import TRANSIENT, storable
from torchdelfi.core.tensors import CPU
from torchdelfi.estimators.early_stopping import MEMBERS, ModuleDensity, State, fit_members
from torchdelfi.estimators.network import Frame
from torchdelfi.estimators.protocol import Density, Examples, Fit

Design = Callable[[int, int], Any]

_GRID = 7.0, 201  # half-width in asinh(summary), which omits 0.1% even of a Cauchy density, and points on each axis
_MASS_ERROR = 0.05  # the tolerance of the normalisation: above that grid's error, and far below a forgotten 2 pi
_SAME_LOG_PROB = 1e-2  # the tolerance after loading, as single precision rounds differently on another machine
_EXAMPLES = 8  # rows whose log densities are saved, to recognise the design after loading


def _new(design: Design, parameters: int, summaries: int, device: torch.device) -> Any:
    """Build the user's module in single precision on the `device`, or raise `TypeError` if it is no torch module."""
    module = design(parameters, summaries)
    if not isinstance(module, nn.Module):
        raise TypeError(f"it returned a {type(module).__name__}")
    return module.float().to(device)


def _log_prob(module: Any, x: Tensor, r: Tensor) -> Tensor:
    return module.log_prob(r, x)


@storable("user_estimator")
@dataclass(frozen=True, eq=False)
class UserEstimator:
    """An estimator that trains a user's torch module.

    Attributes:
        name: the name of the user's class or function.
        design: builds the module from the numbers of parameters and of summaries. It is not saved, so it is None in a
            loaded model until the user passes it again.
    """

    name: str
    design: Design | None = field(default=None, metadata=TRANSIENT)

    @classmethod
    def of(cls, design: Design) -> "UserEstimator":
        """Validate a user's design and return its estimator, or raise `InputError`.

        The interface, the shapes and the normalisation are checked with three parameters and two summaries, so that a
        fault shows before anything is simulated.
        """
        name = getattr(getattr(design, "func", design), "__name__", type(design).__name__)
        axis = torch.linspace(-_GRID[0], _GRID[0], _GRID[1])
        grid = torch.cartesian_prod(axis, axis)
        theta = torch.ones(len(grid), 3)
        try:
            with seeded_globals(0), torch.no_grad():
                module = _new(design, 3, 2, CPU).eval()
                values, draws = module.log_prob(grid.sinh(), theta), module.sample(theta[:5])
                shapes = tuple(values.shape), tuple(draws.shape)
                next(module.parameters())
        except Exception as error:
            raise InputError(
                f"the estimator {name} must be a class or function that takes the numbers of parameters and of "
                "summaries, and gives a torch module with weights, log_prob(summary, theta) and sample(theta). With 3 "
                f"and 2: {type(error).__name__}: {error}"
            ) from error
        if shapes != ((len(grid),), (5, 2)):
            raise InputError(
                f"the estimator {name} must give a log_prob and a sample for each row, of shapes {(len(grid),)} and "
                f"(5, 2) here; got {shapes[0]} and {shapes[1]}"
            )
        mass = float(values.exp().nan_to_num(0.0) @ grid.cosh().prod(1) * (axis[1] - axis[0]) ** 2)
        if not abs(mass - 1) < _MASS_ERROR:
            raise InputError(
                f"the log_prob of the estimator {name} must be normalised, but it integrates to {mass:.3g}"
            )
        return cls(name, design)

    def new(self, parameters: int, summaries: int, device: torch.device) -> Any:
        """Build an untrained module, or raise `InputError` if the model was loaded without the design."""
        if self.design is None:
            raise InputError(
                f"this model has the estimator {self.name}. The checkpoint holds its weights but not its code; pass "
                f"that again, as in td.load(path, estimator={self.name}) or --estimator FILE.py:{self.name}"
            )
        return _new(self.design, parameters, summaries, device)

    def fit(self, examples: Examples, random: Random) -> Fit:
        """Fit an ensemble of the user's modules, and record a few of its values for `with_code` to check."""
        with seeded_globals(random.seed()):
            frame, states = fit_members(partial(self.new, device=random.device), _log_prob, examples, random)
        density, rows = UserDensity(frame, self, states), (examples.x[:_EXAMPLES], examples.theta[:_EXAMPLES])
        known = replace(density, example=(*rows, density.members(*rows)))
        return Fit(known, f"{self.name}: {MEMBERS} fits of your estimator", frozen.SHARED_DATA)


@storable("user_density")
@dataclass(frozen=True, eq=False)
class UserDensity(ModuleDensity):
    """The average density of several fits of a user's module."""

    frame: Frame
    estimator: UserEstimator
    states: tuple[State, ...]
    example: tuple[Tensor, ...] = ()  # some summaries and parameters, and the members' log densities there

    @cached_property
    def _modules(self) -> list[Any]:
        """Rebuild the modules from their stored weights, for evaluation only."""
        sizes = len(self.frame.trend.inputs.centre), len(self.frame.matrix)
        with seeded_globals(0), torch.inference_mode(False):  # they outlive a call that wants no gradients
            modules = [self.estimator.new(*sizes, self.frame.matrix.device) for _ in self.states]
            for module, state in zip(modules, self.states, strict=True):
                module.load_state_dict(state)
        return [module.requires_grad_(False).eval() for module in modules]

    def _log_probs(self, x: Tensor, r: Tensor) -> list[Tensor]:
        return [_log_prob(module, x, r) for module in self._modules]

    def _draws(self, x: Tensor, random: Random) -> list[Tensor]:
        modules = self._modules
        with seeded_globals(random.seed()):
            return [module.sample(x) for module in modules]


def with_code(density: Density, estimator: UserEstimator) -> Density:
    """Return a loaded density with the user's design attached again.

    Raises:
        InputError: if the density is not a user's, or if the design does not reproduce the recorded log densities.
    """
    if inner := getattr(density, "inner", None):
        return replace(density, inner=with_code(inner, estimator))  # type: ignore[type-var]
    if not isinstance(density, UserDensity):
        raise InputError("this model has no estimator of yours, so it takes none")
    again, name = replace(density, estimator=estimator), density.estimator.name
    summary, theta, values = density.example
    try:
        is_same = torch.allclose(again.members(summary, theta), values, 0, _SAME_LOG_PROB)
    except RuntimeError as error:
        raise InputError(f"the estimator that was passed is not of the design of {name}: {error}") from None
    if not is_same:
        raise InputError(f"the estimator that was passed does not give the densities that {name} gave")
    return again
