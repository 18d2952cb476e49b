"""A model of each kind that can be saved and exported, with data to fit it to."""

import functools

import numpy as np

import nlident as nl
from dynamic_cases import SPRING, experiment, spring

TABLE = np.linspace(-2, 2, 9)
DRIVEN = experiment(0, 120)


def awkward(u, p):
    """Has most of the operations that a graph can hold."""
    a = (
        p["int"] * u[0]
        + np.interp(p["*/"] * u[0], TABLE, np.tanh(TABLE))
        + p["μ"][1] * np.sign(u[0])
    )
    b = np.where((u[0] > 0) & ~(u[0] >= 0.9), np.sqrt(abs(u[0])), np.arctan2(u[0], 2) % 0.3)
    return [
        a + np.clip(b, -0.2, 0.7),
        p["μ"][0] * np.cosh(u[0]) + (1.5 + u[0]) ** p['"??/\n@'] + np.floor(u[0]),
    ]


def logistic(x, u, p, t):
    return [
        p.keep * x[0] + np.log1p(x[1] ** 2) * p.mix + 0.01 * np.cos(t),
        np.maximum(u[0], -0.5) - 0.3 * x[0],
    ]


def _measured(model):
    y = model.simulate(nl.Data(u=DRIVEN.u, dt=0.1))
    return nl.Data(y + 0.01 * np.random.default_rng(0).normal(size=y.shape), DRIVEN.u, dt=0.1)


def _narmax():
    random, y = np.random.default_rng(0), np.zeros(300)
    u = random.uniform(-1, 1, 300)
    for t in range(2, 300):
        y[t] = (0.6 * y[t - 1] + np.clip(u[t - 2], -0.5, 0.5) + u[t]) / (1 + 0.5 * u[t - 1] ** 2)
    terms = ["y(t-1)", "sat(u(t-2))", "u(t)", "/u(t-1)^2", "e(t-1)"]
    search = nl.Narmax(terms=terms, functions={"sat": lambda a: np.clip(a, -0.5, 0.5)})
    return search, nl.Data(y + 0.01 * random.normal(size=300), u)


def _case(kind):
    if kind == "narmax":
        return _narmax()
    model = {
        "static": lambda: nl.StaticModel(
            awkward,
            {
                "int": 1.0,
                "*/": nl.Param(2.0, 0, 9),
                "μ": nl.Param([0.3, 0.5], fixed=[0, 1]),
                '"??/\n@': 0.7,
            },
        ),
        "discrete": lambda: nl.DiscreteModel(
            logistic, {"keep": 0.5, "mix": 0.2}, [nl.Param(0.1), 0]
        ),
        "ode": lambda: SPRING,
        "moving": lambda: nl.ODEModel(
            spring, SPRING.params, [0.1, 0], None, "euler", 300, inputs="linear"
        ),
        "stiff": lambda: nl.ODEModel(spring, SPRING.params, [0.1, 0], None, "rosenbrock", 2),
    }[kind]()
    return model, _measured(model)


KINDS = ["static", "discrete", "ode", "moving", "stiff", "narmax"]


@functools.cache
def fitted(kind):
    model, data = _case(kind)
    return nl.fit(model, data), data
