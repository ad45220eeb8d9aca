"""What the `compressor=` argument may be, in `train` and `fit` and again in `load`."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torchdelfi.compression import legacy, local  # noqa: F401  (registers their stages for loading)
from torchdelfi.compression.compressor import Compressor, RowFunction
from torchdelfi.compression.score import GaussianScore, LikelihoodScore
from torchdelfi.compression.simulated import ArrayScore, SimulatedScore
from torchdelfi.core.errors import InputError, unknown
from torchdelfi.features.function import UserFunction

NAMES = ("auto", "none", "score", "linear", "neural")

Method = str | Compressor | GaussianScore | LikelihoodScore | SimulatedScore | ArrayScore


@dataclass(frozen=True, eq=False)
class Choice:
    """The user's function, if there is one, and the method that follows it."""

    function: UserFunction | None
    method: Method

    @classmethod
    def of(cls, argument: Any) -> "Choice":
        function, method = None, argument
        if callable(argument) and not isinstance(argument, Compressor):
            function, method = argument, "auto"
        elif isinstance(argument, tuple | list) and len(argument) == 2 and callable(argument[0]):
            function, method = argument
        method = "none" if method is None else method
        if not isinstance(method, Method):
            raise InputError(
                f"compressor must be one of {', '.join(NAMES)}, a function, a pair (function, compressor), a score "
                f"object or another model's compressor; got {type(method).__name__}"
            )
        if isinstance(method, str) and method not in NAMES:
            raise unknown("compressor", method, NAMES)
        method = SimulatedScore() if method == "score" else method
        return cls(None if function is None else UserFunction.of(function), method)

    @property
    def wants_simulator(self) -> bool:
        return isinstance(self.method, SimulatedScore)


def supplied(compressor: Compressor, code: Any) -> Compressor:
    """A loaded compressor, given the user's function or `LikelihoodScore` again, or the pair of them."""
    pieces = list(code) if isinstance(code, tuple | list) else [code]

    def with_code(step: Any) -> Any:
        if isinstance(step, Compressor):
            return replace(step, features=with_code(step.features), stages=tuple(map(with_code, step.stages)))
        if not pieces or not isinstance(step, UserFunction | RowFunction):
            return step
        piece = pieces.pop(0)
        if isinstance(step, RowFunction) and step.point:
            if not isinstance(piece, LikelihoodScore):
                raise InputError(f"compressor must be {step.name}, as in training; got {type(piece).__name__}")
            piece = partial(piece.gradient, step.point[0], list(step.point[1]))
        return step.supplied(piece)

    return with_code(compressor)
