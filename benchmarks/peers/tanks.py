"""Two tanks in series, with one RK4 step a sample, which is what nlident chooses for them."""

import numba
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

from peers import fitting

START, LOWER_LEVEL = np.array([0.05, 0.05, 0.05, 5.0]), 5.2  # pump, k1, k2, the upper level


def _slopes(upper, lower, inflow, k1, k2):
    between = k1 * max(upper, 0.0) ** 0.5
    return inflow - between, between - k2 * max(lower, 0.0) ** 0.5


_compiled_slopes = numba.njit(_slopes, fastmath=True, inline="always")


@numba.njit(fastmath=True)
def _residuals(p, u, y, h):
    errors = np.empty((p.shape[1], len(u)))
    uppers, lowers = p[3].copy(), np.full(p.shape[1], LOWER_LEVEL)
    for k in range(len(u)):
        for j in range(p.shape[1]):
            x, z, inflow, k1, k2 = uppers[j], lowers[j], p[0, j] * u[k], p[1, j], p[2, j]
            errors[j, k] = z - y[k]
            a1, b1 = _compiled_slopes(x, z, inflow, k1, k2)
            a2, b2 = _compiled_slopes(x + h / 2 * a1, z + h / 2 * b1, inflow, k1, k2)
            a3, b3 = _compiled_slopes(x + h / 2 * a2, z + h / 2 * b2, inflow, k1, k2)
            a4, b4 = _compiled_slopes(x + h * a3, z + h * b3, inflow, k1, k2)
            uppers[j] = x + h / 6 * (a1 + 2 * a2 + 2 * a3 + a4)
            lowers[j] = z + h / 6 * (b1 + 2 * b2 + 2 * b3 + b4)
    return errors


def numba_fits(data):
    def many(p):
        return _residuals(p, data.u, data.y, data.dt)

    return fitting.fits(lambda p: many(p.reshape(4, 1))[0], START, many)


def solve_ivp_fit(data):
    """One solve_ivp call for each interval, since the input jumps at every sample."""

    def slopes(t, x, *p):
        return _slopes(*x, *p)

    def residuals(theta):
        pump, k1, k2, level = theta
        x, levels = (level, LOWER_LEVEL), [LOWER_LEVEL]
        for u in data.u[:-1]:
            run = solve_ivp(slopes, (0, data.dt), x, args=(pump * u, k1, k2), first_step=data.dt)
            x = run.y[:, -1]
            levels.append(x[1])
        return levels - data.y

    return lambda: least_squares(residuals, START, bounds=(0, np.inf), x_scale="jac").cost
