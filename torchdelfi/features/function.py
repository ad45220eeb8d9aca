"""Features that are computed by a user's function of one simulation."""

import sys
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

Argument = Callable[[Data], Any]  # converts one simulation to the argument of the function

_SAME_OUTPUT = 1e-5  # a relative tolerance, as single precision may round differently on another machine
_MOST_EXAMPLES, _MOST_EXAMPLE_VALUES = 16, 20_000  # limits on the stored examples, which keep a checkpoint small


@storable("simulation_function")
@dataclass(eq=False)
class UserFunction:
    """A feature extractor that calls a user's function on each simulation.

    A checkpoint holds no code. It holds some inputs and outputs instead, by which the function is recognised.

    Attributes:
        name: the function's name.
        code: a digest of its bytecode.
        example: its first input and output.
        further: more pairs of an input and its output.
        python: the Python version of the bytecode, if it is known.
        function: the function itself, which is not stored.
        argument: the conversion of a simulation that the function has accepted.
        examples_wanted: how many of the next calls, which are those of training, may be recorded as examples.
    """

    name: str
    code: str
    example: tuple[Data, Data] | None = None
    further: tuple[tuple[Data, Data], ...] = ()
    python: str = ""
    function: Callable[..., Any] | None = field(default=None, metadata=TRANSIENT)
    argument: Argument | None = field(default=None, metadata=TRANSIENT)
    examples_wanted: int = field(default=0, metadata=TRANSIENT)

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "UserFunction":
        """Wrap a function, and record its name and the digest of its code."""
        name = getattr(function, "__name__", type(function).__name__)
        return cls(
            name,
            code_digest(function),
            python=sys.implementation.cache_tag,
            function=function,
            examples_wanted=_MOST_EXAMPLES,
        )

    @property
    def description(self) -> str:
        """Return a description that names the function."""
        return f"the function {self.name}"

    @property
    def output_layout(self) -> Layout | None:
        """Return the layout of the function's output, or None before its first call."""
        return None if self.example is None else self.example[1].layout

    def __call__(self, data: Data) -> Tensor:
        return torch.cat([self._summaries(simulation) for simulation in data.chunks(1)])

    def supplied(self, function: Any) -> "UserFunction":
        """Return a copy with the code restored, after checking that `function` reproduces the recorded outputs."""
        if not callable(function):
            raise InputError(f"compressor must be {self.name}, as in training; got {type(function).__name__}")
        again = replace(self, function=function, argument=None)
        if not again._reproduces(self):
            raise InputError(f"the function that was passed does not give the summaries that {self.name} gave")
        return again

    def may_be(self, other: "UserFunction") -> bool:
        """Test whether two functions may be the same, in that nothing shows them to differ.

        Bytecode changes with the version of Python, so a function whose code is available is compared by its output.
        """
        if at_hand := [(own, twin) for own, twin in ((self, other), (other, self)) if own.function is not None]:
            return all(own._reproduces(twin) for own, twin in at_hand)
        is_one_python = bool(self.python) and self.python == other.python
        return self.code == other.code or (self.name == other.name and not is_one_python)

    def _reproduces(self, other: "UserFunction") -> bool:
        """Test whether this function gives the outputs that `other` has recorded."""
        for simulation, output in (other.example, *other.further) if other.example else ():
            now, then = self._output(simulation).flat(), output.flat()
            if now.shape != then.shape or not torch.allclose(now, then, _SAME_OUTPUT, 0, equal_nan=True):
                return False
        return True

    def _summaries(self, simulation: Data) -> Tensor:
        """Return one simulation's output as a row, and record it as an example if one is wanted.

        Named outputs, as in a dict, are matched to those of the first call.
        """
        output = self._output(simulation)
        if self.example is None:
            self.example = simulation.copy(), output.copy()
        elif self.examples_wanted and simulation.value_count * (1 + len(self.further)) <= _MOST_EXAMPLE_VALUES:
            self.further += ((simulation.copy(), output.copy()),)
        self.examples_wanted = max(0, self.examples_wanted - 1)
        layout = self.example[1].layout
        if output.layout.size != layout.size or not layout.size:
            raise InputError(f"the compressor {self.name} returned {layout.size} values, then {output.layout.size}")
        return conformed(output, layout, f"the output of {self.name}").flat().clone()

    def _output(self, simulation: Data) -> Data:
        """Call the function on one simulation, trying each form of argument until one has been accepted."""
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
    """Return the conversions of a simulation to try as the function's argument, best first.

    A table or a dict is passed as the simulator returned it. A bare array is passed in double precision, as a NumPy
    array or a tensor according to what the function's code mentions. The other forms are fallbacks.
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
