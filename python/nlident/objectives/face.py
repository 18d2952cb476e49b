"""What `nlident.objective` returns."""

from typing import Any

from nlident._faces import Face, face_on
from nlident._types import Floats
from nlident.errors import warn
from nlident.evaluation.definition import Definition
from nlident.evaluation.part import Backend, Part
from nlident.experiments import Experiment
from nlident.objectives import objective
from nlident.objectives.criteria.least_squares import Criterion
from nlident.objectives.criteria.likelihood import posed


class Objective(Face[objective.Objective]):
    """Half the sum of squared residuals, as a function of the vector `theta` of unknowns.

    `theta` holds the free parameters in the order given, then each experiment's free initial
    states, with the natural logarithm of any that has `log=True`. Where the model is not finite,
    the cost is infinite and its derivatives are NaN.

    For a model with `sigma`, the cost is the negative log-likelihood. Each sample then has further
    residuals for its standard deviations, such that J'r is the gradient and J'J the Fisher
    information; their squares do not add up to the cost.

    Attributes
    ----------
    start, lower, upper : (unknowns,)
    names : list of str
        A label for each unknown.
    """

    @property
    def start(self) -> Floats:
        return self._inner.start

    @property
    def lower(self) -> Floats:
        return self._inner.lower

    @property
    def upper(self) -> Floats:
        return self._inner.upper

    @property
    def names(self) -> list[str]:
        return self._inner.names

    def value(self, theta: Any) -> float:
        """The cost."""
        return self._inner.value(theta)

    def value_and_grad(self, theta: Any) -> tuple[float, Floats]:
        """The cost and its gradient, by the adjoint recursion."""
        return self._inner.value_and_grad(theta)

    def residuals(self, theta: Any) -> Floats:
        """weight * (model - y) for each measured value, by experiment, sample and output."""
        return self._inner.residuals(theta)

    def jacobian(self, theta: Any) -> Floats:
        """The derivative of `residuals`, with a column for each unknown."""
        return self._inner.jacobian(theta)


def objective_on(model: Definition, experiments: list[Experiment], backend: Backend) -> Objective:
    inner = objective.Objective(Part(posed(model, Criterion())[0], experiments, backend))
    for doubt in model.doubts(inner.setup):
        warn(doubt)
    return face_on(Objective, inner.with_accurate_steps())
