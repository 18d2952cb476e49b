"""Profile likelihood: the lowest cost with one unknown held at each of a series of values."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nlident._types import Floats
from nlident.errors import ConvergenceWarning, warn
from nlident.evaluation import step_control
from nlident.objectives.objective import Objective
from nlident.solvers.curvature import Curvature
from nlident.solvers.problem import NotFiniteError, Outcome
from nlident.solvers.trust_region import Limits, minimise

_MOST_STEPS = 40  # on each side
_RISE = 0.4  # of the deviance's root, that a step aims for
_PRECISION = 1e-3
_FARTHEST_LOG = 30.0  # from the estimate; a profile that is still low there stays so


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Profile:
    """`deviance` at each of `values` is the squared number of standard errors that it amounts to.

    `lower` and `upper` are where it crosses `threshold`. Where it does not, they are the bound or
    infinite; NaN if the fits failed on the way.
    """

    values: Floats
    deviance: Floats
    threshold: float
    lower: float
    upper: float

    def __repr__(self) -> str:
        return f"Profile(lower={self.lower:.6g}, upper={self.upper:.6g})"


class Refit(NamedTuple):
    """A finished fit, from which others can start."""

    objective: Objective
    curvature: Callable[[Objective], Curvature]
    theta: Floats


class _Node(NamedTuple):
    theta: Floats
    root: float  # of the deviance


def profile(refit: Refit, index: int, error: float, cost_scale: float, quantile: float) -> Profile:
    """`error` and the result are in the unknown's own units."""
    walk, centre = _Walk(refit, index, cost_scale), refit.theta[index]
    is_log = refit.objective.logarithmic[index]
    size, error = (1.0, error / math.exp(centre)) if is_log else (abs(centre), error)
    step = _RISE * min(error, size or math.inf) if error < math.inf else 0.1 * size or 0.1
    lower, upper = float(centre - quantile * error), float(centre + quantile * error)
    if walk.has_noise and error > 1e-11 * size:  # else the cost's rise is lost in rounding
        lower, upper = (walk.to_crossing(side * step, quantile) for side in (-1, 1))
    name = refit.objective.names[index]
    if min(walk.seen.values()) < -0.01:
        warn(
            ConvergenceWarning(
                f"the profile of {name} found a lower cost than the fit; fit again from there"
            )
        )
    if math.isnan(lower) or math.isnan(upper):
        warn(ConvergenceWarning(f"the profile of {name} ends where the fits fail"))
    values, deviance = np.transpose(sorted(walk.seen.items()))
    if is_log:
        with np.errstate(over="ignore"):
            values, (lower, upper) = np.exp(values), np.exp([lower, upper]).tolist()
    return Profile(
        values=values, deviance=deviance, threshold=quantile**2, lower=lower, upper=upper
    )


class _Walk:
    def __init__(self, refit: Refit, index: int, cost_scale: float) -> None:
        self._refit, self._index, self._scale = refit, index, cost_scale
        self._objective = refit.objective  # with the steps that the last point needed
        self._lowest = refit.objective.value(refit.theta)
        squares = refit.objective.squares(self._lowest)
        self._noise = math.sqrt(squares / refit.objective.observations)
        self.has_noise = not refit.objective.is_exact(refit.theta, squares)
        self.seen = {float(refit.theta[index]): 0.0}

    def to_crossing(self, step: float, target: float) -> float:
        objective, index = self._refit.objective, self._index
        bound = float((objective.upper if step > 0 else objective.lower)[index])
        self._objective = objective
        farthest = _FARTHEST_LOG if objective.logarithmic[index] else math.inf
        before = last = _Node(self._refit.theta, 0.0)
        failures = 0
        for _ in range(_MOST_STEPS):
            here = last.theta[index]
            if abs(here - self._refit.theta[index]) > farthest:
                return bound
            # The model may be undefined on the bound itself.
            if abs(bound - here) <= 1e-3 * abs(bound - self._refit.theta[index]) < math.inf:
                return bound
            node = self._solved(
                here + step if abs(step) < abs(bound - here) else bound, last, before
            )
            if node is None or node.root > max(last.root + 4 * _RISE, target):
                step = math.copysign(min(abs(step) / 3, 0.9 * abs(bound - here)), step)
                failures += node is None
                continue
            if node.root >= target:
                return self._refined(last, node, target)
            step *= min(_RISE / max(node.root - last.root, 1e-9), 3.0)
            before, last = last, node
        return math.nan if failures > _MOST_STEPS // 4 else bound

    def _refined(self, inside: _Node, outside: _Node, target: float) -> float:
        for _ in range(8):
            share = (target - inside.root) / (outside.root - inside.root)
            value = float((inside.theta + share * (outside.theta - inside.theta))[self._index])
            node = self._solved(value, inside, outside)
            if node is None or abs(node.root - target) < _PRECISION:
                break
            inside, outside = (node, outside) if node.root < target else (inside, node)
        return value

    def _solved(self, value: float, near: _Node, other: _Node) -> _Node | None:
        """Starts on the line through two known points, or else at the first."""
        objective, index = self._objective, self._index
        way = near.theta - other.theta
        along = way * (value - near.theta[index]) / way[index] if way[index] else 0.0
        starts = [np.clip(near.theta + along, objective.lower, objective.upper), near.theta.copy()]
        for start in starts:
            start[index] = value
        outcome = self._minimised(min(starts, key=objective.value))
        if outcome is None:
            return None
        deviance = 2 * (outcome.cost - self._lowest) / self._scale
        if not outcome.success and deviance > self.seen[float(near.theta[index])] + 0.1:
            return None  # the rise may be only the optimiser's failure
        self.seen[float(value)] = deviance
        return _Node(outcome.theta, math.sqrt(max(deviance, 0.0)))

    def _minimised(self, start: Floats) -> Outcome | None:
        """Far from the optimum an ODE may need other steps, so they are checked at both ends."""
        objective, outcome = self._objective, None
        for _ in range(3):
            point = objective.point(start)
            verdict = step_control.for_solution(
                objective.source, objective.tuning, point, self._noise
            )
            if outcome and verdict.tuning == objective.tuning:
                break
            objective = objective.retuned(**verdict.tuning._asdict())
            try:
                held = objective.holding(self._index, start)
                outcome = minimise(self._refit.curvature(held), start, Limits(300, 1e-6))
            except NotFiniteError:
                return None
            start = outcome.theta
        if verdict.warning and verdict.error > 1e-2:
            return None
        self._objective = objective
        return outcome
