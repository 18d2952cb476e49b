"""Gives the user's code its own view of NumPy while it is traced.

NumPy dispatches on arguments, so it never asks us about `np.zeros(2)`, `np.array([a, b])` or
`np.linalg.norm([a, b])`, and what they return cannot take part in a trace. So for that moment, the
names by which the user's modules know NumPy refer to stand-ins. NumPy itself is left untouched,
and on any other thread a stand-in is the real thing.
"""

import contextlib
import functools
import sys
import threading
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from nlident.compiler.tracing.dispatch import apply_function, apply_ufunc
from nlident.compiler.tracing.symbols import Array, adopt, concrete, is_traced, to_array

_NEW_ARRAYS = {"array", "zeros", "ones", "empty", "full", "eye", "identity", "diag", "copy"}
_NEW_ARRAYS |= {"zeros_like", "ones_like", "empty_like", "full_like"}
_CONVERSIONS = {"array", "asarray", "asanyarray", "ascontiguousarray"}
_LIBRARIES = {"nlident", "numpy", "scipy", "pandas", "numba", *sys.stdlib_module_names}

_one_at_a_time = threading.RLock()
_this_thread = threading.local()


def is_library(module: object) -> bool:
    return isinstance(module, str) and module.partition(".")[0] in _LIBRARIES


class _Module:
    def __init__(self, module: types.ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._module, name)
        return _stand_in(value) if _is_tracing() else value


class _Function:
    def __init__(self, function: Any) -> None:
        self._function = function

    def __getattr__(self, name: str) -> Any:
        method = getattr(self._function, name)
        if name not in ("reduce", "accumulate", "outer") or not _is_tracing():
            return method
        return lambda a, *args, **options: method(
            to_array(a) if is_traced(a) else a, *args, **options
        )

    def __call__(self, *args: Any, **options: Any) -> Any:
        function, name = self._function, self._function.__name__
        if not _is_tracing():
            return function(*args, **options)
        if name in _CONVERSIONS and args and (isinstance(args[0], Array) or is_traced(args[0])):
            return _converted(name == "array", *args, **options)
        if not is_traced([args, list(options.values())]):
            if name in _NEW_ARRAYS:
                return adopt(function(*concrete(args), **options))
            return function(*args, **options)
        if name == "full":
            return adopt(np.zeros(args[0])) + (args[1] if len(args) > 1 else options["fill_value"])
        if isinstance(function, np.ufunc) and len(args) == function.nin and not options:
            return apply_ufunc(function, "__call__", args, options)
        if isinstance(function, np.ufunc) or name in ("isscalar", "iterable"):
            return function(*args, **options)
        return apply_function(function, args, options)


def _is_tracing() -> bool:
    return getattr(_this_thread, "is_tracing", False)


def _converted(copies: bool, values: Any, dtype: Any = None, ndmin: int = 0, **_: Any) -> Any:
    array = to_array(values)
    if dtype is not None and (np.dtype(dtype).kind in "biu" or array.holds_truths()):
        array = array.astype(dtype)
    return adopt((array.copy() if copies else array)[(None,) * (ndmin - array.ndim) + (...,)])


def _stand_in(value: Any) -> Any:
    if isinstance(value, types.ModuleType):
        return _Module(value) if value.__name__ in ("numpy", "numpy.linalg") else value
    if isinstance(value, np.ufunc):
        return _Function(value)
    if isinstance(value, types.FunctionType | types.BuiltinFunctionType | type(np.sum)):
        return _Function(value) if value.__module__ in ("numpy", "numpy.linalg") else value
    return value.py_func if type(value).__name__ == "CPUDispatcher" else value  # Numba's


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _reachable_functions(root: Any) -> Iterator[tuple[types.FunctionType, set[str]]]:
    """The functions that calling `root` may reach by name, with the names that each uses."""
    pending = [root]
    seen: dict[int, Any] = {}
    while pending and len(seen) < 10_000:
        value = pending.pop()
        if id(value) in seen or isinstance(value, np.ndarray | float | int | str):
            continue
        seen[id(value)] = value
        pending += _parts(value)
        if isinstance(value, types.FunctionType) and value.__module__:
            names = set(_names(value.__code__))
            if not is_library(value.__module__):
                yield value, names
                named = [value.__globals__[name] for name in names & value.__globals__.keys()]
                modules = [
                    vars(m)
                    for m in named
                    if isinstance(m, types.ModuleType) and not is_library(m.__name__)
                ]
                pending += named + [
                    module[name] for module in modules for name in names & module.keys()
                ]


def _parts(value: Any) -> list[Any]:
    """What a value holds that might be called."""
    if isinstance(value, types.FunctionType):
        return [*map(_contents, value.__closure__ or ()), *(value.__defaults__ or ())]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, list | tuple | dict):
        return (
            list(value.values() if isinstance(value, dict) else value) if len(value) < 100 else []
        )
    if isinstance(value, staticmethod | classmethod | property):
        return [value.fget if isinstance(value, property) else value.__func__]
    if type(value).__name__ == "CPUDispatcher":
        return [value.py_func]
    kind = value if isinstance(value, type) else type(value)
    # A NARMAX structure is ours, but holds the user's functions.
    if is_library(kind.__module__) and not kind.__module__.startswith("nlident.narmax"):
        return []
    attributes = getattr(value, "__dict__", None)
    own = attributes.values() if isinstance(attributes, Mapping) else ()
    return [*own, kind, *kind.__bases__]


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not assigned yet
        return None


@contextlib.contextmanager
def standing_in(function: Callable[..., Any]) -> Iterator[None]:
    with _one_at_a_time, contextlib.ExitStack() as undo:

        def replace(read: Callable[[], Any], write: Callable[[Any], None]) -> None:
            if (new := _stand_in(old := read())) is not old:
                write(new)
                undo.callback(lambda: write(old) if read() is new else None)

        for each, names in list(_reachable_functions(function)):
            namespace = each.__globals__
            for name in names & namespace.keys():
                replace(
                    functools.partial(namespace.get, name),
                    functools.partial(namespace.__setitem__, name),
                )
            for cell in each.__closure__ or ():
                replace(
                    functools.partial(_contents, cell),
                    functools.partial(setattr, cell, "cell_contents"),
                )
        undo.callback(setattr, _this_thread, "is_tracing", _is_tracing())
        _this_thread.is_tracing = True
        yield
