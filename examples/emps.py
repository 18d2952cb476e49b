"""Mass and friction of an electro-mechanical positioning system. Needs NLIDENT_DATA."""

import numpy as np

import benchmark_data
import nlident as nl

# The benchmark authors' estimates, from an inverse model.
PUBLISHED = {"mass": 95.11, "viscous": 203.5, "coulomb": 20.39, "offset": -3.16}


def carriage(x, u, p, t):
    speed = x[1]
    friction = p.viscous * speed + p.coulomb * np.tanh(speed / 0.001)
    return [speed, (u[0] - friction - p.offset) / p.mass]


def fit(train):
    model = nl.ODEModel(
        carriage,
        params={
            "mass": nl.Param(50.0, lower=1),
            "viscous": nl.Param(100.0, lower=0),
            "coulomb": nl.Param(10.0, lower=0),
            "offset": 0.0,
        },
        x0=[train.y[0], 0.0],
        output=lambda x, u, p, t: x[0],
    )
    return nl.fit(model, train)


def main():
    train, test = benchmark_data.emps()
    result = fit(train)
    print(result)
    print(f"\nTest RMSE: {1000 * benchmark_data.score(result.model, test, warmup=20):.1f} mm")


if __name__ == "__main__":
    main()
