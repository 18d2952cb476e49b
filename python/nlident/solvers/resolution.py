"""How small a change of a problem's residuals or cost still means something."""

import math
import sys

from nlident._types import Floats
from nlident.solvers.problem import LeastSquares

EPSILON = sys.float_info.epsilon


class Resolution:
    """`rounding` and `error` are norms over the residuals, of the arithmetic's inaccuracy and of
    the model's, which includes it."""

    def __init__(self, problem: LeastSquares, theta: Floats, cost: float) -> None:
        self._problem, self._precision = problem, problem.precision
        self._freedom = max(problem.observations - len(theta), 1)
        self._weigh(theta, cost)

    def follow(self, theta: Floats, cost: float) -> None:
        problem = self._problem
        # A likelihood's weights have grown by at most about half since they were last looked at.
        if problem.is_likelihood and self._weighed_at - cost > 0.4 * problem.observations:
            self._weigh(theta, cost)
        squares = problem.squares(cost)
        self.residual_norm = math.sqrt(squares)
        self.variance = 1.0 if problem.is_likelihood else squares / self._freedom
        self.cost_noise = 64 * EPSILON * abs(cost) + self.error * self.residual_norm

    def standard_errors(self, gain: float) -> float:
        """The length of a step that removes this much of the residuals' norm."""
        return gain / math.sqrt(self.variance) if self.variance else 0.0

    def _weigh(self, theta: Floats, cost: float) -> None:
        problem, self._weighed_at = self._problem, cost
        # The measurements may all be 0.
        self.signal_norm = problem.signal_norm(theta) or math.sqrt(problem.squares(cost))
        self.rounding = 4 * EPSILON * self.signal_norm
        self.error = self.rounding + self._precision * self.signal_norm
