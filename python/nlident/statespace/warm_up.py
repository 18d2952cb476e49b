"""The likeliest first states, given that in training the states had the covariance I.

Without that knowledge, a few noisy samples would set a mode that they hardly show to any size.
"""

import numpy as np

from nlident._types import Floats
from nlident.evaluation.compiled import CompiledEngine
from nlident.evaluation.engine import Columns
from nlident.evaluation.setup import Point, Setup
from nlident.statespace.matrices import Matrices, flat

_MOST_STEPS, _MOST_HALVINGS = 30, 8
_SETTLED = 1e-2  # a fall of the chi-square
_LEAST_NOISE = 1e-12  # of an output's change with a state


class WarmUp:
    """On the samples of `setup`, for any matrices of its shapes."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._engine = setup, CompiledEngine(setup, "sensitivity", 1)
        counts = np.maximum(np.count_nonzero(setup.weights, axis=0), 1)
        self._typical_weights = np.sqrt(np.sum(setup.weights**2, axis=0) / counts)
        self._firsts = np.cumsum([0, *setup.lengths[:-1]])

    def states(
        self, matrices: Matrices, start: Floats | None = None, steps: int = _MOST_STEPS
    ) -> Floats:
        """A row for each experiment, by Gauss-Newton from `start` or else from the mean state."""
        order, values = len(matrices["A"]), flat(matrices)
        states = np.zeros((len(self._firsts), order)) if start is None else start.copy()
        noise = np.hypot(matrices["noise"], _LEAST_NOISE * abs(matrices["C"]).max(axis=1))
        noise = np.where(noise * self._typical_weights > 0, noise * self._typical_weights, 1.0)
        with np.errstate(all="ignore"):
            costs = self._costs(Point(values, states), noise)
            for _ in range(steps):
                before, changes = costs.copy(), self._changes(Point(values, states), noise)
                for _ in range(_MOST_HALVINGS):
                    trial = self._costs(Point(values, states + changes), noise)
                    is_better = trial < costs + _SETTLED * 1e-6
                    states[is_better] += changes[is_better]
                    costs[is_better], changes[is_better] = trial[is_better], 0
                    if not (changes := changes / 2).any():
                        break
                if not np.any(before - costs > _SETTLED):
                    break
        return states

    def _costs(self, point: Point, noise: Floats) -> Floats:
        errors = self._setup.errors(self._engine.simulate(point)[0]) / noise
        squares = np.add.reduceat(np.sum(errors**2, axis=1), self._firsts)
        return np.nan_to_num(
            squares + np.sum(point.initial_states**2, axis=1), nan=np.inf, posinf=np.inf
        )

    def _changes(self, point: Point, noise: Floats) -> Floats:
        order, changes = point.initial_states.shape[1], np.zeros_like(point.initial_states)
        cost, rows = self._engine.jacobian(point, Columns(range(order), []))
        if not (np.isfinite(cost) and np.isfinite(rows).all()):
            return changes
        rows = rows.reshape(-1, len(noise), order + 1) / noise[:, None]
        for own, state, change in zip(
            self._setup.split(rows), point.initial_states, changes, strict=True
        ):
            stacked = np.vstack(
                [own.reshape(-1, order + 1), np.column_stack([np.eye(order), state])]
            )
            change[:] = -np.linalg.lstsq(stacked[:, :-1], stacked[:, -1], rcond=None)[0]
        return changes
