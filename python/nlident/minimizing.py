"""The entry point `minimize`, and its two methods in the form that SciPy calls."""

import ctypes
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from nlident import _core
from nlident._checks import as_floats, asks_to_stop, c_pointer, one_of, thread_count
from nlident._faces import inner_of
from nlident._types import Floats
from nlident.compiler.program import Program, program_for
from nlident.compiler.system import discrete_system
from nlident.compiler.tracing.trace import trace
from nlident.errors import ConvergenceWarning, ModelError, attach_result, warn
from nlident.solvers.searches import (
    Batch,
    Compiled,
    Foraging,
    OrthogonalSearch,
    check_options,
    options_of,
)

_SEARCHES = {"orthogonal": OrthogonalSearch, "foraging": Foraging}


def minimize(
    f: Any,
    x0: Any = None,
    bounds: Any = None,
    method: str = "auto",
    seed: Any = 0,
    max_evals: int | None = None,
    *,
    mode: str = "plain",
    log_scale: Any = "auto",
    threads: int | None = None,
    callback: Callable[[Any], object] | None = None,
    **options: Any,
) -> Any:
    """Minimise a function without derivatives. Returns SciPy's OptimizeResult.

    Parameters
    ----------
    f : function
        Takes a vector and returns a number; NaN or infinity where it fails. It may be a Numba cfunc
        or ctypes function `double f(int n, double *x)`, with `n` in either place or left out.
    x0 : (n,) array, optional
    bounds : n pairs (lower, upper), or SciPy's Bounds, optional
        None is no limit. No point outside them is evaluated.
    method : {"auto", "orthogonal", "foraging"}
        "auto" is the local orthogonal search if x0 is given, and else the global foraging.
    seed : int, NumPy generator or None
    max_evals : int, optional
        Never exceeded.
    mode : {"plain", "batched", "traced"}
        "batched" passes f a matrix with a point in each row, for a vector of values. "traced"
        compiles f as a model function is.
    log_scale : "auto", bool, or a bool for each variable
        "auto" is for positive bounds that span two decades or more.
    threads : int, optional
        For a traced f, or a C function that is thread-safe. By default 1. It changes no result.
    callback : function, optional
        Is given the result so far after each batch. If it returns True, the search stops.
    **options
        Those of `OrthogonalSearch` or `Foraging`.

    Examples
    --------
    >>> found = minimize(lambda x: np.sum(x**2 - np.cos(9 * x)), bounds=[(-3, 4)] * 2)
    >>> round(found.fun, 6)
    -2.0
    """
    if one_of(method, "method", ("auto", *_SEARCHES)) == "auto":
        method = "foraging" if x0 is None else "orthogonal"
    check_options(options, options_of(_SEARCHES[method]))
    search = _SEARCHES[method](
        x0=x0, bounds=bounds, seed=seed, max_evals=max_evals, log_scale=log_scale, **options
    )
    function = batch_function(
        f, mode, len(inner_of(search).space.lower), thread_count(1 if threads is None else threads)
    )
    try:
        inner_of(search).run(
            function, (lambda: asks_to_stop(callback, search.result())) if callback else None
        )
    except BaseException as error:
        attach_result(error, search.result())
        raise
    result = search.result()
    if not result.success:
        warn(ConvergenceWarning(f"the search has not converged: {result.message}"))
    return result


def batch_function(f: Any, mode: str, size: int, threads: int) -> Batch:
    one_of(mode, "mode", ("plain", "batched", "traced"))
    if (pointer := c_pointer(f)) is not None:
        address = ctypes.cast(pointer, ctypes.c_void_p).value
        if not address:
            raise ValueError("f is a null pointer")
        return Compiled(_core.c_function(address, _c_form(pointer), size, threads), f)
    if not callable(f):
        raise TypeError(f"f must be a function, not {type(f).__name__}")
    if mode == "traced":
        graph, roots = trace(f, lambda recording: (recording.vector("p", size),), "f(x)")
        if len(roots) != 1:
            raise ModelError(f"f must return one number, not {len(roots)}")
        program = program_for(discrete_system(None, (graph, roots), size), _core.vector_width())
        assert isinstance(program, Program)
        code = program.struct("value", side_by_side=True)
        return Compiled(_core.model_value(code.address, threads), code)
    return f if mode == "batched" else lambda points: [_one_number(f(x)) for x in points]


def _one_number(value: Any) -> float:
    if isinstance(value, float):
        return value
    if value is None or (array := as_floats(value, "f's value", ValueError)).size != 1:
        raise ValueError(f"f must return one number, not {value!r:.60}")
    return float(array.item())


def _c_form(pointer: Any) -> str:
    kinds = {ctypes.c_int: "n", ctypes.POINTER(ctypes.c_double): "x"}
    form = "".join(kinds.get(kind, "?") for kind in pointer.argtypes or ())
    if pointer.restype is not ctypes.c_double or form not in ("nx", "xn", "x"):
        raise TypeError(
            "a C function must be declared as double f(int n, double *x); for Numba, "
            "as float64(intc, CPointer(float64))"
        )
    return form


def orthogonal(fun: Any, x0: Any, **given: Any) -> Any:
    """For `scipy.optimize.minimize(..., method=nl.orthogonal)`, with `minimize`'s options."""
    return _from_scipy("orthogonal", fun, x0, **given)


def foraging(fun: Any, x0: Any, **given: Any) -> Any:
    """For `scipy.optimize.minimize(..., method=nl.foraging)`, with `minimize`'s options."""
    return _from_scipy("foraging", fun, x0, **given)


def _from_scipy(
    method: str,
    fun: Any,
    x0: Floats,
    args: tuple[Any, ...] = (),
    constraints: Any = (),
    callback: Any = None,
    **options: Any,
) -> Any:
    if constraints:
        raise ValueError(f"{method} search takes bounds, but no other constraints")
    for unused in ("jac", "hess", "hessp", "disp"):
        options.pop(unused, None)
    for theirs, ours in (("tol", "tolerance"), ("maxfev", "max_evals")):
        if theirs in options:
            options[ours] = options.pop(theirs)

    def observe(result: Any) -> bool:
        try:
            if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
                callback(intermediate_result=result)
            else:
                callback(np.array(result.x))
        except StopIteration:
            return True
        return False

    f = (lambda x: fun(x, *args)) if args else fun
    return minimize(f, x0, method=method, callback=callback and observe, **options)
