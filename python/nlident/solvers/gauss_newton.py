"""Curvature from the Jacobian, which the kernels have reduced to a small factor."""

import numpy as np

from nlident._types import Flags, Floats
from nlident.solvers.curvature import Curvature, column_norms, usable_scale
from nlident.solvers.subproblem import Spectrum, significant_triplets


class LinearResiduals:
    """|J d + r|^2 / 2. J'J is never formed, since that would square the condition number."""

    def __init__(self, factor: Floats, scale: Floats) -> None:
        self.matrix = factor[:, :-1] / scale
        self._residuals = factor[:, -1]
        self.gradient = self._residuals @ self.matrix

    def decrease(self, step: Floats) -> float:
        change = self.matrix @ step
        return -float(change @ (self._residuals + change / 2))

    def spectrum(self, free: Flags, held: Floats | None) -> Spectrum:
        residuals = self._residuals if held is None else self._residuals + self.matrix @ held
        left, values, right = significant_triplets(self.matrix[:, free])
        return Spectrum(values * values, right, values * (residuals @ left))


class GaussNewton(Curvature):
    _largest_norms: Floats | float = 0.0
    _norms: Floats

    def try_point(self, theta: Floats) -> float:
        return self.problem.value(theta)

    def accept(self, theta: Floats, cost: float) -> bool:
        factor = self.problem._factor(theta)
        norms = column_norms(factor)
        if not np.isfinite(norms).all():
            return False
        self.theta, self.cost, self.factor, self._norms = theta, cost, factor, norms
        # A scale that never shrinks keeps a parameter from running off as it loses its effect.
        self._rescale(factor, np.maximum(self._largest_norms, norms))
        return True

    def refresh(self) -> bool:
        if self.factor is None or not np.any(self._largest_norms > 100 * self._norms):
            return False
        self._rescale(self.factor, self._norms)
        return True

    def _rescale(self, factor: Floats, norms: Floats) -> None:
        self._largest_norms = norms
        self.scale = usable_scale(norms, self.theta, self.cost)
        self.model = LinearResiduals(factor, self.scale)
