"""Gauss-Newton for shooting segments or for experiments, in time linear in their number."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from nlident import _core
from nlident._types import Flags, Floats, Indices
from nlident.solvers.curvature import Curvature
from nlident.solvers.problem import LeastSquares

LEAST_DAMPING = 1e-11  # for columns of unit length


class Chain(NamedTuple):
    """As in cpp/src/chain.hpp. Its columns are the parameters and then every segment's state, and
    `places` are those of the unknowns."""

    own: Floats
    shared: Floats
    places: Indices

    @property
    def width(self) -> int:
        return int(self.shared.shape[1] - 1 + self.own.shape[0] * self.own.shape[1] // 2)

    def by_segment(self, values: Floats, last: float) -> Floats:
        """A vector over the columns, as the factors of each segment's rows."""
        count, size = self.shared.shape[1] - 1, self.own.shape[1] // 2
        states = values[count:].reshape(-1, size)
        shared = np.tile(np.append(values[:count], last), (len(states), 1))
        return np.hstack([states, np.vstack([states[1:], np.zeros(size)]), shared])

    def scaled(self, factors: Floats) -> "Chain":
        """With each unknown's column times its factor, and 0 in the other columns."""
        whole = self.spread(factors)
        by_segment = self.by_segment(whole, 1.0)
        return Chain(
            self.own * by_segment[:, None, :],
            self.shared * by_segment[0, self.own.shape[1] :],
            self.places,
        )

    def spread(self, values: Floats) -> Floats:
        whole = np.zeros(self.width)
        whole[self.places] = values
        return whole

    def times(self, step: Floats) -> tuple[Floats, Floats]:
        by_segment = self.by_segment(self.spread(step), 0.0)
        return np.einsum("kij,kj->ki", self.own, by_segment), self.shared @ by_segment[
            0, self.own.shape[1] :
        ]

    def column_sums(self, own: Floats, shared: Floats) -> Floats:
        """Over all columns but the residuals', from arrays shaped as the rows."""
        sums, size = own.sum(axis=1), self.own.shape[1] // 2
        sums[1:, :size] += sums[:-1, size : 2 * size]
        return np.append(
            (sums[:, 2 * size :].sum(axis=0) + shared.sum(axis=0))[:-1], sums[:, :size]
        )

    def norms(self) -> Floats:
        return np.sqrt(self.column_sums(self.own**2, self.shared**2))


class Linearise(Protocol):
    def __call__(self, theta: Floats, residuals_at: Floats | None = None) -> Chain: ...


class _Damped:
    """Finds the damping that brings the step within a radius."""

    def __init__(self, chain: Chain, free: Flags) -> None:
        self._chain, self._chosen = chain, chain.places[free]
        self._full, self._explained = self._solved(LEAST_DAMPING)

    def best_decrease(self) -> float:
        return self._explained / 2

    def step(self, radius: float) -> Floats:
        step = self._full
        # The length is at most sqrt(explained) / damping, so this brackets it.
        low, high = LEAST_DAMPING, math.sqrt(self._explained) / max(radius, 1e-300)
        if np.linalg.norm(step) <= 1.01 * radius:
            return step
        for _ in range(20):
            step = self._solved(damping := math.sqrt(low * high))[0]
            ratio = np.linalg.norm(step) / radius
            if 0.8 <= ratio <= 1.01:
                break
            low, high = (damping, high) if ratio > 1 else (low, damping)
        return step

    def _solved(self, damping: float) -> tuple[Floats, float]:
        own, shared, _ = self._chain
        step, explained, _ = _core.solve_chain(own, shared, np.full(self._chain.width, damping))
        return step[self._chosen], explained


class _LinearChain:
    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        products = chain.own * chain.own[:, :, -1:], chain.shared * chain.shared[:, -1:]
        self.gradient = chain.column_sums(*products)[chain.places]

    def decrease(self, step: Floats) -> float:
        return -float(step @ self.gradient + sum(np.sum(a**2) for a in self._chain.times(step)) / 2)

    def spectrum(self, free: Flags, held: Floats | None) -> _Damped:
        chain = self._chain if free.all() else self._chain.scaled(np.where(free, 1.0, 0.0))
        if held is not None:
            for rows, change in zip(chain[:2], self._chain.times(held), strict=True):
                rows[..., -1] += change
        return _Damped(chain, free)


class ChainNewton(Curvature):
    def __init__(self, problem: LeastSquares, linearise: Linearise) -> None:
        super().__init__(problem)
        self._linearise = linearise

    def try_point(self, theta: Floats) -> float:
        return self.problem.value(theta)

    def accept(self, theta: Floats, cost: float) -> bool:
        chain = self._linearise(theta)
        if not np.isfinite(norms := chain.norms()[chain.places]).all():
            return False
        self.theta, self.cost = theta, cost
        self.rescale(norms, cautious=True)
        self.model = _LinearChain(chain.scaled(1 / self.scale))
        return True

    def corrected(self, theta: Floats) -> _LinearChain:
        """A step opens the gaps by its square, which their large weights would not allow."""
        chain = self._linearise(self.theta, residuals_at=theta)
        for rows, change in zip(chain[:2], chain.times(theta - self.theta), strict=True):
            rows[..., -1] -= change
        return _LinearChain(chain.scaled(1 / self.scale))

    def reject(self, theta: Floats, cost: float) -> None:
        pass

    def refresh(self) -> bool:
        return False
