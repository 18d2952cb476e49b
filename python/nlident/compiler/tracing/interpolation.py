"""np.interp for traced values."""

from typing import Any

import numpy as np

from nlident.compiler.graph import MAX_TABLE_ENTRIES
from nlident.compiler.operations import Table
from nlident.compiler.tracing.scalar_rules import operate, select
from nlident.compiler.tracing.symbols import (
    Scalar,
    UntraceableError,
    elementwise,
    is_traced,
    objects,
    symbols_in,
    to_array,
)

# A shorter table is faster as a chain of comparisons, which also lets its entries be traced.
_LONGEST_CHAIN = 8


def interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    if 3 * len(xp) > MAX_TABLE_ENTRIES:
        raise UntraceableError(
            "other", f"np.interp takes at most {MAX_TABLE_ENTRIES // 3:,} points"
        )
    knots, values = objects(xp), objects(fp)
    if knots.ndim != 1 or knots.shape != values.shape or not len(knots):
        raise ValueError("np.interp needs xp and fp to be vectors of one length")
    if period is not None:
        raise ValueError("np.interp is traced without `period`; pass x % period instead")
    if is_traced(knots):
        for test in symbols_in(to_array(knots[:-1]) <= knots[1:]):
            test.recording.assumptions.append(test.node)
    elif not np.all(np.diff(knots.astype(float)) >= 0):
        raise ValueError("np.interp needs xp in increasing order")
    if not np.isfinite([knot for knot in knots if type(knot) is not Scalar]).all():
        raise ValueError("np.interp needs finite xp; it holds the end values beyond them anyway")
    if len(knots) > _LONGEST_CHAIN and not is_traced([knots, values]):
        k, v = knots.astype(float), values.astype(float)
        slopes = np.divide(np.diff(v), np.diff(k), out=np.zeros(len(k) - 1), where=np.diff(k) > 0)
        tables = [Table(column.tolist()) for column in (k, v, np.append(slopes, 0.0))]
    else:
        tables = []

    def at(point: Any) -> Any:
        if tables and isinstance(point, Scalar):
            index = operate("search", point, value=tables[0])
            knot, value, slope = (operate("lookup", index, value=table) for table in tables)
        else:
            knot, value, slope = _segment(point, knots, values)
        inside = value + slope * (point - knot)
        below = select(point < knots[0], values[0] if left is None else left, inside)
        return select(point > knots[-1], values[-1] if right is None else right, below)

    return elementwise(at, x)


def _segment(point: Any, knots: Any, values: Any) -> list[Any]:
    """The knot, value and slope at the start of the point's segment."""
    found = [knots[-1], values[-1], 0.0]
    for i in reversed(range(len(knots) - 1)):
        width = knots[i + 1] - knots[i]
        slope = select(width > 0, operate("div", values[i + 1] - values[i], width), 0.0)
        before = point < knots[i + 1]
        here = (knots[i], values[i], slope)
        found = [select(before, a, b) for a, b in zip(here, found, strict=True)]
    return found
