"""One RK4 step a sample of a Duffing oscillator."""

import numpy as np

import benchmark_data
import nlident as nl

START = np.array([1.8e5, 40.0, 1.8e5, 6e5])  # gain, damping, stiffness, cubic


def silverbox(scale=1):
    data = benchmark_data.silverbox()[0]
    return nl.Data(np.tile(data.y, scale), np.tile(data.u, scale), dt=data.dt)


def pieces(scale=1):
    """The same samples as 64 experiments, but for the last few."""
    data = silverbox(scale)
    length = len(data) // 64
    return [data[i * length : (i + 1) * length] for i in range(64)]


def model():
    def duffing(x, u, p, t):
        return [x[1], p.gain * u[0] - p.damping * x[1] - p.stiffness * x[0] - p.cubic * x[0] ** 3]

    params = dict(zip(("gain", "damping", "stiffness", "cubic"), START, strict=True))
    return nl.ODEModel(duffing, params, [0, 0], lambda x, u, p, t: x[0], substeps=1)
