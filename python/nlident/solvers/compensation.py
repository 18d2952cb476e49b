"""Objective compensation with a safeguarded coordinator, as a curvature model.

The blocks' subproblems propose a step. The coordinator adds a few more directions, gets J'J times
each from one pass over the data, and leaves the trust region to choose within their span.
"""

from collections import deque

import numpy as np

from nlident._types import Flags, Floats
from nlident.solvers.block_diagonal import Layout
from nlident.solvers.curvature import Curvature
from nlident.solvers.gauss_newton import exact_model
from nlident.solvers.problem import Decomposition, LeastSquares, Products
from nlident.solvers.subproblem import Spectrum, singular_triplets

# The kernel takes directions in fours, and the residuals as one more.
_MODES, _PAST_STEPS = 2, 4
_SUBPROBLEM_ITERATIONS = 2
# While the subproblems end this near to their first step, that step is taken for their solution.
_LINEAR = 0.01


class Subspace:
    """Has the curvature H = J'J along the directions, and that of H's blocks A elsewhere."""

    def __init__(
        self, layout: Layout, blocks: Floats, gradient: Floats, directions: Floats, images: Floats
    ) -> None:
        self.gradient = gradient
        self._layout, self._blocks = layout, blocks
        mixing = _orthonormalising(directions)
        self._basis, self._images = mixing @ directions, mixing @ images
        by_blocks = layout.times(blocks, self._basis)
        self._whitening = _inverse_root(self._basis @ by_blocks.T)
        self._removed = self._whitening @ by_blocks
        self._added = _inverse_root(self._basis @ self._images.T) @ self._images

    def times(self, steps: Floats) -> Floats:
        change = steps @ self._added.T @ self._added - steps @ self._removed.T @ self._removed
        return self._layout.times(self._blocks, steps) + change

    def decrease(self, step: Floats) -> float:
        return -float(step @ (self.gradient + self.times(step) / 2))

    def spectrum(self, free: Flags, held: Floats | None) -> Spectrum:
        slope = self.gradient if held is None else self.gradient + self.times(held)
        basis, images = self._basis, self._images
        if not free.all():
            spanning = np.vstack([basis, slope]) * free
            basis = _orthonormalising(spanning) @ spanning
            images = self.times(basis)
        values, vectors = _significant(basis @ images.T)
        return Spectrum(values, (vectors @ basis)[:, free], vectors @ (basis @ slope))

    def minimum(self) -> Floats:
        return self.spectrum(np.ones(len(self.gradient), dtype=bool), None).step(np.inf)

    def newton_step(self, gradient: Floats, free: Flags) -> Floats:
        """For the blocks plus the coupling, by the Woodbury identity."""
        layout, coupling = self._layout, self.coupling()
        inverse = layout.inverse(self._blocks - (1 - 1e-6) * layout.outer(coupling), free)
        step, spread = layout.times(inverse, gradient), layout.times(inverse, coupling)
        return (
            np.linalg.solve(np.eye(len(spread)) + coupling @ spread.T, coupling @ step) @ spread
            - step
        )

    def coupling(self) -> Floats:
        """The few rows U for which U'U is the part of H that its blocks miss most."""
        values, vectors = _significant(
            self._whitening @ self._basis @ self._images.T @ self._whitening.T
        )
        strong = np.flatnonzero(values > 1)[-_MODES:]
        return vectors[strong] / np.sqrt(values[strong, None]) @ self._whitening @ self._images


class Compensation(Curvature):
    def __init__(self, problem: LeastSquares, split: Decomposition) -> None:
        super().__init__(problem)
        self._split = split
        self._modes = np.empty((0, len(problem.lower)))
        self._steps: deque[Floats] = deque(maxlen=_PAST_STEPS - 1)
        self._last: tuple[Subspace, Floats, Flags] | None = None  # with its scale and free unknowns
        self._is_linear = False

    def try_point(self, theta: Floats) -> float:
        return self.problem.value(theta)

    def accept(self, theta: Floats, cost: float) -> bool:
        split, layout, problem = self._split, self._split.layout, self.problem
        known = self._known_directions(theta)
        found = split.products(theta, known, with_grams=True)
        if not all(np.isfinite(each).all() for each in found):
            return False
        self._steps += [theta - self.theta] if self._last else []
        self.theta, self.cost, self.factor = theta, cost, None
        self.rescale(np.sqrt(layout.diagonal(found.grams)), cautious=True)
        scale, gradient = self.scale, found.gradient / self.scale
        blocks = found.grams / (scale[layout.rows] * scale[layout.columns])
        free = np.where(gradient > 0, theta > problem.lower, theta < problem.upper)

        def model(directions: Floats, images: Floats) -> Subspace:
            return Subspace(layout, blocks, gradient, directions * scale, images / scale)

        # Each pass adds a step toward what the directions before it leave of the gradient.
        first, inverse = model(known, found.images), layout.inverse(blocks, free)
        left = gradient + first.times(first.minimum())
        proposed = self._proposed(found, -layout.times(inverse, gradient))
        new = np.array([proposed, first.newton_step(left, free), gradient * free]) / scale
        images = split.products(theta, new, with_grams=False).images
        self.model = whole = model(np.vstack([new, known]), np.vstack([images, found.images]))
        self._last = whole, scale, free
        # One more step of a power iteration, which so follows the strongest coupling.
        self._modes = layout.times(inverse, whole.coupling()) / scale
        return True

    def _known_directions(self, theta: Floats) -> Floats:
        if self._last is None:
            return np.empty((0, len(theta)))
        (model, scale, free), step = self._last, theta - self.theta
        ahead = model.newton_step(model.gradient + model.times(step * scale), free) / scale
        return np.vstack([self._modes, ahead, step, *self._steps])

    def _proposed(self, found: Products, first_step: Floats) -> Floats:
        if self._is_linear:
            return first_step
        solved = (
            self._split.subproblems(self.theta, found, True, _SUBPROBLEM_ITERATIONS)[0] * self.scale
        )
        self._is_linear = bool(
            np.linalg.norm(solved - first_step) <= _LINEAR * np.linalg.norm(first_step)
        )
        return solved

    def reject(self, theta: Floats, cost: float) -> None:
        self._is_linear = False

    def refresh(self) -> bool:
        """The subspace may miss a direction, so the whole factor has the last word."""
        return self.factor is None and exact_model(self) is not None


def _orthonormalising(rows: Floats) -> Floats:
    """The combinations of the rows that are an orthonormal basis of them."""
    lengths = np.linalg.norm(rows, axis=1)
    lengths[lengths == 0] = np.inf
    left, values, _ = singular_triplets(rows / lengths[:, None])
    return (left[:, values > 1e-7] / values[values > 1e-7]).T / lengths


def _significant(matrix: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues that are more than rounding, ascending, with their vectors as rows."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    kept = values > 1e-14 * values.max(initial=0)
    return values[kept], vectors.T[kept]


def _inverse_root(matrix: Floats) -> Floats:
    values, vectors = _significant(matrix)
    return vectors / np.sqrt(values)[:, None]
