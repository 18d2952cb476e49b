"""Foraging and the orthogonal-table descent, on functions of a matrix of points."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nlident._types import Floats

_KIND, _FIRST, _SECOND, _LEADER, _LENGTH, _AXIS, _VECTORS = range(7)
_TUMBLE, _SWIM, _TRACK = range(3)


def _draws(seed: int, batch: int, members: int, size: int) -> Floats:
    """The same SplitMix64 stream as the kernel's, with a row for each member."""
    block = members * (_VECTORS + 2 * size)
    index = np.arange(batch * block + 1, (batch + 1) * block + 1, dtype=np.uint64)
    z = np.uint64(seed * 0xD1342543DE82EF95 % 2**64) + index * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ z >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return (((z ^ z >> np.uint64(31)) >> np.uint64(11)) * 2.0**-53).reshape(members, -1)


def forage(
    f: Callable[[Floats], Floats], bounds: Any, batches: int, population: int, seed: int = 0
) -> tuple[Floats, float]:
    """The best point and value of one run of the adaptive swarm, for a finite f."""
    lower, upper = np.array(bounds, dtype=float).T
    n, rows = len(lower), np.arange(population)
    x = lower + (upper - lower) * _draws(seed, 0, population, n)[:, _VECTORS : _VECTORS + n]
    values, steps, swims = f(x), np.zeros_like(x), np.zeros(population, dtype=bool)
    luck = {_TUMBLE: 0.2, _TRACK: 0.2}
    for batch in range(1, batches):
        if batch % 4 == 1:
            ranking = np.argsort(values, kind="stable")
        draws = _draws(seed, batch, population, n)
        share = np.clip(luck[_TUMBLE] / (luck[_TUMBLE] + luck[_TRACK]), 0.1, 0.9)
        moves = np.where(swims, _SWIM, np.where(draws[:, _KIND] < share, _TUMBLE, _TRACK))
        first = (draws[:, _FIRST] * population).astype(int)
        apart = (
            x[first]
            - x[(first + 1 + (draws[:, _SECOND] * (population - 1)).astype(int)) % population]
        )
        leaders = x[ranking[(draws[:, _LEADER] * (population / 8)).astype(int)]]
        track = (0.4 + 0.5 * draws[:, [_LENGTH]]) * ((leaders - x) + apart)
        drawn = draws[:, _VECTORS : _VECTORS + n]
        turns = drawn < draws[:, [_LENGTH]] ** 3
        turns[rows, (draws[:, _AXIS] * n).astype(int)] = True
        tumble = turns * ((0.3 + 0.8 * (drawn * 2**20 % 1)) * apart + (leaders - x) / 2)
        steps = np.choose(moves[:, None], [tumble, steps, track])
        trial = x + steps
        trial = np.where(
            trial < lower, (x + lower) / 2, np.where(trial > upper, (x + upper) / 2, trial)
        )
        trial_values = f(trial)
        better = trial_values < values
        x[better], values[better], swims = trial[better], trial_values[better], better & ~swims
        for move in luck:
            outcomes = better[moves == move][::-1] + 1e-3
            luck[move] = 0.99 ** len(outcomes) * luck[move] + 0.01 * outcomes @ 0.99 ** np.arange(
                len(outcomes)
            )
    return x[np.argmin(values)], float(values.min())


def table_gradient(f: Callable[[Floats], Floats], x: Any, widths: Any, table: Floats) -> Floats:
    """The regression's slopes. The table's orthogonality is why it needs no inverse."""
    return f(x + table * widths) @ table / (len(table) * np.asarray(widths))


def table_descent(
    f: Callable[[Floats], Floats], x0: Any, widths: Any, table: Floats, iterations: int
) -> tuple[Floats, float]:
    """The paper's descent, with a step that doubles while it helps and widths that follow it."""
    x, widths = np.array(x0, dtype=float), np.asarray(widths, dtype=float)
    value = f(x[None])[0]
    for _ in range(iterations):
        gradient = table_gradient(f, x, widths, table)
        step = -np.linalg.norm(widths) * gradient / (np.linalg.norm(gradient) or 1.0)
        moves = 0
        while (trial := f((x + step)[None])[0]) < value:
            x, value, step, moves = x + step, trial, 2 * step, moves + 1
        widths = widths * 2.0 ** (moves - 1)
    return x, float(value)
