"""A small ODE that many tests start from. Its functions can be sent to other processes."""

import numpy as np

import nlident as nl
from nlident._faces import inner_of

TRUTH = {"stiffness": 4.0, "damping": 0.6, "gain": 1.5}


def spring(x, u, p, t):
    return [x[1], p.gain * u[0] - p.stiffness * np.sin(x[0]) - p.damping * x[1]]


def position(x, u, p, t):
    return x[0]


SPRING = nl.ODEModel(
    spring, {"stiffness": 3.5, "damping": 1.0, "gain": 1.0}, [nl.Param(0.0), 0], position
)


def experiment(seed, samples=200, noise=0.02):
    random = np.random.default_rng(seed)
    u = np.repeat(random.uniform(-1, 1, samples // 10 + 1), 10)[:samples]
    y = SPRING.replace(TRUTH, [random.uniform(-0.3, 0.3), 0]).simulate(nl.Data(u=u, dt=0.1))
    return nl.Data(y + noise * random.normal(size=samples), u, dt=0.1)


def assert_same_fit(one, other, tolerance):
    assert one.success
    assert other.success
    np.testing.assert_allclose(
        inner_of(one).estimates, inner_of(other).estimates, rtol=tolerance, atol=tolerance / 10
    )
    np.testing.assert_allclose(one.cost, other.cost, rtol=tolerance)
    np.testing.assert_allclose(
        np.diag(one.covariance), np.diag(other.covariance), rtol=1e3 * tolerance
    )
