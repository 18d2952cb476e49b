"""Notices when a model's derivatives miss something, because it jumps."""

import numpy as np

from nlident._types import Floats
from nlident.errors import ConvergenceWarning
from nlident.evaluation import tasks
from nlident.evaluation.engine import Columns
from nlident.evaluation.part import Tuned
from nlident.evaluation.setup import Point
from nlident.objectives.objective import Objective

_MISMATCH = 0.2


def check_derivatives(
    objective: Objective, theta: Floats, errors: Floats
) -> list[ConvergenceWarning]:
    """Compares the Jacobian with differences over about a standard error.

    Where a state or parameter decides when an ODE switches, the derivatives of equal steps leave
    out how the switch moves.
    """
    system = objective.setup.system
    if not (system and system.ode and system.ode.switches_on_unknowns) or system.is_integrated:
        return []
    sizes = np.where(objective.logarithmic, 1.0, np.where(theta, abs(theta), errors))
    steps = np.clip(errors, 1e-3 * sizes, 0.1 * sizes)
    wrong = []
    for index in np.flatnonzero(np.isfinite(steps) & (steps > 0)):
        step = steps[index] * (np.arange(len(theta)) == index)
        high, low = (
            np.minimum(theta + step, objective.upper),
            np.maximum(theta - step, objective.lower),
        )
        parts = objective.map(_mismatch, theta, *map(objective.point, (low, high)))
        missed, whole = np.sum(parts, axis=0)
        if missed > _MISMATCH**2 * whole > 0:
            wrong.append(objective.names[index])
    message = (
        f"the model jumps at a switch that depends on {', '.join(wrong)}, which derivatives do not "
        "see, so the estimates and their errors are not reliable. Leave out substeps, and the "
        "switch is stepped to"
    )
    return [ConvergenceWarning(message)] if wrong else []


def _mismatch(on: Tuned, point: Point, low: Point, high: Point) -> tuple[float, float]:
    """The squares of what the Jacobian misses of the residuals' change, and of that change."""
    low, high = tasks.own_point(on, point, low), tasks.own_point(on, point, high)
    states, parameters = high.initial_states - low.initial_states, high.parameters - low.parameters
    columns = Columns(
        np.flatnonzero(states.any(axis=0)).tolist(), np.flatnonzero(parameters).tolist()
    )
    if not (columns.states or columns.parameters):
        return 0.0, 0.0
    widths = states.sum(axis=1) + parameters.sum()  # only one unknown differs
    slopes = tasks.jacobian(on, point, columns)[1][:, 0].reshape(on.setup.samples, -1)
    with np.errstate(all="ignore"):
        factors = on.setup.slopes(on.outputs(point))
        change = np.where(factors, factors * (on.outputs(high) - on.outputs(low)), 0.0)
        missed = change - slopes * np.repeat(widths, on.setup.lengths)[:, None]
        return float(np.sum(missed**2)), float(np.sum(change**2))
