"""SciPy's least squares over a compiled simulator, in each way that may be the fastest."""

import numpy as np
from scipy.optimize import least_squares, leastsq


def forward_differences(many):
    """`many` simulates the columns of a matrix of parameters in one loop, and returns a row of
    residuals for each. The simulations then overlap in the processor, which one alone cannot."""

    def jacobian(theta):
        steps = 1.5e-8 * np.maximum(np.abs(theta), 1e-2)
        rows = many(np.column_stack([theta[:, None] + np.diag(steps), theta]))
        rows[:-1] -= rows[-1]
        rows[:-1] /= steps[:, None]
        return rows[:-1]

    return jacobian


def fits(residuals, start, jacobian=None):
    """Functions that return the cost. `jacobian` has a row for each parameter.

    `leastsq` is MINPACK with less Python around it than `least_squares` has.
    """

    def by_least_squares(method):
        return lambda: least_squares(residuals, start, method=method, x_scale="jac").cost

    def by_leastsq(jacobian):
        options = {"full_output": True, "col_deriv": jacobian is not None, "ftol": 1e-8}
        return lambda: (
            np.sum(leastsq(residuals, start, Dfun=jacobian, **options)[2]["fvec"] ** 2) / 2
        )

    found = {
        "`least_squares` over Numba": by_least_squares("lm"),
        "`leastsq` over Numba": by_leastsq(None),
    }
    if jacobian:
        found["`leastsq` over Numba, with a Jacobian"] = by_leastsq(jacobian)
        found["`least_squares` over Numba, with a Jacobian"] = lambda: (
            least_squares(residuals, start, lambda theta: jacobian(theta).T, x_scale="jac").cost
        )
    return found
