"""The one trust-region loop, for any curvature model."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nlident._types import Floats
from nlident.solvers.crawl import Crawl
from nlident.solvers.curvature import Curvature
from nlident.solvers.problem import NotFiniteError, Outcome
from nlident.solvers.resolution import EPSILON, Resolution
from nlident.solvers.subproblem import bounded_step, gain_within
from nlident.solvers.walls import Walls

_NEGLIGIBLE_STANDARD_ERRORS = 0.25
_IMPERCEPTIBLE_STANDARD_ERRORS = 1e-3
_MOST_MISPREDICTIONS = 6
_MOST_CORRECTIONS = 4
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
        while not (outcome := search.iterate()):
            if observer and observer(curvature.theta, curvature.cost):
                return search.outcome(False, "stopped by the callback")
    return outcome


class _Search:
    _mispredictions: float

    def __init__(self, curvature: Curvature, start: Floats, limits: Limits) -> None:
        self._curvature = curvature
        self._problem = curvature.problem
        self._walls = Walls(self._problem)
        self._limits = limits
        self._is_bounded = bool(np.isfinite([self._walls.lower, self._walls.upper]).any())
        self._free = np.ones(len(start), dtype=bool)
        self._room: tuple[Floats, Floats] | None = (
            None  # for each unknown's step, if any is bounded
        )
        self._iterations = self._diverged = 0
        self._last_diverged = False
        self._nudges_left = _MOST_NUDGED
        cost = curvature.try_point(start)
        if not (math.isfinite(cost) and curvature.accept(start, cost)):
            raise NotFiniteError
        self._resolution = Resolution(self._problem, start, cost)
        self._refreshed_at = math.inf
        self._crawl = Crawl()
        self._begin()

    def iterate(self) -> Outcome | None:
        """Takes one trial step, or returns the outcome if there is no reason to."""
        curvature = self._curvature
        if (crawled := self._crawled()) and not (self._release() or self._nudge()):
            return crawled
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
        is_measurable = (
            predicted > self._resolution.cost_noise
            or cost > curvature.cost + self._resolution.cost_noise
        )
        if is_measurable and curvature.cost - predicted / 2 < cost < math.inf:
            theta, cost = self._corrected(step, theta, cost, predicted)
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

    def _corrected(
        self, step: Floats, theta: Floats, cost: float, predicted: float
    ) -> tuple[Floats, float]:
        """Bends a disappointing step back into the valley, for as long as that clearly helps."""
        curvature, length, last = self._curvature, math.sqrt(step @ step), step
        for _ in range(_MOST_CORRECTIONS):
            if (model := curvature.corrected(theta)) is None:
                break
            spectrum = model.spectrum(self._free, None)
            bent = bounded_step(model, self._free, spectrum, self._room, length)
            is_small = np.linalg.norm(bent - step) <= length / 2
            promised = model.decrease(bent) - model.decrease(last)
            if not (is_small and promised > cost - curvature.cost):
                break
            other = self._moved(bent)
            if not (other_cost := curvature.try_point(other)) < cost:
                break
            aim = curvature.cost - predicted
            is_promising = predicted / 4 < other_cost - aim < (cost - aim) / 4
            theta, cost, last = other, other_cost, bent
            if not is_promising:
                break
        return theta, cost

    def _count_mispredictions(self, ratio: float, is_full_step: bool) -> None:
        is_close = self._gain < 0.1 * self._resolution.residual_norm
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
        size = min(self._scaled_size(), self._curvature.first_radius)
        self._radius = max(size, self._resolution.residual_norm / 100)

    def _survey(self) -> None:
        """Works out what the model promises at the current point."""
        curvature, walls = self._curvature, self._walls
        theta, scale, gradient = curvature.theta, curvature.scale, curvature.model.gradient
        if self._is_bounded:
            self._room = low, high = (walls.lower - theta) * scale, (walls.upper - theta) * scale
            self._free = np.where(gradient > 0, low < 0, (high > 0) | (gradient == 0))
        self._spectrum = curvature.model.spectrum(self._free, None)
        # The part of the residuals' norm that a full step could remove.
        self._gain = math.sqrt(2 * self._spectrum.best_decrease())
        self._resolution.follow(theta, curvature.cost)

    def _scaled_size(self) -> float:
        """Of theta. A logarithm has none, so all of those count as the residuals' norm."""
        curvature, is_log = self._curvature, self._problem.logarithmic
        own = (curvature.theta * curvature.scale)[~is_log]
        return math.sqrt(own @ own + (len(own) < len(is_log)) * self._resolution.residual_norm**2)

    def _crawled(self) -> Outcome | None:
        """A model without the Jacobian may promise far too little, so it is not cut short."""
        curvature = self._curvature

        def promise() -> float:
            return math.inf if curvature.factor is None else self._standard_errors_left()

        last = self._crawl.goes_nowhere(
            curvature.cost, self._gain, self._resolution.variance, promise
        )
        if last is None:
            return None
        message = (
            f"converged: what is left is statistically nothing, as {last.steps} steps gained "
            f"{last.fall:.1e} of the noise's variance"
        )
        return self.outcome(True, message)._replace(is_sharp=True)

    def _refresh(self, stalled: bool) -> bool:
        """Starts afresh from here, unless that has been tried since the cost last fell."""
        curvature = self._curvature
        least = max(self._resolution.cost_noise, 5e-10 * self._resolution.residual_norm**2)
        is_new = self._refreshed_at - curvature.cost > least
        if is_new:
            self._refreshed_at = curvature.cost
        stalled = stalled and self._standard_errors_left() > _NEGLIGIBLE_STANDARD_ERRORS
        if not ((is_new and curvature.refresh()) or (stalled and curvature.mispredicted())):
            return False
        self._begin()
        return True

    def _release(self) -> bool:
        at = self._curvature
        negligible = _IMPERCEPTIBLE_STANDARD_ERRORS**2 * self._resolution.variance / 2
        if not self._walls.release(at.theta, at.model.gradient * at.scale, negligible):
            return False
        self._begin()
        return True

    def _nudge(self) -> bool:
        """Tries to leave a bound or a zero at which an unknown has no slope, as sqrt(k) at 0."""
        curvature, problem, theta = self._curvature, self._problem, self._curvature.theta
        if curvature.model.gradient.all():
            return False
        is_special = (theta == problem.lower) | (theta == problem.upper) | (theta == 0)
        stuck = np.flatnonzero(is_special & (curvature.model.gradient == 0))[:_MOST_NUDGED]
        for index, fraction in itertools.product(stuck, _NUDGES):
            trial = theta.copy()
            trial[index] += fraction * self._resolution.residual_norm / curvature.scale[index]
            if not (
                self._nudges_left and problem.lower[index] <= trial[index] <= problem.upper[index]
            ):
                continue
            cost = curvature.try_point(trial)
            if cost < curvature.cost - self._resolution.cost_noise and curvature.accept(
                trial, cost
            ):
                self._nudges_left -= 1
                curvature.refresh()
                self._begin()
                return True
        return False

    def _converged(self) -> Outcome | None:
        tolerance = self._limits.tolerance
        if self._gain < tolerance * self._resolution.residual_norm:
            offset = self._gain / self._resolution.residual_norm
            return self.outcome(True, f"converged: relative offset {offset:.1e} < {tolerance:.1e}")
        if self._gain <= self._resolution.rounding:
            return self.outcome(True, "converged to the precision of the data")
        # The model's error is only a bound, so steps go on while they clearly help and matter.
        is_slight = self._resolution.standard_errors(self._gain) <= _IMPERCEPTIBLE_STANDARD_ERRORS
        is_idle = is_slight or self._gain > self._gain_to_beat / 4
        if is_idle and self._gain <= self._resolution.error:
            return self.outcome(True, "converged to the precision of the model")
        return None

    def _step(self) -> Floats:
        model = self._curvature.model
        return bounded_step(model, self._free, self._spectrum, self._room, self._radius)

    def _is_worth_trying(self, predicted: float) -> bool:
        if predicted > self._resolution.cost_noise:
            return True
        is_full_step = predicted >= self._gain**2 / 4
        return is_full_step and self._gain < 0.95 * self._gain_to_beat

    def _moved(self, step: Floats) -> Floats:
        curvature, lower, upper = self._curvature, self._walls.lower, self._walls.upper
        theta = curvature.theta + step / curvature.scale
        if self._room is None:
            return theta
        theta = np.minimum(np.maximum(theta, lower), upper)
        return np.where(step >= self._room[1], upper, np.where(step <= self._room[0], lower, theta))

    def _resize(self, ratio: float, length: float) -> None:
        if ratio < 0.25:
            self._radius = length * (0.5 if ratio > 0 else 0.25)
        elif ratio > 0.75:
            self._radius = max(self._radius, 2 * length)

    def _standard_errors_left(self) -> float:
        """Without what it would take an unknown far out of its range to gain."""
        problem, factor, gain = self._problem, self._curvature.factor, self._gain
        ranges = np.minimum(problem.upper - problem.lower, np.where(problem.logarithmic, 1, np.inf))
        if factor is not None and np.isfinite(ranges[self._free]).any():
            stiffness = math.sqrt(self._resolution.variance) / ranges[self._free]
            gain = min(gain, gain_within(factor[:, np.append(self._free, True)], stiffness))
        return self._resolution.standard_errors(gain)

    def _remainder(self) -> str:
        return f"a predicted step of {self._standard_errors_left():.1e} standard errors left"

    def _stalled(self) -> Outcome:
        # The parameters' own rounding counts too, unless they have run off to absurd resolution.
        resolution = self._resolution
        coarseness = min(10 * EPSILON * self._scaled_size(), 1e-6 * resolution.signal_norm)
        if self._gain <= 1e3 * resolution.rounding + 10 * resolution.error + coarseness:
            return self.outcome(True, "converged to the precision of the model")
        if self._standard_errors_left() <= _NEGLIGIBLE_STANDARD_ERRORS:
            return self.outcome(
                True, f"converged: the cost falls no further, with {self._remainder()}"
            )
        cause = "the model may have a kink or jump here, or barely depend on a parameter"
        if self._last_diverged:
            cause = "the model is not finite just beyond this point; bounds or a guard may help"
        return self.outcome(False, f"stalled with {self._remainder()}: {cause}")
