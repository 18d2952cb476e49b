"""Regression on any subset of the terms that a pass over the data has admitted.

Every candidate is known by its coordinates in an orthonormal basis of the admitted terms and by
what it has outside it. That is enough to price adding, dropping or exchanging any one term.
"""

from typing import NamedTuple, Protocol

import numpy as np

from nlident import _core
from nlident._types import Floats


class PoolState(NamedTuple):
    """As nlident::Selector::State."""

    admitted: list[int]
    coordinates: Floats
    target: Floats
    residual: float
    norms: Floats
    outside: Floats
    overlap: Floats


class Pool(Protocol):
    """As nlident::Selector."""

    def admit(self, term: int, /) -> bool: ...
    def select(self, count: int, floor: float, price: float, patience: int, /) -> None: ...
    def state(self) -> tuple[list[int], Floats, Floats, float, Floats, Floats, Floats]: ...


class FullPool:
    """All the candidates at once, from their triangular factor. `select` admits all that it can."""

    def __init__(self, factor: Floats) -> None:
        self._factor = factor
        self._admitted: list[int] = []
        self._norms = np.einsum("ij,ij->j", factor, factor)[:-1]
        self._basis = np.zeros((len(factor), len(factor)))

    def admit(self, term: int, /) -> bool:
        basis, rest = self._basis[: len(self._admitted)], self._factor[:, term]
        for _ in range(2):
            rest = rest - (basis @ rest) @ basis
        if not rest @ rest > _core.DEPENDENT_TERM**2 * self._norms[term]:
            return False
        self._basis[len(basis)] = rest / np.linalg.norm(rest)
        self._admitted.append(term)
        return True

    def select(self, count: int, floor: float, price: float, patience: int, /) -> None:
        for term in range(len(self._norms)):
            self.admit(term)

    def state(self) -> PoolState:
        nothing, terms, target = 0 * self._norms, self._factor[:, :-1], self._factor[:, -1]
        return PoolState(list(self._admitted), terms, target, 0.0, self._norms, nothing, nothing)


class SubsetFit:
    """The least-squares fit of some admitted terms."""

    def __init__(self, state: PoolState, terms: list[int]) -> None:
        self.terms = terms
        self._state = state
        self._lengths = np.sqrt(state.norms[terms])
        self._basis, triangle = np.linalg.qr(state.coordinates[:, terms] / self._lengths)
        self._along = state.target @ self._basis
        self._rest = state.target - self._basis @ self._along
        self.residual = state.residual + float(self._rest @ self._rest)
        # Row j is along what term j alone adds to the others.
        self._inverse = np.linalg.inv(triangle)

    @property
    def coefficients(self) -> Floats:
        return self._inverse @ self._along / self._lengths

    @property
    def explained(self) -> Floats:
        """What each term takes from the target's squared norm, after those before it."""
        return self._along**2

    def covariance_root(self) -> Floats:
        return self._inverse / self._lengths[:, None]

    def losses(self) -> Floats:
        """The rise of the residual if each term alone were dropped."""
        return (self._own_directions() @ self._along) ** 2

    def moves(self) -> Floats:
        """The residual after adding each candidate (columns) in place of each term (rows), or in
        the last row beside them all. It is infinite where the candidate would be dependent."""
        state = self._state
        within = self._basis.T @ state.coordinates
        beyond = state.coordinates - self._basis @ within
        outside = state.outside + np.einsum("ij,ij->j", beyond, beyond)
        overlap = state.overlap + self._rest @ beyond
        own = np.vstack([self._own_directions(), np.zeros(len(self.terms))])
        freed, loss = own @ within, (own @ self._along)[:, None]
        norms = outside + freed**2
        with np.errstate(all="ignore"):
            change = (loss**2 * outside - overlap * (2 * loss * freed + overlap)) / norms
        # A term that depends on the others spans nothing new, so exchanging it changes nothing.
        is_new = outside > _core.DEPENDENT_TERM**2 * state.norms
        return np.where(is_new, np.maximum(self.residual + change, 0.0), np.inf)

    def _own_directions(self) -> Floats:
        return self._inverse / np.linalg.norm(self._inverse, axis=1, keepdims=True)
