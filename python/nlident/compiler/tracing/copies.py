"""Private copies of a user's function and of all that it can reach.

A trace runs on these. So it can give the code other globals, and whatever the code stores or caches
meanwhile is seen by no one else. Libraries' objects and arrays of numbers are shared, not copied.
"""

import abc
import builtins
import collections
import contextlib
import enum
import functools
import sys
import types
import typing
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

_LIBRARIES = {"nlident", "numpy", "scipy", "pandas", "numba", *sys.stdlib_module_names}
_LIBRARIES |= {"matplotlib", "sympy", "sklearn", "torch", "jax", "dask", "distributed", "casadi"}
_DECORATORS = {"nlident", "numpy", "contextlib"}  # libraries that may wrap a user's function
_ATOMS = {float, int, bool, complex, str, bytes, type(None), np.float64}
_LAYOUTS = (tuple, list, dict, object)  # the built-in bases with which a class can be copied
_NOT_COPIED = {"__dict__", "__weakref__", "__slots__", "__del__", "__init_subclass__", "_abc_impl"}
_DEFINED_AT_RUN_TIME = 1 << 9  # among a type's flags
_MOST_COPIES = 200_000
_MOST_INSTALLED = 2_000  # functions of other packages, the nearest first

_Jobs = collections.deque[Callable[[], object]]


def is_library(module: object) -> bool:
    return isinstance(module, str) and module.partition(".")[0] in _LIBRARIES


class Copier:
    """Each value is copied once. It is made empty and filled later, so cycles need no recursion.

    `substitute` may put something else in a value's place.
    """

    def __init__(self, substitute: Callable[[Any], Any] = lambda value: value) -> None:
        self.has_users_code = self.has_compiled_code = False
        self.installed_functions = 0
        self._substitute = substitute
        self._copies: dict[int, tuple[Any, Any]] = {}  # the original keeps its id from reuse
        self._unfilled: _Jobs = collections.deque()
        self._unhashed: _Jobs = collections.deque()  # keys must be whole to be hashed
        self._modules: dict[int, tuple[types.ModuleType, set[str]]] = {}  # with names to copy
        self._names: set[str] = set()  # that some copied code mentions

    def copy(self, value: Any) -> Any:
        result = self._copy(value)
        while self._unfilled:
            _run(self._unfilled)
            for module, remaining in list(self._modules.values()):
                for name in sorted(remaining & self._names):
                    remaining.remove(name)
                    vars(module)[name] = self._copy(vars(module).get(name))
        _run(self._unhashed)
        return result

    def contents(self) -> list[Any]:
        """What the copies hold just now. It changes if the code remembers anything."""
        holders = [copy for _, copy in self._copies.values()]
        holders += [module for module, _ in self._modules.values()]
        return [item for holder in holders for item in _held_by(holder)]

    def _copy(self, value: Any) -> Any:
        if type(value) in _ATOMS:
            return value
        if id(value) not in self._copies:
            copy = self._substitute(value)
            if copy is value and len(self._copies) < _MOST_COPIES:
                with contextlib.suppress(Exception):  # what cannot be copied is shared
                    copy = self._new(value)
            self._copies[id(value)] = value, copy
        return self._copies[id(value)][1]

    def _new(self, value: Any) -> Any:
        kind, copy = type(value), self._copy
        if kind is types.FunctionType:
            return self._function(value)
        if kind is types.CellType:
            return self._cell(value)
        if kind is types.ModuleType:
            return value if is_library(value.__name__) else self._module(vars(value))
        if kind is types.MethodType:
            function, owner = copy(value.__func__), copy(value.__self__)
            is_same = function is value.__func__ and owner is value.__self__
            return value if is_same else types.MethodType(function, owner)
        if kind in (functools.partial, functools.partialmethod):
            keywords = {name: copy(each) for name, each in value.keywords.items()}
            return kind(copy(value.func), *map(copy, value.args), **keywords)
        if kind in (staticmethod, classmethod):
            return kind(copy(value.__func__))
        if kind is property:
            return property(copy(value.fget), copy(value.fset), copy(value.fdel))
        if kind is functools.cached_property:
            cached = functools.cached_property(copy(value.func))
            cached.attrname = value.attrname
            return cached
        if kind.__name__ == "CPUDispatcher":  # Numba's
            self.has_compiled_code = True
            return copy(value.py_func)
        if issubclass(kind, type):
            return self._class(value)
        return self._container(value) if is_library(kind.__module__) else self._instance(value)

    def _function(self, function: types.FunctionType) -> Callable[..., Any]:
        namespace, cells = function.__globals__, function.__closure__ or ()
        if not is_library(home := namespace.get("__name__")):
            self.has_users_code = True
            is_installed = "-packages" in function.__code__.co_filename
            self.installed_functions += is_installed
            if not is_installed or self.installed_functions <= _MOST_INSTALLED:
                self._names.update(_names(function.__code__))
            namespace = vars(self._module(namespace))
        elif {"registry", "dispatch"} <= vars(function).keys():
            return self._single_dispatch(vars(function)["registry"])
        elif not cells or str(home).partition(".")[0] not in _DECORATORS:
            return function
        copy = types.FunctionType(
            function.__code__, namespace, function.__name__, None, tuple(map(self._copy, cells))
        )

        def fill() -> None:
            copy.__defaults__ = self._copy(function.__defaults__)
            copy.__kwdefaults__ = self._copy(function.__kwdefaults__)
            self._fill_attributes(vars(function), copy)

        self._unfilled.append(fill)
        return copy

    def _single_dispatch(self, registry: dict[type, Any]) -> Callable[..., Any]:
        copy = functools.singledispatch(self._copy(registry[object]))
        for kind, function in registry.items():
            copy.register(self._copy(kind), self._copy(function))
        return copy

    def _cell(self, cell: types.CellType) -> types.CellType:
        copy = types.CellType()
        if held := _held_by(cell):
            self._unfilled.append(lambda: setattr(copy, "cell_contents", self._copy(held[0])))
        return copy

    def _module(self, namespace: dict[str, Any]) -> types.ModuleType:
        """Only the globals that some code mentions are copied."""
        if id(namespace) not in self._modules:
            module = types.ModuleType("copied")
            vars(module).update(
                namespace, __builtins__={**vars(builtins), "__import__": self._import}
            )
            self._modules[id(namespace)] = module, set(namespace) - {"__builtins__"}
            self._unfilled.append(lambda: None)  # so that its names are looked at
        return self._modules[id(namespace)][0]

    def _import(self, *arguments: Any, **options: Any) -> Any:
        """For an import statement inside a function."""
        return self.copy(builtins.__import__(*arguments, **options))

    def _class(self, kind: type) -> type:
        if is_library(kind.__module__) or not _is_plain_python(kind):
            return kind
        bases = tuple(self._copy(base) for base in kind.__bases__ if base is not typing.Generic)
        # A metaclass's own constructor might register the copy somewhere.
        construct: Any = abc.ABCMeta.__new__ if isinstance(kind, abc.ABCMeta) else type.__new__
        copy = construct(type(kind), kind.__name__, bases, {"__module__": kind.__module__})
        type.__setattr__(copy, "__abstractmethods__", frozenset())  # they are filled in later

        def fill() -> None:
            for name, value in list(vars(kind).items()):
                if name not in _NOT_COPIED and type(value) is not types.MemberDescriptorType:
                    type.__setattr__(copy, name, self._copy(value))

        self._unfilled.append(fill)
        return copy

    def _instance(self, value: Any) -> Any:
        kind, self.has_users_code = self._copy(type(value)), True
        if kind is type(value):
            return value
        layout: Any = next(each for each in _LAYOUTS if issubclass(kind, each))
        if layout is tuple:
            copy = tuple.__new__(kind, map(self._copy, tuple.__iter__(value)))
        else:
            copy = layout.__new__(kind)

        def fill() -> None:
            self._fill_items(value, copy, layout)
            with contextlib.suppress(AttributeError):
                self._fill_attributes(object.__getattribute__(value, "__dict__"), copy)
            for base in type(value).__mro__:
                for name, slot in vars(base).items():
                    if type(slot) is types.MemberDescriptorType:
                        with contextlib.suppress(AttributeError):  # it is empty
                            object.__setattr__(copy, name, self._copy(slot.__get__(value)))

        self._unfilled.append(fill)
        return copy

    def _container(self, value: Any) -> Any:
        kind = type(value)
        if kind is tuple:
            return tuple(map(self._copy, value))
        if kind is types.SimpleNamespace:
            namespace = types.SimpleNamespace()
            self._unfilled.append(lambda: self._fill_attributes(vars(value), namespace))
            return namespace
        if kind is np.ndarray and value.dtype == object:
            array = np.empty(value.shape, dtype=object)
            self._unfilled.append(lambda: np.frompyfunc(self._copy, 1, 1)(value, out=array))
            return array
        if kind is collections.defaultdict:
            copy: Any = collections.defaultdict(self._copy(value.default_factory))
        elif kind is collections.deque:
            copy = collections.deque(maxlen=value.maxlen)
        elif kind in (list, set, dict, collections.OrderedDict):
            copy = kind()
        else:
            return value
        self._unfilled.append(lambda: self._fill_items(value, copy, kind))
        return copy

    def _fill_items(self, value: Any, copy: Any, kind: Any) -> None:
        """By the methods of the built-in `kind`, and not those of a subclass."""
        if issubclass(kind, dict):
            pairs = [(self._copy(key), self._copy(item)) for key, item in list(kind.items(value))]
            self._unhashed.append(lambda: kind.update(copy, pairs))
        elif kind is set:
            members = list(map(self._copy, list(value)))
            self._unhashed.append(lambda: copy.update(members))
        elif kind in (list, collections.deque):
            kind.extend(copy, map(self._copy, list(kind.__iter__(value))))

    def _fill_attributes(self, attributes: dict[str, Any], copy: Any) -> None:
        own = {name: self._copy(value) for name, value in list(attributes.items())}
        object.__getattribute__(copy, "__dict__").update(own)


def _run(jobs: _Jobs) -> None:
    while jobs:
        with contextlib.suppress(Exception):  # a copy that is not true shows in the checks
            jobs.popleft()()


def _names(code: types.CodeType) -> Iterator[str]:
    """Strings count too, as they may be given to getattr."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
        elif isinstance(constant, str):
            yield constant


def _is_plain_python(kind: type) -> bool:
    """Whether its instances are nothing but their attributes and items."""
    return not issubclass(kind, enum.Enum) and all(
        base in (*_LAYOUTS, typing.Generic)
        or (
            base.__flags__ & _DEFINED_AT_RUN_TIME
            and not isinstance(vars(base).get("__new__"), types.BuiltinFunctionType)
        )
        for base in kind.__mro__
    )


def _held_by(holder: Any) -> list[Any]:
    kind = type(holder)
    if kind is types.CellType:
        try:
            return [holder.cell_contents]
        except ValueError:  # not assigned yet
            return []
    if kind in (list, collections.deque):
        return list(holder)
    if issubclass(kind, dict):
        return list(dict.values(holder))
    try:
        return list(object.__getattribute__(holder, "__dict__").values())
    except AttributeError:
        return []
