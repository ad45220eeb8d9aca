"""Parsing of the `compressor=` argument of `train`, `fit` and `load`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torch import nn

from torchdelfi.compression.candidates import best  # noqa: F401  (registers its stages for loading)
from torchdelfi.compression.compressor import Compressor, RowFunction
from torchdelfi.compression.scores.analytic import GaussianScore, LikelihoodScore
from torchdelfi.compression.scores.simulated import ArrayScore, SimulatedScore
from torchdelfi.compression.seeded import shape  # noqa: F401  (likewise)
from torchdelfi.compression.user_network import UserNetwork, is_trainable
from torchdelfi.core.errors import InputError, unknown
from torchdelfi.core.names import COMPRESSORS
from torchdelfi.data.gaps import Gaps
from torchdelfi.data.labels import Labels, as_label
from torchdelfi.features.by_part import ByPart, Declared, declarations
from torchdelfi.features.declared import Catalogue, Kind, Map, Sphere
from torchdelfi.features.function import UserFunction

LEARNED = ("auto", "linear", "neural")

Method = str | Compressor | GaussianScore | LikelihoodScore | SimulatedScore | ArrayScore | nn.Module


@dataclass(frozen=True, eq=False)
class Choice:
    """The parsed `compressor=` argument: an optional first step that reads the data, and a compression method.

    Attributes:
        method: the name of a method, a score object, a torch module or another model's compressor.
        function: a user's function of the whole simulation, which is applied before the method.
        kinds: the declared kind of the data (such as `Map`), or a kind or function for each named part.
    """

    method: Method
    function: UserFunction | None = None
    kinds: Declared | Mapping[Any, Declared] = None

    @classmethod
    def of(cls, argument: Any) -> "Choice":
        """Parse the user's argument, and raise `InputError` if it is not a valid form."""
        first, method = None, argument
        if isinstance(argument, tuple | list) and len(argument) == 2 and _is_reader(argument[0]):
            first, method = argument
        elif _is_reader(argument) and not isinstance(argument, Compressor) and not is_trainable(argument):
            first, method = argument, "auto"
        if not isinstance(method, Method) or (isinstance(method, nn.Module) and not is_trainable(method)):
            raise InputError(
                f"compressor must be one of {', '.join(COMPRESSORS)}, td.Map, td.Sphere, td.Catalogue, a function, a "
                "dict of those, a torch module, a pair (function, compressor), a score object or another "
                f"model's compressor; got {type(method).__name__}"
            )
        if isinstance(method, str) and method not in COMPRESSORS:
            raise unknown("compressor", method, COMPRESSORS)
        method = SimulatedScore() if method == "score" else method
        if first is None:
            return cls(method)
        if isinstance(first, Mapping):
            if any(map(is_trainable, first.values())):
                raise InputError("a network is trained only as the whole compressor; it then gets a dict of the parts")
            kinds: Any = {
                name: _parse_declaration(of_the_part, f"the compressor of {name!r}")
                for name, of_the_part in first.items()
            }
        elif isinstance(kinds := _parse_declaration(first, "the compressor"), UserFunction):
            return cls(method, function=kinds)
        if isinstance(method, nn.Module) or method not in (*LEARNED, "none"):
            raise InputError(
                f"after td.Map, td.Sphere, td.Catalogue or a dict, the compressor must be {', '.join(LEARNED)} or none"
            )
        return cls(method, kinds=kinds)

    @property
    def reused(self) -> Compressor | None:
        """Another model's compressor, if it is applied directly to the simulations; otherwise None."""
        return self.method if isinstance(self.method, Compressor) and self.function is None else None

    @property
    def reused_gaps(self) -> Gaps:
        """The markers of missing values with which the reused compressor was trained, by part."""
        layout = self.reused.layout if self.reused else None
        return {str(part.name): part.gaps for part in layout.parts} if layout and layout.has_gaps else ()

    @property
    def flexible_parts(self) -> bool | Labels:
        """The parts of the data that may vary in length: True for all, False for none, or their names.

        A part may vary if it is declared as a catalogue, or if a user's function or a reused compressor accepts that.
        """
        if (reused := self.reused) is not None:
            names = reused.layout and reused.layout.names
            if not isinstance(reused.features, ByPart):
                return reused.features is not None
            flexible = tuple(
                name for place, name in enumerate(names or [""]) if reused.features.takes_any_length(place)
            )
            return flexible if names else bool(flexible)
        if isinstance(kinds := self.kinds, Mapping):
            return tuple(as_label(name) for name, kind in kinds.items() if isinstance(kind, Catalogue | UserFunction))
        return self.function is not None or isinstance(kinds, Catalogue)

    @property
    def is_default(self) -> bool:
        """Whether the default compressor gets the raw data, with no function of the user's before it."""
        if (reused := self.reused) is not None:
            return reused.leftover is not None and reused.leftover.is_default
        kinds = self.kinds.values() if isinstance(self.kinds, Mapping) else ()
        return self.method == "auto" and not any(isinstance(each, UserFunction) for each in (self.function, *kinds))

    @property
    def wants_simulator(self) -> bool:
        """Whether the method needs to run simulations of its own."""
        return isinstance(self.method, SimulatedScore)


def _is_reader(value: Any) -> bool:
    """Test whether a value can be the first step that reads the data: a function, a kind or a dict."""
    return callable(value) or isinstance(value, Kind | Mapping)


def _parse_declaration(value: Any, what: str) -> Declared:
    """Convert a declaration to a `Kind`, a `UserFunction`, or None for "auto". `what` names it in an error."""
    value = value() if any(value is kind for kind in (Map, Sphere, Catalogue)) else value
    if isinstance(value, Kind):
        return value
    if callable(value):
        return UserFunction.of(value)
    if isinstance(value, str) and value == "auto":
        return None
    raise InputError(f"{what} must be td.Map, td.Sphere, td.Catalogue, a function or 'auto'; got {value!r}")


def with_user_code(compressor: Compressor, code: Any) -> Compressor:
    """Return a loaded compressor with the user's functions and networks attached again.

    Args:
        compressor: from a checkpoint, which stores no code.
        code: the `compressor=` argument, as it was passed in training.
    """
    pieces = list(code) if isinstance(code, tuple | list) else [code]

    def with_code(step: Any, owner: Compressor) -> Any:
        if isinstance(step, Compressor):
            stages = (with_code(stage, step) for stage in step.stages)
            return replace(step, features=with_code(step.features, step), stages=tuple(stages))
        if pieces and isinstance(step, ByPart) and step.has_functions and owner.layout is not None:
            return step.supplied(declarations(owner.layout, pieces.pop(0)))
        if not pieces or not isinstance(step, UserFunction | RowFunction | UserNetwork):
            return step
        piece = pieces.pop(0)
        if isinstance(step, RowFunction) and step.point:
            if not isinstance(piece, LikelihoodScore):
                raise InputError(f"compressor must be {step.name}, as in training; got {type(piece).__name__}")
            piece = partial(piece.gradient, step.point[0], list(step.point[1]))
        return step.supplied(piece)

    return with_code(compressor, compressor)
