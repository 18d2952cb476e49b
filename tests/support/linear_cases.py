"""Records of known linear and block-structured plants, and what a report says of a model."""

import re

import numpy as np
from scipy.signal import lfilter

import nlident as nl

TOP, BOTTOM = [0, 0.5, 0.25], [1, -1.5, 0.7]
POLES = np.roots(BOTTOM)


def record(samples=500, noise=0.05, seed=0, distort=lambda v: v, delay=0):
    """The record begins in motion."""
    random = np.random.default_rng(seed)
    u = random.normal(size=samples + 100)
    y = distort(lfilter([0] * delay + TOP, BOTTOM, u)) + noise * random.normal(size=len(u))
    return nl.Data(y[100:], u[100:])


def closed_loop(samples=4000):
    """A plant with the pole 1.05 and the gain 0.1, held by feedback."""
    random, (y, u) = np.random.default_rng(0), np.zeros((2, samples))
    for k in range(1, samples):
        y[k] = 1.05 * y[k - 1] + 0.1 * u[k - 1] + random.normal(0, 0.1)
        u[k] = -4 * y[k] + 0.6 * random.normal()
    return nl.Data(y, u)


def rmse(model, data, warmup=0):
    return float(np.sqrt(np.nanmean((model.simulate(data, warmup) - data.y)[warmup:] ** 2)))


def reported(result, title):
    """The first RMSE in the report's table with this title."""
    return float(re.search(rf"{title} +RMSE.*\n +\S+ +(\S+)", str(result))[1])
