"""Reads what users pass as numbers, times and options, and says what is wrong with the rest."""

import ctypes
import datetime
import inspect
import math
import numbers
import os
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

import numpy as np

from nlident._types import Flags, Floats, Objects

MAX_THREADS = 256

_C_FUNCTION = ctypes.CFUNCTYPE(None).__mro__[1]  # the base of all, which has no public name

_PLAIN = {float, int, bool, np.ndarray, type(None)}

_State = TypeVar("_State")
_Array = TypeVar("_Array", bound=Objects)


def position(name: str, flags: Flags) -> str:
    """`name[i, j]` for the first place that is flagged."""
    index = np.unravel_index(np.argmax(flags), flags.shape)
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def as_floats(values: Any, name: str, error: type[ValueError]) -> Floats:
    """A C-ordered float64 copy, with NaN for whatever is masked, None or pandas' NA."""
    require_plain(values, name, error)
    if isinstance(values, np.ma.MaskedArray):
        known = np.where(np.ma.getmaskarray(values), 0, values.data)
        return np.where(np.ma.getmaskarray(values), np.nan, as_floats(known, name, error))
    try:
        array = np.asarray(values)
    except ValueError:
        raise error(f"the rows of {name} have different lengths") from None
    if array.dtype.kind in "biuf":
        return np.array(array, dtype=np.float64, order="C")
    if array.dtype.kind == "c":
        raise error(
            f"{name} is complex, first at {position(name, array.imag != 0)}; "
            "pass its real and imaginary parts as real values"
        )
    if array.dtype.kind in "mM":
        raise error(f"{name} holds dates or durations; pass those as t, or convert them to numbers")
    return _from_objects(np.asarray(values, dtype=object), values, name, error)


def require_plain(values: Any, name: str, error: type[ValueError]) -> None:
    """Refuses what NumPy would turn into bare numbers, although it means more than those."""
    if type(values) in _PLAIN or isinstance(values, np.generic | datetime.date):
        return
    if isinstance(values, list | tuple):
        for item in dict(zip(map(type, values), values, strict=True)).values():
            require_plain(item, name, error)
        return
    kind, dtype = type(values).__name__, getattr(values, "dtype", None)
    if isinstance(values, datetime.timedelta) or getattr(dtype, "kind", None) in ("m", "M"):
        return
    if _has_unit(values) or _has_unit(dtype):
        raise error(
            f"{name} is a {kind} with a unit, which would be lost; "
            "pass its magnitude in the unit that the model uses"
        )
    is_converted = hasattr(type(values), "__array__") and dtype is None
    if is_converted and (isinstance(values, Mapping) or not np.ndim(values)):
        raise error(f"{name} is a {kind}, which only looks like a number; pass its plain value")


def _has_unit(value: object) -> bool:
    # A table or a labelled array may answer to these names with a column or a note.
    return any(
        inspect.getattr_static(value, name, None) is not None and getattr(value, name) is not None
        for name in ("unit", "units")
    )


def _from_objects(array: Objects, values: Any, name: str, error: type[ValueError]) -> Floats:
    result = np.empty(array.shape)
    for index, item in np.ndenumerate(array):
        if item is None or type(item).__name__ in ("NAType", "MaskedConstant"):
            result[index] = np.nan
        elif isinstance(item, numbers.Real | np.bool_) or type(item).__name__ == "Decimal":
            result[index] = float(item)
        else:
            place = f"{name}[{', '.join(map(str, index))}]" if index else name
            if hasattr(values, "columns"):
                place += f", in the column {values.columns[index[1]]!r},"
            kind = "text" if isinstance(item, str | bytes) else f"a {type(item).__name__}"
            raise error(
                f"{place} is {kind}, {item!r:.40}, not a real number; convert it or leave it out"
            )
    return result


def frozen(array: _Array) -> _Array:
    array.flags.writeable = False
    return array


def whole_number(value: Any, name: str, least: int, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if int(value) < least or (most is not None and int(value) > most):
        limits = f"at least {least}" if most is None else f"from {least} to {most:,}"
        raise ValueError(f"{name} must be {limits}, not {value}")
    return int(value)


def c_pointer(function: Any) -> Any:
    """The ctypes function that it is, or that Numba or SciPy has wrapped; None if there is none."""
    pointer = getattr(function, "ctypes", None) or getattr(function, "function", function)
    return pointer if isinstance(pointer, _C_FUNCTION) else None


def thread_count(threads: int | None) -> int:
    if threads is not None:
        return whole_number(threads, "threads", 1, MAX_THREADS)
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, MAX_THREADS)


def real_number(value: Any, name: str, least: float, below: float = math.inf) -> float:
    if not (isinstance(value, numbers.Real) and least <= float(value) < below):
        limit = "finite" if below == math.inf else f"below {below:g}"
        raise ValueError(f"{name} must be at least {least:g} and {limit}, not {value!r}")
    return float(value)


def one_of(value: Any, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def asks_to_stop(callback: Callable[[_State], object], state: _State) -> bool:
    """Only True does, so that a callback may return the result of whatever it calls."""
    answer = callback(state)
    return isinstance(answer, bool | np.bool_) and bool(answer)
