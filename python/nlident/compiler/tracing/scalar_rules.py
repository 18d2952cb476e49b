"""The meaning of NumPy's ufuncs for single traced numbers."""

import math
import sys
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from nlident.compiler.operations import LIBRARY, MEANING, STAIRCASES, TABULAR, TESTS, VECTORISED
from nlident.compiler.tracing.symbols import Scalar, is_boolean


def operate(op: str, *args: Any, value: Any = None) -> Any:
    """Records one operation of the graph, or computes it if no argument is traced."""
    kinds = list(map(type, args))
    symbol = args[kinds.index(Scalar)] if Scalar in kinds else None
    if symbol is None and op in TABULAR:
        return np.float64(TABULAR[op](value, *args))
    if symbol is None:
        result = np.float64(MEANING[op](*map(np.float64, args)))
        return np.bool_(result) if op in TESTS else result
    recording = symbol.recording
    nodes = [recording.node(arg) for arg in args]
    if op in ("and", "or", "not"):
        nodes = [recording.graph.truth(node) for node in nodes]
    return recording.value(recording.graph.make(op, *nodes, value=value), op in TESTS)


def total(terms: Iterable[Any]) -> Any:
    return operate("sum", 0.0, *(term for term in terms if type(term) is Scalar or term != 0))


def select(test: Any, a: Any, b: Any) -> Any:
    if not isinstance(test, Scalar):
        return a if test else b
    chosen = operate("select", test, a, b)
    return chosen != 0 if is_boolean(a) and is_boolean(b) else chosen


def _direct(op: str) -> Callable[..., Any]:
    return lambda *args: operate(op, *args)


def _arithmetic(op: str, logic: str) -> Callable[[Any, Any], Any]:
    """In NumPy, True + True is True."""
    return lambda a, b: operate(logic if is_boolean(a) and is_boolean(b) else op, a, b)


def _subtract(a: Any, b: Any) -> Any:
    if is_boolean(a) and is_boolean(b):
        raise TypeError("truth values cannot be subtracted; multiply them by 1.0 first")
    return operate("sub", a, b)


def _bitwise(rule: Callable[..., Any]) -> Callable[..., Any]:
    def checked(*args: Any) -> Any:
        if not all(map(is_boolean, args)):
            raise TypeError("&, | and ~ need comparisons, each in brackets: (a > 0) & (b > 0)")
        return rule(*args)

    return checked


def _xor(a: Any, b: Any) -> Any:
    return operate("not", operate("eq", operate("not", a), operate("not", b)))


def _remainder(a: Any, b: Any) -> Any:
    rest = np.fmod(a, b)
    return select((rest != 0) & ((rest < 0) != (b < 0)), rest + b, rest)


def _floor_divide(a: Any, b: Any) -> Any:
    rest = np.fmod(a, b)
    quotient = np.rint(operate("div", a - rest, b)) - ((rest != 0) & ((rest < 0) != (b < 0)))
    return select(b == 0, operate("div", a, b), quotient)


def _logaddexp(a: Any, b: Any) -> Any:
    # Not maximum and abs, whose rules at a tie would give the wrong slope there.
    high, low = select(a < b, b, a), select(a < b, a, b)
    finite = np.clip(high, -sys.float_info.max, sys.float_info.max)  # as inf - inf is NaN
    return high + np.log1p(np.exp(low - finite))


def _ignoring_nan(op: str) -> Callable[[Any, Any], Any]:
    return lambda a, b: select(a != a, b, select(b != b, a, operate(op, a, b)))


RULES: dict[str, Callable[..., Any]] = {
    **{
        ufunc.__name__: _direct(op) for op, ufunc in {**LIBRARY, **VECTORISED, **STAIRCASES}.items()
    },
    "add": _arithmetic("add", "or"),
    "multiply": _arithmetic("mul", "and"),
    "subtract": _subtract,
    "divide": _direct("div"),
    "negative": _direct("neg"),
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "float_power": _direct("pow"),
    "square": lambda a: operate("mul", a, a),
    "reciprocal": lambda a: operate("div", 1.0, a),
    "sqrt": _direct("sqrt"),
    "ndtr": lambda a: 0.5 * operate("erfc", a * -math.sqrt(0.5)),
    "logit": lambda a: np.log(operate("div", a, 1.0 - a)),
    "exp2": lambda a: operate("pow", 2.0, a),
    "logaddexp": _logaddexp,
    "absolute": _direct("abs"),
    "fabs": _direct("abs"),
    "copysign": lambda a, b: select((b < 0) | (np.reciprocal(b * 1.0) < 0), -abs(a), abs(a)),
    "heaviside": lambda a, at_zero: select(a == 0, at_zero, np.maximum(np.sign(a), 0.0)),
    "minimum": _direct("min"),
    "maximum": _direct("max"),
    "fmin": _ignoring_nan("min"),
    "fmax": _ignoring_nan("max"),
    "clip": lambda a, low, high: operate("min", operate("max", a, low), high),
    "ceil": lambda a: -np.floor(-a),
    "trunc": lambda a: np.sign(a) * np.floor(abs(a)),
    "remainder": _remainder,
    "floor_divide": _floor_divide,
    "deg2rad": lambda a: a * (math.pi / 180),
    "radians": lambda a: a * (math.pi / 180),
    "rad2deg": lambda a: a * (180 / math.pi),
    "degrees": lambda a: a * (180 / math.pi),
    "less": _direct("lt"),
    "less_equal": _direct("le"),
    "greater": lambda a, b: operate("lt", b, a),
    "greater_equal": lambda a, b: operate("le", b, a),
    "equal": _direct("eq"),
    "not_equal": lambda a, b: operate("not", operate("eq", a, b)),
    "isnan": lambda a: a != a,
    "isinf": lambda a: abs(a) == math.inf,
    "isfinite": lambda a: abs(a) < math.inf,
    "logical_and": _direct("and"),
    "logical_or": _direct("or"),
    "logical_not": _direct("not"),
    "logical_xor": _xor,
    "bitwise_and": _bitwise(_direct("and")),
    "bitwise_or": _bitwise(_direct("or")),
    "bitwise_xor": _bitwise(_xor),
    "invert": _bitwise(_direct("not")),
}
