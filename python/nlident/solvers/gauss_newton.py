"""Curvature from the Jacobian, which the kernels have reduced to a small factor."""

import itertools

import numpy as np

from nlident import _core
from nlident._types import Flags, Floats
from nlident.solvers.bfgs import DenseBfgs
from nlident.solvers.curvature import Curvature, column_norms
from nlident.solvers.problem import LeastSquares
from nlident.solvers.secants import Secants
from nlident.solvers.subproblem import Quadratic, Spectrum, significant_triplets

MOST_FACTORED = 2_000  # unknowns; past this, no square matrix of them is formed


class LinearResiduals:
    """|J d + r|^2 / 2. J'J is never formed, since that would square the condition number."""

    def __init__(self, factor: Floats, scale: Floats) -> None:
        self.matrix, self.gradient = _core.linearised(factor, scale)
        self._residuals = factor[:, -1]

    def decrease(self, step: Floats) -> float:
        change = self.matrix.dot(step)
        return -float(change.dot(self._residuals) + change.dot(change) / 2)

    def spectrum(self, free: Flags, held: Floats | None) -> Spectrum:
        residuals = self._residuals if held is None else self._residuals + self.matrix @ held
        left, values, right = significant_triplets(self.matrix.compress(free, axis=1))
        return Spectrum(values * values, right, values * residuals.dot(left))


class GaussNewton(Curvature):
    """J'J misses the curvature of large residuals and of kinks. Once progress is slow, secants add
    some. Where it still keeps mispredicting, BFGS updates take over until the next refresh."""

    _largest_norms: Floats | float = 0.0  # lately, which is steadier than the present ones
    _bfgs: DenseBfgs | None = None
    _linear: LinearResiduals
    _is_cautious: bool
    _recent: tuple[tuple[Floats, Floats], ...] = ()  # points of about this cost, with their factors

    def __init__(self, problem: LeastSquares) -> None:
        super().__init__(problem)
        self._secants = Secants()

    def try_point(self, theta: Floats) -> float:
        return self.problem.value(theta)

    def accept(self, theta: Floats, cost: float) -> bool:
        factor = self.problem.factor(theta)
        norms, are_finite = _core.column_norms(factor)
        if not are_finite:
            return False
        if self._bfgs:
            gradient = LinearResiduals(factor, self.scale).gradient
            self._bfgs.learn(self.step_to(theta), gradient, self.cost - cost)
            self._bfgs.gradient = gradient
        is_near = self._recent and self.cost - cost <= 0.005 * self.problem.squares(cost)
        if not is_near:
            self._secants.rows = None
        elif self.factor is not None and not self._bfgs:
            self._secants.learn(theta - self.theta, self.factor, factor, self.scale)
        self._recent = (*(self._recent[-2:] if is_near else ()), (theta, factor))
        self.theta, self.cost, self.factor = theta, cost, factor
        if not self._bfgs:
            self._largest_norms = np.maximum(0.9 * self._largest_norms, norms)
            self._linearise(factor, cautious=True)
        return True

    def reject(self, theta: Floats, cost: float) -> None:
        if self._bfgs and self.is_nearby(cost):
            there = LinearResiduals(self.problem.factor(theta), self.scale)
            self._bfgs.stiffen(self.step_to(theta), there.gradient)

    def corrected(self, theta: Floats) -> Quadratic | None:
        """Adds the residuals' departure from linear, which bends the step along a curved valley."""
        if self._bfgs:
            return None
        factor = self.problem.factor(self.theta, residuals_at=theta)
        factor[:, -1] -= factor[:, :-1] @ (theta - self.theta)
        return LinearResiduals(self._secants.added_to(factor), self.scale)

    def mispredicted(self) -> bool:
        if self._bfgs:
            return False
        self.model = self._bfgs = bfgs = DenseBfgs(self._linear.matrix, self._linear.gradient)
        recent = [(theta, factor[:, -1] @ factor[:, :-1]) for theta, factor in self._recent]
        for (theta, gradient), (next_theta, next_gradient) in itertools.pairwise(recent):
            bfgs.absorb((next_theta - theta) * self.scale, (next_gradient - gradient) / self.scale)
        return True

    def refresh(self) -> bool:
        has_secants, self._secants.rows = self._secants.rows is not None, None
        if self.factor is None:
            return False
        norms = column_norms(self.factor)
        is_stale = self._is_cautious and (self.scale > 100 * norms)[~self.problem.logarithmic].any()
        if not (self._bfgs or has_secants or is_stale):
            return False
        self._bfgs, self._largest_norms = None, norms
        self._linearise(self.factor, cautious=False)
        return True

    def _linearise(self, factor: Floats, cautious: bool) -> None:
        self._is_cautious = cautious
        self.rescale(np.asarray(self._largest_norms), cautious)
        self.model = self._linear = LinearResiduals(self._secants.added_to(factor), self.scale)


def exact_model(curvature: Curvature) -> LinearResiduals | None:
    """Gives another kind of curvature the Gauss-Newton model at its point, if there can be one."""
    if len(curvature.theta) > MOST_FACTORED:
        return None
    factor = curvature.problem.factor(curvature.theta)
    if not np.isfinite(norms := column_norms(factor)).all():
        return None
    curvature.rescale(norms, cautious=False)
    curvature.factor = factor
    curvature.model = exact = LinearResiduals(factor, curvature.scale)
    return exact
