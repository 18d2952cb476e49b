"""Explains a failed trace in the user's terms."""

import linecache
import re
import traceback

import numpy as np

from nlident.compiler.tracing.copies import is_library
from nlident.compiler.tracing.symbols import UntraceableError
from nlident.errors import ModelError

ELSEWHERE = "An ExternalModel takes any Python code as it is, but is slower."

_WHERE = "use np.where(condition, a, b), with & and | for `and` and `or`"
_NUMPY_NAMES = {"asin": "arcsin", "acos": "arccos", "atan": "arctan", "atan2": "arctan2"}
_NUMPY_NAMES |= {"asinh": "arcsinh", "acosh": "arccosh", "atanh": "arctanh", "pow": "power"}
_SPECIAL = {"erf": "erf", "erfc": "erfc", "lgamma": "gammaln"}
_AS_A_RECORD = re.compile(
    r"too many indices|has no len|'Scalar' object is not|a traced number has no attribute"
)


def users_line(error: Exception) -> tuple[str, int] | None:
    lines = [
        (frame.f_code.co_filename, number)
        for frame, number in traceback.walk_tb(error.__traceback__)
        if not is_library(frame.f_globals.get("__name__"))
    ]
    return lines[-1] if lines else None


def explain(error: Exception, role: str) -> str:
    place = users_line(error)
    source = linecache.getline(*place).strip() if place else ""
    where = f" at line {place[1]} of {place[0]}" if place else ""
    quoted = f":\n    {source}\n" if source else ": "
    advice = _advice(error, source)
    otherwise = "" if isinstance(error, ModelError) else f"\n{ELSEWHERE}"
    return f"{role} cannot be traced{where}{quoted}{advice}{otherwise}"


def _advice(error: Exception, source: str) -> str:
    modules = {
        str(frame.f_globals.get("__name__")).partition(".")[0]
        for frame, _ in traceback.walk_tb(error.__traceback__)
    }
    if "scipy" in modules:
        return (
            "SciPy cannot take traced values; write this with NumPy's functions "
            "(np.linalg.solve for a linear system). Tables are traced as np.interp, CubicSpline "
            "or PchipInterpolator, and distributions can be written with scipy.special's ndtr, "
            "erf and gammaln"
        )
    if _AS_A_RECORD.search(str(error)):
        return (
            f"{error}. The function is called for one sample at a time: x and u are vectors of "
            "that sample's states and inputs, and t is a number"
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
            cure = f"use scipy.special.{_SPECIAL[name]}" if name in _SPECIAL else cure
            return f"math.{found[1]} needs a plain number; {cure}"
        return (
            "a traced value cannot become a plain number. Use np.exp for math.exp and so on, leave "
            "out float(), and assign only to arrays that the function itself makes with "
            "np.zeros or np.array"
        )
    return str(error)
