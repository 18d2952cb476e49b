"""Records of known NARX systems."""

import numpy as np

import nlident as nl

TRUTH = {"y(t-1)": 0.5, "u(t-2)": 1.0, "y(t-2)*u(t-1)": -0.2, "u(t-1)^2": 0.3}


def system(rule, u, noise=0.0, seed=0, outputs=()):
    """y[t] = rule(y, u, e, t) + e[t], from rest."""
    e = noise * np.random.default_rng(seed).normal(size=(len(u), *outputs))
    y = np.zeros_like(e)
    for t in range(3, len(u)):
        y[t] = rule(y, u, e, t) + e[t]
    return y


def known(y, u, e, t):
    return 0.5 * y[t - 1] + u[t - 2] - 0.2 * y[t - 2] * u[t - 1] + 0.3 * u[t - 1] ** 2


def measure(rule=known, samples=600, noise=0.02, seed=0):
    u = np.random.default_rng(seed + 1000).uniform(-1, 1, samples + 3)
    return nl.Data(system(rule, u, noise, seed)[3:], u[3:])


def assert_found(result, truth):
    assert result.success
    assert set(result.params) == set(truth)
    for name, value in truth.items():
        assert abs(result.params[name] - value) <= 4 * result.stderr[name] + 1e-9


def ratio(y, u, e, t):
    return (0.5 * y[t - 1] + u[t - 1]) / (1 + 0.8 * y[t - 1] ** 2 + 0.5 * u[t - 2] ** 2)
