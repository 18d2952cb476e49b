"""Minimises an objective, again and again until its steps and weights suit the solution."""

import math
from collections.abc import Callable

import numpy as np

from nlident._types import Floats
from nlident.evaluation import step_control
from nlident.evaluation.step_control import Verdict
from nlident.objectives.criteria.least_squares import Criterion
from nlident.objectives.objective import Objective
from nlident.solvers.curvature import column_norms
from nlident.solvers.problem import NotFiniteError, Outcome

_MOST_ROUNDS = 100
_CHAOTIC = 1e10  # the relative change of the outputs over that of an unknown


def estimate(
    objective: Objective, minimise: Callable[[Floats], Outcome], criterion: Criterion
) -> tuple[Outcome, Verdict]:
    source, theta = objective.source, objective.start
    objective.tuning = step_control.for_start(source, objective.tuning, objective.point(theta))
    objective.tuning = criterion.first_tuning(objective, theta)
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        try:
            outcome = minimise(theta)
        except NotFiniteError:
            raise objective.explain_failure(theta) from None
        theta, used = outcome.theta, objective.tuning
        noise = math.sqrt(objective.variance(outcome.cost))
        verdict = step_control.for_solution(source, used, objective.point(theta), noise)
        revised = criterion.revised_tuning(objective, theta).with_steps_of(verdict.tuning)
        if revised == used and outcome.is_sharp and _sensitivity(objective, outcome) > _CHAOTIC:
            message = "the simulation is too sensitive to its unknowns to fit; try shooting=True"
            return outcome._replace(success=False, message=message), verdict
        if revised == used:
            return outcome, verdict
        objective.tuning = revised if rounds_left else used
    message = f"the weights or steps were still changing after {_MOST_ROUNDS} fits"
    return outcome._replace(success=False, message=message), verdict._replace(tuning=used)


def _sensitivity(objective: Objective, outcome: Outcome) -> float:
    if outcome.factor is None or not objective.setup.initial.size:
        return 0.0
    theta, residual_norm = outcome.theta, math.sqrt(objective.squares(outcome.cost))
    size = max(objective.signal_norm(theta), residual_norm, 1e-300)
    sizes = np.where(objective.logarithmic, 1.0, abs(theta))
    return float(np.max(column_norms(outcome.factor) * sizes)) / size
