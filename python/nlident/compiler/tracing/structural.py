"""The functions that only move, add and multiply elements, which NumPy can do on objects."""

import math
from typing import Any

import numpy as np

from nlident.compiler.tracing.symbols import (
    MAX_ELEMENTS,
    Array,
    Scalar,
    adopt,
    is_traced,
    objects,
    require_few,
)

NAMES = frozenset(
    """append array_split atleast_1d atleast_2d block broadcast_arrays broadcast_to column_stack
    concatenate convolve copy copyto cross delete diag diagflat diagonal diff dstack einsum
    expand_dims fill_diagonal flip fliplr flipud hsplit hstack inner insert kron matrix_power
    moveaxis ndim outer pad polyval put ravel repeat reshape roll shape size split squeeze stack
    swapaxes take tensordot tile trace transpose trapezoid trapz tril triu vsplit vstack
    """.split()  # noqa: SIM905
)


def apply(function: Any, args: Any, options: dict[str, Any]) -> Any:
    if is_traced(args):
        require_few(_work(function.__name__, args, options))
    return adopt(function(*_plain(args), **{key: _plain(options[key]) for key in options}))


def _work(name: str, args: Any, options: dict[str, Any]) -> int:
    """At least how many products it takes, if they might be many."""
    if name in ("outer", "kron", "convolve"):
        return math.prod(map(_nonzero, args[:2]))
    if name in ("einsum", "inner", "tensordot"):
        return max(map(_nonzero, args))
    if name in ("tile", "repeat"):  # which take only memory
        times = args[1] if len(args) > 1 else options.get("reps", options.get("repeats", 1))
        size = int(objects(args[0]).size * (np.prod(times) if name == "tile" else np.mean(times)))
        return size if size > MAX_ELEMENTS else 0
    return 0


def _nonzero(values: Any) -> int:
    if isinstance(values, np.ndarray) and values.dtype != object:
        return int(np.count_nonzero(values))
    items = np.asarray(values, dtype=object).flat
    return sum(type(item) is not float or item != 0 for item in items)


def _plain(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    return objects(value) if isinstance(value, Array | Scalar) else value
