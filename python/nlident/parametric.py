"""Fits a model with given equations by the trust-region driver."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from nlident._types import Floats
from nlident.compiler.program import Purpose
from nlident.conclusion import conclude, params_by_name
from nlident.errors import DataError, FitWarning, ModelError, attach_result
from nlident.global_search import SEARCHES, SearchedFit, SearchSettings
from nlident.models.budget import Budget
from nlident.models.engine import Engine
from nlident.models.estimation import estimate
from nlident.models.model import Model
from nlident.models.objective import Objective
from nlident.models.setup import Setup
from nlident.monitor import Iteration, Monitor
from nlident.result import Result
from nlident.solvers.gauss_newton import GaussNewton
from nlident.solvers.problem import Outcome, OutOfEvaluationsError
from nlident.solvers.quasi_newton import MOST_FACTORED, QuasiNewton
from nlident.solvers.trust_region import Limits, minimise

CURVATURES = {"gauss-newton": GaussNewton, "quasi-newton": QuasiNewton}
_ITERATIONS = {"gauss-newton": 1_000, "quasi-newton": 5_000}
_MOST_FOR_AUTOMATIC_GAUSS_NEWTON = 200  # unknowns


class Settings(NamedTuple):
    """The options of `fit`."""

    max_iterations: int | None
    max_evals: int | None
    tolerance: float
    threads: int
    callback: Callable[[Iteration], object] | None
    progress: bool | None
    engine: Callable[[Model, Setup, Purpose, int], Engine]
    search: SearchSettings


def fit_parameters(
    model: Model, data: Any, method: str, settings: Settings
) -> tuple[Result, list[FitWarning]]:
    setup = dataclasses.replace(model._setup(data), budget=Budget(settings.max_evals))
    is_searched = method in SEARCHES
    local = _chosen_method("auto" if is_searched else method, setup.unknowns)
    method = method if is_searched else local
    most = _ITERATIONS[local] if settings.max_iterations is None else settings.max_iterations
    purpose: Purpose = "sensitivity" if local == "gauss-newton" else "gradient"
    problem = Objective(setup, settings.engine(model, setup, purpose, settings.threads))
    if not problem._observations:
        raise DataError("there is nothing to fit to: every value of y is missing or has weight 0")

    by_name = functools.partial(params_by_name, problem)
    monitor = Monitor(by_name, settings.callback, settings.progress, keeps_lowest=is_searched)
    diverged = 0

    def descend(start: Floats, iterations: int | None = None) -> Outcome:
        nonlocal diverged
        left = min(most, iterations or most) if is_searched else most - monitor.iterations
        limits = Limits(0 if monitor.stopped else left, settings.tolerance)
        if settings.max_evals:  # it may run out before the first step
            monitor.remember(start, problem.value(start))
        outcome = minimise(CURVATURES[local](problem), start, limits, monitor)
        diverged += outcome.diverged
        return outcome

    def cut_short(best: tuple[Floats, float], reason: str) -> tuple[Result, list[FitWarning]]:
        outcome = Outcome(*best, False, reason, monitor.iterations, diverged)
        return conclude(model, problem, method, outcome, None)

    searched = (
        SearchedFit(problem, method, settings.search, monitor, descend) if is_searched else None
    )
    try:
        with contextlib.closing(monitor):
            outcome, verdict = estimate(problem, searched or descend)
        if monitor.stopped:
            outcome = outcome._replace(success=False, message="stopped by the callback")
        outcome = outcome._replace(iterations=monitor.iterations, diverged=diverged)
        extras = (searched.optima, searched.facts) if searched else ()
        return conclude(model, problem, method, outcome, verdict, *extras)
    except OutOfEvaluationsError:
        if monitor.best is None:
            raise ValueError(f"max_evals={settings.max_evals} is too few to begin with") from None
        return cut_short(monitor.best, f"reached max_evals={settings.max_evals:,}")
    except BaseException as error:
        if monitor.best is not None:
            attach_result(error, cut_short(monitor.best, f"stopped by {type(error).__name__}")[0])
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
