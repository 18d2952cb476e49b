"""Turns an optimiser's outcome into a Result."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from nlident._types import Floats
from nlident.analysis.jumps import check_derivatives
from nlident.analysis.residuals import Residuals, residuals_at
from nlident.analysis.uncertainty import Uncertainty
from nlident.data import inputs_of, intervals_of, regular_interval
from nlident.errors import ConvergenceWarning, FitWarning, IdentifiabilityWarning, counted
from nlident.models.initial_state import InitialState
from nlident.models.model import Model
from nlident.models.objective import Objective
from nlident.models.part import Tuned
from nlident.models.setup import Point
from nlident.models.step_control import Verdict
from nlident.models.weighting import Criterion
from nlident.parameters import Param
from nlident.report import Estimate, OutputFit, Summary
from nlident.result import Optimum, Result, deviance_of, information_criteria
from nlident.solvers.problem import Outcome


class Course(NamedTuple):
    """How a fit went. Without a verdict it was interrupted, and nothing slow is computed."""

    method: str
    criterion: Criterion
    outcome: Outcome
    verdict: Verdict | None
    history: Sequence[float]
    facts: Sequence[str] = ()
    optima: Sequence[Outcome] = ()


def params_by_name(objective: Objective, theta: Floats) -> dict[str, Any]:
    return objective._unknowns.by_name(objective._unknowns.everything(theta))


def conclude(model: Model, objective: Objective, course: Course) -> tuple[Result, list[FitWarning]]:
    outcome, verdict, unknowns = course.outcome, course.verdict, objective._unknowns
    warnings: list[FitWarning] = []
    if not outcome.success:
        warnings.append(ConvergenceWarning(f"the fit has not converged: {outcome.message}"))
    errors, found, fits, deviance = np.zeros(len(unknowns.values)), None, [], math.nan
    errors[unknowns.free] = np.nan
    if verdict is not None:
        residuals = residuals_at(objective, outcome.theta)
        found = Uncertainty(objective, outcome, residuals, course.criterion)
        fits, deviance = _output_fits(objective, residuals), _deviance(objective, course, residuals)
        if found.covariance is not None:
            errors[unknowns.free] = np.sqrt(np.diag(found.covariance))
        warnings += [verdict.warning] if verdict.warning else []
        warnings += (
            _neglected(objective, residuals) if course.criterion.weighting == "relative" else []
        )
        warnings += found.warnings + check_derivatives(
            objective, outcome.theta, errors[unknowns.free]
        )
    if rivals := _rivals(objective, course.optima):
        message = f"the data fit {rivals + 1} distinct optima about equally well; see `optima`"
        warnings.append(IdentifiabilityWarning(message))
    params, undetermined = (
        params_by_name(objective, outcome.theta),
        found.undetermined if found else [],
    )
    rows = _estimates(objective, outcome.theta, errors, set(undetermined))
    result = Result(
        params=params,
        stderr=unknowns.by_name(errors),
        names=objective.names,
        covariance=found.covariance if found else None,
        undetermined=undetermined,
        cost=outcome.cost,
        **information_criteria(deviance, len(outcome.theta), objective._observations),
        success=not any(isinstance(warning, ConvergenceWarning) for warning in warnings),
        message=outcome.message,
        iterations=outcome.iterations,
        warnings=[str(warning) for warning in warnings],
        model=_fitted(model, objective, outcome.theta, params, verdict),
        method=course.method,
        optima=[
            Optimum(cost=o.cost, params=params_by_name(objective, o.theta)) for o in course.optima
        ],
        _summary=Summary(
            rows, fits, _facts(objective, course), "", found.notes if found else [], course.history
        ),
        _estimates=outcome.theta,
        _spread=found.spread if found else None,
    )
    return result, warnings


def _rivals(objective: Objective, optima: Sequence[Outcome]) -> int:
    """How many others are within the 95% likelihood limit of the best."""
    if not optima:
        return 0
    variance = 2 * optima[0].cost / max(objective._observations - len(objective.start), 1)
    limit = optima[0].cost + 1.92 * variance + (1e-7 * objective._signal_norm) ** 2
    return sum(each.cost <= limit for each in optima[1:])


def _neglected(objective: Objective, residuals: Residuals) -> list[FitWarning]:
    """An output that is small beside another's errors has no say in the fit."""
    sums = residuals.sums
    is_poor = (sums.errors > 4 * residuals.measured.squares) & (residuals.measured.squares > 0)
    is_small = objective._census.squares < 0.1 * sums.squares.max()
    names = [objective._setup.output_name(i) for i in np.flatnonzero(is_poor & is_small).tolist()]
    message = (
        f"the fit of {', '.join(names)} is worse than the mean would be, as its weighted values "
        'are too small to count beside the other outputs; try weighting="auto"'
    )
    return [FitWarning(message)] if names else []


def _deviance(objective: Objective, course: Course, residuals: Residuals) -> float:
    sums, outcome = residuals.sums, course.outcome
    squares = max(2 * (outcome.cost - objective._prior_cost(outcome.theta)), 0.0)
    if course.criterion.weighting == "absolute":
        return squares
    pooled = deviance_of(np.array([squares]), sums.counts.sum(keepdims=True))
    return pooled - 2 * float(
        sums.counts @ np.log(objective._tuning.weights or np.ones(len(sums.counts)))
    )


def _fitted(
    model: Model,
    objective: Objective,
    theta: Floats,
    params: dict[str, Any],
    verdict: Verdict | None,
) -> Model:
    old, stepping, first = (
        objective._unknowns.initial,
        model._stepping,
        objective._setup.experiments[0],
    )
    states = Param(objective._point(theta).initial_states, old.lower, old.upper, old.fixed)
    timing = objective._map(_timing, theta) if verdict else [(0.0, first.dt)]
    if verdict is not None and verdict.passed and stepping.order:
        longest, tuning = max(longest for longest, _ in timing), verdict.tuning
        stepping = stepping.after(tuning.substeps, bool(tuning.anchor), longest)
        stepping = stepping._replace(tolerance=2 * verdict.error)
    return model._with(
        params=model.params._updated(params),
        _initial=InitialState(states),
        _stepping=stepping,
        _inputs=inputs_of(first).shape[1],
        _dt=timing[0][1],
        _t0=float(first[:1].t[0]),
    )


def _timing(on: Tuned, point: Point) -> tuple[float, float | None]:
    """The longest sample interval, and that of the first experiment if it is regular."""
    experiments = on.setup.experiments
    longest = max(data.dt or float(intervals_of(data).max()) for data in experiments)
    return longest, regular_interval(experiments[0])


def _estimates(
    objective: Objective, theta: Floats, errors: Floats, undetermined: set[str]
) -> list[Estimate]:
    unknowns = objective._unknowns
    notes = np.full(len(errors), "fixed", dtype=object)
    bounds = np.where(
        theta <= objective.lower,
        "at lower bound",
        np.where(theta >= objective.upper, "at upper bound", ""),
    )
    notes[unknowns.free] = [
        ", ".join(filter(None, (bound, "undetermined" * (name in undetermined))))
        for bound, name in zip(bounds.tolist(), objective.names, strict=True)
    ]
    rows = map(
        Estimate, unknowns.labels, unknowns.everything(theta).tolist(), errors.tolist(), notes
    )
    return [row for i, row in enumerate(rows) if i < unknowns.params._size or row.note != "fixed"]


def _output_fits(objective: Objective, residuals: Residuals) -> list[OutputFit]:
    fits, sums = [], residuals.sums
    for index in np.flatnonzero(sums.counts).tolist():
        squares, variation = float(sums.errors[index]), float(residuals.measured.squares[index])
        explained = 1 - math.sqrt(squares / variation) if variation else math.nan
        fits.append(
            OutputFit(
                objective._setup.output_name(index),
                math.sqrt(squares / sums.counts[index]),
                explained,
            )
        )
    return fits


def _facts(objective: Objective, course: Course) -> list[str]:
    facts, tuning = [counted(objective._observations, "measurement")], objective._tuning
    if len(lengths := objective._source.lengths) > 1:
        facts.append(counted(len(lengths), "experiment"))
    if course.verdict and course.verdict.tuning.anchor and course.verdict.steps < math.inf:
        facts.append(counted(int(course.verdict.steps), "Rosenbrock step"))
    elif objective._setup.stepping.order:
        facts.append(counted(tuning.substeps, "substep"))
    if tuning.loss.scales:
        scales = np.divide(tuning.loss.scales, tuning.weights or 1.0)
        facts.append(
            f"{tuning.loss.kind} loss at {', '.join(f'{scale:.3g}' for scale in scales[:8])}"
        )
    if objective._priors:
        facts.append(counted(len(objective._priors.chosen), "prior"))
    if course.outcome.diverged:
        facts.append(f"{counted(course.outcome.diverged, 'trial step')} diverged")
    return [*facts, *course.facts]
