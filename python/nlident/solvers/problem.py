"""What a solver is given and what it returns."""

from typing import NamedTuple, Protocol

import numpy as np

from nlident._types import Floats


class LeastSquares(Protocol):
    """See models.objective.Objective, whose underscores keep these from users, not from solvers."""

    lower: Floats
    upper: Floats

    @property
    def _observations(self) -> int: ...
    @property
    def _signal_norm(self) -> float: ...
    def value(self, theta: Floats) -> float: ...
    def value_and_grad(self, theta: Floats) -> tuple[float, Floats]: ...
    def _factor(self, theta: Floats, residuals_at: Floats | None = None) -> Floats: ...
    def _probe(self, theta: Floats, random: np.random.Generator) -> Floats: ...


class Outcome(NamedTuple):
    theta: Floats
    cost: float
    success: bool
    message: str
    iterations: int
    diverged: int  # trial steps at which the model was not finite
    factor: Floats | None = None  # of [J r] at theta, if the solver has it


class NotFiniteError(Exception):
    """The cost or its derivative is not finite at the start."""


class OutOfEvaluationsError(Exception):
    """The next evaluation would exceed `max_evals`."""
