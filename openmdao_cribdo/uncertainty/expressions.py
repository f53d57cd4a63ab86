"""SciPy's new-style distributions as the text that SciPy prints for them, and back.

The text is parsed, never run. It may hold numbers, arithmetic and SciPy's distributions only.
"""

import ast
import operator
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from openmdao_cribdo.uncertainty.scipy_source import shape_names

_CALLS = "Binomial Logistic Mixture Normal Uniform abs exp log order_statistic truncate"
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
}


def expression_of(source: Any) -> str:
    """Return the distribution on one line, with every digit of its parameters."""
    with np.printoptions(floatmode="unique", threshold=sys.maxsize, legacy="1.25"):
        return " ".join(repr(source).split())


def parsed(expression: str) -> Any:
    """Return the distribution that `expression_of` gave this text for."""
    return _value(ast.parse(expression, mode="eval").body)


def _value(node: ast.expr) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number):
            return np.float64(number)
        case ast.Name(id="inf"):
            return np.inf
        case ast.List(elts=items):
            return [_value(item) for item in items]
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](_value(operand))
        case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _OPERATORS:
            first, second = _value(left), _value(right)
            if isinstance(first, np.ndarray | np.generic):  # NumPy would take the other apart.
                first = first.tolist()
            return _OPERATORS[type(sign)](first, second)
        case ast.Call(func=ast.Name(id="array"), args=[items]):
            return np.array(_value(items))
        case ast.Call(func=ast.Name(id=name), args=given, keywords=keywords):
            named = {str(keyword.arg): _value(keyword.value) for keyword in keywords}
            return _call(name, [_value(item) for item in given], named)
    raise ValueError(f"{ast.unparse(node)!r} is no part of a SciPy distribution.")


def _call(name: str, given: list[Any], named: dict[str, Any]) -> Any:
    if name in ("StandardNormal", *_CALLS.split()):
        return getattr(stats, name.removeprefix("Standard"))(*given, **named)
    # One from make_distribution prints a name of its own, which only making it again reveals.
    for family in vars(stats).values():
        is_family = isinstance(family, stats.rv_continuous | stats.rv_discrete)
        if is_family and set(shape_names(family)) == set(named):
            try:
                made = stats.make_distribution(family)(**named)
            except NotImplementedError:
                continue
            if repr(made).startswith(f"{name}("):
                return made
    raise ValueError(f"{name!r} is no distribution of SciPy's.")
