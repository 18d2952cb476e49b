"""Fit a pendulum to noisy measurements of its angle. Needs no outside data."""

import numpy as np

import nlident as nl


def pendulum(x, u, p, t):
    angle, rate = x
    return [rate, p.gain * u[0] - p.damping * rate - 9.81 / p.length * np.sin(angle)]


def main():
    model = nl.ODEModel(
        pendulum,
        params={
            "gain": 1.0,
            "damping": nl.Param(1.0, lower=0),
            "length": nl.Param(0.6, lower=0.01),
        },
        x0=[nl.Param(0.0), 0.0],
        output=lambda x, u, p, t: x[0],
    )

    random = np.random.default_rng(1)
    torque = np.repeat(random.uniform(-3, 3, 40), 25)
    truth = model.replace(params={"gain": 2.0, "damping": 0.4, "length": 0.8}, x0=[0.3, 0.0])
    angle = truth.simulate(nl.Data(u=torque, dt=0.02)) + 0.02 * random.standard_normal(1000)

    result = nl.fit(model, nl.Data(y=angle, u=torque, dt=0.02))
    print(result)
    return result


if __name__ == "__main__":
    main()
