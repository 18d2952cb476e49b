"""Notices when a model's derivatives miss something, because it jumps."""

import numpy as np

from nlident._types import Floats
from nlident.errors import ConvergenceWarning
from nlident.models.objective import Objective

_MOST_CHECKED = 40  # unknowns
_LARGEST_JACOBIAN = 50_000_000
_MISMATCH = 0.2


def check_derivatives(
    objective: Objective, theta: Floats, errors: Floats
) -> list[ConvergenceWarning]:
    """Compares the Jacobian with differences over about a standard error.

    Where a state or parameter decides when an ODE switches, the derivatives of the steps leave out
    how the switch moves.
    """
    if len(theta) > _MOST_CHECKED or objective._observations * len(theta) > _LARGEST_JACOBIAN:
        return []
    sizes = np.where(theta, abs(theta), errors)
    steps = np.clip(errors, 1e-3 * sizes, 0.1 * sizes)
    jacobian, wrong = objective.jacobian(theta), []
    for index in np.flatnonzero(np.isfinite(steps) & (steps > 0)):
        step = steps[index] * (np.arange(len(theta)) == index)
        high, low = (
            np.minimum(theta + step, objective.upper),
            np.maximum(theta - step, objective.lower),
        )
        with np.errstate(all="ignore"):
            slope = (objective.residuals(high) - objective.residuals(low)) / (high - low)[index]
            if np.linalg.norm(slope - jacobian[:, index]) > _MISMATCH * np.linalg.norm(slope) > 0:
                wrong.append(objective.names[index])
    message = (
        f"the model jumps at a switch that depends on {', '.join(wrong)}, which derivatives do not "
        "see, so the estimates and their errors are not reliable. Write the switch as a steep "
        "function, such as (1 + np.tanh((x - limit) / width)) / 2"
    )
    return [ConvergenceWarning(message)] if wrong else []
