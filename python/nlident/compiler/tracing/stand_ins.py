"""What the copies of a user's code find in place of NumPy and SciPy while they are traced.

NumPy dispatches on arguments, so it never asks us about `np.zeros(2)`, `np.array([a, b])` or
`np.linalg.norm([a, b])`, and what they return cannot take part in a trace.
"""

import functools
import types
from typing import Any

import numpy as np

from nlident.compiler.tracing import splines
from nlident.compiler.tracing.copies import is_library
from nlident.compiler.tracing.dispatch import apply_function, apply_ufunc
from nlident.compiler.tracing.symbols import Array, adopt, concrete, is_traced, objects, to_array

_MODULES = ("numpy", "numpy.linalg", "scipy", "scipy.special", "scipy.interpolate")
_CACHED = type(functools.cache(id))
_NEW_ARRAYS = {"array", "zeros", "ones", "empty", "full", "eye", "identity", "diag", "copy"}
_NEW_ARRAYS |= {"zeros_like", "ones_like", "empty_like", "full_like"}
_CONVERSIONS = {"array", "asarray", "asanyarray", "ascontiguousarray"}


class _Module:
    def __init__(self, module: types.ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return stand_in(getattr(self._module, name))


class _Function:
    def __init__(self, function: Any) -> None:
        self._function = function

    def __getattr__(self, name: str) -> Any:
        method = getattr(self._function, name)
        if name not in ("reduce", "accumulate", "outer"):
            return method
        return lambda a, *args, **options: method(
            to_array(a) if is_traced(a) else a, *args, **options
        )

    def __call__(self, *args: Any, **options: Any) -> Any:
        function, name = self._function, self._function.__name__
        if name in _CONVERSIONS and args and (isinstance(args[0], Array) or is_traced(args[0])):
            return _converted(name == "array", *args, **options)
        if not is_traced([args, list(options.values())]):
            if name in _NEW_ARRAYS:
                return adopt(function(*concrete(args), **options))
            return function(*args, **options)
        if name == "full":
            return _full(*args, **options)
        if isinstance(function, np.ufunc) and len(args) == function.nin and not options:
            return apply_ufunc(function, "__call__", args, options)
        if isinstance(function, np.ufunc) or name in ("isscalar", "iterable"):
            return function(*args, **options)
        return apply_function(function, args, options)


def _full(shape: Any, fill_value: Any, dtype: Any = None, **_: Any) -> Any:
    return _converted(True, np.broadcast_to(objects(fill_value), shape), dtype)


def _converted(copies: bool, values: Any, dtype: Any = None, ndmin: int = 0, **_: Any) -> Any:
    array = to_array(values)
    if dtype is not None and (np.dtype(dtype).kind in "biu" or array.holds_truths()):
        array = array.astype(dtype)
    return adopt((array.copy() if copies else array)[(None,) * (ndmin - array.ndim) + (...,)])


def stand_in(value: Any) -> Any:
    kind = type(value)
    if kind is types.ModuleType:
        return _Module(value) if value.__name__ in _MODULES else value
    if kind is np.ufunc:
        return _Function(value)
    is_function = kind in (types.FunctionType, types.BuiltinFunctionType, type(np.sum))
    if is_function and value.__module__ in ("numpy", "numpy.linalg"):
        return _Function(value)
    if kind is _CACHED and not is_library(value.__module__):  # the cache keeps its plain arrays
        return lambda *args, **options: adopt(value(*args, **options))
    return splines.stand_in(value)
