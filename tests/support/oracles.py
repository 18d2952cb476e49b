"""Checks that share no code with the library."""

from types import SimpleNamespace

import numpy as np


def complex_step(function, theta):
    """The Jacobian of an analytic function, exact to rounding."""
    steps = 1e-30j * np.eye(len(theta))
    return np.array([np.imag(function(theta + step)) * 1e30 for step in steps]).T


def namespace(shapes, theta):
    values, first = {}, 0
    for name, shape in shapes.items():
        size = int(np.prod(shape))
        values[name] = theta[first : first + size].reshape(shape)[()]
        first += size
    return SimpleNamespace(**values), theta[first:]


def free_run(f, output, p, x0, data, integrator=None, substeps=1, linear=False):
    """Works on complex numbers too."""
    u, t = data.u.reshape(len(data), -1), data.t
    x, outputs = np.array(x0), []
    for k in range(len(data)):
        outputs.append(np.ravel(output(x, u[k], p, t[k])))
        if k + 1 == len(data):
            break
        if integrator is None:
            x = np.array(f(x, u[k], p, t[k]))
            continue
        dt = t[k + 1] - t[k]

        def slope(x, at, k=k, dt=dt):
            return np.array(f(x, u[k] + linear * at * (u[k + 1] - u[k]), p, t[k] + at * dt))

        h = dt / substeps
        for j in range(substeps):
            k1 = slope(x, j / substeps)
            if integrator == "euler":
                x = x + h * k1
                continue
            k2 = slope(x + h / 2 * k1, (j + 0.5) / substeps)
            k3 = slope(x + h / 2 * k2, (j + 0.5) / substeps)
            k4 = slope(x + h * k3, (j + 1) / substeps)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return np.array(outputs)


def assert_close(actual, expected, tolerance):
    """Relative to the largest expected value."""
    assert np.shape(actual) == np.shape(expected)
    assert np.max(np.abs(actual - expected), initial=0) <= tolerance * np.max(np.abs(expected))
