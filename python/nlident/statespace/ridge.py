"""Steps on a least-squares cost with a penalty on the distance from a centre.

The unknowns of a standardised black box are all of about one size, and many of their combinations
have no effect. So, unlike the trust region's, these steps are damped alike in all of them, which
leaves those combinations alone, and they need no singular values.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nlident._types import Floats
from nlident.solvers.problem import LeastSquares

GRADIENT_STEPS = 50  # in one `quasi_newton_steps`

_MOST_TRIALS = 14
_LEAST_DAMPING = 1e-15  # of the largest curvature, which is what rounding leaves
_FIRST_GRADIENT_STEP = 0.01  # in `units`


class Stride(NamedTuple):
    theta: Floats
    fall: float  # of the cost, as a fraction; 0 if no step helped
    damping: float


class Ridge(NamedTuple):
    """The penalty has the residuals weights * (theta - centre) / units."""

    problem: LeastSquares
    centre: Floats
    units: Floats
    weights: Floats

    def damped_step(
        self, start: Floats, damping: float, allowed: Callable[[Floats], Floats]
    ) -> Stride:
        """One step of Levenberg and Marquardt. `allowed` moves a trial point to where it may be."""
        with np.errstate(all="ignore"):
            rows = self.problem.factor(start) * np.append(self.units, 1)
            products = rows.T @ rows
            if not np.isfinite(products).all():
                return Stride(start, 0.0, damping)
            curvature = products[:-1, :-1] + np.diag(self.weights**2)
            gradient = products[:-1, -1] + self.weights * self._pull(start)
            cost, least = self._value(start), _LEAST_DAMPING * curvature.diagonal().max() + 1e-300
            trying = max(damping, least)
            for trial in range(_MOST_TRIALS):
                step = _solution(curvature + trying * np.eye(len(start)), -gradient)
                theta = allowed(start + step * self.units)
                fall, predicted = (
                    cost - self._value(theta),
                    -step @ (gradient + curvature @ step / 2),
                )
                if fall > 0 and predicted > 0:
                    change = max(0.2, 1 - (2 * min(fall / predicted, 1) - 1) ** 3)
                    return Stride(theta, fall / cost, trying * change)
                trying *= 2 + 2 * trial
        return Stride(start, 0.0, damping)

    def quasi_newton_steps(self, start: Floats, allowed: Callable[[Floats], Floats]) -> Stride:
        from scipy.optimize import minimize  # slow to import

        cost, units = self._value(start), _FIRST_GRADIENT_STEP * self.units

        def logarithm(step: Floats) -> tuple[float, Floats]:
            """A line search copes with this where a model that turns unstable would defeat it."""
            theta = start + step * units
            value, gradient = self.problem.value_and_grad(theta)
            pull = self._pull(theta)
            value += float(pull @ pull) / 2 + 1e-300
            gradient = (gradient + self.weights * pull / self.units) * units / value
            is_finite = math.isfinite(value) and np.isfinite(gradient).all()
            return (math.log(value), gradient) if is_finite else (1e3, np.zeros_like(step))

        options = {"maxiter": GRADIENT_STEPS, "maxcor": 30, "ftol": 0, "gtol": 0}
        with np.errstate(all="ignore"):
            found = minimize(logarithm, 0 * start, jac=True, method="L-BFGS-B", options=options)
            theta = allowed(start + found.x * units)
            fall = cost - self._value(theta)
        return Stride(theta, fall / cost, 0.0) if fall > 0 else Stride(start, 0.0, 0.0)

    def _pull(self, theta: Floats) -> Floats:
        return self.weights * (theta - self.centre) / self.units

    def _value(self, theta: Floats) -> float:
        pull = self._pull(theta)
        return self.problem.value(theta) + float(pull @ pull) / 2


def _solution(matrix: Floats, vector: Floats) -> Floats:
    try:
        return np.asarray(np.linalg.solve(matrix, vector))
    except np.linalg.LinAlgError:  # it needs more damping
        return np.zeros_like(vector)
