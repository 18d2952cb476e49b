"""The least-squares problem of a model on its data."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from nlident._checks import frozen
from nlident._types import Floats, Indices
from nlident.errors import ModelError, warn
from nlident.models import step_control, tasks
from nlident.models.engine import Factor, NoiseModel, spread
from nlident.models.part import Answer, Part, Source, Tuning
from nlident.models.priors import Priors
from nlident.models.setup import Point
from nlident.models.unknowns import Unknowns
from nlident.solvers.searches import Batch

MAX_JACOBIAN_ENTRIES = 1_000_000_000

_Self = TypeVar("_Self", bound="Objective")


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

    def __init__(
        self, source: Source, priors: Any = None, unknowns: Unknowns | None = None
    ) -> None:
        self._source = source
        self._setup = setup = source.setup
        self._unknowns = own = unknowns or Unknowns(
            setup.params, setup.initial.rows(len(source.lengths))
        )
        self._tuning = Tuning(setup.stepping.substeps)
        self._priors = None if priors is None else Priors(priors, own)
        self.start, self.lower, self.upper = (
            frozen(each[own.free]) for each in (own.values, own.lower, own.upper)
        )
        self._census = tasks.Census(*np.sum(self._map(tasks.census, self.start), axis=0))
        self._observations = int(self._census.counts.sum())
        self._degrees = len(self.start)  # of freedom that a fit uses up

    @cached_property
    def names(self) -> list[str]:
        return [self._unknowns.labels[index] for index in self._unknowns.free]

    def value(self, theta: Any) -> float:
        """The cost."""
        cost = sum(self._map(tasks.cost, theta)) + self._prior_cost(theta)
        return cost if math.isfinite(cost) else math.inf

    def value_and_grad(self, theta: Any) -> tuple[float, Floats]:
        """The cost and its gradient, by the adjoint recursion."""
        cost, gradient = self._pullback(theta, None)
        if self._priors:
            weight = self._tuning.prior_weight
            gradient += weight * self._priors.precision * self._priors.residuals(theta, weight)
        return cost + self._prior_cost(theta), gradient

    def residuals(self, theta: Any) -> Floats:
        """weight * (model - y) for each measured value, by experiment, sample and output."""
        return _joined(self._map(tasks.residuals, theta))

    def jacobian(self, theta: Any) -> Floats:
        """The derivative of `residuals`, with a column for each unknown."""
        heights = [length * self._setup.outputs for length in self._source.lengths]
        if sum(heights) * len(self.start) > MAX_JACOBIAN_ENTRIES:
            raise MemoryError(
                f"the Jacobian would have over {MAX_JACOBIAN_ENTRIES:,} entries; "
                "use value_and_grad, or fit, which never holds it"
            )
        rows = _joined(
            [rows for _, rows in self._map(tasks.jacobian, theta, self._unknowns.columns)]
        )
        return spread(rows, heights, self._unknowns.wanted)[self._setup.weights.ravel() > 0, :-1]

    def _point(self, theta: Any) -> Point:
        return self._unknowns.point(theta)

    def _map(self, task: Callable[..., Answer], theta: Any, *arguments: Any) -> list[Answer]:
        return self._source.map(task, self._tuning, self._point(theta), *arguments)

    def _holding(self, chosen: Any, theta: Floats) -> "Objective":
        """With some unknowns bound to their values in theta."""
        other = copy.copy(self)
        other.lower, other.upper = self.lower.copy(), self.upper.copy()
        other.lower[chosen] = other.upper[chosen] = theta[chosen]
        return other

    def _retuned(self: _Self, **changes: Any) -> _Self:
        other = copy.copy(self)
        other._tuning = self._tuning._replace(**changes)
        return other

    def _with_accurate_steps(self) -> "Objective":
        """Holds the steps that a simulation from the start needs."""
        verdict = step_control.for_simulation(self._source, self._tuning, self._point(self.start))
        self._tuning = verdict.tuning
        if verdict.warning:
            warn(verdict.warning)
        return self

    def _change(self, theta: Floats, other: Floats) -> float:
        """Of the model's own cost, where this objective only stands in for it."""
        return self.value(other) - self.value(theta)

    def _prior_cost(self, theta: Floats) -> float:
        if self._priors is None:
            return 0.0
        residuals = self._priors.residuals(theta, self._tuning.prior_weight)
        return float(residuals @ residuals) / 2

    def _factor(self, theta: Floats, residuals_at: Floats | None = None) -> Floats:
        """A small matrix M with M'M = [J r]'[J r]. The residuals may be another point's."""
        other = None if residuals_at is None else self._point(residuals_at)
        factor = self._stacked(self._map(tasks.factor, theta, self._unknowns.columns, other))
        if self._priors is None:
            return factor
        at = theta if residuals_at is None else residuals_at
        return np.vstack([factor, self._priors.rows(at, self._tuning.prior_weight)])

    def _coloured_factor(self, theta: Floats, noise: NoiseModel) -> Floats:
        """A small matrix M with M'M the covariance of J'e, for such noise e in the data."""
        parts = self._map(tasks.coloured_factor, theta, self._unknowns.columns, noise)
        return self._stacked(parts)[:, :-1]

    def _stacked(self, parts: Sequence[Factor]) -> Floats:
        shared, wanted = _joined([part[2] for part in parts]), self._unknowns.wanted
        if not wanted.size:
            return shared
        top = spread(_joined([part[1] for part in parts]), [wanted.shape[1]] * len(wanted), wanted)
        bottom = np.zeros((len(shared), top.shape[1]))
        bottom[:, : shared.shape[1] - 1], bottom[:, -1] = shared[:, :-1], shared[:, -1]
        return np.vstack([top, bottom])

    def _pullback(self, theta: Any, seed: int | None) -> tuple[float, Floats]:
        (cost, values), *others = self._map(tasks.gradient, theta, seed)
        size = self._setup.params._size
        for more, own in others:
            values[:size] += own[:size]
            cost, values = cost + more, np.append(values, own[size:])
        return cost, values[self._unknowns.free]

    def _probe(self, theta: Floats, seed: int) -> Floats:
        """J'z for a z of independent random values with variance 1."""
        probe = self._pullback(theta, seed)[1]
        if self._priors:
            random = np.random.default_rng(seed).standard_normal(len(theta))
            probe += self._tuning.prior_weight * self._priors.precision * random
        return probe

    def _batch(self, theta: Floats, varied: Indices) -> Batch:
        """The cost as a function of some unknowns, for a matrix of points."""
        compiled = None
        if isinstance(self._source, Part):
            point = self._point(theta)._replace(substeps=self._tuning.substeps)
            engine = self._source.tuned(self._tuning).engine
            compiled = engine.batch(point, self._unknowns.free[varied].tolist())

        def costs(points: Floats) -> Floats:
            whole = np.tile(theta, (len(points), 1))
            whole[:, varied] = points
            if compiled:
                self._setup.budget.spend(len(points))
                values = compiled.function.evaluate(points)
            else:
                values = np.sum(
                    self._map(tasks.costs, theta, list(map(self._point, whole))), axis=0
                )
            return values + list(map(self._prior_cost, whole))

        return compiled if compiled and not self._priors else costs

    @property
    def _signal_norm(self) -> float:
        return math.sqrt(np.sum(self._census.squares * np.square(self._tuning.weights or 1.0)))

    def _explain_failure(self, theta: Floats) -> ModelError:
        """Why the cost or its derivatives are not finite at the start."""
        if failure := next(filter(None, self._map(tasks.first_failure, theta, True)), None):
            cure = "Check the starts, and guard any sqrt, log, power or division"
            if self._setup.stepping.integrator in ("euler", "rk4"):
                cure += f"; or the ODE may be too stiff for substeps={self._tuning.substeps}"
            if self._setup.initial.size and self._setup.system and not self._setup.links:
                cure += ". An unstable system needs shooting=True"
            return ModelError(f"the model is not finite at the start: {failure}. {cure}")
        if not math.isfinite(self.value(theta)):
            return ModelError("the cost overflows at the start; choose starts nearer to the data")
        names = [self.names[i] for i in self._without_derivative(theta)[:5]]
        which = f" with respect to {', '.join(names)}" if names else ""
        return ModelError(
            f"the model's derivative{which} is not finite at the start. The model may be unstable "
            "there, or raise a negative number to an estimated power"
        )

    def _without_derivative(self, theta: Floats) -> Indices:
        return np.flatnonzero(~np.isfinite(self.value_and_grad(theta)[1]))


def _joined(parts: list[Floats]) -> Floats:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
