"""Turns an optimiser's outcome into a Result."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nlident._faces import face_like, inner_of
from nlident._types import Floats
from nlident.analysis.free_runs import OutputFit
from nlident.analysis.jumps import check_derivatives
from nlident.analysis.profile import Refit
from nlident.analysis.residuals import Residuals, residuals_at
from nlident.analysis.uncertainty import Uncertainty
from nlident.errors import (
    ConvergenceWarning,
    FitWarning,
    IdentifiabilityWarning,
    IntegrationWarning,
    counted,
)
from nlident.evaluation.definition import Definition
from nlident.evaluation.initial_state import InitialState
from nlident.evaluation.part import Tuned
from nlident.evaluation.setup import Point
from nlident.evaluation.step_control import Verdict
from nlident.experiments import Experiment, intervals_of, regular_interval
from nlident.models.model import Model
from nlident.objectives.criteria.least_squares import Criterion
from nlident.objectives.objective import Objective
from nlident.parameters import moved, rearranged
from nlident.result import Result
from nlident.result.report import Estimate, Summary
from nlident.result.result import Concluded, Findings, Optimum, information_criteria
from nlident.solvers.problem import Outcome


class Account(NamedTuple):
    """How a fit went. Without a verdict it was interrupted, and nothing slow is computed."""

    method: str
    criterion: Criterion
    outcome: Outcome
    verdict: Verdict | None
    history: Sequence[float]
    facts: Sequence[str] = ()
    optima: Sequence[Outcome] = ()
    notes: Sequence[str] = ()
    bad_start: str = ""
    could_filter: bool = False  # whether focus="prediction" is an option that was not taken


class Kept(NamedTuple):
    """For a result's plots and profiles; see `Findings`."""

    experiments: list[Experiment] | None = None
    outputs: list[Floats] | None = None
    refit: Refit | None = None


def conclude(
    model: Model[Definition], objective: Objective, account: Account, kept: Kept
) -> Concluded:
    outcome, verdict, unknowns = account.outcome, account.verdict, objective.unknowns
    experiments = [each.without_further_inputs() for each in objective.setup.experiments]
    is_filtered = objective.setup.experiments[0].fed_back
    setup = replace(objective.setup, experiments=experiments) if is_filtered else objective.setup
    warnings: list[FitWarning] = []
    errors, found, fits, deviance = np.zeros(len(unknowns.values)), None, [], math.nan
    errors[unknowns.free] = log_likelihood = math.nan
    if verdict is not None:
        residuals = residuals_at(objective, outcome.theta)
        # The residuals of coarse steps have a pattern in any case.
        could_filter, levels = account.could_filter and not verdict.warning, inner_of(model).levels
        found = Uncertainty(objective, outcome, residuals, account.criterion, could_filter, levels)
        fits, deviance = (
            _output_fits(objective, residuals),
            account.criterion.deviance(objective, outcome),
        )
        log_likelihood = account.criterion.log_likelihood(objective, outcome)
        if found.covariance is not None:
            errors[unknowns.free] = np.sqrt(np.diag(found.covariance))
        warnings += [verdict.warning] if verdict.warning else []
        warnings += (
            _neglected(objective, residuals) if account.criterion.weighting == "relative" else []
        )
        warnings += found.warnings + check_derivatives(
            objective, outcome.theta, errors[unknowns.free] / unknowns.slopes(outcome.theta)
        )
    if rivals := _rivals(objective, account.optima):
        message = f"the data fit {rivals + 1} distinct optima about equally well; see `optima`"
        warnings.append(IdentifiabilityWarning(message))
    if account.bad_start:  # what else is said of such a fit would blame the data
        warnings = [w for w in warnings if isinstance(w, ConvergenceWarning | IntegrationWarning)]
    failure = _failure(account, found.disturbance if found else "")
    warnings = inner_of(model).doubts(setup) + failure + warnings
    params, undetermined = (
        objective.params_at(outcome.theta),
        found.undetermined if found else [],
    )
    rows = _estimates(objective, outcome.theta, errors, set(undetermined))
    aic, bic = information_criteria(deviance, len(outcome.theta), objective.observations)
    notes = [*account.notes, *(found.notes if found and not account.bad_start else [])]
    summary = Summary(rows, fits, _facts(objective, account), "", notes, account.history)
    if verdict and objective.setup.stepping.automatic:
        summary = summary._replace(cost_digits=verdict.digits_of(outcome.cost))
    result = Result(
        params=params,
        stderr=unknowns.by_name(errors),
        names=objective.names,
        covariance=found.covariance if found else None,
        undetermined=undetermined,
        cost=outcome.cost,
        aic=aic,
        bic=bic,
        success=not any(isinstance(warning, ConvergenceWarning) for warning in warnings),
        message=outcome.message,
        iterations=outcome.iterations,
        warnings=[str(warning) for warning in warnings],
        model=face_like(
            model, _fitted(inner_of(model), objective, experiments, outcome.theta, verdict)
        ),
        method=account.method,
        optima=[Optimum(cost=o.cost, params=objective.params_at(o.theta)) for o in account.optima],
        log_likelihood=log_likelihood,
        _inner=Findings(
            summary=summary,
            estimates=unknowns.natural(outcome.theta),
            logarithmic=unknowns.logarithmic,
            likelihood=objective.setup.likelihood,
            spread=found.spread if found else None,
            **kept._asdict(),
        ),
    )
    return result, warnings


def _failure(account: Account, disturbance: str) -> list[FitWarning]:
    """One warning for all that may share a cause."""
    outcome = account.outcome
    causes = [f"the fit has not converged: {outcome.message}"] * (not outcome.success)
    if causes := causes + [account.bad_start] * bool(account.bad_start):
        return [ConvergenceWarning("; and ".join(filter(None, [*causes, disturbance])))]
    return [FitWarning(disturbance)] if disturbance else []


def _rivals(objective: Objective, optima: Sequence[Outcome]) -> int:
    """How many others are within the 95% likelihood limit of the best."""
    if not optima:
        return 0
    theta, cost = optima[0][:2]
    limit = cost + 1.92 * objective.variance(cost) + (1e-7 * objective.signal_norm(theta)) ** 2
    return sum(each.cost <= limit for each in optima[1:])


def _neglected(objective: Objective, residuals: Residuals) -> list[FitWarning]:
    """An output that is small beside another's errors has no say in the fit."""
    sums = residuals.sums
    is_poor = (sums.errors > 4 * residuals.measured.squares) & (residuals.measured.squares > 0)
    is_small = objective.totals.squares < 0.1 * sums.squares.max()
    names = [objective.setup.output_name(i) for i in np.flatnonzero(is_poor & is_small).tolist()]
    message = (
        f"the fit of {', '.join(names)} is worse than the mean would be, as its weighted values "
        'are too small to count beside the other outputs; try weighting="auto"'
    )
    return [FitWarning(message)] if names else []


def _fitted(
    model: Definition,
    objective: Objective,
    experiments: list[Experiment],
    theta: Floats,
    verdict: Verdict | None,
) -> Definition:
    old, stepping, first = (
        objective.unknowns.initial,
        model.stepping,
        experiments[0],
    )
    rows = moved(old, objective.point(theta).initial_states)
    # A filter's covariance follows the states, and so do the parameters with `each`.
    is_whole = rows.value.shape[1] == model.initial.size
    states = rows if is_whole else rearranged(rows, lambda own: own[:, : model.initial.size])
    timing = objective.map(_timing, theta) if verdict else [(0.0, first.dt)]
    if verdict is not None and verdict.passed and stepping.order:
        longest, tuning = max(longest for longest, _ in timing), verdict.tuning
        stepping = stepping.after(tuning.substeps, longest)
        stepping = stepping._replace(tolerance=2 * verdict.error)
    return replace(
        model.fitted_to(first),
        params=objective.unknowns.params_at(theta),
        initial=InitialState(states),
        stepping=stepping,
        dt=timing[0][1],
        labels=model.labels.updated(experiments),
    )


def _timing(on: Tuned, point: Point) -> tuple[float, float | None]:
    """The longest sample interval, and that of the first experiment if it is regular."""
    experiments = on.setup.experiments
    longest = max(data.dt or float(intervals_of(data).max()) for data in experiments)
    return longest, regular_interval(experiments[0])


def _estimates(
    objective: Objective, theta: Floats, errors: Floats, undetermined: set[str]
) -> list[Estimate]:
    unknowns = objective.unknowns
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
    values, labels = unknowns.everything(theta), unknowns.labels
    return [
        Estimate(labels[i], float(values[i]), float(errors[i]), notes[i]) for i in unknowns.shown
    ]


def _output_fits(objective: Objective, residuals: Residuals) -> list[OutputFit]:
    fits, sums = [], residuals.sums
    for index in np.flatnonzero(sums.counts).tolist():
        squares, variation = float(sums.errors[index]), float(residuals.measured.squares[index])
        explained = 1 - math.sqrt(squares / variation) if variation else math.nan
        fits.append(
            OutputFit(
                objective.setup.output_name(index),
                math.sqrt(squares / sums.counts[index]),
                explained,
            )
        )
    return fits


def _facts(objective: Objective, account: Account) -> list[str]:
    facts, tuning = [counted(objective.observations, "measurement")], objective.tuning
    if len(lengths := objective.source.lengths) > 1:
        facts.append(counted(len(lengths), "experiment"))
    if objective.setup.stepping.order:
        facts += (account.verdict or Verdict(tuning)).facts
    facts += account.criterion.facts(objective)
    if account.outcome.diverged:
        facts.append(f"{counted(account.outcome.diverged, 'trial step')} diverged")
    return [*facts, *account.facts]
