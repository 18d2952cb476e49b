"""Minimises an objective, refining an ODE's steps until they are fine enough at the solution."""

import math
from collections.abc import Callable

from nlident._types import Floats
from nlident.models import step_control
from nlident.models.objective import Objective
from nlident.models.step_control import Verdict
from nlident.solvers.problem import NotFiniteError, Outcome


def estimate(
    objective: Objective, minimise: Callable[[Floats], Outcome]
) -> tuple[Outcome, Verdict]:
    setup, engine, theta = objective._setup, objective._engine, objective.start
    objective._substeps = step_control.for_start(setup, engine, objective._point(theta))
    while True:
        try:
            outcome = minimise(theta)
        except NotFiniteError:
            raise objective._explain_failure(theta) from None
        theta = outcome.theta
        noise = math.sqrt(2 * outcome.cost / max(objective._observations - len(theta), 1))
        verdict = step_control.for_solution(setup, engine, objective._point(theta), noise)
        if verdict.substeps == objective._substeps:
            return outcome, verdict
        objective._substeps = verdict.substeps
