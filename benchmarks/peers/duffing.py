"""The Duffing oscillator, with one RK4 step a sample, in JAX, CasADi and Numba."""

import os
import subprocess

import casadi
import jax
import numba
import numpy as np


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


def jax_gradient(data, start, unroll=1, checkpoint=True):
    """A scan over a tuple of scalars, or of vectors over the experiments."""
    experiments = data if isinstance(data, list) else [data]
    u, y = (
        jax.numpy.asarray(np.squeeze(np.transpose([getattr(e, name) for e in experiments])))
        for name in "uy"
    )

    def cost(theta, u, y):
        # A copy of each parameter for each experiment keeps sums over them out of the loop.
        zero = jax.numpy.zeros(u.shape[1:])
        p = tuple(each + zero for each in theta)

        def step(state, sample):
            (x, v, total), (u, y) = state, sample
            return (*rk4(x, v, u, *p, experiments[0].dt), total + (x - y) ** 2), None

        body = jax.checkpoint(step, prevent_cse=False) if checkpoint else step
        return jax.lax.scan(body, (zero,) * 3, (u, y), unroll=unroll)[0][2].sum() / 2

    compiled = jax.jit(jax.value_and_grad(cost))
    return lambda: np.append(*compiled(start, u, y))


def jax_gradients(data, start):
    settings = [(1, True), (2, True), (1, False)]
    return {
        f"JAX (unroll={unroll}, checkpoint={checkpoint})": jax_gradient(
            data, start, unroll, checkpoint
        )
        for unroll, checkpoint in settings
    }


def casadi_gradient(data, start, folder):
    """An SX step in mapaccum, generated as C, compiled by gcc and called through a buffer."""
    x, u, p = casadi.SX.sym("x", 2), casadi.SX.sym("u"), casadi.SX.sym("p", 4)
    after = casadi.vertcat(*rk4(x[0], x[1], u, *casadi.vertsplit(p), data.dt))
    step = casadi.Function("step", [x, u, p], [after, x[0]], {"cse": True})
    theta, us, ys = casadi.MX.sym("p", 4), *(casadi.MX.sym(n, 1, len(data)) for n in "uy")
    cost = casadi.sumsqr(step.mapaccum(len(data))([0, 0], us, theta)[1] - ys) / 2
    function = casadi.Function("f", [theta, us, ys], [cost, casadi.gradient(cost, theta)])
    generator = casadi.CodeGenerator("f.c")
    generator.add(function)
    generator.generate(f"{folder}{os.sep}")
    command = [
        "gcc",
        "-O3",
        "-march=native",
        "-ffp-contract=fast",
        "-fPIC",
        "-shared",
        "f.c",
        "-o",
        "f.so",
    ]
    subprocess.run(command, cwd=folder, check=True)

    buffer, evaluate = casadi.external("f", str(folder / "f.so")).buffer()
    arguments, results = [start.copy(), data.u.copy(), data.y.copy()], [np.zeros(1), np.zeros(4)]
    for index, array in enumerate(arguments):
        buffer.set_arg(index, memoryview(array))
    for index, array in enumerate(results):
        buffer.set_res(index, memoryview(array))

    def call(_keep_alive=(buffer, arguments)):
        evaluate()
        return np.append(*results)

    return call


_step = numba.njit(rk4, fastmath=True, inline="always")


@numba.njit(fastmath=True)
def _residuals(p, u, y, h):
    errors, x, v = np.empty(len(u)), 0.0, 0.0
    for k in range(len(u)):
        errors[k] = x - y[k]
        x, v = _step(x, v, u[k], p[0], p[1], p[2], p[3], h)
    return errors


@numba.njit(fastmath=True)
def _five_residuals(p, u, y, h):
    errors, x, v = np.empty((5, len(u))), np.zeros(5), np.zeros(5)
    for k in range(len(u)):
        for j in range(5):
            errors[j, k] = x[j] - y[k]
            x[j], v[j] = _step(x[j], v[j], u[k], p[0, j], p[1, j], p[2, j], p[3, j], h)
    return errors


def numba_residuals(data):
    """Functions of one vector of parameters, and of five as columns."""
    arguments = data.u, data.y, data.dt
    return lambda p: _residuals(p, *arguments), lambda p: _five_residuals(p, *arguments)
