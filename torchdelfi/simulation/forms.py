"""The form in which a user's function gets the parameters: NumPy or torch, and as a vector, a dict or by name."""

import inspect
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchdelfi.core.errors import InputError, unknown
from torchdelfi.core.names import TAKES
from torchdelfi.core.tensors import CPU
from torchdelfi.simulation.calls import Lost
from torchdelfi.simulation.inspection import arguments_of, prefers_tensors

SEED_ARGUMENTS = ("seed", "rng")
# A function that rejects a type does so in its first lines. One that has run for longer has done work worth keeping.
_EARLY_SECONDS = 0.1
_ABOUT_TYPES = ("dtype", "scalar type", "Double", "Tensor", "ndarray", "numpy.float", "device", "valid indices")
_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


@dataclass(frozen=True)
class _Form:
    dtype: torch.dtype | None  # None for NumPy
    device: torch.device = CPU
    is_dict: bool = False

    def of(self, array: np.ndarray) -> Any:
        return array.copy() if self.dtype is None else torch.tensor(array, dtype=self.dtype, device=self.device)

    def __str__(self) -> str:
        return "a dict" if self.is_dict else "a NumPy array" if self.dtype is None else f"a tensor of {self.dtype}"


def _by_name(values: Any, names: Sequence[str], integers: Collection[str]) -> dict[str, Any]:
    """A number for each name, or for a batch a column. Those of the `integers` can serve as indices."""
    named = dict(zip(names, values if values.ndim == 1 else values.T, strict=True))
    return named | {name: _as_integer(named[name]) for name in integers}


def _as_integer(value: Any) -> Any:
    return value.long() if isinstance(value, torch.Tensor) else value.astype(np.int64) if value.ndim else int(value)


def _forms(function: Callable[..., Any], device: torch.device, takes: str | None, has_names: bool) -> list[_Form]:
    """The likeliest first. A function with constants on the CPU rejects tensors from a GPU, and then gets those too."""
    if takes not in (None, *TAKES):
        raise unknown("value of takes", takes, TAKES)
    tensors = [
        _Form(dtype, place) for place in dict.fromkeys([device, CPU]) for dtype in (torch.float64, torch.float32)
    ]
    if takes in ("numpy", "torch"):
        return tensors if takes == "torch" else [_Form(None)]
    vectors = [*tensors, _Form(None)] if prefers_tensors(function) else [_Form(None), *tensors]
    dicts = [_Form(form.dtype, form.device, True) for form in vectors] * has_names
    annotation = "".join(str(argument.annotation) for argument in arguments_of(function)[:1]).lower()
    return dicts if has_names and (takes or "dict" in annotation or "mapping" in annotation) else vectors + dicts


class ArrayFunction:
    """A user's function of one array, which gets it in the form that it `takes`, or else that it is found to take.

    The first guess comes from the annotation and from whether the code mentions torch. If the function rejects that
    form at once, the others are tried, and the one that works is kept. With `names` it may take a dict, in which
    the `integers` have that type. A `costly` function is never called again after it has run for a while.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        device: torch.device,
        names: Sequence[str] = (),
        takes: str | None = None,
        costly: bool = False,
        integers: Collection[str] = (),
    ) -> None:
        self.function, self.names, self._costly, self._integers = function, names, costly, integers
        self._keywords = _keywords_for_theta(function, names)
        self._forms = self._all_forms = _forms(function, device, takes, bool(names) and self._keywords != tuple(names))

    def __getstate__(self) -> dict[str, Any]:
        """Another process may lack the GPU that worked here."""
        return vars(self) | {"_forms": self._forms if self._forms[0].device == CPU else self._all_forms}

    def __call__(self, array: np.ndarray, arguments: Callable[[], Any] = lambda: nullcontext({})) -> Any:
        """`arguments` makes a context that is entered around each attempt and yields keywords."""
        forms, rejections, refused = self._forms, list[Exception](), set[torch.device]()
        for place, form in enumerate(forms):
            if form.device in refused:
                continue
            try:
                value, start = form.of(array), time.perf_counter()
            except (RuntimeError, AssertionError):  # this process has no GPU, or is a copy that may not use it
                if form.device == CPU:
                    raise
                refused.add(form.device)
                continue
            try:
                with arguments() as keywords:
                    start = time.perf_counter()
                    result = self._call(self._named(value) if form.is_dict else value, keywords)
            except Exception as error:
                names_a_type = _may_reject(error) and any(word in str(error) for word in _ABOUT_TYPES)
                is_late = self._costly and time.perf_counter() - start > _EARLY_SECONDS
                if names_a_type and form.device != CPU and "device" in str(error):  # another type there would not help
                    refused.add(form.device)
                others = [other for other in forms[place + 1 :] if other.device not in refused]
                if is_late and names_a_type and others:
                    self._forms = others
                    raise Lost(
                        f"rejected {form} late ({error}), so later ones got {others[0]}; takes= states the form"
                    ) from None
                if is_late or not (names_a_type or isinstance(error, TypeError | AttributeError)):
                    raise
                rejections.append(error)
            else:
                self._forms = [form]
                return result
        raise rejections[0]

    def _named(self, value: Any) -> dict[str, Any]:
        return _by_name(value, self.names, self._integers)

    def _call(self, value: Any, keywords: dict[str, Any]) -> Any:
        if isinstance(self._keywords, str):
            return self.function(**{self._keywords: value}, **keywords)
        if self._keywords:
            return self.function(**self._named(value), **keywords)
        return self.function(value, **keywords)


def _may_reject(error: Exception) -> bool:
    return isinstance(error, TypeError | AttributeError | RuntimeError | ValueError | IndexError)


def _keywords_for_theta(function: Callable[..., Any], names: Sequence[str]) -> str | tuple[str, ...]:
    """The names of the parameters if it takes them singly; that of the vector if a seed stands before it; or none."""
    everything = arguments_of(function)
    arguments = [
        argument for argument in everything if argument.name not in SEED_ARGUMENTS and argument.kind not in _VARIADIC
    ]
    if not names:
        return ()
    matched = [argument.name for argument in arguments if argument.name in names]
    takes_any = any(argument.kind is argument.VAR_KEYWORD for argument in everything)
    takes_a_vector = any(argument.kind is argument.VAR_POSITIONAL for argument in everything) or len(matched) < len(
        arguments[:1]
    )
    # A single parameter comes as a vector of length one, whatever the argument is called.
    is_named = len(matched) == len(names) > 1 or (takes_any and not takes_a_vector and len(names) > len(matched))
    is_named = is_named and not (takes_any and matched == ["theta"])
    supplied = matched if is_named else [argument.name for argument in arguments[:1]]
    is_partly_named = len(matched) > 1 or (len(arguments) > 1 and matched == supplied != ["theta"] and len(names) > 1)
    if not is_named and is_partly_named:
        lacking = ", ".join(name for name in names if name not in matched)
        raise InputError(f"the simulator takes {', '.join(matched)} by name, but has no argument for {lacking}")
    if unfilled := [
        argument.name for argument in arguments if argument.name not in supplied and argument.default is argument.empty
    ]:
        raise InputError(
            f"the simulator's argument {unfilled[0]!r} gets no value. It may take one vector, or {', '.join(names)} by "
            "name, and its randomness as `rng` (a NumPy generator) or `seed` (an integer)"
        )
    if is_named:
        return tuple(names)
    return arguments[0].name if arguments and everything[0].name in SEED_ARGUMENTS else ()
