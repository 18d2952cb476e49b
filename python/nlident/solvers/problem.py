"""What a solver is given and what it returns."""

from typing import NamedTuple, Protocol

from nlident._types import Flags, Floats
from nlident.solvers.block_diagonal import Layout


class LeastSquares(Protocol):
    """See objectives.objective.Objective.

    J'r is the cost's gradient and J'J its curvature, but the cost need not be |r|^2 / 2.
    """

    lower: Floats
    upper: Floats
    logarithmic: Flags  # the unknowns whose changes are relative ones already
    observations: int
    is_likelihood: bool  # if so, the weights change with theta

    @property
    def precision(self) -> float: ...
    def squares(self, cost: float) -> float: ...
    def signal_norm(self, theta: Floats) -> float: ...
    def value(self, theta: Floats) -> float: ...
    def value_and_grad(self, theta: Floats) -> tuple[float, Floats]: ...
    def factor(self, theta: Floats, residuals_at: Floats | None = None) -> Floats: ...
    def probe(self, theta: Floats, seed: int) -> Floats: ...


class Products(NamedTuple):
    images: Floats  # J'J times each direction
    gradient: Floats
    grams: Floats  # the blocks of J'J, if they were asked for


class Decomposition(Protocol):
    """A problem in blocks. See objectives.decomposition."""

    layout: Layout

    def products(self, theta: Floats, directions: Floats, with_grams: bool) -> Products: ...
    def subproblems(
        self, theta: Floats, at: Products, weighted: bool, iterations: int
    ) -> tuple[Floats, Floats]: ...


class Outcome(NamedTuple):
    theta: Floats
    cost: float
    success: bool
    message: str
    iterations: int
    diverged: int  # trial steps at which the model was not finite
    factor: Floats | None = None  # of [J r] at theta, if the solver has it
    is_sharp: bool = False  # it stopped since no step helped, and not at a smooth minimum


class NotFiniteError(Exception):
    """The cost or its derivative is not finite at the start."""


class OutOfEvaluationsError(Exception):
    """The next evaluation would exceed `max_evals`."""
