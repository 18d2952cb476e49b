"""The one trust-region loop, for any curvature model."""

import itertools
import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nlident._types import Floats
from nlident.solvers.crawl import Crawl
from nlident.solvers.curvature import Curvature
from nlident.solvers.problem import NotFiniteError, Outcome
from nlident.solvers.subproblem import bounded_step
from nlident.solvers.walls import Walls

_EPSILON = sys.float_info.epsilon
_NEGLIGIBLE_STANDARD_ERRORS = 0.25
_MOST_MISPREDICTIONS = 6
_MOST_NUDGED = 20
_NUDGES = [sign * size for size in (1e-3, 1e-6, 1e-12, 0.1) for sign in (1, -1)]

# Is told the point and cost after each trial step, and returns True to stop.
Observer = Callable[[Floats, float], bool]


class Limits(NamedTuple):
    iterations: int = 1000
    tolerance: float = 1e-8


def minimise(
    curvature: Curvature, start: Floats, limits: Limits, observer: Observer | None = None
) -> Outcome:
    with np.errstate(all="ignore"):
        search = _Search(curvature, start, limits)
    while True:
        with np.errstate(all="ignore"):
            outcome = search.iterate()
        if outcome:
            return outcome
        if observer and observer(curvature.theta, curvature.cost):
            return search.outcome(False, "stopped by the callback")


class _Search:
    _mispredictions: float

    def __init__(self, curvature: Curvature, start: Floats, limits: Limits) -> None:
        self._curvature = curvature
        self._problem = curvature.problem
        self._walls = Walls(self._problem)
        self._limits = limits
        self._freedom = max(self._problem.observations - len(start), 1)
        self._iterations = self._diverged = 0
        self._last_diverged = False
        self._nudges_left = _MOST_NUDGED
        cost = curvature.try_point(start)
        if not (math.isfinite(cost) and curvature.accept(start, cost)):
            raise NotFiniteError
        self._signal_norm = self._problem.signal_norm or math.sqrt(2 * cost)  # y may be all 0
        self._refreshed_at = math.inf
        self._crawl = Crawl(cost, self._freedom)
        self._begin()

    def iterate(self) -> Outcome | None:
        """Takes one trial step, or returns the outcome if there is no reason to."""
        curvature = self._curvature
        if self._is_crawling() and not (self._release() or self._nudge()):
            return self._stalled()._replace(is_sharp=True)
        while True:
            verdict = self._converged()
            if verdict is None:
                step = self._step()
                predicted = curvature.model.decrease(step)
                if self._is_worth_trying(predicted):
                    break
            if not (self._refresh(stalled=verdict is None) or self._release() or self._nudge()):
                return verdict or self._stalled()._replace(is_sharp=True)
        if self._iterations >= self._limits.iterations:
            return self.outcome(False, f"reached the iteration limit, with {self._remainder()}")
        self._iterations += 1

        self._take(step, predicted)
        return None

    def _take(self, step: Floats, predicted: float) -> None:
        curvature, length = self._curvature, math.sqrt(step @ step)
        theta = self._moved(step)
        cost = curvature.try_point(theta)
        # Below the cost's rounding, only the gradient can tell whether a step helped.
        is_measurable = predicted > self._cost_noise or cost > curvature.cost + self._cost_noise
        if is_measurable and curvature.cost - predicted / 2 < cost < math.inf:
            theta, cost = self._corrected(step, theta, cost)
        ratio = (curvature.cost - cost) / predicted if is_measurable else 1.0
        self._last_diverged = cost == math.inf or (ratio > 0 and not curvature.accept(theta, cost))
        if self._last_diverged:  # says nothing about the model, so it is not a rejection
            self._diverged += 1
            self._radius = length / 4
            if self._walls.failed_at(theta, curvature.theta):
                self._survey()
            return
        if ratio <= 0:
            curvature.reject(theta, cost)
        if not is_measurable:
            self._gain_to_beat = self._gain
        self._resize(ratio, length)
        if (
            ratio <= 0
            and length < self._gain / 10
            and curvature.model.decrease(step) < predicted / 2
        ):
            self._radius = (
                0.9 * length
            )  # the model has just learnt of a kink, and needs room to slide
        self._count_mispredictions(ratio, is_full_step=predicted > 0.499 * self._gain**2)
        self._survey()

    def _corrected(self, step: Floats, theta: Floats, cost: float) -> tuple[Floats, float]:
        """The better of a disappointing trial point and its correction, if that is a small one."""
        model = self._curvature.corrected(theta)
        if model is None:
            return theta, cost
        spectrum, length = model.spectrum(self._free, None), math.sqrt(step @ step)
        bent = bounded_step(model, self._free, spectrum, self._room, length)
        promised = model.decrease(bent) - model.decrease(step)
        if not (
            np.linalg.norm(bent - step) <= length / 2 and promised > cost - self._curvature.cost
        ):
            return theta, cost
        other = self._moved(bent)
        other_cost = self._curvature.try_point(other)
        return (other, other_cost) if other_cost < cost else (theta, cost)

    def _count_mispredictions(self, ratio: float, is_full_step: bool) -> None:
        is_close = self._gain < 0.1 * self._residual_norm
        if is_close and is_full_step and ratio > 0.25 and abs(ratio - 1) > 0.05:
            self._mispredictions += 3  # this is linear convergence, which will not mend
        elif is_close and abs(ratio - 1) > 0.25:
            self._mispredictions += 1
        else:
            self._mispredictions = max(self._mispredictions - 0.5, 0)
        if self._mispredictions >= _MOST_MISPREDICTIONS:
            self._curvature.mispredicted()

    def outcome(self, success: bool, message: str) -> Outcome:
        at = self._curvature
        return Outcome(
            at.theta, at.cost, success, message, self._iterations, self._diverged, at.factor
        )

    def _begin(self) -> None:
        self._gain_to_beat = math.inf
        self._mispredictions = 0.0
        self._survey()
        self._radius = max(self._size, self._residual_norm / 100)

    def _survey(self) -> None:
        """Works out what the model promises at the current point."""
        curvature, walls = self._curvature, self._walls
        theta, scale, gradient = curvature.theta, curvature.scale, curvature.model.gradient
        self._room = (walls.lower - theta) * scale, (walls.upper - theta) * scale
        self._free = np.where(
            gradient > 0, self._room[0] < 0, (self._room[1] > 0) | (gradient == 0)
        )
        self._spectrum = curvature.model.spectrum(self._free, None)
        # The part of the residuals' norm that a full step could remove.
        self._gain = math.sqrt(2 * self._spectrum.best_decrease())
        self._residual_norm = math.sqrt(2 * curvature.cost)
        self._size = math.sqrt((theta * scale) @ (theta * scale))
        self._rounding = 4 * _EPSILON * self._signal_norm
        self._cost_noise = 64 * _EPSILON * curvature.cost + self._rounding * self._residual_norm

    def _is_crawling(self) -> bool:
        """A model without the Jacobian may promise far too little, so it is not cut short."""
        return (
            self._crawl.goes_nowhere(self._curvature.cost, self._gain)
            and self._curvature.factor is not None
            and self._standard_errors_left() <= _NEGLIGIBLE_STANDARD_ERRORS
        )

    def _refresh(self, stalled: bool) -> bool:
        """Starts afresh from here, unless that has been tried since the cost last fell."""
        curvature = self._curvature
        is_new = self._refreshed_at - curvature.cost > max(self._cost_noise, 1e-9 * curvature.cost)
        if is_new:
            self._refreshed_at = curvature.cost
        stalled = stalled and self._standard_errors_left() > _NEGLIGIBLE_STANDARD_ERRORS
        if not ((is_new and curvature.refresh()) or (stalled and curvature.mispredicted())):
            return False
        self._begin()
        return True

    def _release(self) -> bool:
        at = self._curvature
        negligible = _NEGLIGIBLE_STANDARD_ERRORS**2 * at.cost / self._freedom
        if not self._walls.release(at.theta, at.model.gradient * at.scale, negligible):
            return False
        self._begin()
        return True

    def _nudge(self) -> bool:
        """Tries to leave a bound or a zero at which an unknown has no slope, as sqrt(k) at 0."""
        curvature, problem, theta = self._curvature, self._problem, self._curvature.theta
        is_special = (theta == problem.lower) | (theta == problem.upper) | (theta == 0)
        stuck = np.flatnonzero(is_special & (curvature.model.gradient == 0))[:_MOST_NUDGED]
        for index, fraction in itertools.product(stuck, _NUDGES):
            trial = theta.copy()
            trial[index] += fraction * self._residual_norm / curvature.scale[index]
            if not (
                self._nudges_left and problem.lower[index] <= trial[index] <= problem.upper[index]
            ):
                continue
            cost = curvature.try_point(trial)
            if cost < curvature.cost - self._cost_noise and curvature.accept(trial, cost):
                self._nudges_left -= 1
                curvature.refresh()
                self._begin()
                return True
        return False

    def _converged(self) -> Outcome | None:
        tolerance = self._limits.tolerance
        if self._gain < tolerance * self._residual_norm:
            offset = self._gain / self._residual_norm
            return self.outcome(True, f"converged: relative offset {offset:.1e} < {tolerance:.1e}")
        if self._gain <= self._rounding:
            return self.outcome(True, "converged to the precision of the data")
        return None

    def _step(self) -> Floats:
        model = self._curvature.model
        return bounded_step(model, self._free, self._spectrum, self._room, self._radius)

    def _is_worth_trying(self, predicted: float) -> bool:
        if predicted > self._cost_noise:
            return True
        is_full_step = predicted >= self._gain**2 / 4
        return is_full_step and self._gain < 0.95 * self._gain_to_beat

    def _moved(self, step: Floats) -> Floats:
        curvature, lower, upper = self._curvature, self._walls.lower, self._walls.upper
        theta = np.minimum(np.maximum(curvature.theta + step / curvature.scale, lower), upper)
        return np.where(step >= self._room[1], upper, np.where(step <= self._room[0], lower, theta))

    def _resize(self, ratio: float, length: float) -> None:
        if ratio < 0.25:
            self._radius = length * (0.5 if ratio > 0 else 0.25)
        elif ratio > 0.75:
            self._radius = max(self._radius, 2 * length)

    def _standard_errors_left(self) -> float:
        return self._gain * math.sqrt(self._freedom) / (self._residual_norm or math.inf)

    def _remainder(self) -> str:
        return f"a predicted step of {self._standard_errors_left():.1e} standard errors left"

    def _stalled(self) -> Outcome:
        # The parameters' own rounding counts too, unless they have run off to absurd sizes.
        coarseness = min(10 * _EPSILON * self._size, 1e-6 * self._signal_norm)
        if self._gain <= 1e3 * self._rounding + coarseness:
            return self.outcome(True, "converged to the precision of the model")
        if self._standard_errors_left() <= _NEGLIGIBLE_STANDARD_ERRORS:
            return self.outcome(
                True, f"converged: the cost falls no further, with {self._remainder()}"
            )
        cause = "the model may have a kink or jump here, or barely depend on a parameter"
        if self._last_diverged:
            cause = "the model is not finite just beyond this point; bounds or a guard may help"
        return self.outcome(False, f"stalled with {self._remainder()}: {cause}")
