"""Linear least squares for a dense matrix."""

import numba
import numpy as np
from scipy.linalg import cho_factor, cho_solve


def normal_equations(a, b, refinements=0):
    """They square the condition number, which refining the solution partly makes up for."""
    factor = cho_factor(a.T @ a, check_finite=False)
    x = cho_solve(factor, b @ a, check_finite=False)
    for _ in range(refinements):
        x += cho_solve(factor, (b - a @ x) @ a, check_finite=False)
    return x


@numba.njit(fastmath=True)
def numba_lsqr(a, b, iterations):
    """Paige and Saunders' recurrences over BLAS, without the cost of SciPy's Python loop."""
    remaining = np.linalg.norm(b)
    u = b / remaining
    v = a.T @ u
    alpha = np.linalg.norm(v)
    v /= alpha
    x, direction, diagonal = np.zeros_like(v), v.copy(), alpha
    for _ in range(iterations):
        u = a @ v - alpha * u
        beta = np.sqrt(u @ u)
        u *= 1 / beta
        v = a.T @ u - beta * v
        alpha = np.sqrt(v @ v)
        v *= 1 / alpha
        rho = np.hypot(diagonal, beta)
        cosine, sine = diagonal / rho, beta / rho
        x += cosine * remaining / rho * direction
        direction = v - sine * alpha / rho * direction
        diagonal, remaining = -cosine * alpha, sine * remaining
    return x
