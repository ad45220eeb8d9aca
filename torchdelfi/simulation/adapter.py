"""One calling convention for every form of simulator."""

import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdelfi.core import limits
from torchdelfi.core.errors import InputError, SimulatorError
from torchdelfi.core.seeding import seeded, seeded_globals
from torchdelfi.data.dataset import Data
from torchdelfi.data.reading import is_blank, many_simulations, one_simulation
from torchdelfi.simulation.inspection import arguments_of, code_digest, generators_of, prefers_tensors, uses_pyro

BATCH_SIZE = 100


@dataclass(frozen=True)
class Call:
    """One call of the simulator: one row of `theta`, or a batch of them."""

    index: np.ndarray
    theta: np.ndarray
    seed: int


@dataclass(frozen=True)
class Outcome:
    """What a call returned, or the traceback of what it raised. Nothing but NaN counts as no data."""

    call: Call
    data: Data | None
    error: str | None = None
    digest: Any = None  # what a worker has already made of the data, which may then have been left behind


class ArrayFunction:
    """A user's function of one array, given NumPy arrays or tensors as it prefers.

    The first guess comes from the annotation and from whether the code mentions torch. If the function
    rejects that type, the others are tried, and the one that works is kept.
    """

    def __init__(self, function: Callable[..., Any], device: torch.device) -> None:
        self.function = function
        self.device = device
        tensors: list[torch.dtype | None] = [torch.float64, torch.float32]
        self._forms = [*tensors, None] if prefers_tensors(function) else [None, *tensors]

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
        parameters = arguments_of(function)
        self._seeded_by = [p.name for p in parameters if p.name in ("seed", "rng")]
        self._uses_pyro = uses_pyro(function)
        others = [p for p in parameters if p.name not in self._seeded_by]
        if not others or (self._uses_pyro and others[0].default is not others[0].empty and others[0].name != "theta"):
            function = partial(_run_pyro_model, function, tuple(names))
        self._function = ArrayFunction(function, device)
        self._generators: list[Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A worker that imports the simulator's module has other generators, and must find them again."""
        return vars(self) | {"_generators": None}

    @contextmanager
    def _seeded(self, seed: int) -> Iterator[dict[str, Any]]:
        """Give a call its seed: as an argument if it takes one, else through the global generators."""
        if self._generators is None:
            self._generators = generators_of(self._function.function)
        keywords = {name: seed if name == "seed" else np.random.default_rng(seed) for name in self._seeded_by}
        with (
            nullcontext() if keywords and not self._uses_pyro else seeded_globals(seed),
            seeded(self._generators, seed) if self._generators else nullcontext(),
        ):
            yield keywords

    def __call__(self, call: Call) -> Outcome:
        try:
            result = self._function(call.theta if self.batched else call.theta[0], partial(self._seeded, call.seed))
        except SimulatorError:
            raise
        except (Exception, SystemExit):
            return Outcome(call, None, traceback.format_exc())
        what = f"the output of simulation {call.index[0]}"
        try:
            data = self._batch(result, call, what) if self.batched else one_simulation(result, what)
        except InputError as error:
            return Outcome(call, None, str(error))
        # A copy, as the simulator may fill the same array again.
        return Outcome(call, None if is_blank(data) else data.copy())

    def _batch(self, result: Any, call: Call, what: str) -> Data:
        data = None if np.isscalar(result) else many_simulations(result, what)
        if data is None or len(data) != len(call.index):
            raise SimulatorError(
                f"the simulator got {len(call.index)} parameter vector(s) and must return data for each, "
                f"but {what} has {len(data or ())} row(s)"
            )
        return data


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
