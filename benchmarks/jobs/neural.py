"""A neural state-space model with 4 states, 48 tanh units and 480 parameters."""

import numpy as np

import nlident as nl

_RANDOM = np.random.default_rng(0)
PARAMS = {
    "w_in": _RANDOM.normal(size=(48, 5)) / 3,
    "bias": _RANDOM.normal(size=48) / 3,
    "w_out": _RANDOM.normal(size=(4, 48)) / 20,
}
DATA = nl.Data(_RANDOM.normal(size=10_000), _RANDOM.normal(size=10_000))


def model():
    def network(x, u, p, t):
        return p.w_out @ np.tanh(p.w_in @ np.concatenate([x, u]) + p.bias)

    return nl.DiscreteModel(network, PARAMS, np.zeros(4), lambda x, u, p, t: x[0])
