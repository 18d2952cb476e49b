"""Linear least squares."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlident import _core
from nlident._checks import as_floats, one_of, position, real_number, thread_count, whole_number
from nlident._types import Floats
from nlident.errors import ConvergenceWarning, DataError, IdentifiabilityWarning, counted, warn
from nlident.solvers.subproblem import singular_triplets

DIRECT_METHODS = ("cgs", "mgs", "householder", "givens")  # in the order of nlident::QrMethod
MAX_DIRECT_COLUMNS = 4_000

_SOLVED, _LEAST_SQUARES, _ITERATION_LIMIT, _NOT_FINITE = range(4)


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearSolution:
    """What `lstsq` found.

    `residual_norm` is |A x - b|. `condition` is that of A, with any damping, on the directions that
    were not found to be null; from "mbls" it is a lower bound. `iterations` is 0 for other methods.
    """

    x: Floats
    success: bool
    message: str
    iterations: int
    residual_norm: float
    condition: float


def lstsq(
    A: Any,
    b: Any,
    method: str = "mbls",
    *,
    damp: float = 0.0,
    x0: Any = None,
    tolerance: float = 1e-16,
    max_iterations: int | None = None,
    threads: int | None = None,
) -> LinearSolution:
    """Minimise |A x - b|^2 + damp^2 |x|^2.

    Of several minimisers, this is the one nearest to `x0`, and so by default the one of minimum
    norm. Columns are not rescaled.

    Parameters
    ----------
    A : (m, n) array, SciPy sparse matrix or LinearOperator
        A float64 array in either order, and a CSR matrix, are not copied by "mbls".
    b : (m,) or (m, 1) array
    method : {"mbls", "cgs", "mgs", "householder", "givens"}
        All but "mbls" are direct, and need a dense A of at most 4,000 columns.
    x0 : (n,) array, optional
        A warm start.
    tolerance : float
        "mbls" stops when |A'r| <= tolerance |A| |r|, or |r| <= tolerance (|A| |x| + |b|),
        or when only rounding is left.
    max_iterations : int, optional
        By default 10 min(m, n) + 100.

    Examples
    --------
    >>> lstsq([[1, 1], [1, 1], [0, 0]], [1, 3, 5]).x.round(12)
    array([1., 1.])
    """
    one_of(method, "method", ("mbls", *DIRECT_METHODS))
    damp, tolerance = real_number(damp, "damp", 0), real_number(tolerance, "tolerance", 0, 1)
    matrix = A if _is_sparse(A) or hasattr(A, "matvec") else _dense(A)
    if len(matrix.shape) != 2 or 0 in matrix.shape:
        raise DataError(f"A must have rows and columns, but its shape is {matrix.shape}")
    if np.dtype(getattr(matrix, "dtype", float)).kind == "c":
        raise DataError("A is complex; solve for the real and imaginary parts as a real system")
    rows, columns = matrix.shape
    right = _vector(b, "b", rows, "row")
    start = np.zeros(columns) if x0 is None else _vector(x0, "x0", columns, "column")
    if method != "mbls":
        return _direct(matrix, right, start, damp, method, thread_count(threads))
    if max_iterations is None:
        max_iterations = 10 * min(rows, columns) + 100
    limit = min(whole_number(max_iterations, "max_iterations", 0), sys.maxsize)
    options = _core.MblsOptions(damp, tolerance, limit)
    x, stop, iterations, residual, error, condition = _kernel(matrix)(
        right, start, options, thread_count(threads)
    )
    if stop == _NOT_FINITE or not np.isfinite(x).all():
        raise _not_finite(matrix)
    message = {
        _SOLVED: f"A x = b holds, with a backward error of {error:.1e}",
        _LEAST_SQUARES: f"found the least-squares solution, with a backward error of {error:.1e}",
        _ITERATION_LIMIT: f"reached the limit of {counted(limit, 'iteration')}",
    }[stop]
    if stop == _ITERATION_LIMIT:
        warn(ConvergenceWarning(f"lstsq {message}; raise max_iterations, or scale A's columns"))
    elif isinstance(matrix, np.ndarray) and (spread := _column_spread(matrix)) > max(
        1e8, 100 * condition
    ):
        message += f"; but A's columns differ in size by {spread:.0e}, so some may count as null"
        warn(IdentifiabilityWarning(f"lstsq {message}. Scale and centre them"))
    return LinearSolution(
        x=x,
        success=stop != _ITERATION_LIMIT,
        message=message,
        iterations=iterations,
        residual_norm=residual,
        condition=condition,
    )


def _column_spread(matrix: Floats) -> float:
    """The ratio of the largest column to the smallest that is not 0, from a few rows."""
    sizes = abs(matrix[:: len(matrix) // 16 + 1]).max(axis=0)
    return float(sizes.max() / sizes.min(where=sizes > 0, initial=np.inf))


def _is_sparse(matrix: Any) -> bool:
    return hasattr(matrix, "tocsr")


def _dense(values: Any) -> Floats:
    """The array itself, if the kernels can read it where it lies."""
    is_native = type(values) is np.ndarray and values.dtype == np.float64 and values.flags.aligned
    if is_native and values.itemsize in values.strides and min(values.strides) > 0:
        return values
    return as_floats(values, "A", DataError)


def _vector(values: Any, name: str, size: int, along: str) -> Floats:
    vector = as_floats(values, name, DataError)
    if vector.shape not in ((size,), (size, 1)):
        raise DataError(
            f"{name} must have one value for each {along} of A, {size:,} in all, "
            f"but its shape is {vector.shape}"
        )
    if not np.isfinite(vector).all():
        raise DataError(f"{position(name, ~np.isfinite(vector))} is not finite")
    return vector.ravel()


def _kernel(matrix: Any) -> Callable[..., tuple[Floats, int, int, float, float, float]]:
    if isinstance(matrix, np.ndarray):
        return lambda *rest: _core.mbls_dense(matrix, *rest)
    if _is_sparse(matrix):
        rows = matrix.tocsr()
        return lambda *rest: _core.mbls_sparse(rows.data, rows.indices, rows.indptr, *rest)
    return lambda *rest: _core.mbls_products(matrix.matvec, matrix.rmatvec, *rest)


def _not_finite(matrix: Any) -> DataError:
    if isinstance(matrix, np.ndarray) and not np.isfinite(matrix).all():
        return DataError(f"{position('A', ~np.isfinite(matrix))} is not finite")
    if _is_sparse(matrix) and (bad := ~np.isfinite((entries := matrix.tocoo()).data)).any():
        return DataError(f"A[{entries.row[bad][0]}, {entries.col[bad][0]}] is not finite")
    return DataError("products with A are not finite; check it, or rescale A, b and x0")


def _direct(
    matrix: Any, right: Floats, start: Floats, damp: float, method: str, threads: int
) -> LinearSolution:
    if not isinstance(matrix, np.ndarray) or matrix.shape[1] > MAX_DIRECT_COLUMNS:
        raise DataError(
            f'method="{method}" needs a dense A of at most {MAX_DIRECT_COLUMNS:,} columns; '
            'use method="mbls"'
        )
    if not np.isfinite(largest := max(matrix.max(), -matrix.min())):
        raise _not_finite(matrix)
    # The kernels add up squares, so sizes near the ends of the range are brought in.
    a_unit = largest if largest and not 1e-100 < largest < 1e100 else 1.0
    b_unit = np.abs(right).max() or 1.0
    scaled = matrix if a_unit == 1 else matrix / a_unit
    factor = _core.triangular_factor(scaled, right / b_unit, DIRECT_METHODS.index(method), threads)
    start = start * a_unit / b_unit
    stacked = factor
    if damp:
        stacked = np.vstack([factor, damp / a_unit * np.eye(len(start), len(start) + 1)])
    left, values, directions = singular_triplets(stacked[:, :-1])
    rank = np.count_nonzero(values > sys.float_info.epsilon * max(matrix.shape) * values[0])
    along = (stacked[:, -1] - stacked[:, :-1] @ start) @ left[:, :rank] / values[:rank]
    x = start + along @ directions[:rank]
    return LinearSolution(
        x=x * b_unit / a_unit,
        success=True,
        message=f"solved directly, with rank {rank} of {len(x)}",
        iterations=0,
        residual_norm=float(np.linalg.norm(factor[:, :-1] @ x - factor[:, -1]) * b_unit),
        condition=float(values[0] / values[rank - 1]) if rank else 1.0,
    )
