"""The cost of a model on its data: half a sum of squares, or a negative log-likelihood."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from nlident._checks import frozen
from nlident._types import Floats, Indices
from nlident.errors import ModelError, warn
from nlident.evaluation import step_control, tasks
from nlident.evaluation.engine import Factor, NoiseModel, spread
from nlident.evaluation.loss import Loss
from nlident.evaluation.part import Answer, Part, Source, Tuning
from nlident.evaluation.setup import Point
from nlident.objectives.priors import GivenPriors, Priors
from nlident.objectives.unknowns import Unknowns
from nlident.solvers.searches import Batch

MAX_JACOBIAN_ENTRIES = 1_000_000_000

_Self = TypeVar("_Self", bound="Objective")


class Objective:
    """The cost as a function of the vector `theta` of unknowns; see `face.Objective`.

    `tuning` is revised between an optimiser's runs.
    """

    def __init__(
        self, source: Source, priors: GivenPriors | None = None, unknowns: Unknowns | None = None
    ) -> None:
        self.source = source
        self.setup = setup = source.setup
        self.unknowns = own = unknowns or Unknowns(
            setup.params, setup.initial.rows(len(source.lengths))
        )
        self.tuning = Tuning.first(setup.stepping)
        self.priors = None if priors is None else Priors(priors, own)
        self.start, self.lower, self.upper = (
            frozen(each) for each in (own.theta_of(own.values[own.free]), *own.bounds)
        )
        self.logarithmic = own.logarithmic
        self.is_likelihood = bool(setup.likelihood)
        self.totals = tasks.Totals._make(
            map(sum, zip(*self.map(tasks.totals, self.start), strict=True))
        )
        self.observations = int(self.totals.counts.sum())
        self.degrees = len(self.start)  # of freedom that a fit uses up
        self._constant = float(self.totals.constants.sum()) if self.is_likelihood else 0.0

    @cached_property
    def names(self) -> list[str]:
        return [self.unknowns.labels[index] for index in self.unknowns.free]

    @property
    def precision(self) -> float:
        """Of the outputs, relatively, where the integrator's error is worse than rounding."""
        return 0.0 if self.tuning.substeps else self.tuning.control.rtol

    def value(self, theta: Floats) -> float:
        cost = sum(self.map(tasks.cost, theta)) + self._constant + self.prior_cost(theta)
        return cost if math.isfinite(cost) else math.inf

    def value_and_grad(self, theta: Floats) -> tuple[float, Floats]:
        cost, gradient = self._pullback(theta, None)
        if self.priors:
            slopes, residuals = self.priors.linearised(theta, self.tuning.prior_weight)
            gradient += slopes * residuals
        return cost + self._constant + self.prior_cost(theta), gradient

    def residuals(self, theta: Floats) -> Floats:
        return _joined(self.map(tasks.residuals, theta))

    def jacobian(self, theta: Floats) -> Floats:
        heights = [length * self.setup.outputs for length in self.source.lengths]
        if sum(heights) * len(self.start) > MAX_JACOBIAN_ENTRIES:
            raise MemoryError(
                f"the Jacobian would have over {MAX_JACOBIAN_ENTRIES:,} entries; "
                "use value_and_grad, or fit, which never holds it"
            )
        rows = _joined([rows for _, rows in self.map(tasks.jacobian, theta, self.unknowns.columns)])
        rows = spread(rows, heights, self.unknowns.wanted)[self.setup.has_residual.ravel(), :-1]
        return self._by_theta(rows, theta)

    def point(self, theta: Floats) -> Point:
        return self.unknowns.point(theta)

    def map(self, task: Callable[..., Answer], theta: Floats, *arguments: object) -> list[Answer]:
        return self.source.map(task, self.tuning, self.point(theta), *arguments)

    def detached(self: _Self, local: Part) -> _Self:
        """The same on a part in this process, to be kept with a result."""
        other = copy.copy(self)
        other.source = local.detached()
        other.setup = other.source.setup
        return other

    def as_given(self, theta: Floats) -> tuple["Objective", Floats]:
        """The problem that the user means and its unknowns, where this one stands in for it."""
        return self, theta

    def uncut(self, theta: Floats) -> tuple["Objective", Floats]:
        """The same, in a form that can be evaluated near the solution theta."""
        return self, theta

    def params_at(self, theta: Floats) -> dict[str, Any]:
        return self.unknowns.by_name(self.unknowns.everything(theta))

    def holding(self, chosen: int | slice, theta: Floats) -> "Objective":
        """With some unknowns bound to their values in theta."""
        other = copy.copy(self)
        other.lower, other.upper = self.lower.copy(), self.upper.copy()
        other.lower[chosen] = other.upper[chosen] = theta[chosen]
        return other

    def retuned(self: _Self, **changes: Any) -> _Self:
        other = copy.copy(self)
        other.tuning = self.tuning._replace(**changes)
        return other

    def for_errors(self: _Self) -> _Self:
        """With the Jacobian that standard errors rest on; itself, if that is its own."""
        if self.tuning.loss == Loss() and (self.priors is None or self.priors.are_normal):
            return self
        other = self.retuned(loss=Loss())
        other.priors = self.priors and self.priors.expected()
        return other

    def with_accurate_steps(self) -> "Objective":
        """With the steps or the tolerance that a simulation from the start needs."""
        verdict = step_control.for_simulation(self.source, self.tuning, self.point(self.start))
        self.tuning = verdict.tuning
        if verdict.warning:
            warn(verdict.warning)
        return self

    def change(self, theta: Floats, other: Floats) -> float:
        """Of the model's own cost, where this objective only stands in for it."""
        return self.value(other) - self.value(theta)

    def prior_cost(self, theta: Floats) -> float:
        if self.priors is None:
            return 0.0
        return float(self.priors.cost(theta, self.tuning.prior_weight))

    def factor(self, theta: Floats, residuals_at: Floats | None = None) -> Floats:
        """A small matrix M with M'M = [J r]'[J r]. The residuals may be another point's."""
        other = None if residuals_at is None else self.point(residuals_at)
        factor = self._stacked(self.map(tasks.factor, theta, self.unknowns.columns, other))
        factor = self._by_theta(factor, theta)
        if self.priors is None:
            return factor
        at = theta if residuals_at is None else residuals_at
        return np.vstack([factor, self.priors.rows(theta, at, self.tuning.prior_weight)])

    def coloured_factor(
        self, theta: Floats, noise: NoiseModel, levels: tasks.Levels | None = None
    ) -> Floats:
        """A small matrix M with M'M the covariance of J'e, for such noise e in the data."""
        parts = self.map(tasks.coloured_factor, theta, self.unknowns.columns, noise, levels)
        return self._by_theta(self._stacked(parts)[:, :-1], theta)

    def _by_theta(self, derivatives: Floats, theta: Floats) -> Floats:
        """Changes in place the derivatives by unknowns in their own units, along the last axis."""
        if self.unknowns.has_logs:
            derivatives[..., : len(theta)] *= self.unknowns.slopes(theta)
        return derivatives

    def _stacked(self, parts: Sequence[Factor]) -> Floats:
        shared, wanted = _joined([part[2] for part in parts]), self.unknowns.wanted
        if not wanted.size:
            return shared
        own, states = _joined([part[1] for part in parts]), wanted.shape[1]
        rows = np.zeros((len(own) + len(shared), own.shape[1]))
        rows[: len(own)], rows[len(own) :, states:] = own, shared
        return spread(rows, [states] * (len(wanted) - 1) + [states + len(shared)], wanted)

    def _pullback(self, theta: Floats, seed: int | None) -> tuple[float, Floats]:
        (cost, values), *others = self.map(tasks.gradient, theta, seed)
        size = self.setup.params.size
        for more, own in others:
            values[:size] += own[:size]
            cost, values = cost + more, np.append(values, own[size:])
        return cost, self._by_theta(values[self.unknowns.free], theta)

    def probe(self, theta: Floats, seed: int) -> Floats:
        """J'z for a z of independent random values with variance 1."""
        probe = self._pullback(theta, seed)[1]
        if self.priors:
            random = np.random.default_rng(seed).standard_normal(len(theta))
            probe += self.priors.linearised(theta, self.tuning.prior_weight)[0] * random
        return probe

    def batch(self, theta: Floats, varied: Indices) -> Batch:
        """The cost as a function of some unknowns, for a matrix of points."""
        compiled = None
        if isinstance(self.source, Part):
            point = self.point(theta)._replace(substeps=self.tuning.substeps)
            engine = self.source.tuned(self.tuning).engine
            compiled = engine.batch(point, self.unknowns.free[varied].tolist())

        def costs(points: Floats) -> Floats:
            whole = np.tile(theta, (len(points), 1))
            whole[:, varied] = points
            if compiled:
                self.setup.budget.spend(len(points))
                values = compiled.function.evaluate(self.unknowns.natural(whole)[:, varied])
            else:
                values = np.sum(self.map(tasks.costs, theta, list(map(self.point, whole))), axis=0)
            priors = self.priors.cost(whole, self.tuning.prior_weight) if self.priors else 0.0
            return values + self._constant + priors

        is_whole = not (self.priors or self.unknowns.has_logs or self.is_likelihood)
        return compiled if compiled and is_whole else costs

    def squares(self, cost: float) -> float:
        """The sum of squared residuals at such a cost. A likelihood states their variance as 1."""
        return float(self.observations) if self.is_likelihood else 2 * cost

    def variance(self, cost: float) -> float:
        """Of a residual, if it is only noise."""
        freedom = max(self.observations - self.degrees, 1)
        return 1.0 if self.is_likelihood else 2 * cost / freedom

    def signal_norm(self, theta: Floats) -> float:
        """Of the weighted measurements."""
        if self.is_likelihood:
            return math.sqrt(sum(self.map(tasks.signal_squares, theta)))
        return math.sqrt((self.totals.squares * np.square(self.tuning.weights or 1.0)).sum())

    def is_exact(self, theta: Floats, squares: float) -> bool:
        """Whether residuals with this sum of squares are only the error of their computation."""
        return squares <= (min(1e-11 + 100 * self.precision, 1e-5) * self.signal_norm(theta)) ** 2

    def explain_failure(self, theta: Floats) -> ModelError:
        """Why the cost or its derivatives are not finite at the start."""
        if failure := next(filter(None, self.map(tasks.first_failure, theta, None)), None):
            if ", because " in failure:
                return ModelError(f"the model is not finite at the start: {failure}")
            cure = "Check the starts, and guard any sqrt, log, power or division"
            if self.setup.stepping.integrator in ("euler", "rk4") and self.tuning.substeps:
                cure += f"; or the ODE may be too stiff for substeps={self.tuning.substeps}"
            if self.setup.initial.size and self.setup.system and not self.setup.links:
                cure += ". An unstable system needs shooting=True"
            return ModelError(f"the model is not finite at the start: {failure}. {cure}")
        if failure := next(filter(None, self.map(tasks.first_impossible, theta)), None):
            return ModelError(f"the likelihood is 0 at the start: {failure}")
        if not math.isfinite(self.value(theta)):
            return ModelError("the cost overflows at the start; choose starts nearer to the data")
        names = [self.names[i] for i in self.without_derivative(theta)[:5]]
        which = f" with respect to {', '.join(names)}" if names else ""
        return ModelError(
            f"the model's derivative{which} is not finite at the start. The model may be unstable "
            "there, or raise a negative number to an estimated power"
        )

    def without_derivative(self, theta: Floats) -> Indices:
        return np.flatnonzero(~np.isfinite(self.value_and_grad(theta)[1]))


def _joined(parts: list[Floats]) -> Floats:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
