"""Curvature from successive adjoint gradients, by the BFGS update."""

from abc import ABC, abstractmethod
from collections import deque

import numpy as np

from nlident._types import Flags, Floats
from nlident.solvers.curvature import Curvature, column_norms, usable_scale
from nlident.solvers.gauss_newton import LinearResiduals
from nlident.solvers.subproblem import Spectrum, significant_triplets

MOST_FACTORED = 2_000  # unknowns; past this, no square matrix of them is formed
_MOST_DENSE = 100
_REMEMBERED_STEPS = 20
_PROBES = 8


class _Secant(ABC):
    """g'd + d'Bd / 2, for a B that subclasses keep."""

    gradient: Floats

    @abstractmethod
    def times(self, step: Floats) -> Floats:
        """B times the step."""

    def decrease(self, step: Floats) -> float:
        return -float(step @ (self.gradient + self.times(step) / 2))

    def slope(self, free: Flags, held: Floats | None) -> Floats:
        return (self.gradient if held is None else self.gradient + self.times(held))[free]


class DenseBfgs(_Secant):
    """Keeps a root M of B = M'M, so that rounding cannot make B indefinite."""

    def __init__(self, root: Floats) -> None:
        self._root = root

    def times(self, step: Floats) -> Floats:
        return (self._root @ step) @ self._root

    def update(self, step: Floats, change: Floats) -> None:
        image = self._root @ step
        image *= np.sqrt((step @ change) / (image @ image))
        self._root = self._root + np.outer(image, change - image @ self._root) / (image @ image)

    def spectrum(self, free: Flags, held: Floats | None) -> Spectrum:
        _, values, right = significant_triplets(self._root[:, free])
        return Spectrum(values * values, right, right @ self.slope(free, held))


class LimitedBfgs(_Secant):
    """B = level * I + V' diag(signs) V, rebuilt from the last few steps."""

    def __init__(self, size: int) -> None:
        self._pairs: deque[tuple[Floats, Floats]] = deque(maxlen=_REMEMBERED_STEPS)
        self._level = 1.0
        self._vectors, self._signs = np.empty((0, size)), np.empty(0)

    def times(self, step: Floats) -> Floats:
        return self._level * step + (self._signs * (self._vectors @ step)) @ self._vectors

    def update(self, step: Floats, change: Floats) -> None:
        self._pairs.append((step, change))
        self._level = float((change @ change) / (step @ change))
        self._vectors = np.zeros((2 * len(self._pairs), len(step)))
        self._signs = np.tile([1.0, -1.0], len(self._pairs))
        for index, (s, y) in enumerate(self._pairs):
            image = self.times(s)
            if s @ image > 0:
                self._vectors[2 * index] = y / np.sqrt(s @ y)
                self._vectors[2 * index + 1] = image / np.sqrt(s @ image)

    def spectrum(self, free: Flags, held: Floats | None) -> Spectrum:
        """In the span of the vectors and the slope, which the step cannot leave."""
        spanning = np.vstack([self._vectors[:, free], self.slope(free, held)])
        basis, triangle = np.linalg.qr(spanning.T)
        inner = (triangle[:, :-1] * self._signs) @ triangle[:, :-1].T
        values, rotation = np.linalg.eigh(inner)
        curvatures = np.maximum(values + self._level, 1e-14 * self._level)
        return Spectrum(curvatures, rotation.T @ basis.T, triangle[:, -1] @ rotation)


def secant_change(model: _Secant, step: Floats, change: Floats, decrease: float) -> Floats:
    """The change of gradient to teach B, given the actual decrease of the cost."""
    expected = model.times(step)
    curvature = step @ expected
    if np.linalg.norm(change - expected) <= 1e-10 * np.linalg.norm(change):
        # The gradients say nothing new, so the cost's own value corrects B along the step.
        change = change + 2 * (model.decrease(step) - decrease) / (step @ step) * step
    if step @ change < 0.2 * curvature:  # Powell's damping keeps B positive definite
        change = expected + (change - expected) * 0.8 * curvature / (curvature - step @ change)
    return change


class QuasiNewton(Curvature):
    _bfgs: DenseBfgs | LimitedBfgs | None = None
    _trial_gradient: Floats
    _gradient: Floats
    _is_fresh = False

    def try_point(self, theta: Floats) -> float:
        cost, self._trial_gradient = self.problem.value_and_grad(theta)
        return cost

    def accept(self, theta: Floats, cost: float) -> bool:
        gradient = self._trial_gradient
        if not np.isfinite(gradient @ gradient):
            return False
        if self._bfgs is not None:
            step = (theta - self.theta) * self.scale
            if step @ self._bfgs.times(step) > 0:
                change = (gradient - self._gradient) / self.scale
                self._bfgs.update(step, secant_change(self._bfgs, step, change, self.cost - cost))
        self.theta, self.cost, self._gradient = theta, cost, gradient
        self.factor, self._is_fresh = None, False
        self._use(self._bfgs or self._restarted())
        return bool(np.isfinite(self.scale).all())

    def refresh(self) -> bool:
        """B may overrate directions that no step has tried, so a Jacobian has the last word."""
        if self._is_fresh:
            return False
        self._is_fresh = True
        factor = self.problem._factor(self.theta) if len(self.theta) <= MOST_FACTORED else None
        if factor is None or not np.isfinite(column_norms(factor)).all():
            self._use(self._restarted())
            return True
        self.scale = usable_scale(column_norms(factor), self.theta, self.cost)
        exact = LinearResiduals(factor, self.scale)
        self._use(DenseBfgs(exact.matrix))
        self.factor, self.model = factor, exact
        return True

    def _use(self, bfgs: DenseBfgs | LimitedBfgs) -> None:
        bfgs.gradient = self._gradient / self.scale
        self.model = self._bfgs = bfgs

    def _restarted(self) -> DenseBfgs | LimitedBfgs:
        """B = I, with the Jacobian's column norms estimated from a few adjoint passes."""
        random = np.random.default_rng(0)
        probes = np.array([self.problem._probe(self.theta, random) for _ in range(_PROBES)])
        self.scale = usable_scale(np.sqrt(np.mean(probes**2, axis=0)), self.theta, self.cost)
        size = len(self.theta)
        return DenseBfgs(np.eye(size)) if size <= _MOST_DENSE else LimitedBfgs(size)
