"""The trust-region step: minimises g'd + d'Bd / 2 within a radius and within bounds."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from nlident import _core
from nlident._types import Flags, Floats

_MOST_BOUND_ROUNDS = 12
_FEW_COLUMNS = 10  # for which a call of LAPACK costs more than the work
_NEGLIGIBLE_SINGULAR_VALUE = 1e-12  # of the largest


class Minimiser(Protocol):
    """A convex quadratic, made ready to give its minimum within any radius."""

    def best_decrease(self) -> float: ...
    def step(self, radius: float) -> Floats: ...


class Spectrum(NamedTuple):
    """A positive definite quadratic in its eigenvectors, which are the rows of `basis`."""

    curvatures: Floats
    basis: Floats
    slopes: Floats

    def best_decrease(self) -> float:
        return float(self.slopes.dot(self.slopes / self.curvatures)) / 2

    def step(self, radius: float) -> Floats:
        return _core.step_within(self.curvatures, self.slopes, radius).dot(self.basis)


def singular_triplets(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    rows, columns = matrix.shape
    if 0 < columns <= _FEW_COLUMNS and columns <= rows <= 4 * _FEW_COLUMNS:
        left, values, right = _core.singular_triplets(matrix)
        return left.T, values, right
    try:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # the fast algorithm fails on a few matrices
        from scipy.linalg import svd

        left, values, right = svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return left, values, right


def significant_triplets(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """Without the directions that only rounding gives any curvature."""
    left, values, right = singular_triplets(matrix)
    if not len(values) or values[-1] > _NEGLIGIBLE_SINGULAR_VALUE * values[0]:
        return left, values, right
    rank = np.count_nonzero(values > _NEGLIGIBLE_SINGULAR_VALUE * values[:1])
    return left[:, :rank], values[:rank], right[:rank]


def gain_within(factor: Floats, stiffness: Floats) -> float:
    """The part of r's norm that a step can remove from [J r], against a spring on each variable."""
    matrix = np.vstack([factor[:, :-1], np.diag(stiffness)])
    norms = np.linalg.norm(matrix, axis=0)
    left = significant_triplets(matrix / np.where(norms, norms, 1.0))[0]
    return float(np.linalg.norm(factor[:, -1] @ left[: len(factor)]))


class Quadratic(Protocol):
    """A convex model of the cost's change with a step."""

    gradient: Floats

    def decrease(self, step: Floats) -> float: ...

    def spectrum(self, free: Flags, held: Floats | None) -> Minimiser:
        """The model in the free variables, once the others have taken the step `held`."""


def bounded_step(
    model: Quadratic,
    free: Flags,
    spectrum: Minimiser,
    room: tuple[Floats, Floats] | None,
    radius: float,
) -> Floats:
    """Walks toward the model's minimum, holding each variable at the bound that it meets.

    `room` is the lowest and highest step of each variable, if there are bounds. `spectrum` is that
    of `free`.
    """
    if room is None:
        return spectrum.step(radius)
    lowest, highest = room
    walked = np.zeros(len(free))
    candidates = []
    for _ in range(_MOST_BOUND_ROUNDS):
        target = walked.copy()
        target[free] = spectrum.step(radius)
        clipped = np.minimum(np.maximum(target, lowest), highest)
        outside = clipped != target
        candidates.append(clipped)
        if not np.count_nonzero(outside):
            break
        fractions = np.full(len(free), np.inf)
        fractions[outside] = (clipped - walked)[outside] / (target - walked)[outside]
        met = fractions <= fractions.min()
        walked = np.where(met, clipped, walked + fractions.min() * (target - walked))
        candidates.append(walked)
        free = free & ~met
        radius = math.sqrt(max(radius**2 - walked[met] @ walked[met], 0.0))
        if not free.any() or radius == 0:
            break
        spectrum = model.spectrum(free, np.where(free, 0.0, walked))
    return candidates[0] if len(candidates) == 1 else max(candidates, key=model.decrease)
