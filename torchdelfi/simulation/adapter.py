"""One calling convention for every form of simulator."""

import hashlib
import inspect
import sys
import traceback
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from types import CodeType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdelfi import limits
from torchdelfi.errors import InputError, SimulatorError
from torchdelfi.seeding import seeded_globals
from torchdelfi.tensors import as_array

BATCH_SIZE = 100


@dataclass(frozen=True)
class Call:
    """One call of the simulator: one row of `theta`, or a batch of them."""

    index: np.ndarray
    theta: np.ndarray
    seed: int


@dataclass(frozen=True)
class Outcome:
    """The rows that a call returned, or the traceback of what it raised."""

    call: Call
    data: np.ndarray | None
    error: str | None = None
    shape: tuple[int, ...] = ()  # of one simulation, before it was flattened


class ArrayFunction:
    """A user's function of one array, given NumPy arrays or tensors as it prefers.

    The first guess comes from the annotation and from whether the code mentions torch. If the function
    rejects that type, the others are tried, and the one that works is kept.
    """

    def __init__(self, function: Callable[..., Any], device: torch.device) -> None:
        self.function = function
        self.device = device
        tensors: list[torch.dtype | None] = [torch.float64, torch.float32]
        self._forms = [*tensors, None] if _prefers_tensors(function) else [None, *tensors]

    def __call__(self, array: np.ndarray, arguments: Callable[[], Any] = lambda: nullcontext({})) -> Any:
        """`arguments` makes a context that is entered around each attempt and yields keywords."""
        rejections = []
        for form in self._forms:
            value = array.copy() if form is None else torch.tensor(array, dtype=form, device=self.device)
            try:
                with arguments() as keywords:
                    result = self.function(value, **keywords)
            except Exception as error:
                if not _rejects_type(error):
                    raise
                rejections.append(error)
            else:
                self._forms = [form]
                return result
        raise rejections[0]


def _rejects_type(error: Exception) -> bool:
    about_dtype = any(word in str(error) for word in ("dtype", "scalar type", "Double", "Tensor"))
    return isinstance(error, TypeError | AttributeError) or (
        isinstance(error, RuntimeError | ValueError) and about_dtype
    )


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(getattr(function, "forward", function)).parameters.values())
    except (TypeError, ValueError):  # compiled functions may have no signature
        return [inspect.Parameter("theta", inspect.Parameter.POSITIONAL_ONLY)]


def _python_function(function: Any) -> Any:
    while isinstance(function, partial):
        function = function.func
    return function if inspect.isroutine(function) else getattr(function, "forward", type(function).__call__)


def _mentions(function: Any) -> list[Any]:
    """The globals and enclosed values that a function's code refers to."""
    try:
        seen = inspect.getclosurevars(_python_function(function))
    except (TypeError, ValueError):
        return []
    imported = [sys.modules[name] for name in seen.unbound if name in sys.modules]
    return [*seen.nonlocals.values(), *seen.globals.values(), *imported]


def _library(value: Any) -> str:
    name = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    return str(name or type(value).__module__).partition(".")[0]


def _prefers_tensors(function: Callable[..., Any]) -> bool:
    first = _parameters(function)[:1]
    annotation = str(first[0].annotation) if first else ""
    if "Tensor" in annotation or "ndarray" in annotation.lower():
        return "Tensor" in annotation
    values = [function, *_mentions(function)]
    return any(isinstance(v, Tensor | torch.nn.Module) or _library(v) in ("torch", "pyro") for v in values)


class Simulator:
    """Calls a function or a Pyro model with a seed, and reports failures as data.

    A callable with no argument for theta is taken as a Pyro model that samples the parameters itself.
    """

    def __init__(
        self, function: Callable[..., Any], names: Sequence[str], batched: bool | int, device: torch.device
    ) -> None:
        if not callable(function):
            raise InputError(f"the simulator must be a function or a Pyro model, got {type(function).__name__}")
        self.batched = bool(batched)
        if isinstance(batched, bool):
            self.batch_size = BATCH_SIZE if batched else 1
        else:
            self.batch_size = limits.count(batched, "the batch size", 1, limits.SIMULATIONS)
        self.code = code_digest(function)
        parameters = _parameters(function)
        self._seeded_by = [p.name for p in parameters if p.name in ("seed", "rng")]
        self._uses_pyro = any(_library(value) == "pyro" for value in _mentions(function))
        others = [p for p in parameters if p.name not in self._seeded_by]
        if not others or (self._uses_pyro and others[0].default is not others[0].empty and others[0].name != "theta"):
            function = partial(_run_pyro_model, function, tuple(names))
        self._function = ArrayFunction(function, device)

    def __call__(self, call: Call) -> Outcome:
        try:
            result = self._function(call.theta if self.batched else call.theta[0], partial(_Seeded, self, call.seed))
        except SimulatorError:
            raise
        except Exception:
            return Outcome(call, None, traceback.format_exc())
        try:
            data = as_array(result, f"the output of simulation {call.index[0]}")
        except InputError as error:
            return Outcome(call, None, str(error))
        if data.size == 0 or (self.batched and data.shape[:1] != call.index.shape):
            raise SimulatorError(
                f"the simulator got {len(call.index)} parameter vector(s) and must return data for each, "
                f"but simulation {call.index[0]} returned shape {data.shape}"
            )
        return Outcome(call, data.reshape(len(call.index), -1).copy(), shape=data.shape[self.batched :])


class _Seeded:
    """Gives a call its seed: as an argument if it takes one, else through the global generators."""

    def __init__(self, simulator: Simulator, seed: int) -> None:
        self._keywords = {
            name: seed if name == "seed" else np.random.default_rng(seed) for name in simulator._seeded_by
        }
        own = self._keywords and not simulator._uses_pyro
        self._context: Any = nullcontext() if own else seeded_globals(seed)

    def __enter__(self) -> dict[str, Any]:
        self._context.__enter__()
        return self._keywords

    def __exit__(self, *exception: Any) -> None:
        self._context.__exit__(*exception)


def _run_pyro_model(model: Callable[..., Any], names: tuple[str, ...], theta: Tensor, **keywords: Any) -> Any:
    """Set the sites named after the parameters (or one site "theta"), and draw the rest afresh."""
    from pyro import poutine

    values = {"theta": theta} | dict(zip(names, theta.unbind(-1), strict=True))
    trace: Any = poutine.trace(poutine.condition(poutine.uncondition(model), data=values)).get_trace(**keywords)
    missing = [name for name in names if name not in trace.nodes]
    if missing and "theta" not in trace.nodes:
        raise SimulatorError(
            "the simulator takes no parameter vector, so it must be a Pyro model with a sample site 'theta' "
            f"or one for each parameter; it has none for {missing}"
        )
    if trace.nodes["_RETURN"]["value"] is not None:
        return trace.nodes["_RETURN"]["value"]
    sites = [site for name, site in trace.nodes.items() if site["type"] == "sample" and name not in values]
    observed = [site for site in sites if site["infer"].get("was_observed")] or sites[-1:]
    return torch.cat([site["value"].reshape(*theta.shape[:-1], -1) for site in observed], -1)


def code_digest(function: Any) -> str:
    """Changes with a function's statements, and with the reals, arrays and neighbouring functions that it uses."""
    module = getattr(_python_function(function), "__module__", None)

    def parts(value: Any, depth: int) -> Any:
        if isinstance(value, CodeType):
            constants = [parts(c, depth) if isinstance(c, CodeType) else c for c in value.co_consts]
            return [value.co_code, value.co_names, [c for c in constants if not isinstance(c, frozenset)]]
        if isinstance(value, float | np.ndarray | Tensor):
            array = np.asarray(value.detach().cpu() if isinstance(value, Tensor) else value)
            return f"{np.abs(array).sum():.6e}" if array.dtype.kind == "f" else None
        if depth and isinstance(value, tuple):
            return [parts(item, depth - 1) for item in value]
        if depth and isinstance(value, partial):
            return parts((value.func, *value.args, *value.keywords.values()), depth)
        own = _python_function(value) if depth and callable(value) else None
        if not hasattr(own, "__code__") or getattr(own, "__module__", None) != module:
            return None
        attributes = getattr(getattr(value, "__self__", value), "__dict__", {}).values()
        used = (*_mentions(value), *(getattr(own, "__defaults__", None) or ()), *attributes)
        return [parts(own.__code__, depth), sorted(repr(p) for p in parts(used, depth) if p is not None)]  # type: ignore[union-attr]

    return hashlib.sha256(repr(parts(function, 4)).encode()).hexdigest()[:16]
