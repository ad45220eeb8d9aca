"""Derived parameters written as arithmetic, such as `sigma_8 * (omega_m / 0.3) ** 0.5`. Nothing is executed."""

import ast
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from torchdelfi.core.errors import InputError, unknown

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS = {name: getattr(np, name) for name in ("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "arctan", "abs")}


def function_of(text: str, names: Sequence[str], fixed: Mapping[str, float]) -> Callable[[Mapping[str, Any]], Any]:
    """It is tried out at once, so that a mistake shows before anything is simulated."""
    try:
        function = partial(_formula, ast.parse(text.strip(), mode="eval").body, fixed)
        function(dict.fromkeys(names, np.ones(1)))
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise InputError(f"cannot read the derived parameter {text[:80]!r}: {error}") from None
    return function


def _formula(node: ast.AST, fixed: Mapping[str, float], columns: Mapping[str, Any]) -> Any:
    return _value(node, {**fixed, **columns})


def _value(node: ast.AST, columns: Mapping[str, Any]) -> Any:
    with np.errstate(all="ignore"):
        match node:
            case ast.Constant(int() | float() as number):
                return np.float64(number)
            case ast.Name(name) if name in columns or name == "pi":
                return columns.get(name, np.pi)
            case ast.Name(name):
                raise unknown("parameter", name, columns)
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)](_value(left, columns), _value(right, columns))
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)](_value(operand, columns))
            case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
                return _FUNCTIONS[name](_value(argument, columns))
    raise InputError(
        f"it may have + - * / **, numbers, parameters and {', '.join(_FUNCTIONS)}; not {ast.unparse(node)}"
    )
