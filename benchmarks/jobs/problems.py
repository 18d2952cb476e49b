"""Bounded test problems whose least value is 0. Each function takes a matrix of points.

An entry of PROBLEMS makes a problem from a seed. Each seed has its own box, and for a test
function its own shift and rotation, so that no search profits from where the minimum lies.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Problem(NamedTuple):
    f: Callable
    bounds: np.ndarray
    goal: float  # for the value without noise
    noise: float = 0.0

    def is_solved(self, value):
        """A search may stop at the goal, unless noise could have made the value."""
        return not self.noise and value <= self.goal

    def noisy(self, seed):
        random = np.random.default_rng(seed)
        return lambda x: self.f(x) + self.noise * random.normal(size=len(x))


def box(size, lower, upper):
    return np.tile([float(lower), upper], (size, 1))


def rastrigin(x):
    return np.sum(x * x - 10 * np.cos(2 * np.pi * x) + 10, axis=-1)


def rosenbrock(x):
    x = x + 1
    return np.sum(100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2, axis=1)


def ackley(x):
    waves = np.exp(np.mean(np.cos(2 * np.pi * x), axis=1))
    return 20 + np.e - 20 * np.exp(-0.2 * np.sqrt(np.mean(x * x, axis=1))) - waves


def ellipsoid(condition):
    return lambda x: x**2 @ np.geomspace(1, condition, x.shape[-1])


def placed(f, size, width, goal, noise=0.0, rotated=True):
    """Moves a function whose minimum is at 0 into a box of roughly that width."""

    def instance(seed):
        random = np.random.default_rng([seed, size])
        half = width * random.uniform(0.7, 1.4) / 2
        minimum = random.uniform(-0.6 * half, 0.6 * half, size)
        rotation = np.linalg.qr(random.normal(size=(size, size)))[0] if rotated else np.eye(size)
        return Problem(lambda x: f((x - minimum) @ rotation), box(size, -half, half), goal, noise)

    return instance


def fitting(model, truth, bounds, t, goal=1e-4, noise=0.0):
    """The mean squared error, as a fraction of the output's variance."""

    def outputs(x):
        with np.errstate(all="ignore"):
            return model(t, *x.T[:, :, None])

    y = outputs(np.array([truth], dtype=float))

    def f(x):
        return np.minimum(
            np.nan_to_num(np.mean((outputs(x) - y) ** 2, axis=1) / y.var(), nan=1e6), 1e6
        )

    def instance(seed):
        lower, upper = np.array(bounds, dtype=float).T
        stretch = np.random.default_rng([seed, len(lower)]).uniform(1, 1.3, len(lower))
        return Problem(f, np.column_stack([lower, lower + stretch * (upper - lower)]), goal, noise)

    return instance


def _peaks(t, *p):
    return sum(a * np.exp(-(((t - at) / width) ** 2)) for a, at, width in (p[:3], p[3:6], p[6:]))


def _impulse_response(t, *taps):
    return np.tanh(sum(tap * np.sin(0.37 * (t - lag) ** 2) for lag, tap in enumerate(taps)) / 2)


T = np.linspace(0, 10, 100)
PROBLEMS = {
    "Rastrigin, not rotated, 8": placed(rastrigin, 8, 10, 1e-2, rotated=False),
    "Rastrigin, 8": placed(rastrigin, 8, 10, 1e-2),
    "Ackley, 10": placed(ackley, 10, 60, 1e-2),
    "Rosenbrock, 10": placed(rosenbrock, 10, 7, 1e-4),
    "ellipsoid of condition 1e6, 10": placed(ellipsoid(1e6), 10, 10, 1e-4),
    "noisy ellipsoid, 10": placed(ellipsoid(100), 10, 10, 0.1, noise=1),
    "noisy ellipsoid, 30": placed(ellipsoid(10), 30, 10, 0.1, noise=1),
    "noisy Rosenbrock, 10": placed(rosenbrock, 10, 7, 5, noise=0.1),
    "fit: ringing, 4": fitting(
        lambda t, a, d, w, phase: a * np.exp(-d * t) * np.cos(w * t + phase),
        (1, 0.05, 11, 1),
        [(0, 3), (0, 1), (2, 20), (-3, 3)],
        T,
    ),
    "fit: two tones, 4": fitting(
        lambda t, a, v, b, w: a * np.sin(v * t) + b * np.sin(w * t),
        (1, 3, 0.6, 13),
        [(0, 2), (1, 20)] * 2,
        T,
    ),
    "fit: two decays, 4": fitting(
        lambda t, a, j, b, k: a * np.exp(-j * t) + b * np.exp(-k * t),
        (3, 0.3, 2, 2),
        [(0, 10)] * 4,
        T,
        1e-7,
    ),
    "fit: three peaks, 9": fitting(
        _peaks, (1, 2, 0.5, 0.6, 3.5, 0.8, 0.8, 7, 0.3), [(0, 2), (0, 10), (0.1, 2)] * 3, T
    ),
    "fit: growth curve, 4": fitting(
        lambda t, a, b, c, d: a / (1 + np.exp(b - c * t)) ** (1 / d),
        (700, 5, 0.76, 1.3),
        [(100, 1000), (0, 10), (0.1, 3), (0.2, 5)],
        T,
        1e-7,
    ),
    "fit: noisy Wiener model, 12": fitting(
        _impulse_response, 0.8 ** np.arange(12), box(12, -2, 2), np.arange(200.0), 0.003, noise=0.01
    ),
    "fit: noisy step response, 3": fitting(
        lambda t, gain, tau, delay: gain * (1 - np.exp(-np.maximum(t - delay, 0) / tau)),
        (2, 1.5, 2),
        [(0, 5), (0.1, 5), (0, 5)],
        T,
        0.003,
        noise=0.01,
    ),
}
SEEDS, EVALUATIONS_A_VARIABLE = 10, 1000


def successes(solve, name):
    """How often `solve(problem, budget, seed)` returns a point that meets the goal."""
    count = 0
    for seed in range(SEEDS):
        problem = PROBLEMS[name](seed)
        found = solve(problem, EVALUATIONS_A_VARIABLE * len(problem.bounds), seed)
        count += bool(problem.f(np.array([found]))[0] <= problem.goal)
    return count
