"""Bounds on which the model turns out not to be finite, as 1 / k is not at k = 0."""

import numpy as np

from nlident._types import Floats
from nlident.solvers.problem import LeastSquares

_MARGIN = 1e-3  # of the distance from which the bound was tried


class Walls:
    """`lower` and `upper` are the problem's bounds, moved inward from any such place.

    Otherwise steps would close in on it for ever, and leave the other unknowns behind.
    """

    def __init__(self, problem: LeastSquares) -> None:
        self._problem = problem
        self.lower, self.upper = problem.lower, problem.upper

    def failed_at(self, trial: Floats, theta: Floats) -> bool:
        """Returns whether a bound has moved."""
        inside = trial + _MARGIN * (theta - trial)
        low, high = (
            (trial == b) & (theta != b) for b in (self._problem.lower, self._problem.upper)
        )
        self.lower, self.upper = (
            np.where(low, inside, self.lower),
            np.where(high, inside, self.upper),
        )
        return bool(low.any() or high.any())

    def release(self, theta: Floats, gradient: Floats, negligible: float) -> bool:
        """At an optimum, moves back those that are in the way and matter, or were not to blame."""
        problem, released = self._problem, False
        if self.lower is problem.lower:
            return False
        low, high = (
            (theta == self.lower) & (theta > problem.lower),
            (theta == self.upper) & (theta < problem.upper),
        )
        for index in np.flatnonzero(low | high):
            beyond = theta.copy()
            beyond[index] = (problem.lower if low[index] else problem.upper)[index]
            if gradient @ (theta - beyond) > negligible or problem.value(beyond) < np.inf:
                self.lower[index], self.upper[index] = problem.lower[index], problem.upper[index]
                released = True
        return released
