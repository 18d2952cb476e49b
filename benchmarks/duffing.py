"""One RK4 step a sample of a Duffing oscillator, for nlident and for each peer."""

import os
import subprocess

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


def rk4(x, v, u, gain, damping, stiffness, cubic, h):
    """On scalars of any kind."""

    def acceleration(x, v):
        return gain * u - damping * v - stiffness * x - cubic * x * x * x

    a1 = acceleration(x, v)
    v2 = v + h / 2 * a1
    a2 = acceleration(x + h / 2 * v, v2)
    v3 = v + h / 2 * a2
    a3 = acceleration(x + h / 2 * v2, v3)
    v4 = v + h * a3
    a4 = acceleration(x + h * v3, v4)
    return x + h / 6 * (v + 2 * v2 + 2 * v3 + v4), v + h / 6 * (a1 + 2 * a2 + 2 * a3 + a4)


def jax_gradient(data, unroll=1):
    """A checkpointed scan over a tuple of scalars, or of vectors over the experiments."""
    import jax

    experiments = data if isinstance(data, list) else [data]
    u, y = (
        jax.numpy.asarray(np.squeeze(np.transpose([getattr(e, name) for e in experiments])))
        for name in "uy"
    )

    def cost(theta, u, y):
        p = tuple(theta)

        @jax.checkpoint
        def step(state, u):
            return rk4(*state, u, *p, experiments[0].dt), state[0]

        _, simulated = jax.lax.scan(step, (0 * u[0], 0 * u[0]), u, unroll=unroll)
        return ((simulated - y) ** 2).sum() / 2

    compiled = jax.jit(jax.value_and_grad(cost))
    return lambda: np.append(*compiled(START, u, y))


def casadi_gradient(data, folder):
    """An SX step in mapaccum, generated as C, compiled by gcc and called through a buffer."""
    import casadi

    x, u, p = casadi.SX.sym("x", 2), casadi.SX.sym("u"), casadi.SX.sym("p", 4)
    after = casadi.vertcat(*rk4(x[0], x[1], u, *casadi.vertsplit(p), data.dt))
    step = casadi.Function("step", [x, u, p], [after, x[0]], {"cse": True})
    theta, us, ys = casadi.MX.sym("p", 4), *(casadi.MX.sym(n, 1, len(data)) for n in "uy")
    cost = casadi.sumsqr(step.mapaccum(len(data))([0, 0], us, theta)[1] - ys) / 2
    function = casadi.Function("f", [theta, us, ys], [cost, casadi.gradient(cost, theta)])
    generator = casadi.CodeGenerator("f.c")
    generator.add(function)
    generator.generate(f"{folder}{os.sep}")
    command = ["gcc", "-O3", "-march=native", "-fPIC", "-shared", "f.c", "-o", "f.so"]
    subprocess.run(command, cwd=folder, check=True)

    buffer, evaluate = casadi.external("f", str(folder / "f.so")).buffer()
    arguments, results = [START.copy(), data.u.copy(), data.y.copy()], [np.zeros(1), np.zeros(4)]
    for index, array in enumerate(arguments):
        buffer.set_arg(index, memoryview(array))
    for index, array in enumerate(results):
        buffer.set_res(index, memoryview(array))

    def call(_keep_alive=(buffer, arguments)):
        evaluate()
        return np.append(*results)

    return call


def numba_residuals(data):
    import numba

    step = numba.njit(rk4, fastmath=True, inline="always")

    @numba.njit(fastmath=True)
    def residuals(p, u, y, h):
        errors, x, v = np.empty(len(u)), 0.0, 0.0
        for k in range(len(u)):
            errors[k] = x - y[k]
            x, v = step(x, v, u[k], p[0], p[1], p[2], p[3], h)
        return errors

    return lambda theta: residuals(theta, data.u, data.y, data.dt)
