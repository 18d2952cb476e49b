"""Robertson's stiff reactions, fitted by the logarithms of the rates."""

import numba
import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares

from peers import fitting

SUBSTEPS = 2  # for 122 steps in all, where nlident's error control takes 119

# Hairer and Wanner's RODAS: the weights of earlier stages in a stage's state and right-hand side.
GAMMA, IN_STATE, IN_SIDE = 0.25, np.zeros((6, 6)), np.zeros((6, 6))
IN_STATE[1, :1] = 1.544
IN_STATE[2, :2] = 0.9466785280815826, 0.2557011698983284
IN_STATE[3, :3] = 3.314825187068521, 2.896124015972201, 0.9986419139977817
IN_STATE[4:, :4] = 1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950
IN_STATE[5, 4] = 1
IN_SIDE[1, :1] = -5.6688
IN_SIDE[2, :2] = -2.430093356833875, -0.2063599157091915
IN_SIDE[3, :3] = -0.1073529058151375, -9.594562251023355, -20.47028614809616
IN_SIDE[4, :4] = 7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160
IN_SIDE[5, :3] = 8.083246795921522, -7.981132988064893, -31.52159432874371
IN_SIDE[5, 3:5] = 16.31930543123136, -6.058818238834054


@numba.njit(fastmath=True)
def _residuals(logs, t, y):
    """The three concentrations add up to 1, so only b and c are integrated."""
    k1, k2, k3 = np.exp(logs)
    errors, stages, b, c = np.empty((len(t) - 1, 3)), np.empty((6, 2)), 0.0, 0.0
    for k in range(1, len(t)):
        h = (t[k] - t[k - 1]) / SUBSTEPS
        for _ in range(SUBSTEPS):
            m22 = 1 / (GAMMA * h)
            m11, m12, m21 = m22 + k1 + k3 * c + 2 * k2 * b, k1 + k3 * b, -2 * k2 * b
            scale, at_b, at_c = 1 / (m11 * m22 - m12 * m21), b, c
            for i in range(6):
                at_b, at_c, side_b, side_c = b, c, 0.0, 0.0
                for j in range(i):
                    at_b += IN_STATE[i, j] * stages[j, 0]
                    at_c += IN_STATE[i, j] * stages[j, 1]
                    side_b += IN_SIDE[i, j] / h * stages[j, 0]
                    side_c += IN_SIDE[i, j] / h * stages[j, 1]
                side_b += k1 * (1 - at_b - at_c) - k3 * at_b * at_c - k2 * at_b**2
                side_c += k2 * at_b**2
                stages[i, 0] = scale * (m22 * side_b - m12 * side_c)
                stages[i, 1] = scale * (m11 * side_c - m21 * side_b)
            b, c = at_b + stages[5, 0], at_c + stages[5, 1]
        errors[k - 1] = (1 - b - c) / y[k, 0] - 1, b / y[k, 1] - 1, c / y[k, 2] - 1
    return errors.ravel()


def numba_fits(data, start):
    return fitting.fits(lambda logs: _residuals(logs, data.t, data.y), np.log(start))


def lsoda_fit(data, start):
    def rates(x, t, k1, k2, k3):
        slow, fastest, fast = k1 * x[0], k2 * x[1] ** 2, k3 * x[1] * x[2]
        return fast - slow, slow - fast - fastest, fastest

    def slopes(x, t, k1, k2, k3):
        b, c = x[1:]
        return (-k1, k3 * c, k3 * b), (k1, -k3 * c - 2 * k2 * b, -k3 * b), (0, 2 * k2 * b, 0)

    def residuals(logs):
        x = odeint(rates, [1, 0, 0], data.t, tuple(np.exp(logs)), slopes, rtol=1e-7, atol=1e-18)
        return np.ravel(x[1:] / data.y[1:] - 1)

    return lambda: least_squares(residuals, np.log(start), diff_step=1e-4).cost
