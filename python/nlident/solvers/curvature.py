"""What the trust-region loop asks of a curvature model."""

import math
from abc import ABC, abstractmethod

import numpy as np

from nlident._types import Floats
from nlident.solvers.problem import LeastSquares
from nlident.solvers.subproblem import Quadratic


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

    def __init__(self, problem: LeastSquares) -> None:
        self.problem = problem

    @abstractmethod
    def try_point(self, theta: Floats) -> float:
        """The cost at a trial point."""

    @abstractmethod
    def accept(self, theta: Floats, cost: float) -> bool:
        """Moves to the point last tried, unless the derivatives there are not finite."""

    @abstractmethod
    def refresh(self) -> bool:
        """Drops whatever the model has kept from earlier points. Returns whether there was any."""


def column_norms(factor: Floats) -> Floats:
    return np.sqrt(np.einsum("ij,ij->j", factor, factor))[:-1]  # type: ignore[no-any-return]


def usable_scale(norms: Floats, theta: Floats, cost: float) -> Floats:
    """An unknown with no effect yet is measured against its own size."""
    if norms.all():
        return norms
    return np.where(norms > 0, norms, (math.sqrt(cost) or 1.0) / np.where(theta, abs(theta), 1.0))
