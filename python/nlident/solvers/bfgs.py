"""Quadratic models that learn their curvature B from changes of the gradient."""

from abc import ABC, abstractmethod
from collections import deque

import numpy as np

from nlident._types import Flags, Floats
from nlident.solvers.subproblem import Spectrum, significant_triplets

_REMEMBERED_STEPS = 20


class Bfgs(ABC):
    gradient: Floats

    @abstractmethod
    def times(self, step: Floats) -> Floats:
        """B times the step."""

    @abstractmethod
    def spectrum(self, free: Flags, held: Floats | None) -> Spectrum: ...

    @abstractmethod
    def _update(self, step: Floats, change: Floats) -> None:
        """Makes B times the step equal to the change."""

    def decrease(self, step: Floats) -> float:
        return -float(step @ (self.gradient + self.times(step) / 2))

    def learn(self, step: Floats, gradient: Floats, decrease: float) -> None:
        """From the gradient at the end of a step, and the decrease of the cost along it."""
        change = gradient - self.gradient
        if np.linalg.norm(change - self.times(step)) <= 1e-10 * np.linalg.norm(change):
            # The gradients say nothing new, so the cost's own value corrects B along the step.
            change = change + 2 * (self.decrease(step) - decrease) / (step @ step) * step
        self.absorb(step, change)

    def absorb(self, step: Floats, change: Floats) -> None:
        """Learns from any step, and the gradient's change along it."""
        expected = self.times(step)
        curvature = step @ expected
        if not (curvature > 0 and np.isfinite(change @ change)):
            return
        if step @ change < 0.2 * curvature:  # Powell's damping keeps B positive definite
            change = expected + (change - expected) * 0.8 * curvature / (curvature - step @ change)
        if 0 < step @ change < np.inf:
            self._update(step, change)

    def stiffen(self, step: Floats, gradient: Floats) -> None:  # noqa: B027
        """May learn from the gradient at the end of a step that was rejected."""

    def _slope(self, free: Flags, held: Floats | None) -> Floats:
        return (self.gradient if held is None else self.gradient + self.times(held))[free]


class DenseBfgs(Bfgs):
    """Keeps a root M of B = M'M, so that rounding cannot make B indefinite."""

    def __init__(self, root: Floats, gradient: Floats) -> None:
        self._root = root
        self.gradient = gradient

    def times(self, step: Floats) -> Floats:
        return (self._root @ step) @ self._root

    def spectrum(self, free: Flags, held: Floats | None) -> Spectrum:
        _, values, right = significant_triplets(self._root[:, free])
        return Spectrum(values * values, right, right @ self._slope(free, held))

    def stiffen(self, step: Floats, gradient: Floats) -> None:
        """Adds the curvature that was missing and takes none away, so steps slide along a kink."""
        missing = gradient - self.gradient - self.times(step)
        if 1e-8 * np.linalg.norm(step) * np.linalg.norm(missing) < step @ missing < np.inf:
            rows = np.vstack([missing / np.sqrt(step @ missing), self._root])
            if np.isfinite(rows[0] @ rows[0]):
                self._root = np.asarray(np.linalg.qr(rows, mode="r"))

    def _update(self, step: Floats, change: Floats) -> None:
        image = self._root @ step
        image *= np.sqrt((step @ change) / (image @ image))
        root = self._root + np.outer(image, change - image @ self._root) / (image @ image)
        if np.isfinite(np.einsum("ij,ij", root, root)):
            self._root = root


class LimitedBfgs(Bfgs):
    """B = level * I + V' diag(signs) V, rebuilt from the last few steps."""

    def __init__(self, gradient: Floats) -> None:
        self.gradient = gradient
        self._pairs: deque[tuple[Floats, Floats]] = deque(maxlen=_REMEMBERED_STEPS)
        self._level = 1.0
        self._vectors, self._signs = np.empty((0, len(gradient))), np.empty(0)

    def times(self, step: Floats) -> Floats:
        return self._level * step + (self._signs * (self._vectors @ step)) @ self._vectors

    def spectrum(self, free: Flags, held: Floats | None) -> Spectrum:
        """In the span of the vectors and the slope, which the step cannot leave."""
        spanning = np.vstack([self._vectors[:, free], self._slope(free, held)])
        basis, triangle = np.linalg.qr(spanning.T)
        inner = (triangle[:, :-1] * self._signs) @ triangle[:, :-1].T
        values, rotation = np.linalg.eigh(inner)
        curvatures = np.maximum(values + self._level, 1e-14 * self._level)
        return Spectrum(curvatures, rotation.T @ basis.T, triangle[:, -1] @ rotation)

    def _update(self, step: Floats, change: Floats) -> None:
        self._pairs.append((step, change))
        self._level = float((change @ change) / (step @ change))
        self._vectors = np.zeros((2 * len(self._pairs), len(step)))
        self._signs = np.tile([1.0, -1.0], len(self._pairs))
        for index, (s, y) in enumerate(self._pairs):
            image = self.times(s)
            if s @ image > 0:
                self._vectors[2 * index] = y / np.sqrt(s @ y)
                self._vectors[2 * index + 1] = image / np.sqrt(s @ image)
