"""Arithmetic on parameters, such as `sigma_8 * (omega_m / 0.3) ** 0.5` or `w0 + wa < 0`. Nothing is executed."""

import ast
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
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
_COMPARISONS = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}
_FUNCTIONS = {name: getattr(np, name) for name in ("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "arctan", "abs")}


def function_of(text: str, names: Sequence[str], fixed: Mapping[str, float]) -> Callable[[Mapping[str, Any]], Any]:
    """It is tried out at once, so that a mistake shows before anything is simulated."""
    with _reading(text, "derived parameter") as tree:
        function = partial(_formula, tree, fixed)
        function(dict.fromkeys(names, np.ones(1)))
    return function


def condition_of(text: str, names: Sequence[str]) -> Callable[[Mapping[str, Any]], Any]:
    """Whether an inequality, or a chain of them, holds. It does not where a side is NaN.

    Examples:
        >>> condition_of("-2 < w0 + wa < 0", ["w0", "wa"])({"w0": -1.0, "wa": np.array([0.5, 1.5])})
        array([ True, False])
    """
    with _reading(text, "constraint") as tree:
        if not isinstance(tree, ast.Compare) or any(type(sign) not in _COMPARISONS for sign in tree.ops):
            raise InputError("it must be an inequality, such as w0 + wa < 0")
        condition = partial(_holds, tree)
        condition(dict.fromkeys(names, np.ones(1)))
    return condition


def names_in(text: str) -> set[str]:
    return {node.id for node in _variables(ast.parse(text.strip()))}


def substituted(text: str, meanings: Mapping[str, str | float]) -> str:
    """With other names, or values, for some names."""
    tree = ast.parse(text.strip())
    for node in _variables(tree):
        meaning = meanings.get(node.id, node.id)
        node.id = meaning if isinstance(meaning, str) else f"({meaning!r})"
    return ast.unparse(tree)


def _variables(tree: ast.AST) -> list[ast.Name]:
    functions = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    return [node for node in ast.walk(tree) if isinstance(node, ast.Name) and node not in functions]


@contextmanager
def _reading(text: str, what: str) -> Iterator[ast.expr]:
    try:
        yield ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError) as error:
        raise InputError(f"cannot read the {what} {text[:80]!r}: {error}") from None


def _holds(node: ast.Compare, columns: Mapping[str, Any]) -> Any:
    sides = [_value(side, columns) for side in (node.left, *node.comparators)]
    results = [
        _COMPARISONS[type(sign)](left, right) for sign, left, right in zip(node.ops, sides, sides[1:], strict=False)
    ]
    return np.all(np.broadcast_arrays(*results), 0)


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
