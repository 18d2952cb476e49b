"""Runs one trace, and explains a failure in the user's terms."""

import linecache
import re
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

from nlident.compiler.relaxation import relax
from nlident.compiler.system import Expressions
from nlident.compiler.tracing.stand_ins import is_library, standing_in
from nlident.compiler.tracing.symbols import Recording, UntraceableError
from nlident.errors import ModelError

_WHERE = "use np.where(condition, a, b), with & and | for `and` and `or`"
_NUMPY_NAMES = {"asin": "arcsin", "acos": "arccos", "atan": "arctan", "atan2": "arctan2"}
_NUMPY_NAMES |= {"asinh": "arcsinh", "acosh": "arccosh", "atanh": "arctanh", "pow": "power"}


def trace(
    function: Callable[..., Any], arguments: Callable[[Recording], tuple[Any, ...]], role: str
) -> Expressions:
    """The flattened result of function(*arguments(recording)). `role` names it in errors."""
    try:
        with standing_in(function):
            return _record(function, arguments)
    except _FailureError as failure:
        error = failure.error
    if not isinstance(error, UntraceableError):
        # Perhaps it gave one of the stand-ins' arrays to a library that wants plain numbers.
        try:
            return _record(function, arguments)
        except _FailureError:
            pass
    raise ModelError(_explain(error, role)) from error


class _FailureError(Exception):
    def __init__(self, error: Exception) -> None:
        self.error = error


def _record(
    function: Callable[..., Any], arguments: Callable[[Recording], tuple[Any, ...]]
) -> Expressions:
    recording = Recording()
    try:
        with np.errstate(all="ignore"):
            result = function(*arguments(recording))
        if result is None:
            raise ValueError("it returned nothing; is a `return` missing?")
        roots = [recording.node(value) for value in _flatten(result)]
    except Exception as error:
        refusal = recording.refusal
        if refusal is not None and not _users_line(refusal):  # NumPy raised another in its place
            refusal = refusal.with_traceback(error.__traceback__)
        raise _FailureError(refusal or error) from None
    if recording.refusal:
        raise _FailureError(recording.refusal)
    return relax(recording.graph, roots)


def _flatten(result: Any) -> list[Any]:
    if isinstance(result, np.ndarray):
        result = result.tolist()
    if isinstance(result, list | tuple):
        return [value for item in result for value in _flatten(item)]
    return [result]


def _users_line(error: Exception) -> tuple[str, int] | None:
    lines = [
        (frame.f_code.co_filename, number)
        for frame, number in traceback.walk_tb(error.__traceback__)
        if not is_library(frame.f_globals.get("__name__"))
    ]
    return lines[-1] if lines else None


def _explain(error: Exception, role: str) -> str:
    place = _users_line(error)
    source = linecache.getline(*place).strip() if place else ""
    where = f" at line {place[1]} of {place[0]}" if place else ""
    quoted = f":\n    {source}\n" if source else ": "
    return f"{role} cannot be traced{where}{quoted}{_advice(error, source)}"


def _advice(error: Exception, source: str) -> str:
    modules = {
        str(frame.f_globals.get("__name__")).partition(".")[0]
        for frame, _ in traceback.walk_tb(error.__traceback__)
    }
    if "scipy" in modules:
        return (
            "SciPy cannot take traced values; write this with NumPy's functions "
            "(np.interp for a table, np.linalg.solve for a linear system)"
        )
    if isinstance(error, IndexError):
        return f"{error}. Do x0 and the columns of u match what the function reads?"
    if not isinstance(error, UntraceableError):
        return str(error) if isinstance(error, ModelError) else f"{type(error).__name__}: {error}"
    if error.need == "truth":
        if found := re.search(r"(?<![\w.])(max|min)\(", source):
            return f"the built-in {found[1]} needs plain numbers; use np.{found[1]}imum(a, b)"
        general = "" if source else ", and np.maximum or np.minimum for max and min"
        return f"Python cannot branch on a traced value; {_WHERE}{general}"
    if error.need == "index":
        return (
            "a traced value cannot be an integer, an index or a mask; "
            "use np.floor, np.interp or np.where(mask, a, b)"
        )
    if error.need == "number":
        if found := re.search(r"\bmath\.(\w+)\(", source):
            name = _NUMPY_NAMES.get(found[1], found[1])
            cure = f"use np.{name}" if hasattr(np, name) else "write it with NumPy's functions"
            return f"math.{found[1]} needs a plain number; {cure}"
        return (
            "a traced value cannot become a plain number. Use np.exp for math.exp and so on, leave "
            "out float(), and assign only to arrays that the function itself makes with "
            "np.zeros or np.array (with NumPy imported at the top of the module)"
        )
    return str(error)
