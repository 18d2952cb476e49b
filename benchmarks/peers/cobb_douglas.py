"""A sum of terms a K^b L^c, fitted with its analytic Jacobian."""

import numpy as np
from scipy.optimize import least_squares

from peers.fitting import levenberg_marquardt


def fits(params, data):
    """Levenberg-Marquardt on the normal equations, and SciPy's trust region."""
    first, second = np.log(data.u).reshape(len(data), -1, 2).T.copy()
    start, count = np.append(params["a"].value, params["powers"].value.T), len(first)

    def terms(theta, rows=slice(None)):
        _, b, c = theta.reshape(3, -1, 1)
        return np.exp(first[:, rows] * b + second[:, rows] * c)

    def slopes(theta, each, rows=slice(None)):
        scaled = each * theta[:count, None]
        return np.vstack([each, scaled * first[:, rows], scaled * second[:, rows]])

    def linearised(theta):
        """The cost, the gradient and J'J, from tiles of rows that stay in cache."""
        cost = gradient = gram = 0
        for low in range(0, len(data), 500):
            each = terms(theta, rows := slice(low, low + 500))
            errors, tile = theta[:count] @ each - data.y[rows], slopes(theta, each, rows)
            cost, gradient, gram = (
                cost + errors @ errors / 2,
                gradient + tile @ errors,
                gram + tile @ tile.T,
            )
        return cost, gradient, gram

    def by_scipy():
        return least_squares(
            lambda theta: theta[:count] @ terms(theta) - data.y,
            start,
            lambda theta: slopes(theta, terms(theta)).T,
            x_scale="jac",
        ).cost

    return lambda: levenberg_marquardt(linearised, start), by_scipy
