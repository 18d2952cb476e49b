"""The least-squares problem of a model on its data."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from nlident._checks import frozen
from nlident._types import Floats, Indices
from nlident.errors import DataError, ModelError, warn
from nlident.models import step_control
from nlident.models.engine import CompiledEngine, Engine, first_failure
from nlident.models.setup import Point, Setup
from nlident.parameters import element_labels
from nlident.solvers.searches import Batch

MAX_JACOBIAN_ENTRIES = 1_000_000_000


class Objective:
    """Half the sum of squared residuals, as a function of the vector `theta` of unknowns.

    `theta` holds the free parameters in the order given, then each experiment's free initial
    states. Where the model is not finite, the cost is infinite and its derivatives are NaN.

    Attributes
    ----------
    start, lower, upper : (unknowns,)
    names : list of str
        A label for each unknown.
    """

    def __init__(self, setup: Setup, engine: Engine) -> None:
        for index, data in enumerate(setup.experiments):
            if data.y is None:
                which = (
                    "the data have" if len(setup.experiments) == 1 else f"experiment {index} has"
                )
                raise DataError(f"{which} no y to fit")
        self._setup = setup
        self._engine = engine
        self._substeps = setup.stepping.substeps
        self._initial = setup.initial_rows
        self._values, lower, upper, free = setup.everything
        self._free = np.flatnonzero(free)
        self.start, self.lower, self.upper = (
            frozen(each[self._free]) for each in (self._values, lower, upper)
        )

        self._size = setup.params._size
        self._parameters = np.flatnonzero(free[: self._size]).tolist()
        free_states = free[self._size :].reshape(self._initial.value.shape)
        self._states = np.flatnonzero(free_states.any(axis=0)).tolist()
        # The kernels give every experiment the same state columns; these are the ones it wants.
        self._own_columns = free_states[:, self._states]

    @cached_property
    def names(self) -> list[str]:
        labels = self._labels()
        return [labels[index] for index in self._free]

    def value(self, theta: Any) -> float:
        """The cost."""
        return _or_infinity(self._engine.cost(self._point(theta)))

    def value_and_grad(self, theta: Any) -> tuple[float, Floats]:
        """The cost and its gradient, by the adjoint recursion."""
        return self._pullback(theta, None)

    def residuals(self, theta: Any) -> Floats:
        """weight * (model - y) for each measured value, by experiment, sample and output."""
        cost, values = self._engine.residuals(self._point(theta))
        measured: Floats = values[self._setup.weights > 0]
        if not math.isfinite(cost) and np.isfinite(measured).all():
            measured[:] = np.nan  # it failed where nothing was measured
        return measured

    def jacobian(self, theta: Any) -> Floats:
        """The derivative of `residuals`, with a column for each unknown."""
        point, setup = self._point(theta), self._setup
        if setup.samples * setup.outputs * len(self.start) > MAX_JACOBIAN_ENTRIES:
            raise MemoryError(
                f"the Jacobian would have over {MAX_JACOBIAN_ENTRIES:,} entries; "
                "use value_and_grad, or fit, which never holds it"
            )
        heights = [len(data) * setup.outputs for data in setup.experiments]

        def whole() -> tuple[float, Floats]:
            cost, rows = self._engine.jacobian(point, self._states, self._parameters)
            return cost, self._spread(rows, heights)[setup.weights.ravel() > 0, :-1]

        return self._finite_if_possible(whole)[1]

    def _with_accurate_steps(self) -> "Objective":
        """Holds the substeps that a simulation from the start needs."""
        if self._setup.stepping.automatic:
            verdict = step_control.for_simulation(
                self._setup, self._engine, self._point(self.start)
            )
            self._substeps = verdict.substeps
            if verdict.warning:
                warn(verdict.warning)
        return self

    def _factor(self, theta: Floats, residuals_at: Floats | None = None) -> Floats:
        """A small matrix M with M'M = [J r]'[J r]. The residuals may be another point's."""
        other = (
            None if residuals_at is None else self._engine.residuals(self._point(residuals_at))[1]
        )
        point, count = self._point(theta), len(self._parameters)

        def reduced() -> tuple[float, Floats]:
            cost, own, shared = self._engine.factor(point, self._states, self._parameters, other)
            if not self._states:
                return cost, shared
            top = self._spread(own, [len(self._states)] * len(self._own_columns))
            bottom = np.zeros((count + 1, top.shape[1]))
            bottom[:, :count], bottom[:, -1] = shared[:, :-1], shared[:, -1]
            return cost, np.vstack([top, bottom])

        return self._finite_if_possible(reduced)[1]

    def _pullback(self, theta: Any, cotangent: Floats | None) -> tuple[float, Floats]:
        point = self._point(theta)

        def gradient() -> tuple[float, Floats]:
            cost, values = self._engine.gradient(point, cotangent)
            return cost, values[self._free]

        return self._finite_if_possible(gradient)

    def _batch(self, theta: Floats, varied: Indices) -> Batch:
        """The cost as a function of some unknowns, for a matrix of points."""
        if isinstance(self._engine, CompiledEngine):
            return self._engine.batch(
                self._everything(theta), self._free[varied].tolist(), self._substeps
            )

        def costs(points: Floats) -> list[float]:
            whole = np.tile(theta, (len(points), 1))
            whole[:, varied] = points
            return [self.value(each) for each in whole]

        return costs

    def _probe(self, theta: Floats, random: np.random.Generator) -> Floats:
        """J'z for a z of independent random values with variance 1."""
        return self._pullback(theta, random.standard_normal(self._setup.weights.shape))[1]

    def _finite_if_possible(
        self, derivative: Callable[[], tuple[float, Floats]]
    ) -> tuple[float, Floats]:
        cost, values = derivative()
        if not math.isfinite(cost):
            return math.inf, np.full_like(values, np.nan)
        if not np.isfinite(values).all() and self._engine.differentiate_carefully():
            return derivative()
        return cost, values

    def _spread(self, rows: Floats, heights: list[int]) -> Floats:
        """Turns the kernels' columns [own states, parameters, r] into [unknowns, r]."""
        own, count = len(self._states), len(self._parameters)
        result = np.zeros((len(rows), len(self.start) + 1))
        result[:, :count], result[:, -1] = rows[:, own:-1], rows[:, -1]
        row, column = 0, count
        for height, wanted in zip(heights, self._own_columns, strict=True):
            block = rows[row : row + height, :own][:, wanted]
            result[row : row + height, column : column + block.shape[1]] = block
            row, column = row + height, column + block.shape[1]
        return result

    def _everything(self, theta: Any) -> Floats:
        """All parameters and initial states, fixed ones included."""
        if np.shape(theta) != self.start.shape or np.iscomplexobj(theta):
            raise ValueError(
                f"theta must be a real vector of length {len(self.start)}, like `start`, "
                f"not of shape {np.shape(theta)} and type {np.asarray(theta).dtype}"
            )
        values: Floats = self._values.copy()
        values[self._free] = theta
        return values

    def _point(self, theta: Any) -> Point:
        values = self._everything(theta)
        states = values[self._size :].reshape(self._initial.value.shape)
        return Point(values[: self._size], states, self._substeps)

    def _labels(self) -> list[str]:
        shape = self._initial.value.shape
        return self._setup.params._labels() + element_labels("x0", shape[shape[0] == 1 :])

    @cached_property
    def _observations(self) -> int:
        return int(np.count_nonzero(self._setup.weights))

    @cached_property
    def _signal_norm(self) -> float:
        weighted = self._setup.weights * self._setup.measured
        return math.sqrt(np.einsum("ij,ij", weighted, weighted))

    def _explain_failure(self, theta: Floats) -> ModelError:
        """Why the cost or its derivatives are not finite at the start."""
        point = self._point(theta)
        if failure := first_failure(self._setup, self._engine, point, measured_only=True):
            cure = "Check the starts, and guard any sqrt, log, power or division"
            if self._setup.stepping.order:
                cure += f"; or the ODE may be too stiff for substeps={point.substeps}"
            return ModelError(f"the model is not finite at the start: {failure}. {cure}")
        cost, gradient = self.value_and_grad(theta)
        if not math.isfinite(cost):
            return ModelError("the cost overflows at the start; choose starts nearer to the data")
        names = [self.names[i] for i in np.flatnonzero(~np.isfinite(gradient))[:5]]
        which = f" with respect to {', '.join(names)}" if names else ""
        return ModelError(
            f"the model's derivative{which} is not finite at the start. The model may be unstable "
            "there, or raise a negative number to an estimated power"
        )


def _or_infinity(cost: float) -> float:
    return cost if math.isfinite(cost) else math.inf
