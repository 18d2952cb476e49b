"""Curvature from successive adjoint gradients, by the BFGS update."""

import numpy as np

from nlident._types import Floats
from nlident.solvers.bfgs import Bfgs, DenseBfgs, LimitedBfgs
from nlident.solvers.curvature import Curvature
from nlident.solvers.gauss_newton import exact_model

_MOST_DENSE = 100
_PROBES = 8


class QuasiNewton(Curvature):
    _bfgs: Bfgs | None = None
    _trial_gradient: Floats
    _gradient: Floats

    def try_point(self, theta: Floats) -> float:
        cost, self._trial_gradient = self.problem.value_and_grad(theta)
        return cost

    def accept(self, theta: Floats, cost: float) -> bool:
        gradient = self._trial_gradient
        if not np.isfinite(gradient @ gradient):
            return False
        if self._bfgs:
            self._bfgs.learn(self.step_to(theta), gradient / self.scale, self.cost - cost)
        self.theta, self.cost, self._gradient, self.factor = theta, cost, gradient, None
        self.model = self._bfgs = self._bfgs or self._restarted()
        self._bfgs.gradient = gradient / self.scale
        return bool(np.isfinite(self.scale).all())

    def reject(self, theta: Floats, cost: float) -> None:
        if self._bfgs and self.is_nearby(cost):
            self._bfgs.stiffen(self.step_to(theta), self._trial_gradient / self.scale)
            self.model = self._bfgs

    def refresh(self) -> bool:
        """B may overrate directions that no step has tried, so a Jacobian has the last word."""
        if exact := exact_model(self):
            self._bfgs = DenseBfgs(exact.matrix, exact.gradient)
        else:
            self.model = self._bfgs = self._restarted()
        return True

    def _restarted(self) -> Bfgs:
        """B = I, with the Jacobian's column norms estimated from a few adjoint passes."""
        probes = np.array([self.problem.probe(self.theta, seed) for seed in range(_PROBES)])
        self.rescale(np.sqrt(np.mean(probes**2, axis=0)), cautious=True)
        gradient = self._gradient / self.scale
        is_small = len(gradient) <= _MOST_DENSE
        return DenseBfgs(np.eye(len(gradient)), gradient) if is_small else LimitedBfgs(gradient)
