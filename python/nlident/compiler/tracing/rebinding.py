"""Gives a function its own view of NumPy while it is traced.

NumPy dispatches on arguments, so it never asks us about `np.zeros(2)`, `np.array([a, b])` or
`np.linalg.norm([a, b])`, and what they return cannot take part in a trace. A copy of the function
sees stand-ins for them instead. NumPy itself and the user's function are left untouched.
"""

import functools
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from nlident.compiler.tracing.dispatch import apply_function, apply_ufunc
from nlident.compiler.tracing.symbols import adopt, concrete, is_traced, to_array

_NEW_ARRAYS = {"array", "zeros", "ones", "empty", "full", "eye", "identity", "diag", "copy"}
_NEW_ARRAYS |= {"zeros_like", "ones_like", "empty_like", "full_like"}
_CONVERSIONS = {"array", "asarray", "asanyarray", "ascontiguousarray"}
_LIBRARIES = {"numpy", "scipy", "pandas", "nlident", *sys.stdlib_module_names}


def is_library(module: object) -> bool:
    return isinstance(module, str) and module.partition(".")[0] in _LIBRARIES


class _Module:
    def __init__(self, module: types.ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return _stand_in(getattr(self._module, name))


class _Function:
    def __init__(self, function: Any) -> None:
        self._function = function

    def __getattr__(self, name: str) -> Any:
        return getattr(self._function, name)

    def __call__(self, *args: Any, **options: Any) -> Any:
        function, name = self._function, self._function.__name__
        if not is_traced([args, list(options.values())]):
            if name not in _NEW_ARRAYS:
                return function(*args, **options)
            return adopt(function(*concrete(args), **options))
        if name in _CONVERSIONS:
            array = to_array(args[0])
            dtype = args[1] if len(args) > 1 else options.get("dtype")
            array = array.copy() if name == "array" else array
            array = array[(None,) * (options.get("ndmin", 0) - array.ndim) + (...,)]
            is_cast = dtype is not None and np.dtype(dtype).kind in "biu"
            return array.astype(dtype) if is_cast else adopt(array)
        if name == "full":
            return adopt(np.zeros(args[0])) + (args[1] if len(args) > 1 else options["fill_value"])
        if isinstance(function, np.ufunc) and len(args) == function.nin and not options:
            return apply_ufunc(function, "__call__", args, options)
        if isinstance(function, np.ufunc) or name in ("isscalar", "iterable"):
            return function(*args, **options)
        return apply_function(function, args, options)


def _stand_in(value: Any) -> Any:
    if isinstance(value, types.ModuleType):
        return _Module(value) if value.__name__ in ("numpy", "numpy.linalg") else value
    if callable(value) and not isinstance(value, type):
        module = getattr(value, "__module__", None)
        is_numpy = module in ("numpy", "numpy.linalg") and hasattr(value, "__name__")
        if isinstance(value, np.ufunc) or is_numpy:
            return _Function(value)
    return value


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


class _Rebinder:
    def __init__(self) -> None:
        self._copies: dict[Any, Any] = {}

    def value(self, value: Any) -> Any:
        if type(value).__module__.startswith("numba."):
            value = getattr(value, "py_func", value)
        if isinstance(value, types.MethodType):
            return types.MethodType(self.value(value.__func__), value.__self__)
        if isinstance(value, functools.partial):
            return functools.partial(self.value(value.func), *value.args, **value.keywords)
        if isinstance(value, types.FunctionType) and not is_library(value.__module__):
            return self._copies.get(value) or self._function(value)
        return _stand_in(value)

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        namespace = dict(function.__globals__)
        old_cells = function.__closure__ or ()
        # A cell is shared with the original unless it holds something to replace.
        cells = [types.CellType() if _holds_code(cell) else cell for cell in old_cells]
        copy = types.FunctionType(
            function.__code__, namespace, function.__name__, function.__defaults__, tuple(cells)
        )
        copy.__kwdefaults__ = function.__kwdefaults__
        copy.__dict__ = function.__dict__
        self._copies[function] = copy
        for name in namespace.keys() & set(_names(function.__code__)):
            namespace[name] = self.value(namespace[name])
        for old, new in zip(old_cells, cells, strict=True):
            if new is not old:
                new.cell_contents = self.value(old.cell_contents)
        return copy


def _holds_code(cell: types.CellType) -> bool:
    try:
        return callable(cell.cell_contents) or isinstance(cell.cell_contents, types.ModuleType)
    except ValueError:  # not assigned yet
        return False


def rebound(function: Callable[..., Any]) -> Callable[..., Any]:
    """A copy of the function, and of the helpers that it names, that sees the stand-ins."""
    call = getattr(type(function), "__call__", None)  # noqa: B004
    if isinstance(call, types.FunctionType):
        function = types.MethodType(call, function)
    copy: Callable[..., Any] = _Rebinder().value(function)
    return copy
