"""A small fit that many tests start from."""

import numpy as np
import pytest
from scipy.optimize import curve_fit

import nlident as nl

every_method = pytest.mark.parametrize("method", ["gauss-newton", "quasi-newton"])
X = np.linspace(0, 4, 60)
NOISE = np.random.default_rng(0).normal(size=60)
Y = 2.5 * np.exp(-1.3 * X) + 0.5 + 0.02 * NOISE


def decay(u, p):
    return p.a * np.exp(-p.k * u[0]) + p.c


DECAY = nl.StaticModel(decay, {"a": 1, "k": 1, "c": 0})
BEST, COVARIANCE = curve_fit(
    lambda x, a, k, c: a * np.exp(-k * x) + c, X, Y, xtol=1e-14, ftol=1e-14
)


def values(named):
    return np.array(list(named.values()))
