"""Tells distinct optima from the same one found twice."""

import numpy as np

from nlident.objectives.objective import Objective
from nlident.solvers.curvature import column_norms
from nlident.solvers.problem import Outcome


def distinct(problem: Objective, outcomes: list[Outcome]) -> list[Outcome]:
    """Best first. Two are the same if the way between them is lost in the noise."""
    kept: list[Outcome] = []
    for outcome in sorted(outcomes, key=lambda each: each.cost):
        if not any(_is_same(problem, other, outcome) for other in kept):
            kept.append(outcome)
    return kept


def _is_same(problem: Objective, better: Outcome, other: Outcome) -> bool:
    noise, rounding = problem.variance(better.cost), 1e-7 * problem.signal_norm(better.theta)
    allowed = max(noise * (len(better.theta) + 4), rounding**2)
    if other.cost - better.cost > allowed:
        return False
    factor = problem.factor(better.theta) if better.factor is None else better.factor
    if not np.isfinite(column_norms(factor)).all():
        return False
    is_level = other.cost - better.cost <= 1e-9 * problem.squares(better.cost) / 2
    if is_level and not column_norms(factor).all():
        return True  # a plateau
    # The midpoint settles it where the optima lie along a curved valley.
    change = factor[:, :-1] @ (other.theta - better.theta)
    if change @ change <= allowed:
        return True
    return problem.value((better.theta + other.theta) / 2) - better.cost <= allowed
