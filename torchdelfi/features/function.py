"""A user's function of one simulation."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdelfi.core.errors import DelfiError, InputError
from torchdelfi.core.state import TRANSIENT, storable
from torchdelfi.data.dataset import Data
from torchdelfi.data.layout import Layout
from torchdelfi.data.matching import conformed
from torchdelfi.data.reading import one_simulation
from torchdelfi.simulation.inspection import code_digest, prefers_tensors

Argument = Callable[[Data], Any]  # makes what the function is given from one simulation

_SAME_OUTPUT = 1e-5  # relative: a function in single precision may round differently on another machine


@storable("simulation_function")
@dataclass(eq=False)
class UserFunction:
    """A checkpoint holds no code, but one input and its output, by which to know the function again."""

    name: str
    code: str
    example: tuple[Data, Data] | None = None
    function: Callable[..., Any] | None = field(default=None, metadata=TRANSIENT)
    argument: Argument | None = field(default=None, metadata=TRANSIENT)  # the form that the function has accepted

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "UserFunction":
        return cls(getattr(function, "__name__", type(function).__name__), code_digest(function), function=function)

    @property
    def description(self) -> str:
        return f"the function {self.name}"

    @property
    def output_layout(self) -> Layout | None:
        return None if self.example is None else self.example[1].layout

    def __call__(self, data: Data) -> Tensor:
        return torch.cat([self._summaries(simulation) for simulation in data.chunks(1)])

    def supplied(self, function: Any) -> "UserFunction":
        """With the code again, which must give the output that it gave in training."""
        if not callable(function):
            raise InputError(f"compressor must be {self.name}, as in training; got {type(function).__name__}")
        again = replace(self, function=function, argument=None)
        if self.example is not None:
            now, then = again._output(self.example[0]).flat(), self.example[1].flat()
            if now.shape != then.shape or not torch.allclose(now, then, _SAME_OUTPUT, 0, equal_nan=True):
                raise InputError(f"the function that was passed does not give the summaries that {self.name} gave")
        return again

    def _summaries(self, simulation: Data) -> Tensor:
        """Named outputs, as in a dict, are matched to those of the first."""
        output = self._output(simulation)
        self.example = self.example or (simulation.copy(), output.copy())
        layout = self.example[1].layout
        if output.layout.size != layout.size or not layout.size:
            raise InputError(f"the compressor {self.name} returned {layout.size} values, then {output.layout.size}")
        return conformed(output, layout, f"the output of {self.name}").flat().clone()

    def _output(self, simulation: Data) -> Data:
        if self.function is None:
            raise InputError(
                f"this model compresses with the function {self.name}, whose code a checkpoint cannot hold; pass it "
                "again, as in td.load(path, compressor=function) or --compressor FILE.py:FUNCTION"
            )
        errors = []
        for argument in [self.argument] if self.argument else _arguments(self.function, simulation):
            try:
                result = self.function(argument(simulation))
            except DelfiError:
                raise
            except Exception as error:
                errors.append(error)
            else:
                self.argument = argument
                return one_simulation(result, f"the output of {self.name}")
        raise InputError(f"the compressor {self.name} raised {type(errors[0]).__name__}: {errors[0]}") from errors[0]


def _arguments(function: Callable[..., Any], simulation: Data) -> list[Argument]:
    """The forms in which to offer a simulation, best first.

    A table or a dict comes as it was returned. A bare array comes in double precision, as NumPy's or torch's by what
    the function's code mentions. Each falls back on the other.
    """
    part = simulation.layout.parts[0]
    if simulation.layout.names or part.complex:
        return [_as_returned]
    tensors: list[Argument] = [partial(_as_tensor, torch.float64), partial(_as_tensor, torch.float32)]
    arrays = [*tensors, _as_array] if prefers_tensors(function) else [_as_array, *tensors]
    return [*arrays, _as_returned] if part.form.container in ("array", "tensor") else [_as_returned, *arrays]


def _as_returned(simulation: Data) -> Any:
    return simulation.simulation(0)


def _as_array(simulation: Data) -> np.ndarray:
    return np.array(simulation.parts[0][0], float, ndmin=1)


def _as_tensor(dtype: torch.dtype, simulation: Data) -> Tensor:
    return torch.from_numpy(_as_array(simulation)).to(dtype)
