"""What the trust-region loop asks of a curvature model."""

import math
from abc import ABC, abstractmethod

import numpy as np

from nlident import _core
from nlident._types import Floats
from nlident.solvers.problem import LeastSquares
from nlident.solvers.subproblem import Quadratic

_PARTS_OF_BOUNDS = 10


class Curvature(ABC):
    """Follows the current point, and keeps a quadratic `model` of the cost there.

    The model is in scaled variables, `scale * theta`, in which a unit step of any one changes the
    residuals by about as much. That is what makes a fit independent of units.
    """

    theta: Floats
    cost: float
    scale: Floats
    model: Quadratic
    factor: Floats | None = None  # of [J r] at theta, if it is at hand
    first_radius = math.inf  # the longest at which no unknown with little effect can leap

    def __init__(self, problem: LeastSquares) -> None:
        self.problem = problem
        self._sizes = np.zeros(len(problem.lower))  # the largest so far
        widths = problem.upper - problem.lower
        self._per_width = _PARTS_OF_BOUNDS / np.where(widths > 0, widths, np.inf)

    @abstractmethod
    def try_point(self, theta: Floats) -> float:
        """The cost at a trial point."""

    @abstractmethod
    def accept(self, theta: Floats, cost: float) -> bool:
        """Moves to the point last tried, unless the derivatives there are not finite."""

    @abstractmethod
    def reject(self, theta: Floats, cost: float) -> None:
        """Stays, but may learn from the point last tried."""

    def corrected(self, theta: Floats) -> Quadratic | None:
        """A model whose step from here allows for what went wrong at the point last tried."""
        return None

    def mispredicted(self) -> bool:
        """Is told that the model keeps being wrong. Returns whether it turns to another."""
        return False

    def step_to(self, theta: Floats) -> Floats:
        return (theta - self.theta) * self.scale

    def is_nearby(self, cost: float) -> bool:
        """Whether a point with this cost says anything about the curvature here."""
        return cost - self.cost <= 0.05 * self.problem.squares(self.cost)

    def rescale(self, norms: Floats, cautious: bool) -> None:
        """Sets the scale from the norms of the Jacobian's columns.

        An unknown with little effect could run off to where it has none, or far too much. So with
        `cautious` its change also counts relative to its size and its bounds. That of an unknown
        with no effect always does. A logarithm's change by 1 counts as the residuals' whole norm.
        """
        residual_norm = math.sqrt(self.problem.squares(self.cost)) or 1.0
        known = self.theta, norms, self._per_width, self.problem.logarithmic, self._sizes
        self.scale, self._sizes, is_any_weak = _core.rescaled(*known, residual_norm, cautious)
        self.first_radius = residual_norm if is_any_weak else math.inf

    @abstractmethod
    def refresh(self) -> bool:
        """Drops whatever the model has kept from earlier points. Returns whether there was any."""


def column_norms(factor: Floats) -> Floats:
    return _core.column_norms(factor)[0]
