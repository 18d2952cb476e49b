"""Objective compensation as printed: a fixed-point iteration with one of three rules.

With d the subproblems' step, A their Hessians and H = J'J, the coordinator moves along d, A d or
H A^-1 d.
"""

import itertools
import math

import numpy as np

from nlident._types import Floats
from nlident.solvers.gauss_newton import MOST_FACTORED, GaussNewton
from nlident.solvers.problem import Decomposition, LeastSquares, NotFiniteError, Outcome
from nlident.solvers.trust_region import Limits, Observer, minimise

_SUBPROBLEM_ITERATIONS = 50
_PATIENCE = 50  # iterations in which neither the cost nor the step reaches a new low


def coordinate(
    problem: LeastSquares,
    split: Decomposition,
    rule: int,
    relaxation: float | None,
    start: Floats,
    limits: Limits,
    observer: Observer,
) -> Outcome:
    layout, theta, none = split.layout, start, np.empty((0, len(start)))
    best, lowest, shortest, last_progress = start, math.inf, math.inf, 0
    for iteration in itertools.count():
        cost = problem.value(theta)
        found = split.products(theta, none, with_grams=True)
        is_finite = cost < math.inf and all(np.isfinite(each).all() for each in found)
        if not (is_finite or iteration):
            raise NotFiniteError
        if (
            not is_finite
            or cost - lowest > 1e6 * problem.squares(lowest)
            or iteration > last_progress + _PATIENCE
        ):
            verb = "stalled" if cost - lowest <= 1e-6 * problem.squares(lowest) else "diverged"
            message = f"rule {rule} {verb}; leave out `rule` for the default, which is safeguarded"
            return Outcome(best, lowest, False, message, iteration, 0)
        free = np.where(found.gradient > 0, theta > problem.lower, theta < problem.upper)
        gain = math.sqrt(
            abs(found.gradient @ layout.times(layout.inverse(found.grams, free), found.gradient))
        )
        if cost < lowest:
            best, lowest, last_progress = theta, cost, iteration
        rounding = (1e-14 + problem.precision) * problem.signal_norm(theta)
        if gain <= max(limits.tolerance * math.sqrt(problem.squares(cost)), rounding):
            return _confirmed(problem, theta, cost, gain, iteration)
        if iteration >= limits.iterations:
            message = (
                f"rule {rule} reached the iteration limit; leave out `rule` for the faster default"
            )
            return Outcome(best, lowest, False, message, iteration, 0)
        with np.errstate(all="ignore"):
            step, hessians = split.subproblems(theta, found, False, _SUBPROBLEM_ITERATIONS)
            move = _move(split, theta, step, hessians, found.gradient, rule, relaxation)
        if (length := float(np.linalg.norm(step))) < shortest:
            shortest, last_progress = length, iteration
        theta = np.clip(theta + move, problem.lower, problem.upper)
        if observer(best, lowest):
            break
    return Outcome(best, lowest, False, "stopped by the callback", iteration + 1, 0)


def _move(
    split: Decomposition,
    theta: Floats,
    step: Floats,
    hessians: Floats,
    gradient: Floats,
    rule: int,
    relaxation: float | None,
) -> Floats:
    """Without a relaxation, rules 2 and 3 go as far as is best for the linearised problem."""
    layout = split.layout

    def curved(direction: Floats) -> Floats:
        return split.products(theta, direction[None], with_grams=False).images[0]

    if rule == 1:
        return (relaxation or 1.0) * step
    if rule == 2:
        direction = layout.times(hessians, step)
        return direction * (relaxation or -(gradient @ direction) / (direction @ curved(direction)))
    inverse = layout.inverse(hessians)
    direction = curved(layout.times(inverse, step))
    if relaxation:
        return relaxation * direction
    change = layout.times(inverse, curved(direction))
    return direction * (step @ change) / (change @ change)


def _confirmed(
    problem: LeastSquares, theta: Floats, cost: float, gain: float, iterations: int
) -> Outcome:
    """Each block may be at its own minimum far up a valley, which only the whole factor shows."""
    residual_norm = math.sqrt(problem.squares(cost))
    message = f"converged: relative offset {gain / (residual_norm or 1):.1e} within the blocks"
    if len(theta) > MOST_FACTORED:
        return Outcome(theta, cost, True, message, iterations, 0)
    check = minimise(GaussNewton(problem), theta, Limits(0, 1e-4))
    if not check.success and residual_norm > 1e-10 * problem.signal_norm(theta):
        message = "the blocks have settled short of the optimum; leave out `rule` for the default"
        return Outcome(theta, cost, False, message, iterations, 0)
    return Outcome(theta, cost, True, message, iterations, 0, check.factor)
