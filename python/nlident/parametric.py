"""Fits a model with given equations by the trust-region driver."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

from nlident._types import Floats
from nlident.compiler.program import Purpose
from nlident.conclusion import conclude, params_by_name
from nlident.errors import DataError, FitWarning, ModelError
from nlident.models.engine import Engine
from nlident.models.estimation import estimate
from nlident.models.model import Model
from nlident.models.objective import Objective
from nlident.models.setup import Setup
from nlident.monitor import Iteration, Monitor
from nlident.result import Result
from nlident.solvers.gauss_newton import GaussNewton
from nlident.solvers.problem import Outcome
from nlident.solvers.quasi_newton import MOST_FACTORED, QuasiNewton
from nlident.solvers.trust_region import Limits, minimise

CURVATURES = {"gauss-newton": GaussNewton, "quasi-newton": QuasiNewton}
_ITERATIONS = {"gauss-newton": 1_000, "quasi-newton": 5_000}
_MOST_FOR_AUTOMATIC_GAUSS_NEWTON = 200  # unknowns


class Settings(NamedTuple):
    """The options of `fit`."""

    max_iterations: int | None
    tolerance: float
    threads: int
    callback: Callable[[Iteration], object] | None
    progress: bool | None
    engine: Callable[[Model, Setup, Purpose, int], Engine]


def fit_parameters(
    model: Model, data: Any, method: str, settings: Settings
) -> tuple[Result, list[FitWarning]]:
    setup = model._setup(data)
    method = _chosen_method(method, setup.unknowns)
    most = _ITERATIONS[method] if settings.max_iterations is None else settings.max_iterations
    purpose: Purpose = "sensitivity" if method == "gauss-newton" else "gradient"
    problem = Objective(setup, settings.engine(model, setup, purpose, settings.threads))
    if not problem._observations:
        raise DataError("there is nothing to fit to: every value of y is missing or has weight 0")

    monitor = Monitor(
        lambda theta: params_by_name(problem, theta), settings.callback, settings.progress
    )
    diverged = 0

    def run(start: Floats) -> Outcome:
        nonlocal diverged
        limits = Limits(0 if monitor.stopped else most - monitor.iterations, settings.tolerance)
        outcome = minimise(CURVATURES[method](problem), start, limits, monitor)
        diverged += outcome.diverged
        return outcome._replace(iterations=monitor.iterations, diverged=diverged)

    try:
        with contextlib.closing(monitor):
            outcome, verdict = estimate(problem, run)
        return conclude(model, problem, method, outcome, verdict)
    except BaseException as error:
        if monitor.best is not None:
            stopped = f"stopped by {type(error).__name__}"
            outcome = Outcome(*monitor.best, False, stopped, monitor.iterations, diverged)
            _attach(error, conclude(model, problem, method, outcome, None)[0])
        raise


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
