"""The entry points `fit` and `objective`."""

import contextlib
import numbers
from collections.abc import Callable, Sequence
from typing import Any

from nlident._checks import one_of, whole_number
from nlident._types import Floats
from nlident.conclusion import conclude, params_by_name
from nlident.data import Data
from nlident.errors import DataError, ModelError, warn
from nlident.models.engine import CompiledEngine
from nlident.models.estimation import estimate
from nlident.models.model import Model, checked_model
from nlident.models.objective import Objective
from nlident.monitor import Iteration, Monitor
from nlident.reference._engine import ReferenceEngine
from nlident.result import Result
from nlident.solvers.gauss_newton import GaussNewton
from nlident.solvers.problem import Outcome
from nlident.solvers.quasi_newton import MOST_FACTORED, QuasiNewton
from nlident.solvers.trust_region import Limits, minimise

_CURVATURES = {"gauss-newton": GaussNewton, "quasi-newton": QuasiNewton}
_ITERATIONS = {"gauss-newton": 1_000, "quasi-newton": 5_000}
_MOST_FOR_AUTOMATIC_GAUSS_NEWTON = 200  # unknowns


def objective(
    model: Model, data: Data | Sequence[Data], *, threads: int | None = None
) -> Objective:
    """The cost of a model on data, with its derivatives, for use with other optimisers.

    An ODE's substeps are chosen at the start and then held, so that the cost is smooth.
    """
    setup = checked_model(model)._setup(data)
    return Objective(setup, CompiledEngine(setup, "gradient", threads))._with_accurate_steps()


def fit(
    model: Model,
    data: Data | Sequence[Data],
    method: str = "auto",
    *,
    max_iterations: int | None = None,
    tolerance: float = 1e-8,
    threads: int | None = None,
    callback: Callable[[Iteration], object] | None = None,
    progress: bool | None = None,
    backend: str = "compiled",
) -> Result:
    """Estimate a model's free parameters and initial states by least squares.

    Parameters
    ----------
    model : StaticModel, DiscreteModel or ODEModel
    data : Data, or a list of them
    method : {"auto", "gauss-newton", "quasi-newton"}
        "auto" is Gauss-Newton for up to 200 unknowns.
    max_iterations : int, optional
        By default 1,000 for Gauss-Newton and 5,000 for quasi-Newton.
    tolerance : float
        The fit has converged when a full step could remove no more than this fraction of the
        residuals' norm.
    threads : int, optional
        By default, all that the process may use. It does not change the result.
    callback : function, optional
        Called after each trial step with an object that has `iteration`, `cost` and `params`.
        If it returns True, the fit stops.
    progress : bool, optional
        By default, a fit shows its progress after two seconds, in a terminal or notebook.
    backend : {"compiled", "reference"}
        "reference" runs the same driver on `nlident.reference`, slowly, as a check.

    Notes
    -----
    An exception that stops a fit after its first step, such as KeyboardInterrupt, carries the
    best point so far: a `Result` in its attribute `partial_result`.

    Examples
    --------
    >>> import numpy as np, nlident as nl
    >>> decay = nl.ODEModel(lambda x, u, p, t: -p.k * x, {"k": 1.0}, x0=[nl.Param(1.0)])
    >>> result = nl.fit(decay, nl.Data(y=3 * np.exp(-0.25 * np.arange(20)), dt=1))
    >>> round(result.params["k"], 6), result.model.x0.round(6)
    (0.25, array([3.]))
    """
    one_of(method, "method", ("auto", *_CURVATURES))
    one_of(backend, "backend", ("compiled", "reference"))
    if not (isinstance(tolerance, numbers.Real) and 0 <= tolerance < 1):
        raise ValueError(f"tolerance must be at least 0 and below 1, not {tolerance!r}")
    setup = checked_model(model)._setup(data)
    method = _chosen_method(method, setup.unknowns)
    if max_iterations is None:
        max_iterations = _ITERATIONS[method]
    max_iterations = whole_number(max_iterations, "max_iterations", 0)
    if backend == "reference":
        problem = Objective(setup, ReferenceEngine(model, setup))
    else:
        purpose: Any = "sensitivity" if method == "gauss-newton" else "gradient"
        problem = Objective(setup, CompiledEngine(setup, purpose, threads))
    if not problem._observations:
        raise DataError("there is nothing to fit to: every value of y is missing or has weight 0")

    monitor = Monitor(lambda theta: params_by_name(problem, theta), callback, progress)
    diverged = 0

    def run(start: Floats) -> Outcome:
        nonlocal diverged
        limits = Limits(0 if monitor.stopped else max_iterations - monitor.iterations, tolerance)
        outcome = minimise(_CURVATURES[method](problem), start, limits, monitor)
        diverged += outcome.diverged
        return outcome._replace(iterations=monitor.iterations, diverged=diverged)

    try:
        with contextlib.closing(monitor):
            outcome, verdict = estimate(problem, run)
        result, warnings = conclude(model, problem, method, outcome, verdict)
    except BaseException as error:
        if monitor.best is not None:
            stopped = f"stopped by {type(error).__name__}"
            outcome = Outcome(*monitor.best, False, stopped, monitor.iterations, diverged)
            _attach(error, conclude(model, problem, method, outcome, None)[0])
        raise
    for warning in warnings:
        warn(warning)
    return result


def _chosen_method(method: str, unknowns: int) -> str:
    if not unknowns:
        raise ModelError("there is nothing to estimate: every parameter and initial state is fixed")
    if method == "auto":
        return "gauss-newton" if unknowns <= _MOST_FOR_AUTOMATIC_GAUSS_NEWTON else "quasi-newton"
    if method == "gauss-newton" and unknowns > MOST_FACTORED:
        raise ModelError(
            f"Gauss-Newton takes up to {MOST_FACTORED:,} unknowns, not {unknowns:,}; "
            'use method="quasi-newton"'
        )
    return method


def _attach(error: BaseException, result: Result) -> None:
    with contextlib.suppress(AttributeError):  # an exception may be frozen; it arrives as it is
        error.partial_result = result  # type: ignore[attr-defined]
