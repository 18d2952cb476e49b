"""Least squares over a compiled simulator, in each way that may be the fastest."""

import contextlib

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import least_squares, leastsq


def levenberg_marquardt(linearised, theta):
    """On the normal equations. `linearised` gives the cost, the gradient and J'J."""
    damping, (cost, gradient, gram) = 1e-9, linearised(theta)
    for _ in range(200):
        step = cho_solve(cho_factor(gram + damping * np.diag(np.diag(gram))), gradient)
        if step @ gradient / 2 < 1e-8 * cost:  # SciPy's default tolerance
            return cost
        trial = linearised(theta - step)
        if trial[0] < cost:
            theta, damping, (cost, gradient, gram) = theta - step, damping / 10, trial
        else:
            damping = max(10 * damping, 1e-3)
    raise RuntimeError("the peer has not converged")


def trf_on_likelihood(objective, theta):
    """The cost that SciPy's `trf` reaches on one of our objectives with a `sigma`.

    J'r is its gradient already. One more residual, with no slope, makes the squares add up to its
    cost and a constant. That constant is chosen again as the residuals shrink.
    """

    def residuals(theta):
        own = objective.residuals(theta)
        return np.append(own, np.sqrt(2 * objective.value(theta) - own @ own + constant))

    def jacobian(theta):
        return np.vstack([objective.jacobian(theta), np.zeros(len(theta))])

    bounds = objective.lower, objective.upper
    for _ in range(3):
        constant = 2 * np.sum(objective.residuals(theta) ** 2) + 1e4
        with contextlib.suppress(ValueError):  # a Jacobian that is not finite
            theta = least_squares(residuals, theta, jacobian, bounds, ftol=1e-11, max_nfev=200).x
    return objective.value(theta)


def fits(residuals, start, many=None):
    """Functions that return the cost. `leastsq` is MINPACK with little Python around it.

    `many` simulates the columns of a matrix of parameters in one loop, and returns a row of
    residuals for each. The simulations then overlap in the processor, which makes a Jacobian by
    forward differences cheap.
    """

    def slopes_and_residuals(theta):
        steps = 1.5e-8 * np.maximum(np.abs(theta), 1e-2)
        rows = many(np.column_stack([theta[:, None] + np.diag(steps), theta]))
        rows[:-1] -= rows[-1]
        rows[:-1] *= 1 / steps[:, None]
        return rows

    def linearised(theta):
        rows = slopes_and_residuals(theta)
        gram = rows @ rows.T
        return gram[-1, -1] / 2, gram[-1, :-1], gram[:-1, :-1]

    def by_leastsq(**options):
        found = leastsq(residuals, start, full_output=True, ftol=1e-8, **options)
        return np.sum(found[2]["fvec"] ** 2) / 2

    found = {
        "`least_squares` over Numba": lambda: (
            least_squares(residuals, start, method="lm", x_scale="jac").cost
        ),
        "`leastsq` over Numba": by_leastsq,
    }
    if many:
        found["`leastsq` over Numba (with a Jacobian)"] = lambda: by_leastsq(
            Dfun=lambda theta: slopes_and_residuals(theta)[:-1], col_deriv=True
        )
        found["Levenberg-Marquardt over Numba"] = lambda: levenberg_marquardt(linearised, start)
    return found
