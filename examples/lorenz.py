"""A chaotic system, by multiple shooting, from starts that are 50% off."""

import numpy as np
from scipy.integrate import solve_ivp

import nlident as nl

TRUTH = {"sigma": 10.0, "rho": 28.0, "beta": 8 / 3}


def lorenz(x, u, p, t):
    return [
        p["sigma"] * (x[1] - x[0]),
        x[0] * (p["rho"] - x[2]) - x[1],
        x[0] * x[1] - p["beta"] * x[2],
    ]


def synthetic_data(dt=0.01, seed=0):
    times = dt * np.arange(round(20 / dt) + 1)
    x = solve_ivp(
        lambda t, x: lorenz(x, None, TRUTH, t),
        times[[0, -1]],
        [-8, 7, 27],
        "DOP853",
        times,
        rtol=1e-12,
        atol=1e-12,
    ).y.T
    return nl.Data(
        x + 0.05 * x.std(axis=0) * np.random.default_rng(seed).normal(size=x.shape), dt=dt
    )


def model(data, factors=(1.5, 0.5, 1.5)):
    starts = {
        name: factor * value for factor, (name, value) in zip(factors, TRUTH.items(), strict=True)
    }
    return nl.ODEModel(lorenz, starts, x0=nl.Param(data.y[0]))


def main():
    data = synthetic_data()
    print(nl.fit(model(data), data, shooting=True))


if __name__ == "__main__":
    main()
