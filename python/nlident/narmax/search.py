"""Chooses a subset of the candidates: forward, then backward, then by single exchanges."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nlident._types import Flags, Floats
from nlident.errors import ModelError
from nlident.narmax.pool import Pool, PoolState, SubsetFit

_PATIENCE = 6  # forward steps past the best size, since a later term can complete an earlier one
_ROUNDING = 1e-13  # of the target's norm
_WRONG_SIZE = 1e12
_FEW = 60  # terms; a larger subset sheds several at a time


@dataclass(frozen=True)
class Goal:
    """The score to minimise is rows * log(residual) + the terms' prices, within size limits."""

    rows: int
    prices: Floats
    counted: Flags  # the candidates that `size` counts
    size: int | None
    most: int
    prunes: bool
    forced: list[int]
    names: list[str]  # of the forced terms


class Search:
    def __init__(self, pool: Pool, goal: Goal) -> None:
        self._pool = pool
        self._goal = goal
        self._tally = np.array([np.ones(len(goal.prices)), goal.counted, goal.prices])
        self._admit_forced()
        total = self._state.residual + self._state.target @ self._state.target
        self._floor = max(_ROUNDING**2 * float(total), 1e-300)
        self.total = float(total)

    def best(self, start: list[int]) -> SubsetFit:
        """`start` is a good guess, or empty."""
        goal = self._goal
        if goal.size is not None and not goal.prunes:
            self._pool.select(goal.size - len(self._state.admitted), -1.0, 0.0, goal.size + 1)
            return SubsetFit(self._refresh(), self._state.admitted)
        best = min(self.path(start), key=self.score)
        return self._polished(best) if goal.prunes else best

    def given(self) -> SubsetFit:
        return SubsetFit(self._state, self._goal.forced)

    def path(self, start: list[int]) -> list[SubsetFit]:
        """The best subset found of each size."""
        goal = self._goal
        for term in start:
            self._pool.admit(term)
        wanted = (
            goal.most if goal.size is None else goal.size + (not goal.counted.all()) * _PATIENCE
        )
        more = max(min(wanted + _PATIENCE, goal.rows - 1) - len(self._refresh().admitted), 0)
        if goal.size is None:
            self._pool.select(more, self._floor, goal.prices.max() / goal.rows, _PATIENCE)
        else:
            self._pool.select(more, -1.0, 0.0, more + 1)
        admitted, least = self._refresh().admitted, len(goal.forced)
        sizes = range(least, min(len(admitted), wanted + _PATIENCE) + 1)
        by_size = {size: SubsetFit(self._state, admitted[:size]) for size in sizes}
        fit = SubsetFit(self._state, admitted) if goal.prunes else None
        while fit is not None:
            rival = by_size.get(len(fit.terms))
            if rival is None or self.score(fit) < self.score(rival) - 1e-6:
                by_size[len(fit.terms)] = fit
            fit = self._without_weakest(fit)
        return [by_size[size] for size in sorted(by_size)]

    def score(self, fit: SubsetFit) -> float:
        return float(self._score(fit.residual, self._tally[:, fit.terms].sum(axis=1)))

    def is_exact(self, fit: SubsetFit) -> bool:
        return fit.residual <= 100 * self._floor

    def within_reach(self, fit: SubsetFit) -> float:
        """The share of the residual that all the admitted terms would remove."""
        return 1 - (self._state.residual + self._floor) / (fit.residual + self._floor)

    def in_order(self, fit: SubsetFit) -> SubsetFit:
        """The same terms, each being the one that explains most after those before it."""
        if fit.terms == self._state.admitted and not self._goal.forced and not self._goal.prunes:
            return fit
        left, order = sorted(fit.terms), []
        columns = self._state.coordinates[:, left]
        while left:
            gains = (self._state.target @ columns) ** 2 / np.einsum("ij,ij->j", columns, columns)
            is_counted = self._goal.counted[left]
            best = int(np.argmax(np.where(is_counted | ~is_counted.any(), gains, -1)))
            unit = columns[:, best] / np.linalg.norm(columns[:, best])
            columns = np.delete(columns - np.outer(unit, unit @ columns), best, axis=1)
            order.append(left.pop(best))
        return SubsetFit(self._state, order)

    def _score(self, residual: Any, tally: Any) -> Any:
        goal, (terms, counted, price) = self._goal, tally
        most = max(min(goal.most, goal.rows // 2), len(goal.forced), 1)
        wrong = np.maximum(terms - most, 0) if goal.size is None else np.abs(counted - goal.size)
        return goal.rows * np.log(residual + self._floor) + price + _WRONG_SIZE * wrong

    def _refresh(self) -> PoolState:
        self._state = PoolState(*self._pool.state())
        return self._state

    def _admit_forced(self) -> None:
        for term, name in zip(self._goal.forced, self._goal.names, strict=True):
            if not self._pool.admit(term):
                raise ModelError(
                    f"the term {name!r} is a combination of those before it on these data, "
                    "so its coefficient cannot be found; leave it out"
                )
        self._refresh()

    def _drop_scores(self, fit: SubsetFit) -> Any:
        own = self._tally[:, fit.terms]
        scores = self._score(fit.residual + fit.losses(), own.sum(axis=1, keepdims=True) - own)
        return np.where(np.isin(fit.terms, self._goal.forced), np.inf, scores)

    def _without_weakest(self, fit: SubsetFit) -> SubsetFit | None:
        if len(fit.terms) == len(self._goal.forced):
            return None
        is_many = len(fit.terms) > max(_FEW, (self._goal.size or self._goal.most) + 2 * _PATIENCE)
        scores = np.round(self._drop_scores(fit), 6)
        # Of equals, the most complicated goes first.
        weakest = np.lexsort((-np.array(fit.terms), scores))[
            : len(fit.terms) // 30 if is_many else 1
        ]
        weakest = weakest[np.isfinite(scores[weakest])]
        return SubsetFit(self._state, np.delete(fit.terms, weakest).tolist())

    def _polished(self, fit: SubsetFit) -> SubsetFit:
        for _ in range(3 * len(fit.terms) + 10):
            better = self._better_neighbour(fit)
            if better is None:
                break
            fit = better
        return fit

    def _better_neighbour(self, fit: SubsetFit) -> SubsetFit | None:
        goal, terms = self._goal, fit.terms
        to_beat = self.score(fit) - max(1e-3, 1e-9 * goal.rows)
        smaller = self._without_weakest(fit)
        if smaller is not None and self.score(smaller) < to_beat:
            return smaller
        own = self._tally[:, terms]
        kept = own.sum(axis=1, keepdims=True) - np.hstack([own, np.zeros((3, 1))])
        scores = self._score(fit.moves(), kept[:, :, None] + self._tally[:, None, :])
        scores[:-1][np.isin(terms, goal.forced)] = np.inf
        if not scores.min() < to_beat:
            return None
        # Of equals, the simplest candidate is taken.
        new, old = np.argwhere(scores.min() + 1e-6 >= scores.T)[0].tolist()
        # A candidate that depends on the admitted terms is described by its coordinates as it is.
        if new not in self._state.admitted and self._pool.admit(new):
            self._refresh()
        other = SubsetFit(self._state, [*terms[:old], *terms[old + 1 :], new])
        return other if self.score(other) < to_beat else None
