"""Robertson's stiff reactions, measured over ten decades of time, from starts that are 10x off."""

import numpy as np
from scipy.integrate import solve_ivp

import nlident as nl

TRUTH = {"k1": 0.04, "k2": 3e7, "k3": 1e4}
TIMES = np.append(0, np.logspace(-5, 5, 61))


def reactions(x, u, p, t):
    a, b, c = x
    slow, fastest, fast = p["k1"] * a, p["k2"] * b**2, p["k3"] * b * c
    return [fast - slow, slow - fast - fastest, fastest]


def exact():
    return solve_ivp(
        lambda t, x: reactions(x, None, TRUTH, t),
        TIMES[[0, -1]],
        [1, 0, 0],
        "Radau",
        TIMES,
        rtol=1e-9,
        atol=1e-20,
    ).y.T


def measured(concentrations, seed=0):
    """With 1% noise, so the weights are relative too. Nothing is measured at time 0."""
    y = concentrations * (1 + 0.01 * np.random.default_rng(seed).normal(size=concentrations.shape))
    y[0] = np.nan
    return nl.Data(y, t=TIMES, weights=1 / y)


def model(factors=(10, 0.1, 10)):
    starts = np.multiply(factors, list(TRUTH.values()))
    return nl.ODEModel(
        reactions,
        {name: nl.Param(k, lower=0) for name, k in zip(TRUTH, starts, strict=True)},
        x0=[1, 0, 0],
    )


def main():
    print(nl.fit(model(), measured(exact())))


if __name__ == "__main__":
    main()
