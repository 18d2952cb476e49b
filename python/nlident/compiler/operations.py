"""The operations that a graph is made of, each defined by its NumPy meaning.

Every value is a double; truth values are 0 and 1. `add`, `sub`, `mul` and `div` round exactly as
written. `sum` and `prod` may be reordered and fused.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from nlident._types import Floats


def _chain(a: Any, b: Any) -> Any:
    """The product of the chain rule, in which 0 times anything is 0."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def _numeric(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: test(*values) * 1.0


def _special(name: str) -> Callable[..., Any]:
    def function(*values: Any) -> Any:
        import scipy.special  # slow to import

        return getattr(scipy.special, name)(*values)

    function.__name__ = name
    return function


# Computed by the C library's function of this name, a lane at a time.
LIBRARY: dict[str, Callable[..., Any]] = {
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "expm1": np.expm1,
    "log1p": np.log1p,
    "log2": np.log2,
    "log10": np.log10,
    "cbrt": np.cbrt,
    "fmod": np.fmod,
    "hypot": np.hypot,
    "erf": _special("erf"),
    "erfc": _special("erfc"),
    "lgamma": _special("gammaln"),
}

VECTORISED: dict[str, Callable[..., Any]] = {
    "exp": np.exp,
    "log": np.log,
    "pow": np.power,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "expit": _special("expit"),
    "xlogy": _special("xlogy"),
}

TESTS: dict[str, Callable[..., Any]] = {
    "lt": _numeric(np.less),
    "le": _numeric(np.less_equal),
    "eq": _numeric(np.equal),
    "and": _numeric(np.logical_and),
    "or": _numeric(np.logical_or),
    "not": _numeric(np.logical_not),
}

STAIRCASES: dict[str, Callable[..., Any]] = {"floor": np.floor, "rint": np.rint, "sign": np.sign}

JUMPS = {*TESTS, *STAIRCASES, "fmod"}

MEANING: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "sum": lambda *terms: functools.reduce(np.add, terms),
    "prod": np.multiply,
    "chain": _chain,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
    "select": lambda test, a, b: np.where(test != 0, a, b),
    **LIBRARY,
    **VECTORISED,
    **TESTS,
    **STAIRCASES,
}


class Table(tuple[float, ...]):
    """Many nodes may share a long one, so it is hashed and converted only once."""

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Table, (tuple(self),)

    @functools.cached_property
    def _hash(self) -> int:
        return super().__hash__()

    @functools.cached_property
    def array(self) -> Floats:
        return np.array(self, dtype=np.float64)


def _search(table: Table, x: Any) -> Any:
    """The index of the last entry that is at most x; 0 if there is none, or x is NaN."""
    index = np.searchsorted(table.array, x, side="right") - 1.0
    return np.where(x >= table[0], index, 0.0)


def _lookup(table: Table, index: Any) -> Any:
    return np.take(table.array, np.asarray(index).astype(np.intp), mode="clip")


# These carry a table as the node's value.
TABULAR: dict[str, Callable[[Table, Any], Any]] = {"search": _search, "lookup": _lookup}
