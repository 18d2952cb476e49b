"""Bounded test problems whose least value is 0. Each function takes a matrix of points."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Problem(NamedTuple):
    f: Callable
    bounds: np.ndarray
    goal: float  # for the value without noise
    noise: float = 0.0

    def noisy(self, seed):
        random = np.random.default_rng(seed)
        return lambda x: self.f(x) + self.noise * random.normal(size=len(x))


def box(size, lower, upper):
    return np.tile([float(lower), upper], (size, 1))


def rastrigin(x):
    return np.sum(x * x - 10 * np.cos(2 * np.pi * x) + 10, axis=-1)


def rosenbrock(x):
    return np.sum(100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2, axis=1)


def ackley(x):
    waves = np.exp(np.mean(np.cos(2 * np.pi * x), axis=1))
    return 20 + np.e - 20 * np.exp(-0.2 * np.sqrt(np.mean(x * x, axis=1))) - waves


def ellipsoid(size, condition):
    rotation = np.linalg.qr(np.random.default_rng(size).normal(size=(size, size)))[0]
    return lambda x: ((x - 1) @ rotation) ** 2 @ np.geomspace(1, condition, size)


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

    return Problem(f, np.array(bounds, dtype=float), goal, noise)


def _peaks(t, *p):
    return sum(a * np.exp(-(((t - at) / width) ** 2)) for a, at, width in (p[:3], p[3:6], p[6:]))


def _impulse_response(t, *taps):
    return np.tanh(sum(tap * np.sin(0.37 * (t - lag) ** 2) for lag, tap in enumerate(taps)) / 2)


T = np.linspace(0, 10, 100)
PROBLEMS = {
    "Rastrigin, 8": Problem(rastrigin, box(8, -4, 6), 1e-2),
    "Ackley, 10": Problem(ackley, box(10, -20, 40), 1e-2),
    "Rosenbrock, 10": Problem(rosenbrock, box(10, -3, 4), 1e-4),
    "ellipsoid of condition 1e6, 10": Problem(ellipsoid(10, 1e6), box(10, -5, 5), 1e-4),
    "noisy ellipsoid, 10": Problem(ellipsoid(10, 100), box(10, -5, 5), 0.1, noise=1),
    "noisy ellipsoid, 30": Problem(ellipsoid(30, 10), box(30, -5, 5), 0.1, noise=1),
    "noisy Rosenbrock, 10": Problem(rosenbrock, box(10, -3, 4), 5, noise=0.1),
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
