"""Turns an optimiser's outcome into a Result."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nlident._checks import frozen
from nlident._types import Floats
from nlident.analysis.jumps import check_derivatives
from nlident.analysis.uncertainty import uncertainty
from nlident.errors import ConvergenceWarning, FitWarning, IdentifiabilityWarning, counted
from nlident.models.initial_state import InitialState
from nlident.models.model import Model
from nlident.models.objective import Objective
from nlident.models.setup import Setup
from nlident.models.step_control import Verdict
from nlident.parameters import Param
from nlident.report import Estimate, OutputFit, Summary
from nlident.result import Optimum, Result
from nlident.solvers.problem import Outcome
from nlident.solvers.quasi_newton import MOST_FACTORED


def params_by_name(objective: Objective, theta: Floats) -> dict[str, Any]:
    return _by_name(objective, objective._everything(theta))


def _by_name(objective: Objective, everything: Floats) -> dict[str, Any]:
    parts = objective._setup.params._by_name(everything.copy())
    return {name: part if part.ndim else float(part) for name, part in parts.items()}


def conclude(
    model: Model,
    objective: Objective,
    method: str,
    outcome: Outcome,
    verdict: Verdict | None,
    optima: Sequence[Outcome] = (),
    facts: Sequence[str] = (),
) -> tuple[Result, list[FitWarning]]:
    """Without a verdict the fit was interrupted, and nothing slow is computed."""
    warnings: list[FitWarning] = []
    if not outcome.success:
        warnings.append(ConvergenceWarning(f"the fit has not converged: {outcome.message}"))
    covariance = None
    if verdict is not None:
        warnings += [verdict.warning] if verdict.warning else []
        covariance = _covariance(objective, outcome, warnings)
    errors = np.zeros(len(objective._values))
    errors[objective._free] = np.nan if covariance is None else np.sqrt(np.diag(covariance))
    setup = objective._setup
    if verdict and setup.stepping.order and setup.program.system.switches_on_unknowns:
        warnings += check_derivatives(objective, outcome.theta, errors[objective._free])
    if rivals := _rivals(objective, optima):
        message = f"the data fit {rivals + 1} distinct optima about equally well; see `optima`"
        warnings.append(IdentifiabilityWarning(message))
    params = params_by_name(objective, outcome.theta)
    summary = Summary(
        _estimates(objective, outcome.theta, errors),
        _output_fits(objective._setup, verdict.outputs) if verdict else [],
        [*_facts(objective, outcome), *facts],
        optima=[each.cost for each in optima],
    )
    result = Result(
        params=params,
        stderr=_by_name(objective, errors),
        names=objective.names,
        covariance=covariance,
        cost=outcome.cost,
        success=not any(isinstance(warning, ConvergenceWarning) for warning in warnings),
        message=outcome.message,
        iterations=outcome.iterations,
        warnings=[str(warning) for warning in warnings],
        model=_fitted(model, objective, outcome.theta, params, verdict),
        method=method,
        optima=[
            Optimum(cost=each.cost, params=params_by_name(objective, each.theta)) for each in optima
        ],
        _summary=summary,
    )
    return result, warnings


def _rivals(objective: Objective, optima: Sequence[Outcome]) -> int:
    """How many others are within the 95% likelihood limit of the best."""
    if not optima:
        return 0
    variance = 2 * optima[0].cost / max(objective._observations - len(objective.start), 1)
    limit = optima[0].cost + 1.92 * variance + (1e-7 * objective._signal_norm) ** 2
    return sum(each.cost <= limit for each in optima[1:])


def _covariance(
    objective: Objective, outcome: Outcome, warnings: list[FitWarning]
) -> Floats | None:
    theta = outcome.theta
    if len(theta) > MOST_FACTORED:
        limit = f"{MOST_FACTORED:,} unknowns"
        warnings.append(FitWarning(f"standard errors are not computed for more than {limit}"))
        return None
    factor = objective._factor(theta) if outcome.factor is None else outcome.factor
    if not np.isfinite(np.einsum("ij,ij", factor, factor)):
        warnings.append(FitWarning("there are no standard errors, as the Jacobian is not finite"))
        return None
    # An estimate near 0 from a start at 0 says nothing about the size that is to be expected.
    sizes = np.where(objective.start, np.maximum(abs(objective.start), abs(theta)), 0.0)
    found = uncertainty(factor, outcome.cost, objective._observations, sizes, objective.names)
    warnings += found.warnings
    return frozen(found.covariance)


def _fitted(
    model: Model,
    objective: Objective,
    theta: Floats,
    params: dict[str, Any],
    verdict: Verdict | None,
) -> Model:
    old, stepping = objective._initial, model._stepping
    states = Param(objective._point(theta).initial_states, old.lower, old.upper, old.fixed)
    if verdict is not None and verdict.warning is None:
        stepping = stepping._replace(substeps=verdict.substeps, tolerance=2 * verdict.error)
    return model._with(
        params=model.params._updated(params), _initial=InitialState(states), _stepping=stepping
    )


def _estimates(objective: Objective, theta: Floats, errors: Floats) -> list[Estimate]:
    notes = np.full(len(errors), "fixed", dtype=object)
    notes[objective._free] = ""
    notes[objective._free[theta <= objective.lower]] = "at lower bound"
    notes[objective._free[theta >= objective.upper]] = "at upper bound"
    values = objective._everything(theta).tolist()
    rows = map(Estimate, objective._labels(), values, errors.tolist(), notes)
    return [row for i, row in enumerate(rows) if i < objective._size or row.note != "fixed"]


def _output_fits(setup: Setup, outputs: Floats) -> list[OutputFit]:
    fits = []
    for index in range(setup.outputs):
        known = setup.weights[:, index] > 0
        measured, simulated = setup.measured[:, index][known], outputs[:, index][known]
        if len(measured):
            with np.errstate(over="ignore"):
                rmse, spread = math.sqrt(np.mean((simulated - measured) ** 2)), np.std(measured)
            explained = 1 - rmse / float(spread) if spread else math.nan
            fits.append(OutputFit(setup.output_name(index), rmse, explained))
    return fits


def _facts(objective: Objective, outcome: Outcome) -> list[str]:
    setup = objective._setup
    facts = [counted(objective._observations, "measurement")]
    if len(setup.experiments) > 1:
        facts.append(counted(len(setup.experiments), "experiment"))
    if setup.stepping.order:
        facts.append(counted(objective._substeps, "substep"))
    if outcome.diverged:
        facts.append(f"{counted(outcome.diverged, 'trial step')} diverged")
    return facts
