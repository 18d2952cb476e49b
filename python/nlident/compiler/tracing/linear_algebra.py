"""Products, norms and small linear systems of traced arrays."""

import math
from typing import Any

import numpy as np

from nlident._types import Floats, Objects
from nlident.compiler.tracing.scalar_rules import operate, select, total
from nlident.compiler.tracing.symbols import (
    Array,
    UntraceableError,
    adopt,
    concrete,
    is_traced,
    objects,
    require_few,
    to_array,
)

MAX_TRACED_ORDER = 12


def sum_along(array: Any, axis: Any = None, keepdims: bool = False) -> Any:
    values = objects(array)
    axes = range(values.ndim) if axis is None else np.atleast_1d(axis).tolist()
    values = np.moveaxis(values, axes, range(len(axes)))
    result = np.empty(values.shape[len(axes) :], dtype=object)
    for index in np.ndindex(result.shape):
        result[index] = total(values[(..., *index)].flat)
    return adopt(np.expand_dims(result, tuple(axes)) if keepdims else result)


def matmul(a: Any, b: Any) -> Any:
    left, right = _shape(a), _shape(b)
    if not left or not right or left[-1] != right[-min(len(right), 2)]:
        raise ValueError(f"matrices of shapes {left} and {right} cannot be multiplied")
    if len(left) == 2 and len(right) <= 2 and _is_real(a):
        return _by_constants(concrete(a), objects(b))
    if len(right) == 2 and len(left) <= 2 and _is_real(b):
        return _by_constants(concrete(b).T, objects(a).T).T
    a, b = to_array(a), to_array(b)
    if a.holds_truths() and b.holds_truths():
        return matmul(a * 1.0, b) > 0
    if b.ndim == 1:
        return sum_along(a * b, -1)
    if a.ndim == 1:
        return sum_along(a[:, None] * b, -2)
    return sum_along(a[..., None] * b[..., None, :, :], -2)


def _shape(value: Any) -> tuple[int, ...]:
    return value.shape if type(value) is np.ndarray else objects(value).shape


def _is_real(value: Any) -> bool:
    """Whether it is an array of plain numbers."""
    is_plain = type(value) is np.ndarray or (isinstance(value, Array) and not is_traced(value))
    return is_plain and concrete(value).dtype.kind in "fiu"


def _by_constants(matrix: Floats, values: Objects) -> Any:
    """A large matrix is mostly zeros, which take no time here."""
    require_few(int(np.count_nonzero(matrix)) * math.prod(values.shape[1:]))
    sums = np.empty((len(matrix), *values.shape[1:]), dtype=object)
    for i, row in enumerate(matrix):
        used = np.flatnonzero(row)
        for column in np.ndindex(values.shape[1:]):
            pairs = zip(row[used].tolist(), values[(used, *column)], strict=True)
            sums[(i, *column)] = total(b if a == 1 else operate("mul", a, b) for a, b in pairs)
    return adopt(sums)


def dot(a: Any, b: Any) -> Any:
    axes = len(_shape(a)), len(_shape(b))
    if max(axes) > 2:
        raise UntraceableError("other", "np.dot is traced for vectors and matrices; use @")
    return matmul(a, b) if min(axes) else to_array(a) * to_array(b)


def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    values = to_array(x)
    of_vectors = values.ndim == 1 or isinstance(axis, int)
    if ord is None or ord == (2 if of_vectors else "fro"):
        return np.sqrt(sum_along(values * values, axis, keepdims))
    if not of_vectors or ord == 0:
        raise UntraceableError("other", f"the norm ord={ord!r} of this array cannot be traced")
    if np.isinf(ord):
        return (np.max if ord > 0 else np.min)(abs(values), axis=axis, keepdims=keepdims)
    return sum_along(abs(values) ** ord, axis, keepdims) ** (1 / ord)


def _square(matrix: Any) -> Objects:
    values = objects(matrix)
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        raise ValueError(f"a square matrix is needed, not one of shape {values.shape}")
    if len(values) > MAX_TRACED_ORDER and is_traced(values):
        limit = MAX_TRACED_ORDER
        raise UntraceableError("other", f"a traced linear system may be {limit} x {limit} at most")
    return values


def _eliminate(rows: list[list[Any]]) -> None:
    """Gaussian elimination in place, with pivots chosen at run time."""
    for k, pivot_row in enumerate(rows):
        for row in rows[k + 1 :]:
            if not is_traced(row[k]) and row[k] == 0:
                continue
            swap = abs(row[k]) > abs(pivot_row[k])
            for j in range(k, len(row)):
                a, b = pivot_row[j], row[j]
                pivot_row[j], row[j] = select(swap, b, a), select(swap, a, b)
        for row in rows[k + 1 :]:
            if is_traced(row[k]) or row[k] != 0:
                ratio = operate("div", row[k], pivot_row[k])
                for j in range(k + 1, len(row)):
                    row[j] = row[j] - ratio * pivot_row[j]


def solve(a: Any, b: Any) -> Any:
    matrix, sides = _square(a), objects(b)
    order = len(matrix)
    if sides.ndim not in (1, 2) or len(sides) != order:
        raise ValueError(f"a {order} x {order} system cannot have a right side of {sides.shape}")
    rows = np.column_stack([matrix, sides]).tolist()
    _eliminate(rows)
    solution = np.empty((order, len(rows[0]) - order), dtype=object)
    for k in reversed(range(order)):
        for j in range(solution.shape[1]):
            known = total(rows[k][i] * solution[i, j] for i in range(k + 1, order))
            solution[k, j] = operate("div", rows[k][order + j] - known, rows[k][k])
    return adopt(solution.reshape(sides.shape))


def inv(a: Any) -> Any:
    return solve(a, np.eye(len(_square(a))))


def det(a: Any) -> Any:
    """By minors, since elimination would divide by zero where the matrix is singular."""
    matrix = _square(a)
    minors: dict[tuple[int, ...], Any] = {(): 1.0}

    def minor(columns: tuple[int, ...]) -> Any:
        if columns not in minors:
            row = matrix[-len(columns)]
            minors[columns] = total(
                (-1) ** i * row[j] * minor(columns[:i] + columns[i + 1 :])
                for i, j in enumerate(columns)
            )
        return minors[columns]

    return minor(tuple(range(len(matrix))))
