"""The values that a model function receives while it is traced."""

import numbers
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from nlident._types import Objects
from nlident.compiler.graph import MAX_OPERATIONS, MAX_TERMS, Graph

MAX_ELEMENTS = 10_000_000  # of an array that meets a traced value

# Filled by the modules that give NumPy's functions their traced meaning.
DISPATCH: dict[str, Callable[..., Any]] = {}


class UntraceableError(Exception):
    """Raised inside the user's function. `need` is "truth", "number", "index" or "other"."""

    def __init__(self, need: str, message: str = "") -> None:
        super().__init__(message or f"a traced value was used as a concrete {need}")
        self.need = need


class Recording:
    """One trace. It remembers a refusal, in case the user's code catches it and carries on."""

    def __init__(self) -> None:
        self.graph = Graph()
        self.refusal: UntraceableError | None = None
        self.assumptions: list[int] = []  # tests without which NumPy's own value is undefined
        self.takes_one_as_many = False  # whether a sum or the like was taken of a single value

    def refuse(self, need: str, message: str = "") -> NoReturn:
        error = UntraceableError(need, message)
        self.refusal = self.refusal or error
        raise error

    def node(self, value: Any) -> int:
        if type(value) is float:
            return self.graph.const(value)
        if type(value) is not Scalar and isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        if type(value) is Scalar:
            if value.recording is not self:
                self.refuse("other", "a value was kept from an earlier call; pass it as a state")
            return value.node
        if not isinstance(value, numbers.Real | np.bool_):
            self.refuse("other", f"a model computes with real numbers, not {type(value).__name__}")
        return self.graph.const(float(value))

    def value(self, node: int, is_boolean: bool = False) -> Any:
        """A symbol, or a plain number if the node is constant."""
        if limit := self.graph.exceeded_limit():
            self.refuse("other", f"a model function may have at most {limit}")
        number = self.graph.number(node)
        if number is None:
            return Scalar(self, node, is_boolean)
        return np.bool_(number) if is_boolean else np.float64(number)

    def vector(self, kind: str, count: int, first: int = 0) -> "Array":
        require_few(count)
        return to_array([self.value(self.graph.leaf(kind, first + i)) for i in range(count)])


class _Dispatching:
    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        return DISPATCH["ufunc"](ufunc, method, args, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return DISPATCH["function"](function, args, options)


class Scalar(_Dispatching, NDArrayOperatorsMixin):
    """One number that is not known yet."""

    shape = ()
    ndim = 0
    size = 1

    def __init__(self, recording: Recording, node: int, is_boolean: bool) -> None:
        self.recording = recording
        self.node = node
        self.is_boolean = is_boolean

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """So that isinstance(a, float) and np.isscalar(a) answer as they would for a number."""
        return np.bool_ if self.is_boolean else np.float64

    def __repr__(self) -> str:
        return "<traced value>"

    def __format__(self, spec: str) -> str:
        return repr(self)

    def __deepcopy__(self, memo: Any) -> "Scalar":
        return self

    def __bool__(self) -> NoReturn:
        self.recording.refuse("truth")

    def __float__(self) -> NoReturn:
        self.recording.refuse("number")

    def __index__(self) -> NoReturn:
        self.recording.refuse("index")

    def __round__(self, digits: int = 0) -> Any:
        return np.round(self, digits)  # type: ignore[call-overload]

    def astype(self, dtype: Any) -> Any:
        kind = np.dtype(dtype).kind
        if kind == "b":
            return self != 0
        return np.trunc(self) if kind in "iu" and not self.is_boolean else self * 1.0

    def __getattr__(self, name: str) -> Any:
        """NumPy applies `exp` to a plain array of objects by calling each one's `exp` method."""
        if name in ("item", "copy", "sum", "squeeze"):
            return lambda: self
        if name in ("clip", "reshape", "flatten", "ravel", "round", "T", "real"):
            return self if name in ("T", "real") else getattr(to_array(self), name)
        ufunc = getattr(np, name, None) if not name.startswith("_") else None
        if not isinstance(ufunc, np.ufunc):
            raise AttributeError(f"a traced number has no attribute {name!r}")
        return lambda *others: ufunc(self, *others)


# `a += b` makes a new number, as it does for a float.
for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor"):
    setattr(Scalar, f"__i{_name}__", getattr(Scalar, f"__{_name}__"))


class Array(_Dispatching, np.ndarray):
    """An array of objects, each a Scalar or a plain number. NumPy does all the indexing."""

    def __getitem__(self, key: Any) -> Any:
        _refuse_traced_index(key)
        return super().__getitem__(key)

    def __setitem__(self, key: Any, value: Any) -> None:
        is_mask = isinstance(key, Array) and key.shape == self.shape and is_traced(key)
        if is_mask and np.ndim(value) == 0 and all(map(is_boolean, key.flat)):
            key, value = ..., np.where(key, value, self)
        _refuse_traced_index(key)
        value = objects(value) if self.holds_truths() else _as_numbers(objects(value))
        # An array of one value would itself become the element.
        super().__setitem__(key, value.item() if value.size == 1 else value)

    def holds_truths(self) -> bool:
        return self.size > 0 and is_boolean(np.asarray(self).flat[0])

    def __pow__(self, exponent: Any) -> Any:  # type: ignore[override]
        return np.power(self, exponent)

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return np.dot(self, other)

    def astype(self, dtype: Any, **options: Any) -> Any:  # type: ignore[override]
        if not is_traced(self):
            return adopt(concrete(self).astype(dtype))
        cast = np.dtype(dtype).type
        return elementwise(lambda a: a.astype(dtype) if isinstance(a, Scalar) else cast(a), self)


def _refuse_traced_index(key: Any) -> None:
    for symbol in symbols_in(key):
        symbol.recording.refuse("index")


def symbols_in(value: Any) -> Iterator[Scalar]:
    if type(value) is Scalar:
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from symbols_in(item)
    elif isinstance(value, np.ndarray) and value.dtype == object:
        for item in np.asarray(value).flat:
            if type(item) is Scalar:
                yield item
            elif type(item) is not float:
                yield from symbols_in(item)


def is_traced(value: Any) -> bool:
    return next(symbols_in(value), None) is not None


def is_boolean(value: Any) -> bool:
    kind = type(value)
    return value.is_boolean if kind is Scalar else kind is bool or kind is np.bool_


def objects(value: Any) -> Objects:
    """A plain array of objects, on which NumPy dispatches nothing."""
    if isinstance(value, np.matrix):
        raise UntraceableError(
            "other", "np.matrix cannot be traced; use np.array, and @ for products"
        )
    if isinstance(value, np.ndarray) and getattr(value, "mask", np.False_).any():
        raise UntraceableError(
            "other", "a masked array cannot be traced; use its filled() or compressed() values"
        )
    if isinstance(value, np.ndarray) and value.size > MAX_ELEMENTS:
        raise UntraceableError("other", f"an array may have at most {MAX_ELEMENTS:,} elements")
    array = np.asarray(value, dtype=object)
    kinds = set(map(type, array.flat))
    if kinds <= {float, int, np.float64}:
        return array
    if any(issubclass(kind, list | tuple | np.ndarray) for kind in kinds):
        if any(np.ndim(item) > 0 for item in array.flat):
            raise ValueError("the entries of an array have different shapes")
        items = [np.asarray(item).item() for item in array.flat]
        array = np.array(items, dtype=object).reshape(array.shape)
    return _promoted(array)


def _as_numbers(array: Objects) -> Objects:
    if not any(is_boolean(item) for item in array.flat if type(item) is not float):
        return array
    numbers = [
        Scalar(item.recording, item.node, False) if isinstance(item, Scalar) else item * 1.0
        for item in array.flat
    ]
    return np.array(numbers, dtype=object).reshape(array.shape)


def _promoted(array: Objects) -> Objects:
    """As in NumPy, truth values among numbers become numbers."""
    return array if all(map(is_boolean, array.flat)) else _as_numbers(array)


def to_array(value: Any) -> Array:
    return objects(value).view(Array)


def concrete(value: Any) -> Any:
    """The value with ordinary arrays in place of Arrays, none of which may hold a symbol."""
    if isinstance(value, Array):
        return np.array(value.tolist()).reshape(value.shape)
    if type(value) in (list, tuple):
        return type(value)(map(concrete, value))
    if type(value) is dict:
        return {name: concrete(item) for name, item in value.items()}
    return value


def adopt(value: Any) -> Any:
    """Makes a result an Array, so that symbols can be assigned to it and NumPy dispatches on it."""
    if type(value) in (list, tuple):
        return type(value)(map(adopt, value))
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype == object:
        return _promoted(np.asarray(value)).view(Array) if value.ndim else value.item()
    is_small = value.dtype.kind == "f" and value.ndim > 0 and value.size <= MAX_OPERATIONS
    return to_array(value) if is_small else value


def require_few(count: int) -> None:
    """Refuses the work before it is done, also where it would add no operation to the graph."""
    if count > 2 * MAX_TERMS:
        raise UntraceableError(
            "other",
            f"a model function may have at most {MAX_OPERATIONS:,} operations and {MAX_TERMS:,} "
            f"terms in its sums, and this is {count:,} at once",
        )


def elementwise(function: Callable[..., Any], *args: Any) -> Any:
    arrays = list(map(objects, args))
    require_few(np.broadcast(*arrays).size)
    return adopt(np.frompyfunc(function, len(args), 1)(*arrays))
