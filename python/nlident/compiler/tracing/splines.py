"""SciPy's piecewise polynomials and splines, as tables in the graph."""

import functools
import math
import sys
from typing import Any

import numpy as np

from nlident.compiler.operations import Table
from nlident.compiler.tracing.linear_algebra import matmul
from nlident.compiler.tracing.scalar_rules import operate, select
from nlident.compiler.tracing.symbols import (
    UntraceableError,
    adopt,
    concrete,
    elementwise,
    is_traced,
    objects,
)

_BUILDERS = (
    "Akima1DInterpolator",
    "BSpline",
    "CubicHermiteSpline",
    "CubicSpline",
    "PPoly",
    "PchipInterpolator",
    "make_interp_spline",
    "make_lsq_spline",
    "make_smoothing_spline",
)


def stand_in(value: Any) -> Any:
    scipy = sys.modules.get("scipy.interpolate")
    if scipy is None or not hasattr(scipy, "make_interp_spline"):  # it is not imported yet
        return value
    if issubclass(type(value), scipy.PPoly | scipy.BSpline):
        return _Spline(value)
    is_builder = callable(value) and any(value is vars(scipy).get(name) for name in _BUILDERS)
    return _Builder(value) if is_builder else value


class _Builder:
    def __init__(self, build: Any) -> None:
        self._build = build

    def __getattr__(self, name: str) -> Any:
        return getattr(self._build, name)

    def __instancecheck__(self, value: object) -> bool:
        return isinstance(value.original if isinstance(value, _Spline) else value, self._build)

    def __call__(self, *args: Any, **options: Any) -> Any:
        if not is_traced([args, list(options.values())]):
            return _Spline(self._build(*concrete(args), **concrete(options)))
        return self._through_traced_values(*args, **options)

    def _through_traced_values(self, x: Any, y: Any, *args: Any, **options: Any) -> Any:
        """These splines are linear in their values: a sum of those through each unit vector."""
        is_linear = self._build.__name__ in ("CubicSpline", "make_interp_spline")
        ends = options.get("bc_type")
        has_plain_ends = ends is None or (isinstance(ends, str) and ends != "periodic")
        if is_traced(x) or objects(y).ndim != 1 or not (is_linear and has_plain_ends):
            raise UntraceableError(
                "other",
                "only CubicSpline and make_interp_spline can go through traced values, which must "
                "be a vector, with constant knots and named, non-periodic end conditions",
            )
        units = _Spline(self._build(concrete(x), np.eye(len(y)), *args, **options))
        return lambda at, nu=0: matmul(units(at, nu), y)


class _Spline:
    def __init__(self, original: Any) -> None:
        self.original = original

    def __getattr__(self, name: str) -> Any:
        found = getattr(self.original, name)
        if name in ("derivative", "antiderivative"):
            return lambda *args, **options: _Spline(found(*args, **options))
        return found

    def __call__(self, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
        if not is_traced(x):
            return self.original(concrete(x), nu, extrapolate)
        outside = self.original.extrapolate if extrapolate is None else extrapolate
        knots, coefficients = _pieces(self.original, nu)
        shape, starts = coefficients.shape[2:], Table(knots[:-1].tolist())
        if shape and self.original.axis:
            raise UntraceableError("other", "a spline of several values is traced for axis=0")
        by_column = np.moveaxis(coefficients.reshape(*coefficients.shape[:2], -1), 2, 0).tolist()
        columns = [
            functools.partial(_value, starts, knots[-1], list(map(Table, rows)), outside)
            for rows in by_column
        ]
        values = np.stack([objects(elementwise(column, x)) for column in columns], axis=-1)
        return adopt(values.reshape(objects(x).shape + shape))


def _pieces(spline: Any, derivative: int) -> tuple[Any, Any]:
    """The knots, and each piece's coefficients from the highest power down."""
    if hasattr(spline, "t"):  # a B-spline
        knots = np.unique(spline.t[spline.k : len(spline.t) - spline.k])
        powers = range(spline.k - derivative, -1, -1)
        rows = [spline(knots[:-1], n + derivative) / math.factorial(n) for n in powers]
        coefficients = np.array(rows or [0 * spline(knots[:-1])])
    else:
        knots, coefficients = spline.x, spline.derivative(derivative).c
    if knots[0] > knots[-1] or np.iscomplexobj(coefficients):
        raise UntraceableError("other", "a spline is traced for increasing knots and real values")
    return knots, coefficients


def _value(starts: Table, end: float, tables: list[Table], outside: Any, point: Any) -> Any:
    if outside == "periodic":
        point = starts[0] + (point - starts[0]) % (end - starts[0])
    piece = operate("search", point, value=starts)
    offset, value = point - operate("lookup", piece, value=starts), 0.0
    for table in tables:
        value = value * offset + operate("lookup", piece, value=table)
    return value if outside else select((point >= starts[0]) & (point <= end), value, np.nan)
